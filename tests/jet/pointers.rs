//! Drives of the first format, as the SDKs that write those ask for them.

use bytes::Bytes;
use safecloud_wasm::{
    Code,
    format::{
        codec::{List, Stored},
        log::{Header, Position, Signed},
        pointer::{DriveId, Heads, Pointer, Stamp},
    },
    protocol::{
        cloud::Request,
        drive::{Swap, Verb},
        log::{LogRequest, Update},
    },
};

use crate::{
    harness::{Jet, root, run},
    raw::Raw,
};

const DRIVE: DriveId = DriveId([7; 32]);

fn pointer(parents: &[Pointer], writer: u8) -> Pointer {
    let stamp = Stamp { writer: [writer; 8], attempt: 1 };
    Pointer::sign(&root(1).account(), DRIVE, parents, stamp, Bytes::from_static(b"sealed")).unwrap()
}

async fn ask(client: &Raw, verb: Verb, payload: Vec<u8>) -> Result<Bytes, Code> {
    Ok(client.send(Request::Drive(DRIVE, verb), payload.into()).await.map_err(|error| error.code)?.1)
}

async fn swap(client: &Raw, pointer: &Pointer) -> Result<Bytes, Code> {
    let swap = Swap { pointer: pointer.clone(), kept: List::default(), freed: List::default() };
    ask(client, Verb::Swap, swap.to_bytes()).await
}

#[test]
fn of_two_swaps_from_one_pointer_the_first_is_taken_and_the_second_is_told_of_it() {
    run(async {
        let jet = Jet::start(&[]);
        let (client, first) = (Raw::owner(&jet, &root(1)).await, pointer(&[], 1));
        let [winner, loser] = [2, 3].map(|writer| pointer(std::slice::from_ref(&first), writer));
        for taken in [&first, &winner] {
            ask(&client, Verb::Turn, vec![0; 32]).await.unwrap();
            assert_eq!(swap(&client, taken).await, Ok(Bytes::new()));
        }
        let heads = Heads::from_bytes(&swap(&client, &loser).await.unwrap()).unwrap();
        assert_eq!(heads.0[..], [winner]);
        assert_eq!(ask(&client, Verb::Look, heads.digest().to_vec()).await, Ok(Bytes::new()));
    });
}

#[test]
fn a_drive_that_has_a_log_refuses_them() {
    run(async {
        let jet = Jet::start(&[]);
        let client = Raw::owner(&jet, &root(1)).await;
        let header = Header::Commit { is_removal: false, basis: Position::default() };
        let signed = Signed::new(&root(1).account(), DRIVE, header, Vec::new(), Bytes::from_static(b"sealed")).unwrap();
        let append = LogRequest::Append(Position::default(), Box::new(signed), List::default());
        let (_, answer) = client.send(Request::Log(DRIVE), append.to_bytes().into()).await.unwrap();
        assert_eq!(Update::from_bytes(&answer).unwrap().head.place, 1);

        assert_eq!(swap(&client, &pointer(&[], 1)).await, Err(Code::Unsupported));
        assert_eq!(ask(&client, Verb::Look, vec![0; 32]).await, Err(Code::Unsupported));
    });
}
