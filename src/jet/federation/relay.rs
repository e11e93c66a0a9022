//! Asking other Jets for a Cloud, and going on to the next when one is silent, wrong or refuses.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Federation, Peer,
    directory::Route,
    notices,
    peer::{too_slow, unexpected},
};
use crate::{
    Code, Error, Result,
    error::{ensure, error},
    format::{Cid, MAX_DOCUMENT_SIZE, PublicKey, manifest::Manifest, notice::NoticeBody},
    protocol::{
        cloud::{ChunkRef, Reply, Request},
        peer::{PeerReply, PeerRequest},
        relay::SignedRequest,
    },
};

/// After a peer has answered nothing for this long, the next is asked too.
const HEDGE: Duration = Duration::from_secs(1);
/// How long one peer gets over one request.
const MAX_WAIT: Duration = Duration::from_secs(60);

/// A reply for the Cloud, and its payload.
type Answer = (Reply, Bytes);

/// One request that is being relayed.
pub struct Relay<'a> {
    pub federation: &'a Federation,
    pub ask: SignedRequest,
    pub payload: Bytes,
    /// The longest block that the Cloud will take.
    pub most: u32,
}

/// The file that a request is about, if it is one that any of the file's Jets can answer.
pub fn file_of(request: &Request, ask: &SignedRequest) -> Option<Cid> {
    match *request {
        Request::Read(ChunkRef { file, .. })
        | Request::Open(file)
        | Request::Health(file, _)
        | Request::Lease(file, _) => Some(file),
        Request::PutLink { .. } => ask.file,
        _ => None,
    }
}

/// Keeps the failure that tells the Cloud most. A liar's refusal counts only if nobody serves.
fn worse(known: Option<Error>, new: Error) -> Option<Error> {
    let rank = |error: &Error| match error.code {
        Code::NotFound => 0,
        Code::Corrupt => 1,
        Code::Unavailable => 2,
        _ => 3,
    };
    Some(known.filter(|known| rank(known) >= rank(&new)).unwrap_or(new))
}

fn says_nothing(error: &Error) -> bool {
    matches!(error.code, Code::NotFound | Code::Corrupt | Code::Unavailable)
}

fn nowhere() -> Error {
    error!(NotFound, "no Jet in the federation has it")
}

impl Relay<'_> {
    /// Asks one peer, or else whichever has the file.
    pub async fn run(&self, to: Option<PublicKey>) -> Result<Answer> {
        let request = self.ask.request()?;
        let answer = match (to, file_of(&request, &self.ask)) {
            (Some(peer), None) => self.ask_peer(&self.federation.peers.get(peer), &request, &Route::default()).await,
            (None, Some(file)) if matches!(request, Request::PutLink { .. }) => self.ask_all(file, &request).await,
            (None, Some(file)) => self.ask_providers(file, &request).await,
            _ => Err(error!(NotFound, "this cannot be done through another Jet: connect to one that has the file")),
        };
        answer.map_err(|error| {
            if error.code == Code::Corrupt { error!(Unavailable, "{error}: try again later") } else { error }
        })
    }

    /// Whoever takes it may be lying, so all of them get it.
    async fn ask_all(&self, file: Cid, request: &Request) -> Result<Answer> {
        let route = self.federation.directory.route(file);
        self.federation.refresh(file, &route, Instant::now()).await;
        let peers: Vec<_> =
            route.providers.lock().iter().map(|&provider| self.federation.peers.get(provider)).collect();
        let ask = async |peer| timeout(notices::TELL_TIMEOUT, self.ask_peer(peer, request, &route)).await;
        let (mut best, mut failure) = (None, None);
        for outcome in join_all(peers.iter().map(|peer| ask(peer))).await {
            match outcome.unwrap_or_else(|_| Err(too_slow())) {
                Ok(answer) if best.is_none() || answer.0 == Reply::Unpresented => best = Some(answer),
                Ok(_) => {}
                Err(error) => failure = worse(failure, error),
            }
        }
        best.ok_or_else(|| failure.unwrap_or_else(nowhere))
    }

    async fn ask_providers(&self, file: Cid, request: &Request) -> Result<Answer> {
        let (route, started) = (self.federation.directory.route(file), Instant::now());
        let (mut asked, mut under_way, mut failure, mut lookups) =
            (Vec::<Arc<Peer>>::new(), FuturesUnordered::new(), None::<Error>, 0);
        loop {
            let is_new = |provider: &&PublicKey| {
                asked.iter().all(|peer| peer.key != **provider) && !self.federation.peers.get(**provider).is_banned()
            };
            let next = route.providers.lock().iter().find(is_new).copied();
            let is_stalled = under_way.is_empty() || asked.last().is_some_and(|peer| peer.silent_for() >= HEDGE);
            match next {
                Some(provider) if is_stalled => {
                    let (peer, route) = (self.federation.peers.get(provider), &route);
                    asked.push(peer.clone());
                    under_way.push(async move { (provider, self.ask_peer(&peer, request, route).await) });
                }
                None if is_stalled && lookups == 0 => {
                    self.federation.refresh(file, &route, started).await;
                    lookups += 1;
                    continue;
                }
                // False records may have cut that lookup short.
                None if is_stalled
                    && lookups == 1
                    && !asked.is_empty()
                    && failure.as_ref().is_none_or(says_nothing) =>
                {
                    self.federation
                        .look_further(file, &route, &asked.iter().map(|peer| peer.key).collect::<Vec<_>>())
                        .await;
                    lookups += 1;
                    continue;
                }
                None if under_way.is_empty() => return Err(failure.unwrap_or_else(nowhere)),
                _ => {}
            }
            tokio::select! {
                Some((provider, outcome)) = under_way.next() => match outcome {
                    // It may be a liar's way to stall, so the next is asked, unless there is a chain left to send.
                    Ok((Reply::Unpresented, _)) if !self.ask.chain.is_empty() || self.ask.file.is_none() => failure = worse(failure, unexpected()),
                    Ok(answer) => {
                        route.providers.lock().sort_by_key(|&other| other != provider);
                        return Ok(answer);
                    }
                    Err(error) => failure = worse(failure, error),
                },
                () = sleep(HEDGE) => {}
            }
        }
    }

    async fn ask_peer(&self, peer: &Peer, request: &Request, route: &Route) -> Result<Answer> {
        let outcome =
            timeout(MAX_WAIT, self.checked_answer(peer, request, route)).await.unwrap_or_else(|_| Err(too_slow()));
        if outcome.as_ref().is_err_and(|error| error.code == Code::Corrupt) {
            tracing::warn!(peer = %peer.key, "a peer gave a wrong answer, and is passed over for a while");
            self.federation.metrics.wrong_answers.inc();
            peer.ban();
        }
        outcome
    }

    async fn checked_answer(&self, peer: &Peer, request: &Request, route: &Route) -> Result<Answer> {
        let ask = || {
            peer.ask(&self.federation.overlay, PeerRequest::Relay(self.ask.clone(), self.most), self.payload.clone())
        };
        let (reply, payload) = match request {
            Request::Read(_) => self.federation.paying(peer, ask).await?,
            _ => ask().await?,
        };
        let reply = match (request, reply) {
            (_, PeerReply::Plain(Reply::Unpresented)) => return Ok((Reply::Unpresented, Bytes::new())),
            (&Request::Read(ChunkRef { file, track, chunk, .. }), PeerReply::Block(delivery)) => {
                let (manifest, bytes) = route.manifest.get_or_try_init(|| self.manifest(peer, file)).await?;
                let is_asked_for = delivery.place == (file, track, chunk) && delivery.jet == peer.key;
                if is_asked_for && !delivery.is_true(manifest) {
                    // It is refused unless it is signed, and so proves something.
                    let _ = self.federation.publish(NoticeBody::Cheating(delivery, bytes.clone())).await;
                    return Err(unexpected());
                }
                let is_intact =
                    is_asked_for && payload.len() <= self.most as usize && Cid::of(&payload) == delivery.cid;
                ensure!(is_intact, Corrupt, "another Jet sent a wrong block");
                peer.usage.count(payload.len() as u64);
                self.federation.metrics.bytes_relayed.inc_by(payload.len() as u64);
                return Ok((Reply::Chunk(delivery.proof), payload));
            }
            (&Request::Open(file), PeerReply::Plain(Reply::Opened(listed))) => {
                let is_owners =
                    |manifest| listed.record.verify(&manifest).is_ok() && listed.record.listing.file == file;
                ensure!(
                    listed.head.id() == file && listed.head.verify().is_ok_and(is_owners),
                    Corrupt,
                    "another Jet sent a wrong manifest"
                );
                Reply::Opened(listed)
            }
            (Request::GetLink(_) | Request::Drives, PeerReply::Plain(Reply::Done)) => {
                return Ok((Reply::Done, payload));
            }
            (Request::Health(..), PeerReply::Plain(reply @ Reply::Health(_))) => return Ok((reply, payload)),
            (Request::Lease(..), PeerReply::Plain(reply @ Reply::Lease(_)))
            | (Request::List { .. }, PeerReply::Plain(reply @ Reply::Files(_)))
            | (Request::PutLink { .. }, PeerReply::Plain(reply @ Reply::Done)) => reply,
            _ => return Err(unexpected()),
        };
        Ok((reply, Bytes::new()))
    }

    async fn manifest(&self, peer: &Peer, file: Cid) -> Result<(Manifest, Bytes)> {
        // Others wait for this one, so a peer must not be able to sit on it.
        let asked = timeout(
            10 * HEDGE,
            peer.ask(&self.federation.overlay, PeerRequest::Manifest(self.ask.clone()), Bytes::new()),
        )
        .await;
        let (_, bytes) = asked.map_err(|_| too_slow())??;
        ensure!(
            bytes.len() <= MAX_DOCUMENT_SIZE && Cid::of(&bytes) == file,
            Corrupt,
            "another Jet sent a wrong manifest"
        );
        Ok((Manifest::parse(&bytes).map_err(Error::from_peer)?, bytes))
    }
}
