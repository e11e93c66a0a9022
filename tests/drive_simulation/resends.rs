//! A put that loses a race, and whose answer is lost. The seeded histories seldom come to this.

use std::{cell::RefCell, rc::Rc};

use safecloud_wasm::{
    cloud::drive::core::{Commit, Condition, Content, Op, Thoroughness},
    protocol::payment::DAY,
};

use crate::{
    device::{Device, finish},
    jets::Network,
    steps::{Shared, commit, land, new_entry, send},
};

fn put(device: &mut Device, path: &str, content: Content, time: u64) -> Commit {
    let entry = new_entry(device, path, content);
    commit(device, Op::Put { entry, condition: Condition::Absent, reuses: None }, time)
}

fn small(byte: u8) -> Content {
    Content::Inline(vec![byte].into())
}

fn large(network: &Shared, byte: u8) -> Content {
    Content::File(network.borrow_mut().store(0, vec![vec![byte]]), None)
}

#[test]
fn it_is_kept_if_it_wins_when_sent_again_across_a_fork() {
    for is_large in [false, true] {
        let network = Rc::new(RefCell::new(Network::new(1, 2, 0)));
        let [mut winner, mut loser] = [0, 1].map(|jet| Device::new(&network, jet));
        send(&network, 0, &put(&mut winner, "first", small(0), 0));
        let racing = put(&mut loser, "note", if is_large { large(&network, 2) } else { small(2) }, 0);
        network.borrow_mut().spread();
        network.borrow_mut().sides = vec![0, 1];
        send(&network, 0, &put(&mut winner, "note", small(1), 0));
        (0..2).for_each(|jet| send(&network, jet, &racing));
        winner.look();
        let checkpoint = finish(winner.view.checkpoint(&winner.pages, Thoroughness::Changes, 0));
        land(&network, &mut winner, &checkpoint);

        network.borrow_mut().sides.fill(0);
        network.borrow_mut().spread();
        let merge = finish(winner.merged(false).checkpoint(&winner.pages, 0));
        land(&network, &mut winner, &merge);
        send(&network, 0, &put(&mut winner, "later", small(3), 2 * DAY));
        winner.look();
        network.borrow_mut().release(0, &winner.view.due);
        let mut contents: Vec<_> = winner.entries().0.iter().map(|entry| winner.read(entry)).collect();
        contents.sort();
        assert_eq!(contents, [0, 1, 2, 3].map(|byte| Some(vec![byte])), "large: {is_large}");
    }
}

#[test]
fn its_file_is_due_after_a_day_if_its_writer_has_died() {
    let network = Rc::new(RefCell::new(Network::new(1, 1, 0)));
    let [mut winner, mut loser] = [0, 0].map(|jet| Device::new(&network, jet));
    send(&network, 0, &put(&mut winner, "first", small(0), 0));
    let racing = put(&mut loser, "note", large(&network, 2), 0);
    send(&network, 0, &put(&mut winner, "note", small(1), 0));
    send(&network, 0, &racing);
    for (time, due) in [(DAY, None), (DAY + 1, racing.ops().find_map(Op::new_file))] {
        send(&network, 0, &put(&mut winner, &time.to_string(), small(3), time));
        winner.look();
        assert!(winner.view.due == Vec::from_iter(due), "at {time}");
    }
}
