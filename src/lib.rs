//! Safecloud: end-to-end encrypted storage where any browser tab can be a storage node.
//!
//! Imports run one way. [`format`] is pure and public; [`keys`] adds secrets and [`protocol`] adds
//! messages; the roles [`cloud`], [`drop`] and `jet` build on those; `web` and `native` give the
//! roles their sockets and storage. `docs/architecture.md` has the picture.

mod address;
pub mod cloud;
pub mod drop;
mod error;
pub mod format;
pub mod host;
pub mod inventory;
#[cfg(feature = "native")]
pub mod jet;
pub mod keys;
#[cfg(feature = "native")]
pub mod native;
pub mod protocol;
#[cfg(target_arch = "wasm32")]
pub mod web;

pub use address::JetAddress;
pub use error::{Code, Error, Result};
