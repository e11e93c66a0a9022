//! What a shared drive asks of its roster. A private drive has none.

use std::rc::Rc;

use async_trait::async_trait;

use super::core::{Entry, Record};
use crate::{
    Result,
    format::{
        Hash, PublicKey,
        pointer::DriveId,
        roster::{Role, Stamp},
    },
    keys::Keyring,
};

/// One device's view of a shared drive's members.
#[async_trait(?Send)]
pub trait Guard {
    /// The secrets that it has been given.
    fn keyring(&self) -> &Rc<Keyring>;

    /// That of the roster as it knows it.
    fn digest(&self) -> Hash;

    /// Catches up with the Jet's roster, and gives the Jet what that has lost.
    async fn sync(&self) -> Result<()>;

    /// The same, unless the Jet's roster has the digest of this one.
    async fn catch_up(&self, digest: Option<Hash>) -> Result<()>;

    /// Whether this member has the right to write, as far as it knows.
    fn is_writer(&self) -> bool;

    /// Refuses a member that may not write, and starts a new epoch if one is due.
    async fn prepare_write(&self) -> Result<()>;

    /// Refuses a member that might give up what only it cannot read.
    fn check_may_give_up(&self) -> Result<()>;

    /// The stamp of a record that is made now. It fails with `conflict` if [`Guard::prepare_write`] has to come again.
    fn stamp(&self, pin: Hash) -> Result<Stamp>;

    /// The Jet's line, with what does not count [passed over](Record::passed_over), and the hash of the log up to its end.
    fn screen_line(&self, line: &[Rc<Record>]) -> (Vec<Rc<Record>>, Hash);

    /// The same for the strays, together with the part of the line that is in doubt, in order of position. With `is_final`
    /// this member vouches for what is doubtful.
    fn screen_strays(&self, line: &[Rc<Record>], strays: &[Rc<Record>], is_final: bool) -> Vec<Rc<Record>>;

    /// Signs a new entry as this member's.
    fn sign(&self, entry: &mut Entry) -> Result<()>;

    /// The member that has signed an entry.
    fn author(&self, entry: &Entry) -> Option<PublicKey>;

    /// The highest role of a member that has this link key.
    fn role_of(&self, link_key: PublicKey) -> Option<Role>;
}

/// Gives a Cloud's one guard for each shared drive.
pub type Guards = Rc<dyn Fn(DriveId) -> Result<Rc<dyn Guard>>>;
