//! The steps of a history that is written out.

use std::{cell::RefCell, rc::Rc};

use safecloud_wasm::{
    cloud::drive::core::{Checkpoint, Commit, Content, Entry, Op, Path},
    format::codec::List,
};

use crate::{
    device::{Device, of_checkpoint, of_commit},
    jets::Network,
};

pub type Shared = Rc<RefCell<Network>>;

/// An entry for the device's next commit.
pub fn new_entry(device: &Device, path: &str, content: Content) -> Box<Entry> {
    let version = [device.id.writer, device.id.number.to_le_bytes()].concat().try_into().unwrap();
    Box::new(Entry::new(Path::new(path).unwrap(), version, content, 1))
}

pub fn commit(device: &mut Device, op: Op, time: u64) -> Commit {
    device.look();
    device.id.number += 1;
    device.commit_of(vec![List::new(vec![op], "ops").unwrap()], time).unwrap()
}

pub fn send(network: &Shared, jet: usize, commit: &Commit) {
    network.borrow_mut().append(jet, of_commit(commit), false).unwrap().unwrap();
}

pub fn land(network: &Shared, device: &mut Device, checkpoint: &Checkpoint) {
    network.borrow_mut().release(device.jet, &device.view.due);
    network.borrow_mut().append(device.jet, of_checkpoint(checkpoint), false).unwrap().unwrap();
    network.borrow_mut().release(device.jet, &checkpoint.freed);
    device.look();
}
