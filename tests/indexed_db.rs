//! The IndexedDB store, in a real browser.
#![cfg(target_arch = "wasm32")]

use std::collections::BTreeMap;

use futures_util::future::join_all;
use gloo_timers::future::TimeoutFuture;
use safecloud_wasm::{
    Code,
    drop::{Block, BlockStore, Usage},
    format::Cid,
    host::Cipher,
    protocol::drop::Kind,
    web::{IndexedDbStore, WebCrypto},
};
use wasm_bindgen_test::{wasm_bindgen_test as test, wasm_bindgen_test_configure};

wasm_bindgen_test_configure!(run_in_browser);

async fn open(name: &str) -> IndexedDbStore {
    let store = IndexedDbStore::new(name);
    store.identity().await.unwrap();
    store
}

fn block(number: u32, size: usize) -> Block {
    let bytes: Vec<u8> = number.to_be_bytes().into_iter().cycle().take(size).collect();
    Block { cid: Cid::of(&bytes), bytes: bytes.into(), kind: Kind::Data }
}

#[test]
async fn concurrent_puts_and_deletes_mixed_with_other_waits_keep_the_books_right() {
    let (store, cipher) = (open("mixed").await, WebCrypto::new().unwrap());
    let work = async |number: u32| {
        let own = block(number, 1000 + number as usize * 700);
        TimeoutFuture::new(number % 7).await;
        store.put(&[own.clone(), block(1000, 500)], u64::MAX).await.unwrap();
        assert_eq!(cipher.cid(&store.get(own.cid).await.unwrap().unwrap()).await.unwrap(), own.cid);
        if number.is_multiple_of(3) {
            store.delete(&[own.cid, own.cid]).await.unwrap();
        }
        (own.cid, (!number.is_multiple_of(3)).then_some(own.bytes))
    };
    let expected: BTreeMap<_, _> = join_all((0..150).map(work)).await.into_iter().collect();

    let mut usage = Usage::default().plus(500);
    for (cid, bytes) in expected {
        assert_eq!(store.get(cid).await.unwrap(), bytes);
        usage = bytes.map_or(usage, |bytes| usage.plus(bytes.len() as u64));
    }
    assert_eq!(store.usage().await.unwrap(), usage);
}

#[test]
async fn a_block_past_the_quota_is_refused_and_the_rest_of_its_batch_is_kept() {
    let store = open("quota").await;
    let batch = [block(1, 6000), block(2, 6000), block(3, 4000)];
    assert_eq!(store.put(&batch, 10_000).await.unwrap(), [true, false, true]);
    assert_eq!(store.usage().await.unwrap(), Usage { blocks: 2, bytes: 10_000 });
    assert_eq!(store.get(batch[1].cid).await.unwrap(), None);
    assert_eq!(store.put(&batch[..1], 10_000).await.unwrap(), [true], "a copy that is held takes no more room");
}

#[test]
async fn the_identity_lasts_until_the_database_is_wiped() {
    let store = open("wiped").await;
    let (identity, kept) = (store.identity().await.unwrap(), block(1, 100));
    store.put(std::slice::from_ref(&kept), u64::MAX).await.unwrap();
    store.close();
    assert_eq!(store.identity().await.unwrap(), identity);

    futures_util::future::join(store.lost(), rexie::Rexie::delete("wiped")).await.1.unwrap();
    assert_eq!(store.get(kept.cid).await.unwrap_err().code, Code::Offline);
    assert_ne!(store.identity().await.unwrap(), identity);
    assert_eq!(store.usage().await.unwrap(), Usage::default());
}

#[test]
async fn a_newer_database_is_refused_and_left_alone() {
    rexie::Rexie::builder("newer")
        .version(99)
        .add_object_store(rexie::ObjectStore::new("future"))
        .build()
        .await
        .unwrap()
        .close();
    let error = IndexedDbStore::new("newer").identity().await.unwrap_err();
    assert_eq!(error.code, Code::Unsupported);
    assert!(error.message.contains("upgrade"), "{error}");
}
