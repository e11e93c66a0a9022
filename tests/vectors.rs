//! The format's known answers: natively on ring, and in a browser on both ring and WebCrypto.

use data_encoding::HEXLOWER;
use safecloud_wasm::{
    format::{
        Cid,
        codec::Stored,
        index,
        manifest::{Manifest, Track},
        sha256,
    },
    host::{Cipher, Plaintext, RingCipher, composed},
    keys::{Root, Secret, TrackKeys},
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
    futures_util::FutureExt::now_or_never(check_chunks_and_files(&RingCipher)).expect("ring never waits");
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
