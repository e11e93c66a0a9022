//! Each list is read up to its stated limit. Past it, it is refused within a cap on memory, however long it is.

use bytes::Bytes;
use safecloud_wasm::{
    format::{
        chain::Chain,
        codec::{Stored, encode},
        index::IndexPage,
        manifest::Manifest,
        merkle::Proof,
        scope::Scopes,
    },
    protocol::{
        Frame,
        cloud::Reply,
        drop::{Order, Report},
        peer::PeerReply,
    },
};
use serde::{Serialize, de::DeserializeOwned};

const MEMORY_CAP: u64 = 4 << 20;

/// What it is, its limit, the bytes before it, the size of an item of zeros, the zeros after it, and its reader.
type Limited = (&'static str, usize, Vec<u8>, usize, usize, fn(Bytes) -> bool);

fn frame<T: Serialize + DeserializeOwned>(bytes: Bytes) -> bool {
    Frame::<T>::decode(bytes).is_ok()
}

#[test]
fn a_list_past_its_limit_is_refused_though_its_bytes_are_there() {
    let zeros = |count| vec![0; count];
    let manifest = [b"SCM\x01".to_vec(), zeros(4 * 32 + 64)].concat();
    let lists: [Limited; 13] = [
        ("CIDs to a Drop", 1024, vec![1, 3], 32, 0, frame::<Order>),
        ("nodes asked for", 256, vec![1, 7], 32, 0, frame::<Order>),
        ("blocks to pledge", 16, vec![1, 14], 32, 1, frame::<Order>),
        ("nodes", 256, vec![1, 6], 2, 0, frame::<Report>),
        ("a node's entries", 256, vec![1, 6, 1, 0], 32, 0, frame::<Report>),
        ("keepers", 20, vec![1, 16], 32, 0, frame::<Reply>),
        ("notices", 256, vec![0, 2], 1, 2, frame::<PeerReply>),
        ("recipients", 64, [vec![1, 13], zeros(1 + 3 * 20)].concat(), 20, 4 * 32 + 65, frame::<Order>),
        ("a proof", 32, vec![1], 32, 0, frame::<Proof>),
        ("levels", 8, vec![1], 1 + 1 + 32 + 1 + 64, 0, frame::<Chain>),
        ("ranges", 32_768, vec![1], 3, 0, frame::<Scopes>),
        ("tracks", 10_256, manifest, 1 + 1 + 64, 0, |bytes| Manifest::from_bytes(&bytes).is_ok()),
        ("a page's chunks", 256, b"SCI\x01\x00".to_vec(), 32, 0, |bytes| IndexPage::from_bytes(&bytes).is_ok()),
    ];
    for (what, limit, before, item, after, reads) in lists {
        let of = |count: usize| Bytes::from([before.clone(), encode(&count), zeros(count * item + after)].concat());
        assert!(reads(of(limit)), "{what}");
        for too_many in [of(limit + 1), of((64 << 20) / item)] {
            let peak = allocation_counter::measure(|| assert!(!reads(too_many.clone()), "{what}")).bytes_max;
            assert!(peak < MEMORY_CAP, "{what}: {peak} bytes");
        }
    }
}
