//! A slow or hostile client harms no other.

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use safecloud_wasm::{
    Code,
    format::{Cid, MAX_BLOCK_SIZE, record::UploadId},
    protocol::{
        Frame, MAX_FRAME_SIZE, MAX_IN_FLIGHT,
        cloud::{ChunkRef, Reply, Request},
        handshake::{Challenge, Hello, Role, Verdict, bind},
    },
};
use tokio::{io::AsyncReadExt, net::TcpStream};
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream, connect_async,
    tungstenite::{Message, client::IntoClientRequest},
};

use crate::{
    harness::{CHUNK, Jet, data, fetch, root, run, store, try_store, until},
    raw::{DATA, Raw},
};

const HOST: &str = "127.0.0.1";

type Bare = WebSocketStream<MaybeTlsStream<TcpStream>>;

async fn next<T: serde::Serialize + serde::de::DeserializeOwned>(socket: &mut Bare) -> T {
    Frame::decode(socket.next().await.unwrap().unwrap().into_data()).unwrap().body
}

/// Opens a WebSocket with these headers, and says hello.
async fn greet(
    jet: &Jet,
    headers: &[(&'static str, &str)],
    hello: impl FnOnce(Challenge) -> Hello,
) -> (Bare, Result<(), Code>) {
    let mut request = format!("ws://{}/ws", jet.authority).into_client_request().unwrap();
    for (name, value) in headers {
        request.headers_mut().insert(*name, value.parse().unwrap());
    }
    let mut socket = connect_async(request).await.unwrap().0;
    let hello = hello(next(&mut socket).await);
    socket.send(Message::Binary(Frame::bare(0, hello).encode().into())).await.unwrap();
    let verdict = next::<Verdict>(&mut socket).await.map_err(|error| error.code);
    (socket, verdict)
}

fn guest(_: Challenge) -> Hello {
    Hello { version: 1, hostname: HOST.to_owned(), role: Role::Guest }
}

#[test]
fn a_client_that_never_says_hello_or_never_finishes_its_request_is_cut_off() {
    run(async {
        let jet = Jet::start(&[]);
        let mut mute = connect_async(format!("ws://{}/ws", jet.authority)).await.unwrap().0;
        let mut idle = TcpStream::connect(&jet.authority).await.unwrap();
        next::<Challenge>(&mut mute).await;
        assert_eq!(next::<Verdict>(&mut mute).await.unwrap_err().code, Code::Offline);
        assert!(mute.next().await.unwrap().unwrap().is_close());
        assert_eq!(idle.read(&mut [0; 1]).await.unwrap(), 0);
    });
}

#[test]
fn another_protocol_version_is_refused_as_such() {
    run(async {
        let newer = |_| Hello { version: 2, hostname: HOST.to_owned(), role: Role::Guest };
        assert_eq!(greet(&Jet::start(&[]), &[], newer).await.1, Err(Code::Unsupported));
    });
}

#[test]
fn nonsense_is_answered_and_an_oversized_frame_ends_only_its_own_connection() {
    run(async {
        let jet = Jet::start(&[]);
        let (client, upload) = (Raw::owner(&jet, &root(1)).await, UploadId([1; 16]));
        client.socket.send(vec![9, 0xff, 0xff, 0xff]);
        assert!(
            matches!(client.receive().await.unwrap(), Frame { id: 9, body: Reply::Failed(error), .. } if error.code == Code::Unsupported)
        );

        client.ask(Request::Begin { upload, salt: [0; 32] }).await.unwrap();
        let put = async |size: usize, page| {
            let block = Bytes::from(vec![1; size]);
            client
                .send(Request::Put { upload, cid: Cid::of(&block), page }, block)
                .await
                .map(drop)
                .map_err(|error| error.code)
        };
        assert_eq!(put(MAX_BLOCK_SIZE, false).await, Ok(()));
        assert_eq!(put(MAX_BLOCK_SIZE + 1, false).await, Err(Code::Invalid));
        assert_eq!(put(100_000, true).await, Err(Code::Invalid));
        assert_eq!(put(MAX_FRAME_SIZE, false).await, Err(Code::Offline));
        assert_eq!(store(&*jet.cloud(Some(root(2))).await, b"fine").await.size, 4);
    });
}

#[test]
fn a_client_that_asks_and_never_reads_is_held_to_its_window_while_others_are_served() {
    run(async {
        let jet = Jet::start(&[]);
        let (cloud, bytes) = (jet.cloud(Some(root(1))).await, data(1, 64));
        let id = store(&cloud, &bytes).await.id;
        let hello = |challenge: Challenge| Hello {
            hostname: HOST.to_owned(),
            version: 1,
            role: Role::account(&root(1).account(), None, &bind(&challenge.nonce, HOST)),
        };
        let (mut hog, _) = greet(&jet, &[], hello).await;
        let read = Request::Read(ChunkRef { file: id.parse().unwrap(), grant: None, track: DATA, chunk: 0 });
        let asked = 20_000;
        let flood = tokio::task::spawn_local(async move {
            for id in 1..=asked {
                hog.send(Message::Binary(Frame::bare(id, read.clone()).encode().into())).await.unwrap();
            }
            std::future::pending::<()>().await;
        });

        until(|| jet.metric("served_bytes_total") > (MAX_IN_FLIGHT * CHUNK) as u64).await;
        let rounds = 100;
        for _ in 0..rounds {
            assert_eq!(fetch(&cloud, &id).await.unwrap(), bytes);
        }
        // Its requests in flight and the sockets' buffers, of the 320 MiB that it asked for.
        assert!(jet.metric("served_bytes_total") - rounds * (bytes.len() as u64) < 32 << 20);
        flood.abort();
    });
}

#[test]
fn connections_are_limited_in_all() {
    run(async {
        let jet = Jet::start(&["--max-connections", "3"]);
        let mut held = vec![Raw::guest(&jet).await, Raw::guest(&jet).await, Raw::guest(&jet).await];
        assert_eq!(Raw::connect(&jet, |_| Role::Guest).await.err().unwrap().code, Code::Offline);
        assert_eq!(held[0].ask(Request::GetLink([0; 32])).await.unwrap_err().code, Code::NotFound);
        held.pop();
        while Raw::connect(&jet, |_| Role::Guest).await.is_err() {}
    });
}

#[test]
fn connections_are_limited_for_each_address_that_a_trusted_proxy_names() {
    run(async {
        for (flags, third) in [(&["--trust-proxy", "--open"][..], Err(Code::Quota)), (&[], Ok(()))] {
            let jet = Jet::start(&[flags, &["--max-connections-per-address", "2"]].concat());
            let from = async |address| greet(&jet, &[("x-forwarded-for", address)], guest).await;
            let held = [from("2001:db8::1").await, from("2001:db8::2").await];
            assert!(held.iter().all(|(_, verdict)| verdict.is_ok()));
            assert_eq!(from("192.0.2.9, 2001:db8::3").await.1, third);
            assert_eq!(from("192.0.2.1").await.1, Ok(()));
        }
    });
}

#[test]
fn the_operator_says_which_header_and_which_of_its_entries_name_the_client() {
    run(async {
        for (flags, header, form) in [
            (["--trust-proxy", "--open"].as_slice(), "x-forwarded-for", "#:4711"),
            (&["--proxy-hops", "2", "--open"], "x-forwarded-for", "198.51.100.1, #, 203.0.113.1"),
            (&["--proxy-header", "CF-Connecting-IP", "--open"], "cf-connecting-ip", "#"),
        ] {
            let jet = Jet::start(&[flags, &["--max-connections-per-address", "1"]].concat());
            let mut held = Vec::new();
            for address in ["192.0.2.1", "192.0.2.2", "192.0.2.1"] {
                held.push(greet(&jet, &[(header, &form.replace('#', address))], guest).await);
            }
            let verdicts: Vec<_> = held.iter().map(|(_, verdict)| *verdict).collect();
            assert_eq!(verdicts, [Ok(()), Ok(()), Err(Code::Quota)], "{flags:?}");
        }
    });
}

#[test]
fn only_the_allowed_origins_and_the_jets_own_may_connect() {
    run(async {
        let jet = Jet::start(&["--allow-origin", "https://app.example/"]);
        let own = format!("http://{}", jet.authority);
        for (origin, allowed) in
            [("https://app.example", true), (&own, true), ("https://app.example.evil", false), ("null", false)]
        {
            assert_eq!(
                greet(&jet, &[("origin", origin)], guest).await.1.err(),
                (!allowed).then_some(Code::Denied),
                "{origin}"
            );
        }
    });
}

#[test]
fn an_account_is_held_to_its_quota_and_deleting_frees_it() {
    run(async {
        let jet = Jet::start(&["--account-quota", "200KiB"]);
        let cloud = jet.cloud(Some(root(1))).await;
        let first = store(&cloud, &data(1, 10)).await;
        assert_eq!(store(&cloud, &data(1, 10)).await.id, first.id, "the same content is paid for once");
        assert_eq!(try_store(&cloud, &data(2, 10), None).await.unwrap_err().code, Code::Quota);
        store(&*jet.cloud(Some(root(2))).await, &data(2, 10)).await;
        cloud.delete(&crate::harness::named(&first.id)).await.unwrap();
        store(&cloud, &data(2, 10)).await;
    });
}

#[test]
fn a_proof_that_was_made_for_another_jet_cannot_be_passed_on() {
    run(async {
        let jet = Jet::start(&["--hostname", "jet.example"]);
        let cases = [
            ("jet.example", "jet.example", Ok(())),
            ("relay.example", "relay.example", Err(Code::Denied)),
            ("relay.example", "jet.example", Err(Code::Denied)),
        ];
        for (dialled, claimed, verdict) in cases {
            let role = |challenge: Challenge| Role::account(&root(1).account(), None, &bind(&challenge.nonce, dialled));
            assert_eq!(
                greet(&jet, &[], |challenge| Hello { version: 1, hostname: claimed.to_owned(), role: role(challenge) })
                    .await
                    .1,
                verdict
            );
        }
    });
}
