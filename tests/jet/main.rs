//! The real Jet binary, over real sockets, against clients that skip the SDK's own checks.

mod accounts;
mod drops;
mod grants;
mod harness;
mod histories;
mod limits;
mod members;
#[cfg(feature = "federation")]
mod peers;
mod pointers;
mod puppet;
mod raw;
mod restarts;
