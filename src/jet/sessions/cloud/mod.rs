//! A Cloud's connection: takes its requests, within limits, and answers each.

mod access;
mod direct;
mod drive;
mod library;
mod payment;
mod read;
mod relayed;
mod upload;

use std::{num::NonZeroU32, ops::Deref, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryFutureExt, future::OptionFuture, stream};
use governor::{Quota, RateLimiter};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::{access::Presented, direct::Neighbours, drive::Turns};
use crate::{
    Result,
    error::error,
    format::PublicKey,
    host::random,
    jet::{
        billing::{Billing, Tab},
        blocks::Blocks,
        federation::Federation,
        files::{Drives, Files, Striper},
        fleet::{Arrival, Fleet, Party},
        index::Index,
        runtime::{Budget, Metrics, Outbox, Pool, Share, Stage, Wire, off_thread},
    },
    protocol::{
        Frame, MAX_IN_FLIGHT,
        cloud::{Reply, Request},
        direct::Stun,
        handshake::Nonce,
    },
};

pub use upload::UploadRight;

/// Beyond this a connection is slowed, not refused.
const REQUESTS_PER_SECOND: NonZeroU32 = NonZeroU32::new(50_000).unwrap();

/// An owner who has proved its key.
pub struct Account {
    pub key: PublicKey,
    pub upload_right: UploadRight,
}

/// What answers Clouds.
pub struct Clouds {
    pub index: Arc<Index>,
    pub fleet: Arc<Fleet>,
    pub blocks: Arc<Blocks>,
    pub files: Arc<Files>,
    pub drives: Arc<Drives>,
    pub striper: Arc<Striper>,
    pub billing: Option<Arc<Billing>>,
    pub federation: Option<Arc<Federation>>,
    pub metrics: Arc<Metrics>,
    pub stage: Stage,
    pub pool: Pool,
    pub account_quota: u64,
    pub stun: Stun,
}

/// Who is asking.
pub struct Session {
    shared: Arc<Shared>,
    nonce: Nonce,
    /// Whose share of a holder its direct reads count against.
    party: Party,
    account: Option<Account>,
    /// The peer that is copying the account's file here, which is free.
    copier: Option<PublicKey>,
}

impl Deref for Session {
    type Target = Shared;
    fn deref(&self) -> &Shared {
        &self.shared
    }
}

/// What all the requests on a Cloud's connection share, or all those from one peer.
pub struct Shared {
    parts: Arc<Clouds>,
    /// Random, so that it differs from those of earlier runs too.
    id: i64,
    budget: Budget,
    presented: Mutex<Presented>,
    neighbours: Mutex<Neighbours>,
    turns: Mutex<Turns>,
    /// One costly check at a time, so that a connection gets at most one core.
    verifying: tokio::sync::Mutex<()>,
    /// The meter that it is on.
    tab: Mutex<Option<Tab>>,
    paying: tokio::sync::Mutex<()>,
    ended: CancellationToken,
}

impl Shared {
    pub fn new(parts: &Arc<Clouds>, id: i64) -> Arc<Self> {
        Arc::new(Self {
            parts: parts.clone(),
            id,
            budget: Budget::new(&parts.pool),
            presented: Mutex::default(),
            neighbours: Mutex::default(),
            turns: Mutex::default(),
            verifying: tokio::sync::Mutex::new(()),
            tab: Mutex::default(),
            paying: tokio::sync::Mutex::new(()),
            ended: CancellationToken::new(),
        })
    }
}

/// A reply, with the memory that it takes until it is written.
pub struct Answer {
    pub reply: Reply,
    pub payload: Bytes,
    pub share: Share,
}

impl From<Reply> for Answer {
    fn from(reply: Reply) -> Self {
        Self { reply, payload: Bytes::new(), share: Share::default() }
    }
}

impl Clouds {
    /// Runs a Cloud's connection. Fails only before the welcome.
    pub async fn serve(
        self: &Arc<Self>,
        wire: Wire,
        nonce: Nonce,
        arrival: Arrival,
        account: Option<Account>,
    ) -> Result<()> {
        let id = i64::from_le_bytes(random()?);
        let session = Arc::new(Session {
            shared: Shared::new(self, id),
            nonce,
            party: Party::of(arrival, id),
            account,
            copier: None,
        });
        self.files.sessions.lock().insert(session.id);
        wire.welcome();

        let slots = Arc::new(Semaphore::new(MAX_IN_FLIGHT));
        let pace = RateLimiter::direct(Quota::per_second(REQUESTS_PER_SECOND));
        // A client past a limit is simply not read from, and TCP holds it back.
        let mut frames = wire.inbox.flat_map(|frame| stream::iter(unbundle(frame.join(), &wire.outbox)));
        let mut last_presentation = None;
        let take_requests = async {
            while let Ok(slot) = slots.clone().acquire_owned().await
                && let Some(bytes) = frames.next().await
            {
                pace.until_ready().await;
                let share = session.budget.take(bytes.len()).await;
                let (session, outbox) = (session.clone(), wire.outbox.clone());
                let (id, frame) = (Frame::peek_id(&bytes), Frame::<Request>::decode(bytes));
                // A read may come right behind the grant that it needs.
                let (mut presenting, mut after) = (None, None);
                match frame.as_ref().map(|frame| &frame.body) {
                    Ok(Request::Present { .. }) => {
                        presenting = Some(last_presentation.insert(CancellationToken::new()).clone().drop_guard());
                    }
                    Ok(Request::Read(chunk) | Request::Seek(chunk, _)) if chunk.grant.is_some() => {
                        after = last_presentation.clone()
                    }
                    _ => {}
                }
                self.stage.tasks.spawn(async move {
                    OptionFuture::from(after.map(CancellationToken::cancelled_owned)).await;
                    let Answer { reply, payload, share } = session.answer(frame, share).await;
                    drop(presenting);
                    outbox.send_holding(Frame { id, body: reply, payload }, (slot, share));
                });
            }
        };
        self.stage.stop.run_until_cancelled(take_requests).await;
        session.ended.cancel();
        self.files.sessions.lock().remove(&session.id);
        Ok(())
    }
}

/// The frames in a bundle, or else the frame itself. An empty bundle counts as a request, so that it is paced.
fn unbundle(bytes: Bytes, outbox: &Outbox) -> Vec<Bytes> {
    match (Frame::peek_id(&bytes) == 0).then(|| Frame::decode(bytes.clone())) {
        Some(Ok(Frame { body: Request::Bundle(frames), .. })) if !frames.is_empty() => {
            outbox.start_bundling();
            frames.into_vec()
        }
        _ => vec![bytes],
    }
}

impl Session {
    async fn answer(&self, frame: Result<Frame<Request>>, share: Share) -> Answer {
        let outcome = match frame {
            Ok(Frame { body, payload, .. }) => self.dispatch(body, payload, share).await,
            Err(_) => Err(error!(
                Unsupported,
                "the Jet cannot read this request: it is malformed, or the Jet needs an upgrade"
            )),
        };
        let answer = outcome.unwrap_or_else(|error| Reply::Failed(error).into());
        let label = if let Reply::Failed(error) = &answer.reply { error.code.as_str() } else { "ok" };
        self.parts.metrics.requests.get_or_create(&[("outcome", label)]).inc();
        answer
    }

    /// A change runs to its end even if the client leaves, so that the index learns what the Drops hold.
    async fn dispatch(&self, body: Request, payload: Bytes, share: Share) -> Result<Answer> {
        let reply = match body {
            Request::Begin { upload, salt } => self.begin(upload, salt).await,
            Request::Offer { upload, cid } => self.offer(upload, cid).await,
            Request::Put { upload, cid, page } => self.put(upload, cid, page, payload).await,
            Request::Pause(upload) => self.pause(upload).await,
            Request::Abandon(upload) => self.abandon(upload).await,
            Request::Commit(record, head) => self.commit(record, head, true, None).await,
            Request::CommitNew(record, head) => self.commit(record, head, false, None).await,
            Request::Lodge(record, head) => self.commit(record, head, true, Some(payload)).await,
            Request::Adopt { upload, file } => self.adopt(upload, file).await,
            Request::Discard(file) => self.discard(file).await,
            Request::Drive(drive, verb) => return self.drive(drive, verb, payload, share).await,
            Request::IsRetired(file) => self.is_retired(file).await,
            Request::Present { chain, signature } => self.present(chain, signature, payload).await,
            Request::Revoke(revocation) => self.revoke(revocation, payload).await,
            Request::PutLink { grant, link } => self.put_link(grant, link, payload).await,
            Request::Delete(deletion) => self.delete(deletion).await,
            Request::Bundle(_) => Ok(Reply::Done),
            Request::Terms => Ok(Reply::Terms(self.parts.billing.as_ref().map(|billing| Box::new(billing.terms)))),
            Request::Meter { payer, meter } => self.meter(payer, meter).await,
            Request::Pay(payment) => self.pay(*payment).await,
            Request::Renew { file, grant, from, by } => self.renew(file, grant, from, by).await,
            Request::Lease(file, grant) => return self.lease(file, grant).await,
            Request::Pair(invitation) => self.pair(invitation),
            Request::Shun(holder) => self.shun(holder),
            Request::Signal(holder) => return self.query((Bytes::new(), share), self.signal(holder, payload)).await,
            Request::Seek(chunk, wish) => return self.query((payload, share), self.seek(chunk, wish)).await,
            Request::Summon { chunk, holder, ticket } => {
                return self.query((payload, share), self.summon(chunk, holder, ticket)).await;
            }
            Request::Peer => Ok(Reply::Peer(self.among_peers().map(|federation| federation.key()))),
            Request::Relay { ask, to, most } => {
                return self.query(Default::default(), self.relay(*ask, to, most, (payload, share))).await;
            }
            // The rest wait for a share of their own, so they give this one up first.
            Request::Reshare(chunk, invitation) => {
                drop((payload, share));
                self.reshare(chunk, invitation).await
            }
            Request::Read(chunk) => {
                return self.query((payload, share), self.read(chunk, u32::MAX).map_ok(|(answer, _)| answer)).await;
            }
            Request::Open(file) => return self.query((payload, share), self.open(file)).await,
            Request::List { after } => return self.query((payload, share), self.list(after)).await,
            Request::Health(file, grant) => return self.query((payload, share), self.health(file, grant)).await,
            Request::Keepers(subject) => return self.query((payload, share), self.keepers(subject)).await,
            Request::GetLink(link) => return self.query((payload, share), self.get_link(link)).await,
        };
        reply.map(Answer::from)
    }

    /// A query is dropped when its client leaves.
    async fn query(&self, request: (Bytes, Share), query: impl Future<Output = Result<Answer>>) -> Result<Answer> {
        drop(request);
        self.ended.run_until_cancelled(query).await.unwrap_or_else(|| Err(error!(Offline, "the connection has ended")))
    }

    fn among_peers(&self) -> Option<&Arc<Federation>> {
        self.parts.federation.as_ref().filter(|federation| federation.has_peers())
    }

    fn account(&self) -> Result<&Account> {
        self.account.as_ref().ok_or_else(|| error!(Denied, "only an owner can do this: connect with the root"))
    }

    /// Runs a check whose cost the client chooses, away from the threads that move blocks.
    async fn verify<T: Send + 'static>(&self, check: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let _turn = self.verifying.lock().await;
        off_thread(check).await
    }
}
