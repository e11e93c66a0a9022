//! Reaching a file wherever it is in a federation: on the Jet in use, or through it.

use std::{cell::Cell, rc::Rc};

use bytes::Bytes;
use futures_util::FutureExt;

use super::{
    credentials::Credentials,
    multiplexer::{Connection, unexpected},
    requests::{Answer, Transfer},
    transport::Transport,
};
use crate::{
    Code, Result,
    error::error,
    format::PublicKey,
    keys::Grant,
    protocol::{
        cloud::{Reply, Request},
        relay::{SignedRequest, Subject},
    },
};

/// A chain with more ranges than this is sent only when it is asked for.
const SHORT_CHAIN: usize = 64;

/// By what right a request is made.
#[derive(Clone, Copy)]
pub enum Right<'a> {
    /// The root's.
    Owner,
    /// A grant's.
    Holder(&'a Grant),
    /// None is needed.
    Anyone,
}

/// A request on its way.
#[derive(Clone)]
pub struct RoutedRequest<'a> {
    pub right: Right<'a>,
    pub request: Request,
    pub payload: Bytes,
    pub transfer: Transfer,
    /// For a request about a file: whether that was last reached through the Jet in use, and not on it.
    pub is_relayed: Option<&'a Cell<bool>>,
}

impl<'a> RoutedRequest<'a> {
    pub fn new(right: Right<'a>, request: Request) -> Self {
        Self { right, request, payload: Bytes::new(), transfer: Transfer::default(), is_relayed: None }
    }
}

/// The key by which its peers know a connection's Jet, if it has any.
async fn relay_key(connection: &Connection) -> Result<Option<PublicKey>> {
    // A Jet may meet its first peer at any time, so only a key is remembered.
    if connection.relay_key.get().is_none() {
        match connection.request(Request::Peer, Bytes::new()).await {
            Ok((Reply::Peer(key), _)) => connection.relay_key.set(key),
            // A Jet from before there were peers.
            Err(error) if error.code == Code::Unsupported => {}
            answer => return answer.and(Err(unexpected())),
        }
    }
    Ok(connection.relay_key.get())
}

pub struct Router {
    transport: Rc<Transport>,
    credentials: Rc<Credentials>,
}

impl Router {
    pub fn new(transport: Rc<Transport>, credentials: Rc<Credentials>) -> Rc<Self> {
        Rc::new(Self { transport, credentials })
    }

    /// Sends a request that costs nothing until it has an answer, from this Jet or another.
    pub async fn call(&self, routed: &RoutedRequest<'_>) -> Result<Answer> {
        self.transport.retrying(async |connection| self.route(connection, routed).boxed_local().await).await
    }

    /// Tries the way that worked last for this file, and then the other.
    pub async fn route(&self, connection: &Connection, routed: &RoutedRequest<'_>) -> Result<Answer> {
        let was_relayed = routed.is_relayed.is_some_and(Cell::get);
        let mut failure: Option<crate::Error> = None;
        for is_relayed in [was_relayed, !was_relayed] {
            let RoutedRequest { request, payload, transfer, .. } = routed.clone();
            let outcome = match (is_relayed, routed.right) {
                (true, _) => self.relay(connection, routed, None).await,
                (false, Right::Holder(grant)) => connection.request_as(grant, request, payload, transfer).await,
                (false, _) => connection.transfer(request, payload, transfer).await,
            };
            match outcome {
                Err(error) if matches!(error.code, Code::NotFound | Code::Unavailable) => {
                    // `unavailable` says more, and this Jet's own word is better than a relay's.
                    let is_better = |known: &crate::Error| {
                        if known.code == error.code { !is_relayed } else { known.code == Code::NotFound }
                    };
                    if failure.as_ref().is_none_or(is_better) {
                        failure = Some(error);
                    }
                }
                outcome => {
                    routed.is_relayed.inspect(|last| last.set(is_relayed));
                    return outcome;
                }
            }
        }
        Err(failure.unwrap_or_else(unexpected))
    }

    /// Has the Jet pass a request on: to one of its peers, or to whichever has the file.
    async fn relay(
        &self,
        connection: &Connection,
        routed: &RoutedRequest<'_>,
        to: Option<PublicKey>,
    ) -> Result<Answer> {
        let relay = relay_key(connection).await?.ok_or_else(|| error!(NotFound, "the Jet has no peers"))?;
        let (holder, grant) = match routed.right {
            Right::Holder(grant) => (Some(grant.holder()), Some(grant)),
            _ => (None, None),
        };
        let signer =
            if let Right::Owner = routed.right { Some(&self.credentials.owner()?.account) } else { holder.as_ref() };
        let file = grant.map(|grant| grant.authority().file());
        let ask = SignedRequest {
            file,
            ..SignedRequest::new(signer, relay, &routed.request, &routed.payload, self.transport.now())
        };
        let send = |grant: Option<&Grant>| {
            let ask = Box::new(SignedRequest {
                chain: grant.map(|grant| grant.chain().clone()).unwrap_or_default(),
                ..ask.clone()
            });
            connection.transfer(
                Request::Relay { ask, to, most: routed.transfer.most },
                routed.payload.clone(),
                routed.transfer,
            )
        };
        let ranges =
            |grant: &Grant| grant.chain().iter().map(|statement| statement.terms.scopes.all().len()).sum::<usize>();
        match send(grant.filter(|grant| ranges(grant) <= SHORT_CHAIN)).await? {
            (Reply::Unpresented, _) => send(grant).await,
            answer => Ok(answer),
        }
    }

    /// The other Jets that say they have something.
    pub async fn providers(&self, subject: Subject) -> Result<Vec<PublicKey>> {
        match self.transport.call(Request::Providers(subject), Bytes::new()).await {
            Ok((Reply::Providers(providers), _)) => Ok(providers.into_vec()),
            Err(error) if error.code == Code::Unsupported => Ok(Vec::new()),
            answer => answer.and(Err(unexpected())),
        }
    }

    /// Asks one Jet: the one in use, or a peer of it. It is for answers that only the Cloud can judge.
    pub async fn ask_jet(&self, peer: Option<PublicKey>, routed: &RoutedRequest<'_>) -> Result<Answer> {
        if peer.is_none() {
            return self.transport.call(routed.request.clone(), Bytes::new()).await;
        }
        self.transport.retrying(async |connection| self.relay(connection, routed, peer).await).await
    }

    /// Whether the Jet in use can have peers.
    pub async fn is_federated(&self) -> Result<bool> {
        Ok(self.transport.retrying(async |connection| relay_key(connection).await).await?.is_some())
    }
}
