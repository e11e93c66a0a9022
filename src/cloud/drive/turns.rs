//! Keeping calls to one path in the order in which they were made, however long each takes to store its content.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
};

use tokio::sync::Notify;

#[derive(Default)]
pub struct Turns {
    next: Cell<u64>,
    /// Each waiting call by path and number, with what wakes it.
    paths: RefCell<BTreeMap<(String, u64), Rc<Notify>>>,
    folders: RefCell<Vec<(String, u64)>>,
    /// Signalled when a call leaves while there is one on a folder.
    left: Notify,
}

/// A call's place in line, until it is dropped.
pub struct Ticket<'a> {
    turns: &'a Turns,
    number: u64,
    paths: Vec<String>,
    are_folders: bool,
    woken: Rc<Notify>,
}

impl Turns {
    pub fn enter(&self, paths: Vec<String>, are_folders: bool) -> Ticket<'_> {
        let (number, woken) = (self.next.replace(self.next.get() + 1), Rc::<Notify>::default());
        for path in paths.iter().cloned() {
            if are_folders {
                self.folders.borrow_mut().push((path, number));
            } else {
                self.paths.borrow_mut().insert((path, number), woken.clone());
            }
        }
        Ticket { turns: self, number, paths, are_folders, woken }
    }
}

impl Ticket<'_> {
    /// Resolves once no earlier call on one of its paths has a ticket.
    pub async fn until_first(&self) {
        loop {
            let is_behind_folder = |(folder, number): &(String, u64)| {
                *number < self.number && (self.are_folders || self.paths.iter().any(|path| path.starts_with(folder)))
            };
            let is_behind = |own: &String| {
                let paths = self.turns.paths.borrow();
                let rest = paths.range((own.clone(), 0)..).map(|(key, _)| key);
                let mut rivals = rest.take_while(|(path, number)| {
                    if self.are_folders { path.starts_with(own) } else { path == own && *number < self.number }
                });
                rivals.any(|(_, number)| *number < self.number)
            };
            let (is_held, is_behind) =
                (self.turns.folders.borrow().iter().any(is_behind_folder), self.paths.iter().any(is_behind));
            match (is_held, is_behind) {
                (false, false) => return,
                (false, true) if !self.are_folders => self.woken.notified().await,
                _ => self.turns.left.notified().await,
            }
        }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let (mut paths, mut folders) = (self.turns.paths.borrow_mut(), self.turns.folders.borrow_mut());
        if !folders.is_empty() {
            self.turns.left.notify_waiters();
            folders.retain(|(_, number)| *number != self.number);
        }
        for path in self.paths.drain(..) {
            let mut key = (path, self.number);
            paths.remove(&key);
            key.1 = 0;
            paths.range(&key..).next().filter(|((next, _), _)| *next == key.0).inspect(|(_, woken)| woken.notify_one());
        }
    }
}
