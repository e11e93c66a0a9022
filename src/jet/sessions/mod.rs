//! A connection from its first frame to its last: a Cloud's, a Drop's or a peer's.

pub mod cloud;
mod drop;
mod handshake;
mod own_drop;
pub mod pass;
mod peer;

pub use drop::Drops;
pub use handshake::Acceptor;
pub use own_drop::OwnDrop;
pub use peer::Peers;
