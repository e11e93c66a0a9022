use crate::{
    Result,
    error::error,
    format::PublicKey,
    host::random,
    jet::policy::DropId,
    protocol::direct::{Holder, MAX_HOLDERS},
};

/// The Drops that one connection is told of.
const MAX_NAMED: usize = 1024;

/// The Drops that a reader knows of.
#[derive(Default)]
pub struct KnownHolders {
    pub own: Option<PublicKey>,
    pub own_id: Option<DropId>,
    /// By their numbers. A reader can reach no other.
    named: Vec<Named>,
    pub offers: u32,
}

pub struct Named {
    pub id: DropId,
    pub channel: Option<u32>,
    pub is_banned: bool,
}

impl KnownHolders {
    pub fn get(&mut self, holder: Holder) -> Result<&mut Named> {
        self.named.get_mut(holder as usize).ok_or_else(|| error!(NotFound, "the Jet has named no such holder"))
    }

    /// Those with a channel come first.
    pub fn name(&mut self, mut drops: Vec<DropId>) -> Vec<Holder> {
        let find = |named: &[Named], id| named.iter().position(|named| named.id == id);
        drops.retain(|&id| {
            find(&self.named, id).map_or(self.named.len() < MAX_NAMED, |known| !self.named[known].is_banned)
        });
        drops.sort_by_cached_key(|&id| {
            (find(&self.named, id).is_none_or(|known| self.named[known].channel.is_none()), random::<2>().ok())
        });
        let number = |id| {
            find(&self.named, id).unwrap_or_else(|| {
                self.named.push(Named { id, channel: None, is_banned: false });
                self.named.len() - 1
            }) as Holder
        };
        drops.into_iter().take(MAX_HOLDERS).map(number).collect()
    }
}
