//! The format's known answers: natively on ring, and in a browser on both ring and WebCrypto.

use data_encoding::HEXLOWER;
use futures_util::FutureExt;
use safecloud_wasm::{
    cloud::{
        drive::core::{Content, Entry, Path},
        members::authors,
    },
    format::{
        Cid,
        codec::Stored,
        index,
        manifest::{Manifest, Track},
        pointer::DriveId,
        roster::{Change, Parcel, Roster, Stamp, pin_after},
        sha256,
    },
    host::{Cipher, Plaintext, RingCipher, composed},
    keys::{ChunkKey, InvitationLink, LockedRoot, MemberKeys, Root, RootKey, Secret, TrackKeys, Unwrapper},
};
use serde_json::Value;
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

#[cfg(target_arch = "wasm32")]
wasm_bindgen_test::wasm_bindgen_test_configure!(run_in_browser);

fn vectors(kind: &str) -> Vec<Value> {
    let all: Value = serde_json::from_str(include_str!("vectors/format.json")).unwrap();
    let cases = items(&all[kind]).to_vec();
    assert!(!cases.is_empty());
    cases
}

fn items(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    HEXLOWER.decode(text(value).as_bytes()).unwrap()
}

fn secret(value: &Value) -> Secret {
    Secret::new(bytes(value).try_into().unwrap())
}

#[test]
fn derivations_match() {
    for case in vectors("derive") {
        let derived = secret(&case["seed"]).derive_in(text(&case["label"]), &bytes(&case["context"]));
        assert_eq!(derived.expose()[..], bytes(&case["out"]));
    }
}

#[test]
fn covers_match() {
    for case in vectors("covers") {
        let range = |value: &Value| value["start"].as_u64().unwrap()..value["end"].as_u64().unwrap();
        let cover = TrackKeys::whole(secret(&case["trackKey"])).cover(range(&case)).unwrap();
        let found: Vec<_> = cover.iter().map(|node| (node.chunks.clone(), node.key.expose().to_vec())).collect();
        let expected: Vec<_> = items(&case["nodes"]).iter().map(|node| (range(node), bytes(&node["key"]))).collect();
        assert_eq!(found, expected);
    }
}

async fn check_chunk(cipher: &dyn Cipher, keys: &mut TrackKeys, index: u32, case: &Value) -> Cid {
    let key = keys.chunk(index).unwrap();
    assert_eq!(key.key().expose()[..], bytes(&case["key"]));

    let mut block = key.seal(cipher, &Plaintext::copy_of(&bytes(&case["plaintext"]))).await.unwrap();
    assert_eq!(block, bytes(&case["block"]));
    let cid = cipher.cid(&block).await.unwrap();
    assert_eq!(cid.to_string(), text(&case["cid"]));
    assert_eq!(text(&case["cid"]).parse(), Ok(cid));

    assert_eq!(key.open(cipher, &block).await.unwrap().to_vec(), bytes(&case["plaintext"]));
    block[12] ^= 1;
    assert_eq!(key.open(cipher, &block).await.err().unwrap().code.as_str(), "corrupt");
    cid
}

async fn check_file(cipher: &dyn Cipher, case: &Value) {
    let root = Root::from_bytes(&bytes(&case["ownerRoot"])).unwrap();
    let salt = bytes(&case["salt"]).try_into().unwrap();
    let keys = root.file_keys(salt);
    let (mut hasher, mut tracks) = (root.salt_hasher(), Vec::new());
    for track in items(&case["tracks"]) {
        let (name, chunks) = (text(&track["name"]), items(&track["chunks"]));
        let mut track_keys = keys.track(name);
        assert_eq!(track_keys.cover(0..1 << 32).unwrap()[0].key.expose()[..], bytes(&track["key"]));

        let mut builder = index::Builder::default();
        for (index, chunk) in (0..).zip(chunks) {
            builder.push(check_chunk(cipher, &mut track_keys, index, chunk).await).unwrap();
        }
        let built = Track { name: name.to_owned(), chunks: chunks.len() as u32, index: builder.finish().unwrap().0 };
        assert_eq!(built.index.root[..], bytes(&track["root"]));
        if built.is_content() {
            hasher.track(name, built.chunks);
            chunks.iter().for_each(|chunk| hasher.chunk(&sha256(&[&bytes(&chunk["plaintext"])])));
        }
        tracks.push(built);
    }
    assert_eq!(hasher.finish() == salt, !text(&case["case"]).contains("salt is given"));

    let manifest = Manifest::parse(&keys.manifest(tracks).unwrap().to_bytes()).unwrap();
    assert_eq!(manifest.root[..], bytes(&case["merkleRoot"]));
    assert_eq!(manifest.enc_key.0[..], bytes(&case["encPublicKey"]));
    assert_eq!(manifest.access_key.0[..], bytes(&case["accessPublicKey"]));
    assert_eq!(manifest.binding.0.as_flattened(), bytes(&case["binding"]));
}

async fn check_chunks_and_files(cipher: &dyn Cipher) {
    for case in vectors("chunks") {
        let index = case["index"].as_u64().unwrap().try_into().unwrap();
        check_chunk(cipher, &mut TrackKeys::whole(secret(&case["trackKey"])), index, &case).await;
    }
    for case in vectors("files") {
        check_file(cipher, &case).await;
    }
}

#[test]
fn chunks_and_files_match_on_ring() {
    check_chunks_and_files(&RingCipher).now_or_never().expect("ring never waits");
}

fn shared(kind: &str) -> Value {
    serde_json::from_str::<Value>(include_str!("vectors/members.json")).unwrap()[kind].take()
}

fn array<const N: usize>(value: &Value) -> [u8; N] {
    bytes(value).try_into().unwrap()
}

fn root(value: &Value) -> Root {
    Root::from_bytes(&bytes(value)).unwrap()
}

fn sealed(key: &ChunkKey, chunk: &[u8]) -> Vec<u8> {
    key.seal(&RingCipher, &Plaintext::copy_of(chunk)).now_or_never().unwrap().unwrap()
}

#[test]
fn hpke_matches_rfc_9180() {
    let case = shared("rfc9180");
    let unwrapper = Unwrapper::derive(&bytes(&case["ikmR"]));
    assert_eq!(unwrapper.key, array(&case["pkRm"]));
    let [enc, info, aad, ct] = ["enc", "info", "aad", "ct"].map(|field| bytes(&case[field]));
    assert_eq!(*unwrapper.open(&enc, &info, &aad, &ct).unwrap(), bytes(&case["pt"]));
}

#[test]
fn keys_of_members_invitations_and_epochs_match() {
    let [member, invitation, epoch] = ["member", "invitation", "epoch"].map(shared);
    let keys = MemberKeys::new(&root(&member["root"]), &array(&member["salt"]));
    let found = [root(&member["root"]).account().public_key().0, keys.link_key().public_key().0, keys.unwrapper().key];
    assert_eq!(found, ["id", "linkKey", "wrapKey"].map(|field| array(&member[field])));
    let url = text(&member["invitationUrl"]);
    assert_eq!(sealed(&keys.invitations(), url.as_bytes()), bytes(&member["sealedInvitationUrl"]));

    let link = InvitationLink::find_in(text(&invitation["text"])).unwrap();
    let found = [link.drive.0, *link.secret.expose(), link.signer().public_key().0, link.unwrapper().key];
    assert_eq!(found, ["drive", "secret", "key", "wrapKey"].map(|field| array(&invitation[field])));

    let secret = keys.unwrapper().unwrap(&postcard::from_bytes(&bytes(&epoch["wrap"])).unwrap()).unwrap();
    assert_eq!([*secret.0.expose(), secret.commitment()], ["secret", "commitment"].map(|field| array(&epoch[field])));
    assert_eq!(sealed(&secret.names(), text(&epoch["name"]).as_bytes()), bytes(&epoch["sealedName"]));
    assert_eq!(sealed(&secret.earlier(), &bytes(&epoch["earlier"])), bytes(&epoch["sealedEarlier"]));
}

#[test]
fn a_roster_a_stamp_and_an_authors_signature_match() {
    let [case, record, entry] = ["roster", "record", "entry"].map(shared);
    let mut roster = Roster::new(DriveId(array(&case["drive"])));
    for known in items(&case["changes"]) {
        let parcel = Parcel { change: Change::from_bytes(&bytes(&known["bytes"])).unwrap(), wraps: None };
        assert_eq!((parcel.verify(), parcel.change.draft.id()), (Ok(()), array(&known["id"])));
        assert_eq!(roster.add(parcel.change), Ok(true));
    }
    let members = roster.state().members.iter().map(|(id, seat)| (id.0, seat.role as u64));
    assert!(members.eq(items(&case["members"]).iter().map(|it| (array(&it["id"]), it["role"].as_u64().unwrap()))));

    let stamp = Stamp::of(&bytes(&record["stamp"])).unwrap();
    let found = [stamp.author.0, stamp.roster, stamp.pin, pin_after(&stamp.pin, &array(&record["digest"]))];
    assert_eq!(found, ["author", "roster", "earlierPin", "pin"].map(|field| array(&record[field])));
    assert_eq!(stamp.epoch, array(&record["epoch"]));

    let content = bytes(&entry["content"]);
    let (path, size) = (Path::new("any").unwrap(), content.len() as u64);
    let mut made = Entry::new(path, array(&entry["version"]), Content::Inline(content.into()), size);
    (made.media_type, made.metadata) = (text(&entry["type"]).into(), text(&entry["metadata"]).into());
    made.modified = entry["modified"].as_i64().unwrap();
    authors::sign(&root(&entry["authorRoot"]).account(), DriveId(array(&entry["drive"])), &mut made).unwrap();
    assert_eq!(made.provenance.authorship.unwrap().signature.0.as_flattened(), bytes(&entry["signature"]));
}

#[test]
fn locked_roots_match() {
    for case in items(&shared("lockedRoots")) {
        let key = match case.get("key") {
            Some(key) => RootKey::Root(root(key)),
            None => RootKey::Password(secret(&case["stretched"])),
        };
        let locked = LockedRoot::lock(&root(&case["root"]), &key, array(&case["salt"])).now_or_never().unwrap();
        assert_eq!(locked.unwrap(), text(&case["text"]));
    }
}

/// A drive's name, a path and a password are composed before use, so both builds must agree on how.
#[test]
fn text_is_composed_alike_natively_and_in_a_browser() {
    let cases = [
        ("cafe\u{301}", "caf\u{e9}"),
        ("\u{1112}\u{1161}\u{11ab}", "\u{d55c}"),
        ("\u{212b}", "\u{c5}"),
        ("q\u{307}\u{323}", "q\u{323}\u{307}"),
        ("\u{958}", "\u{915}\u{93c}"),
        ("\u{fb01}", "\u{fb01}"),
    ];
    cases.into_iter().for_each(|(given, expected)| assert_eq!(composed(given), expected));
}

#[cfg(target_arch = "wasm32")]
#[test]
async fn chunks_and_files_match_on_web_crypto() {
    check_chunks_and_files(&safecloud_wasm::web::WebCrypto::new().expect("loopback is a secure context")).await;
}
