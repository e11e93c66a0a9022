//! How a Jet learns which blocks a Drop holds, in far fewer bytes than the list.
//!
//! Both are pure: they only turn sets of CIDs into bytes and back.

mod bloom;
mod prolly;

pub use bloom::Bloom;
pub use prolly::{Diff, MAX_NODES_ASKED, Node, Tree};
