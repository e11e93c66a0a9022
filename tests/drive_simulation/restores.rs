//! Restores after which nothing may come back, though the seeded histories' judge would allow it.

use std::{cell::RefCell, rc::Rc};

use safecloud_wasm::cloud::drive::core::{Checkpoint, Commit, Condition, Content, Op, Path, Thoroughness};

use crate::{
    device::{Device, finish},
    jets::{Jet, Network},
    steps::{Shared, commit, land, new_entry, send},
};

fn put(device: &mut Device, path: &str, metadata: usize) -> Commit {
    let mut entry = new_entry(device, path, Content::Inline(vec![0].into()));
    entry.metadata = " ".repeat(metadata);
    commit(device, Op::Put { entry, condition: Condition::Any, reuses: None }, 0)
}

fn checkpoint(network: &Shared, device: &mut Device) -> Checkpoint {
    device.look();
    let checkpoint = finish(device.view.checkpoint(&device.pages, Thoroughness::Changes, 0));
    land(network, device, &checkpoint);
    checkpoint
}

fn restored(backup: &Jet) -> Jet {
    Jet { is_behind: true, last: Default::default(), ..backup.clone() }
}

fn restore(network: &Shared, backup: &Jet) {
    network.borrow_mut().jets[0] = restored(backup);
    network.borrow_mut().bring_back(0);
}

/// A new device merges what it can, and gives the paths that it then has.
fn merge(network: &Shared) -> Vec<String> {
    let mut device = Device::new(network, 0);
    device.look();
    let merged = device.merged(true);
    if merged.is_news {
        let checkpoint = finish(merged.checkpoint(&device.pages, 0));
        land(network, &mut device, &checkpoint);
    }
    device.entries().0.iter().map(|entry| entry.path.key.clone()).collect()
}

#[test]
fn a_stale_put_replaces_an_entry_that_an_earlier_merge_brought_from_a_later_place() {
    for path in ["8", "moved"] {
        let network = Rc::new(RefCell::new(Network::new(1, 1, 1)));
        let [mut slow, mut quick] = [0, 0].map(|jet| Device::new(&network, jet));
        (0..10).for_each(|number| send(&network, 0, &put(&mut quick, &number.to_string(), 0)));
        let [from, to] = ["9", "moved"].map(|path| Path::new(path).unwrap());
        send(
            &network,
            0,
            &commit(&mut quick, Op::Move { from, to, source: Condition::Any, target: Condition::Any }, 0),
        );
        restore(&network, &Jet::default());
        let paths = merge(&network);

        let stale = put(&mut slow, path, 0);
        send(&network, 0, &put(&mut quick, "0", 0));
        let backup = network.borrow().jets[0].clone();
        send(&network, 0, &stale);
        restore(&network, &backup);
        assert_eq!((paths.len(), merge(&network)), (10, paths));
    }
}

#[test]
fn a_page_that_comes_back_after_a_later_checkpoint_brings_back_no_entry() {
    // What the restored Jet's own checkpoint does, before the other arrives.
    for (rewrites_the_page, notes_its_loss) in [(false, false), (false, true), (true, false)] {
        let network = Rc::new(RefCell::new(Network::new(1, 1, 1)));
        let mut device = Device::new(&network, 0);
        (10..40).for_each(|number| send(&network, 0, &put(&mut device, &number.to_string(), 3000)));
        let mut pages = checkpoint(&network, &mut device).kept.last().unwrap().file;
        send(&network, 0, &put(&mut device, "10", 0));
        let backup = network.borrow().jets[0].clone();
        let removal = Op::Remove { path: Path::new("10").unwrap(), condition: Condition::Any };
        send(&network, 0, &commit(&mut device, removal, 0));
        device.look();
        // What it frees is not deleted yet.
        let compacted = finish(device.view.checkpoint(&device.pages, Thoroughness::Compact, 0));
        land(&network, &mut device, &Checkpoint { freed: Vec::new(), ..compacted });

        network.borrow_mut().jets[0] = restored(&backup);
        if rewrites_the_page {
            pages = checkpoint(&network, &mut Device::new(&network, 0)).kept.last().unwrap().file;
        }
        let lose = || assert!(network.borrow_mut().jets[0].files.remove(&pages));
        lose();
        if notes_its_loss {
            checkpoint(&network, &mut Device::new(&network, 0));
        }
        network.borrow_mut().bring_back(0);
        lose();
        merge(&network);
        network.borrow_mut().bring_back(0);
        let expected = Vec::from_iter((11..40).map(|number| number.to_string()));
        assert_eq!(merge(&network), expected, "{rewrites_the_page} {notes_its_loss}");
    }
}
