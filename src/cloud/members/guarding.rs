//! A membership as the guard of its drive's log.

use std::rc::Rc;

use async_trait::async_trait;

use super::{authors, membership::Membership, screening};
use crate::{
    Result,
    cloud::drive::{
        Guard,
        core::{Entry, Record},
    },
    error::ensure,
    format::{
        Hash, PublicKey,
        roster::{Role, Stamp},
    },
    keys::{Keyring, epoch_ended},
};

#[async_trait(?Send)]
impl Guard for Membership {
    fn keyring(&self) -> &Rc<Keyring> {
        &self.keyring
    }

    fn digest(&self) -> Hash {
        self.roster().digest()
    }

    async fn sync(&self) -> Result<()> {
        Membership::sync(self, None).await
    }

    async fn catch_up(&self, digest: Option<Hash>) -> Result<()> {
        self.until_synced().await?;
        if digest == Some(self.digest()) { Ok(()) } else { Membership::sync(self, None).await }
    }

    fn is_writer(&self) -> bool {
        self.role() >= Some(Role::Write)
    }

    async fn prepare_write(&self) -> Result<()> {
        self.require(Role::Write).await?;
        self.until_synced().await?;
        self.renew_epoch().await
    }

    fn check_may_give_up(&self) -> Result<()> {
        let roster = self.roster();
        let mut epochs = roster.links().iter().filter(|link| !link.is_void).flat_map(|link| &link.change.draft.epoch);
        let has_all = epochs.all(|epoch| self.keyring.secret(&epoch.id()).is_ok());
        ensure!(
            has_all || self.role() == Some(Role::Admin),
            Denied,
            "some of the drive's keys were not passed on to you, so others may still read what you cannot: ask an admin"
        );
        Ok(())
    }

    fn stamp(&self, pin: Hash) -> Result<Stamp> {
        let roster = self.roster().writable_head().ok_or_else(epoch_ended)?;
        Ok(Stamp { author: self.account, roster, epoch: self.keyring.current()?, pin })
    }

    fn screen_line(&self, line: &[Rc<Record>]) -> (Vec<Rc<Record>>, Hash) {
        let (screened, head, hash) = screening::line(&self.roster(), line);
        self.line.set((head, hash));
        (screened, hash)
    }

    fn screen_strays(&self, line: &[Rc<Record>], strays: &[Rc<Record>], is_final: bool) -> Vec<Rc<Record>> {
        screening::strays(&self.roster(), line, strays, is_final)
    }

    fn sign(&self, entry: &mut Entry) -> Result<()> {
        authors::sign(&self.parts.credentials.owner()?.account, self.keyring.drive, entry)
    }

    fn author(&self, entry: &Entry) -> Option<PublicKey> {
        authors::signer_of(self.keyring.drive, entry).filter(|&author| self.roster().was_writer(author))
    }

    fn role_of(&self, link_key: PublicKey) -> Option<Role> {
        let roster = self.roster();
        // A member can show another's link key as its own.
        let has_it = |member| roster.profile(member).is_some_and(|profile| profile.link_key == link_key);
        roster.state().members.iter().filter(|(member, _)| has_it(**member)).map(|(_, seat)| seat.role).max()
    }
}
