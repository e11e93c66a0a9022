//! Reaching a file wherever it is in a federation: on the Jet in use, or through it.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;

use super::{
    Cloud,
    connection::{Answer, Connection, Haul, unexpected},
    file::OpenFile,
    paying::Bill,
};
use crate::{
    Code, Result,
    error::error,
    format::PublicKey,
    keys::Grant,
    protocol::{
        cloud::{Reply, Request},
        relay::{Ask, Subject},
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
pub struct Errand<'a> {
    pub right: Right<'a>,
    pub request: Request,
    pub payload: Bytes,
    pub haul: Haul,
}

impl<'a> Errand<'a> {
    pub fn new(right: Right<'a>, request: Request) -> Self {
        Self { right, request, payload: Bytes::new(), haul: Haul::default() }
    }

    /// By whatever right a file was opened with.
    pub fn about(file: &'a OpenFile, request: Request) -> Self {
        Self::new(file.issuer.grant().map_or(Right::Owner, Right::Holder), request)
    }
}

/// The key by which its peers know a connection's Jet, if it has any.
pub async fn relay_key(connection: &Connection) -> Result<Option<PublicKey>> {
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

impl Cloud {
    /// Sends a request about a file.
    pub(super) async fn call_for(&self, file: &OpenFile, request: Request, payload: Bytes) -> Result<Answer> {
        self.run(Some(file), &Errand { payload, ..Errand::about(file, request) }, None).await
    }

    /// The same for a request that a Jet may charge for.
    pub(super) async fn buy_for(
        &self,
        file: &OpenFile,
        request: Request,
        bill: Bill<'_>,
        haul: Haul,
    ) -> Result<Answer> {
        self.run(Some(file), &Errand { haul, ..Errand::about(file, request) }, Some(bill)).await
    }

    /// Sends a request until it has an answer, from this Jet or another.
    pub(super) async fn run(
        &self,
        file: Option<&OpenFile>,
        errand: &Errand<'_>,
        bill: Option<Bill<'_>>,
    ) -> Result<Answer> {
        let attempt = async |connection: &Rc<Connection>| {
            let send = || self.route(connection, file, errand).boxed_local();
            match bill {
                Some(bill) => self.billed(connection, bill, &send).await,
                None => send().await,
            }
        };
        self.link.retrying(attempt).await
    }

    /// Tries the way that worked last for this file, and then the other.
    async fn route(&self, connection: &Connection, file: Option<&OpenFile>, errand: &Errand<'_>) -> Result<Answer> {
        let was_relayed = file.is_some_and(|file| file.is_relayed.get());
        let mut failure: Option<crate::Error> = None;
        for is_relayed in [was_relayed, !was_relayed] {
            let Errand { request, payload, haul, .. } = errand.clone();
            let outcome = match (is_relayed, errand.right) {
                (true, _) => self.relay(connection, errand, None).await,
                (false, Right::Holder(grant)) => connection.request_as(grant, request, payload, haul).await,
                (false, _) => connection.haul(request, payload, haul).await,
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
                    file.inspect(|file| file.is_relayed.set(is_relayed));
                    return outcome;
                }
            }
        }
        Err(failure.unwrap_or_else(unexpected))
    }

    /// Has the Jet pass a request on: to one of its peers, or to whichever has the file.
    async fn relay(&self, connection: &Connection, errand: &Errand<'_>, to: Option<PublicKey>) -> Result<Answer> {
        let relay = relay_key(connection).await?.ok_or_else(|| error!(NotFound, "the Jet has no peers"))?;
        let (holder, grant) = match errand.right {
            Right::Holder(grant) => (Some(grant.holder()), Some(grant)),
            _ => (None, None),
        };
        let signer = if let Right::Owner = errand.right { Some(&self.owner()?.account) } else { holder.as_ref() };
        let file = grant.map(|grant| grant.authority().file());
        let ask = Ask { file, ..Ask::new(signer, relay, &errand.request, &errand.payload, self.link.now()) };
        let send = |grant: Option<&Grant>| {
            let ask =
                Box::new(Ask { chain: grant.map(|grant| grant.chain().clone()).unwrap_or_default(), ..ask.clone() });
            connection.haul(Request::Relay { ask, to, most: errand.haul.most }, errand.payload.clone(), errand.haul)
        };
        let ranges =
            |grant: &Grant| grant.chain().iter().map(|statement| statement.terms.scopes.all().len()).sum::<usize>();
        match send(grant.filter(|grant| ranges(grant) <= SHORT_CHAIN)).await? {
            (Reply::Unpresented, _) => send(grant).await,
            answer => Ok(answer),
        }
    }

    /// The other Jets that say they have something.
    pub(super) async fn keepers(&self, subject: Subject) -> Result<Vec<PublicKey>> {
        match self.link.call(Request::Keepers(subject), Bytes::new()).await {
            Ok((Reply::Keepers(keepers), _)) => Ok(keepers.into_vec()),
            Err(error) if error.code == Code::Unsupported => Ok(Vec::new()),
            answer => answer.and(Err(unexpected())),
        }
    }

    /// Asks one Jet: the one in use, or a peer of it. It is for answers that only the Cloud can judge.
    pub(super) async fn ask_jet(&self, peer: Option<PublicKey>, errand: &Errand<'_>) -> Result<Answer> {
        if peer.is_none() {
            return self.link.call(errand.request.clone(), Bytes::new()).await;
        }
        self.link.retrying(async |connection| self.relay(connection, errand, peer).await).await
    }

    /// Whether the Jet in use can have peers.
    pub(super) async fn is_federated(&self) -> Result<bool> {
        Ok(self.link.retrying(async |connection| relay_key(connection).await).await?.is_some())
    }
}
