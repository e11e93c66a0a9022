//! The role that holds keys: it stores, reads and grants.
//!
//! A Cloud believes nothing that a Jet says. It checks a manifest against the file's id and the keys
//! in hand, and each block against the manifest, before any plaintext is released.
//!
//! Every operation is cancelled by dropping its future.

mod connection;
mod content;
mod describe;
pub mod drive;
mod file;
mod flights;
mod folder;
mod jet_time;
mod library;
mod line;
mod link;
mod meta;
mod opening;
mod paying;
mod rank;
mod read;
mod reference;
mod requests;
mod routing;
mod scopes;
mod seeking;
mod segments;
mod sharing;
mod source;
mod store;
mod swarm;
mod timeline;
mod upload;
mod window;

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::Duration,
};

pub use content::{Rereadable, Stream};
pub use describe::{FileInfo, GrantInfo, Sent, verify_grant};
pub use link::LinkState;
pub use meta::Media;
pub use paying::{Payer, Spending};
pub use read::{ReadOptions, Reader, SegmentInfo, Selection};
pub use reference::Reference;
pub use scopes::ScopeRequest;
pub use segments::{Segment, SegmentStream, Segmented};
pub use sharing::GrantOptions;
pub use source::Source;
pub use store::{Content, FolderEntry, NewTrack, Progress, StoreOptions};
pub use swarm::Neighbours;

use self::{
    file::OpenFile, flights::Flights, link::Link, opening::RecentFiles, paying::Purse, sharing::Issuers, swarm::Swarm,
    window::Window,
};
use crate::{
    JetAddress, Result,
    error::{ensure, error},
    format::{Signer, UnixMillis},
    host::Host,
    keys::Root,
    protocol::{
        drop::PageTraffic,
        handshake::{MAX_TOKEN_LEN, Role},
    },
};

/// How to connect.
pub struct ConnectOptions {
    /// The owner's root. A grantee needs none.
    pub root: Option<Root>,
    /// What lets the owner upload, where the Jet asks for that.
    pub token: Option<String>,
    /// How to pay, where the Jet charges.
    pub payer: Option<Payer>,
    /// Where else blocks may come from.
    pub neighbours: Option<Neighbours>,
    /// How long to try to re-make a lost connection before calls fail.
    pub reconnect_timeout: Duration,
    /// Told of each change in the connection.
    pub on_state: Box<dyn Fn(LinkState)>,
    /// Told a few times a second while a transfer goes on, so that a Drop on the same line can give way.
    pub on_traffic: Box<dyn Fn(PageTraffic)>,
}

impl Default for ConnectOptions {
    fn default() -> Self {
        Self {
            root: None,
            token: None,
            payer: None,
            neighbours: None,
            reconnect_timeout: Duration::from_secs(30),
            on_state: Box::new(|_| {}),
            on_traffic: Box::new(|_| {}),
        }
    }
}

struct Owner {
    root: Root,
    account: Signer,
}

/// A connection to a Jet, with the keys to use it.
pub struct Cloud {
    host: Host,
    owner: Option<Rc<Owner>>,
    link: Rc<Link>,
    purse: Option<Rc<Purse>>,
    swarm: Option<Rc<Swarm>>,
    traffic: [Cell<u64>; 3],
    window: Window,
    recent: RefCell<RecentFiles>,
    opening: Flights<[u8; 32], Result<Rc<OpenFile>>>,
    issuers: RefCell<Issuers>,
}

impl Cloud {
    /// Connects, or fails in bounded time.
    pub async fn connect(host: Host, options: ConnectOptions) -> Result<Self> {
        let ConnectOptions { root, token, payer, neighbours, reconnect_timeout, on_state, on_traffic } = options;
        let length = token.as_ref().map_or(0, String::len);
        ensure!(length <= MAX_TOKEN_LEN, Invalid, "an upload token has at most {MAX_TOKEN_LEN} bytes, not {length}");
        let owner = root.map(|root| Rc::new(Owner { account: root.account(), root }));
        let role = {
            let owner = owner.clone();
            move |nonce: &_| {
                owner.as_ref().map_or(Role::Guest, |owner| Role::account(&owner.account, token.clone(), nonce))
            }
        };
        let link = Link::open(host.clone(), Box::new(role), reconnect_timeout, on_state, on_traffic).await?;
        let (purse, window) = (payer.map(|payer| Purse::new(host.clone(), payer)), Window::default());
        let swarm = neighbours.map(|neighbours| Swarm::new(host.clone(), link.clone(), neighbours));
        let (traffic, recent, opening, issuers) = Default::default();
        Ok(Self { host, owner, link, purse, swarm, traffic, window, recent, opening, issuers })
    }

    /// The Jet in use.
    pub fn jet(&self) -> &JetAddress {
        self.host.dialer.address()
    }

    /// Closes the connection. Calls under way fail with `aborted`.
    pub fn close(&self) {
        self.link.close();
        self.swarm.iter().for_each(|swarm| swarm.close());
    }

    /// Lets go of the connection, as a page must before it can be cached. Calls wait meanwhile.
    pub fn suspend(&self) {
        self.link.suspend();
    }

    /// Connects again after [`Cloud::suspend`].
    pub fn resume(&self) {
        self.link.resume();
    }

    /// Tries once to get back a lost connection that no call is waiting for.
    pub async fn redial(&self) {
        self.link.redial().await;
    }

    /// The Jet's time of day, or the device's if the Jet does not say.
    pub fn now(&self) -> UnixMillis {
        self.link.now()
    }

    /// The bytes of blocks that have come through the Jet, from other tabs, and from the page's own Drop.
    pub fn traffic(&self) -> [u64; 3] {
        self.traffic.each_ref().map(Cell::get)
    }

    fn owner(&self) -> Result<&Owner> {
        self.owner
            .as_deref()
            .ok_or_else(|| error!(Denied, "only an owner can do this: connect with the root, or use a grant"))
    }
}

impl Drop for Cloud {
    fn drop(&mut self) {
        self.close();
    }
}
