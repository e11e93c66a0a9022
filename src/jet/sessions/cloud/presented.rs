use std::{collections::VecDeque, sync::Arc};

use crate::format::{
    chain::{Authority, GrantId},
    scope::MAX_SCOPES,
};

const MAX_PRESENTED: usize = 256;

/// The grants that a connection has proved that it holds. The oldest make way for new ones.
#[derive(Default)]
pub struct GrantCache(VecDeque<Arc<Authority>>);

impl GrantCache {
    pub fn get(&self, id: GrantId) -> Option<Arc<Authority>> {
        self.0.iter().find(|authority| authority.id() == id).cloned()
    }

    pub fn add(&mut self, authority: Arc<Authority>) {
        self.0.retain(|known| known.id() != authority.id());
        self.0.push_front(authority);
        self.0.truncate(MAX_PRESENTED);
        let mut scopes = 0;
        self.0.retain(|known| {
            scopes += known.terms().scopes.all().len();
            scopes <= 2 * MAX_SCOPES
        });
    }
}
