//! No decoder panics, or allocates on a length that it has not checked.

use bytes::Bytes;
use proptest::{collection::vec, prelude::*, sample::Index as Pick};
use safecloud_wasm::{
    Code,
    cloud::Reference,
    format::{
        Cid, Head, audit,
        codec::{List, Stored},
        index::Page,
        manifest::Manifest,
        record::{Deletion, Invitation, Revocation, Upload, UploadId},
    },
    inventory::Tree,
    keys::{Grant, Root},
    protocol::{
        Frame,
        cloud::{Listed, Reply, Request},
        drop::{Order, Report},
        handshake::{Challenge, Hello, Role},
    },
};

use crate::{
    sample::{Index, Sample},
    seeded,
};

/// Says whether the bytes decode.
type Decoder = fn(&[u8]) -> safecloud_wasm::Result<()>;

/// Valid bytes, and what reads them.
type Example = (Vec<u8>, Decoder);

fn frame<T: serde::Serialize + serde::de::DeserializeOwned>(body: T) -> Example {
    (Frame::bare(7, body).encode(), |bytes| Frame::<T>::decode(Bytes::copy_from_slice(bytes)).map(drop))
}

fn stored<T: Stored>(value: &T) -> Example {
    (value.to_bytes(), |bytes| T::from_bytes(bytes).map(drop))
}

/// A valid example of each stored format, and of the frames that hold lists or text.
fn examples() -> (Vec<Example>, Vec<Example>) {
    let sample = Sample::new(1, 1, 3);
    let (id, account) = (sample.head.id(), sample.root.account());
    let grant = sample.grant(&sample.owner(), 1..3, Some(5)).unwrap();
    let record = Upload::sign(&account, &account, id, UploadId([1; 16]));
    let revocation = Revocation::sign(&account, id, grant.authority().id(), grant.chain().clone());
    let index = Index::over(&[id; 3]);
    let listed = Listed { cursor: 1, stored: 2, record: record.clone(), head: sample.head.clone() };
    let tree = Tree::new([id].into_iter());
    let formats = vec![
        (sample.head.manifest.to_vec(), (|bytes| Manifest::parse(bytes).map(drop)) as Decoder),
        (sample.head.to_bytes(), |bytes| Head::from_bytes(bytes)?.verify().map(drop)),
        (index.pages[&index.top.cid].clone(), |bytes| Page::from_bytes(bytes).map(drop)),
        (grant.to_bytes().to_vec(), |bytes| Grant::from_bytes(bytes).map(drop)),
        stored(&record),
        stored(&Deletion::sign(&account, record.listing)),
        stored(&revocation),
        stored(&Invitation::sign(&account, id)),
    ];
    let frames = vec![
        frame(Challenge { oldest: 1, newest: 1, nonce: [0; 32] }),
        frame(Hello {
            version: 1,
            hostname: "jet.example".into(),
            role: Role::account(&account, Some("token".into()), &[0; 32]),
        }),
        frame(Request::Commit(record, sample.head.clone())),
        frame(Request::Revoke(revocation)),
        frame(Reply::Files(List::new(vec![listed], "files").unwrap())),
        frame(Reply::Chunk(index.locate(1).unwrap().1)),
        frame(Order::Delete(List::new(vec![id; 2], "blocks").unwrap())),
        frame(Report::Nodes(List::new(vec![tree.node(&tree.root().unwrap()).unwrap()], "nodes").unwrap())),
        frame(Report::Audit(audit::Challenge { cid: id, nonce: [0; 32] }.respond(&account, b"block").unwrap())),
        frame(Report::Failed(safecloud_wasm::Error::new(Code::Quota, "full"))),
    ];
    (formats, frames)
}

fn all_examples() -> Vec<Example> {
    let (formats, frames) = examples();
    [formats, frames].concat()
}

fn check_memory(decode: Decoder, bytes: &[u8]) {
    let peak = allocation_counter::measure(|| drop(decode(bytes))).bytes_max;
    assert!(peak < 4096 + 16 * bytes.len() as u64, "{peak} bytes allocated for {} bytes of input", bytes.len());
}

#[test]
fn a_huge_length_anywhere_allocates_nothing_for_it() {
    let lengths: [&[u8]; 3] =
        [&[0xff, 0x4f], &[0xff, 0xff, 0xff, 0x7f], &[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f]];
    for (valid, decode) in all_examples() {
        decode(&valid).unwrap();
        for (place, length) in (0..valid.len()).flat_map(|place| lengths.map(|length| (place, length))) {
            check_memory(decode, &[&valid[..place], length, &valid[place + 1..]].concat());
        }
    }
}

#[test]
fn whatever_is_cut_short_is_refused() {
    for (valid, decode) in all_examples() {
        assert!((0..valid.len()).all(|length| decode(&valid[..length]).is_err()));
    }
}

#[test]
fn a_newer_version_of_any_stored_format_is_refused_as_such() {
    for (mut bytes, decode) in examples().0 {
        bytes[3] += 1;
        let error = decode(&bytes).unwrap_err();
        assert!(error.code == Code::Unsupported && error.message.contains("upgrade"), "{error}");
    }
    let newer_root = Root::generate().unwrap().print().replacen('1', "2", 1);
    assert_eq!(Root::parse(&newer_root).err().unwrap().code, Code::Unsupported);
}

#[test]
fn a_list_past_its_limit_is_refused_though_its_bytes_are_there() {
    let encode =
        |count: usize| Bytes::from(safecloud_wasm::format::codec::encode(&(1u32, 3u8, vec![[0u8; 32]; count])));
    assert!(Frame::<Order>::decode(encode(1024)).is_ok());
    assert!(Frame::<Order>::decode(encode(1025)).is_err());
}

#[test]
fn random_edits_neither_panic_nor_bloat() {
    let examples = all_examples();
    proptest!(seeded(3000), |(example: Pick, edits in vec((any::<Pick>(), vec(any::<u8>(), 0..4)), 1..5))| {
        let (mut bytes, decode) = example.get(&examples).clone();
        for (place, replacement) in edits {
            let place = place.index(bytes.len());
            bytes.splice(place..=place, replacement);
        }
        check_memory(decode, &bytes);
    });
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn made_up_text_is_refused_without_a_panic(text in "(scroot|scgrant|sclink|https://a/#sclink|bafkrei|)[0-2]?([a-z2-7]{0,70}|\\PC{0,70})") {
        prop_assert!(Root::parse(&text).is_err() && Grant::parse(&text).is_err());
        let is_cid = text.parse::<Cid>().is_ok();
        prop_assert!(matches!(Reference::parse(&text, None), Err(_) | Ok(Reference::Grant(_))) || is_cid);
    }
}
