use std::{fs, path::PathBuf};

use tempfile::TempDir;

use super::*;
use crate::Code;
use crate::native::BlockReader;

fn block(number: u16, size: usize, kind: Kind) -> Block {
    let bytes = Bytes::from(number.to_le_bytes().repeat(size / 2));
    Block { cid: Cid::of(&bytes), bytes, kind }
}

fn some(numbers: std::ops::Range<u16>, size: usize) -> Vec<Block> {
    numbers.map(|number| block(number, size, Kind::Data)).collect()
}

fn cids(blocks: &[Block]) -> Vec<Cid> {
    blocks.iter().map(|block| block.cid).collect()
}

fn files(root: &Path) -> Vec<PathBuf> {
    let shards = fs::read_dir(root.join("blocks")).unwrap().flatten();
    shards.flat_map(|shard| fs::read_dir(shard.path()).unwrap().flatten()).map(|file| file.path()).collect()
}

async fn filled(blocks: &[Block]) -> (TempDir, FolderStore) {
    let folder = TempDir::new().unwrap();
    let store = FolderStore::open(folder.path()).unwrap();
    assert_eq!(store.put(blocks, u64::MAX).await.unwrap(), vec![true; blocks.len()]);
    (folder, store)
}

async fn assert_holds(store: &FolderStore, blocks: &[Block]) {
    let usage = blocks.iter().fold(Usage::default(), |usage, block| usage.plus(block.bytes.len() as u64));
    assert_eq!(store.usage().await.unwrap(), usage);
    let mut expected: Vec<_> = blocks.iter().map(|block| (block.cid, block.kind)).collect();
    expected.sort_by_key(|&(cid, _)| cid);
    let listed = store.entries().await.unwrap();
    assert_eq!(listed.iter().map(|(cid, entry)| (*cid, entry.kind)).collect::<Vec<_>>(), expected);
    for block in blocks {
        assert_eq!(store.get(block.cid).await.unwrap().as_ref(), Some(&block.bytes));
    }
}

#[tokio::test]
async fn blocks_that_arrive_together_share_files_and_what_is_deleted_leaves_the_disk() {
    let blocks = [some(0..100, 300), some(100..120, 256 << 10)].concat();
    let (folder, store) = filled(&blocks).await;
    assert_eq!(files(folder.path()).len(), 4);

    let (gone, kept): (Vec<_>, Vec<_>) = blocks.into_iter().partition(|block| block.bytes[0] % 3 == 1);
    store.delete(&cids(&gone)).await.unwrap();
    let on_disk: usize = files(folder.path()).iter().map(|file| fs::read(file).unwrap().len()).sum();
    assert!(on_disk < kept.iter().map(|block| block.bytes.len() + 50).sum());
    assert_holds(&store, &kept).await;

    drop(store);
    let store = FolderStore::open(folder.path()).unwrap();
    assert_holds(&store, &kept).await;
    store.delete(&cids(&kept)).await.unwrap();
    assert_eq!(files(folder.path()), Vec::<PathBuf>::new());
}

#[tokio::test]
async fn a_block_that_a_crash_left_in_two_packs_counts_once_and_goes_from_both() {
    let (folder, store) = filled(&[block(1, 100, Kind::Reshared), block(2, 100, Kind::Data)]).await;
    let earlier = files(folder.path()).remove(0);
    let bytes = fs::read(&earlier).unwrap();
    let both = [block(1, 100, Kind::Data), block(2, 100, Kind::Data)];
    store.put(&both[..1], u64::MAX).await.unwrap();
    drop(store);
    fs::write(&earlier, &bytes).unwrap();
    fs::write(earlier.with_extension("draft"), &bytes[..50]).unwrap();

    let store = FolderStore::open(folder.path()).unwrap();
    assert_eq!(files(folder.path()).len(), 2);
    assert_holds(&store, &both).await;
    store.delete(&[both[0].cid]).await.unwrap();
    assert_holds(&store, &both[1..]).await;
}

#[tokio::test]
async fn a_damaged_pack_is_cleared_away_at_a_start_or_a_deletion_and_its_whole_blocks_are_kept() {
    let blocks = some(0..4, 1000);
    let (folder, store) = filled(&blocks).await;
    let cut_short = || {
        let pack = files(folder.path()).remove(0);
        let bytes = fs::read(&pack).unwrap();
        fs::write(&pack, &bytes[..bytes.len() - 1]).map(|()| pack).unwrap()
    };
    let pack = cut_short();
    store.delete(&[blocks[0].cid]).await.unwrap();
    assert_holds(&store, &blocks[1..3]).await;
    assert!(!pack.exists());

    drop(store);
    let pack = cut_short();
    assert_holds(&FolderStore::open(folder.path()).unwrap(), &blocks[1..2]).await;
    assert!(!pack.exists());
}

#[tokio::test]
async fn no_bit_flipped_in_a_head_gets_a_block_erased() {
    let blocks = some(0..2, 1000);
    let (folder, store) = filled(&blocks).await;
    drop(store);
    let pack = files(folder.path()).remove(0);
    let bytes = fs::read(&pack).unwrap();
    // The length, the magic and the count; and each entry's last bytes of its CID, its size and its kind.
    for bit in (0..7).chain(38..42).chain(73..77).flat_map(|byte| 8 * byte..8 * byte + 8) {
        let mut damaged = bytes.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        fs::write(&pack, damaged).unwrap();
        drop(FolderStore::open(folder.path()).unwrap());
        let aside = fs::read_dir(folder.path().join("damaged")).into_iter().flatten().map(|file| file.unwrap().path());
        let left: Vec<PathBuf> = files(folder.path()).into_iter().chain(aside).collect();
        let all: Vec<u8> = left.iter().flat_map(|path| fs::read(path).unwrap()).collect();
        assert!(blocks.iter().all(|block| all.windows(1000).any(|part| part == block.bytes)), "bit {bit}");
        left.iter().for_each(|path| fs::remove_file(path).unwrap());
    }
}

#[tokio::test]
async fn a_pack_with_no_head_is_set_aside_for_a_week() {
    let (folder, store) = filled(&some(0..3, 1000)).await;
    drop(store);
    let pack = files(folder.path()).remove(0);
    let bytes = fs::read(&pack).unwrap();
    fs::write(&pack, &bytes[1..]).unwrap();
    let store = FolderStore::open(folder.path()).unwrap();
    let aside = folder.path().join("damaged").join(pack.file_stem().unwrap());
    store.delete(&[]).await.unwrap();
    assert_eq!((files(folder.path()).len(), fs::read(&aside).unwrap()), (0, bytes[1..].to_vec()));

    let last_week = std::time::SystemTime::now() - std::time::Duration::from_secs(8 * 24 * 60 * 60);
    File::open(&aside).unwrap().set_modified(last_week).unwrap();
    store.delete(&[]).await.unwrap();
    assert!(!aside.exists());
}

#[tokio::test]
async fn a_rotten_copy_never_hides_a_sound_one() {
    let blocks = some(0..1, 1000);
    let (folder, store) = filled(&blocks).await;
    drop(store);
    let mut bytes = fs::read(files(folder.path()).remove(0)).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    for name in ["0/0000000000000000", "f/ffffffffffffffff"] {
        fs::write(folder.path().join(format!("blocks/{name}.pack")), &bytes).unwrap();
    }
    assert_holds(&FolderStore::open(folder.path()).unwrap(), &blocks).await;
}

#[tokio::test]
async fn a_pack_that_cannot_be_opened_holds_up_no_other() {
    let blocks = [some(0..2, 1000), some(2..4, 20_000)].concat();
    let (folder, store) = filled(&blocks).await;
    let small = files(folder.path()).into_iter().min_by_key(|file| fs::metadata(file).unwrap().len()).unwrap();
    fs::remove_file(&small).and_then(|()| fs::create_dir_all(small.join("in the way"))).unwrap();

    let (reader, _) = inspect(folder.path()).unwrap().unwrap();
    assert!(reader.read(blocks[3].cid).await.unwrap().is_some());
    assert!(store.delete(&[blocks[0].cid, blocks[2].cid]).await.is_err());
    assert_eq!(store.get(blocks[2].cid).await.unwrap(), None);
    store.put(&blocks[1..2], u64::MAX).await.unwrap();
    assert_eq!(store.get(blocks[1].cid).await.unwrap().as_ref(), Some(&blocks[1].bytes));
}

#[tokio::test]
async fn reads_find_a_block_while_it_moves_and_its_neighbours_go_also_from_another_process() {
    let blocks = some(0..40, 1000);
    let (folder, store) = filled(&blocks).await;
    let (reader, _) = inspect(folder.path()).unwrap().unwrap();
    let is_done = std::cell::Cell::new(false);
    let change = async {
        for other in &blocks[2..] {
            store.delete(&[other.cid]).await.unwrap();
            store.put(&blocks[..1], u64::MAX).await.unwrap();
            assert!(reader.read(blocks[0].cid).await.unwrap().is_some());
        }
        is_done.set(true);
    };
    let read = async {
        while !is_done.get() {
            for block in &blocks[..2] {
                assert_eq!(store.get(block.cid).await.unwrap().as_ref(), Some(&block.bytes));
            }
        }
    };
    let read_from_outside = async {
        while !is_done.get() {
            assert_eq!(reader.read(blocks[1].cid).await.unwrap().as_ref(), Some(&blocks[1].bytes));
        }
    };
    tokio::join!(change, read, read_from_outside);
}

#[tokio::test]
async fn a_folder_of_version_1_keeps_its_key_and_its_blocks_and_a_newer_one_is_refused() {
    let (folder, blocks) = (TempDir::new().unwrap(), [block(1, 100, Kind::Record), block(2, 100, Kind::Reshared)]);
    let write = |path: String, bytes: &[u8]| {
        let path = folder.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
    };
    let identity = |version: u8| [&b"SCK"[..], &[version], &[7; 32]].concat();
    write("identity".into(), &identity(1));
    for (Block { cid, bytes, .. }, marker) in blocks.iter().zip(["records", "reshared"]) {
        write(format!("blocks/{:x}/{cid}", cid.0[0] % 16), bytes);
        write(format!("{marker}/{cid}"), &[]);
    }
    let (reader, _) = inspect(folder.path()).unwrap().unwrap();
    assert!(reader.read(blocks[0].cid).await.unwrap().is_some() && FolderStore::has_records(folder.path()).unwrap());

    let store = FolderStore::open(folder.path()).unwrap();
    assert_eq!(fs::read(folder.path().join("identity")).unwrap(), identity(2));
    assert_holds(&store, &blocks).await;
    let promoted = [block(2, 100, Kind::Data)];
    store.put(&promoted, u64::MAX).await.unwrap();
    store.delete(&[blocks[0].cid]).await.unwrap();
    assert_holds(&store, &promoted).await;
    assert_eq!(files(folder.path()).len(), 1);

    drop(store);
    write("identity".into(), &identity(3));
    assert_eq!(FolderStore::open(folder.path()).err().unwrap().code, Code::Unsupported);
}
