//! Everything secret about a file: derivation, sealing, and the secret half of grants.
//!
//! Only a Cloud uses this module; a test keeps `jet` and `drop` from importing it. A [`Secret`] is
//! wiped when dropped and has no `Debug`. Copies in JavaScript, or left by a growing buffer, are not wiped.

mod drive;
mod grant;
mod keyring;
mod link;
mod lock;
mod locked_root;
mod member;
mod root;
mod seal;
mod secret;
mod tree;
mod wrap;

pub use drive::DriveKeys;
pub use grant::{Grant, Issuer};
pub use keyring::{Keyring, epoch_ended};
pub use link::LinkSecret;
pub use lock::{Lock, LockedLink};
pub use locked_root::{LockedRoot, RootKey};
pub use member::{InvitationLink, MemberKeys};
pub use root::{FileKeys, Root, SaltHasher};
pub use seal::{ChunkKey, Hashed};
pub use secret::Secret;
pub use tree::{KeyNode, TrackKeys, cover};
pub use wrap::{EpochSecret, Unwrapper};
