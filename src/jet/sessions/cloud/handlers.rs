//! Which handler answers each request.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryFutureExt;

use super::{
    direct::DirectHandler,
    drive::DriveHandler,
    grants::GrantHandler,
    library::LibraryHandler,
    log::LogHandler,
    payment::PaymentHandler,
    read::ReadHandler,
    relayed::RelayHandler,
    session::{Answer, Session},
    upload::UploadHandler,
};
use crate::{
    Result,
    jet::runtime::Permit,
    protocol::cloud::{Reply, Request},
};

/// Each is given the session, and none knows of this.
pub struct Handlers {
    pub uploads: UploadHandler,
    pub reads: Arc<ReadHandler>,
    pub direct: DirectHandler,
    pub grants: GrantHandler,
    pub library: LibraryHandler,
    pub drives: DriveHandler,
    pub logs: LogHandler,
    pub payments: PaymentHandler,
    pub relay: RelayHandler,
}

impl Handlers {
    /// A change runs to its end even if the client leaves, so that the index learns what the Drops hold.
    pub async fn dispatch(&self, session: &Session, body: Request, payload: Bytes, permit: Permit) -> Result<Answer> {
        let reply = match body {
            Request::Begin { upload, salt } => self.uploads.begin(session, upload, salt).await,
            Request::Offer { upload, cid } => self.uploads.offer(session, upload, cid).await,
            Request::Put { upload, cid, page } => self.uploads.put(session, upload, cid, page, payload).await,
            Request::Pause(upload) => self.uploads.pause(session, upload).await,
            Request::Abandon(upload) => self.uploads.abandon(session, upload).await,
            Request::Commit(record, head) => self.uploads.commit(session, record, head, true, None).await,
            Request::CommitNew(record, head) => self.uploads.commit(session, record, head, false, None).await,
            Request::CommitPending(record, head) => {
                self.uploads.commit(session, record, head, true, Some(payload)).await
            }
            Request::Adopt { upload, file } => self.uploads.adopt(session, upload, file).await,
            Request::Discard(file) => self.drives.discard(session, file).await,
            Request::Drive(drive, verb) => return self.drives.drive(session, drive, verb, payload, permit).await,
            Request::Log(drive) => return self.logs.log(session, drive, payload, permit).await,
            Request::IsRetired(file) => self.uploads.is_retired(session, file).await,
            Request::Present { chain, signature } => self.grants.present(session, chain, signature, payload).await,
            Request::Revoke(revocation) => self.grants.revoke(session, revocation, payload).await,
            Request::PutLink { grant, link } => self.grants.put_link(session, grant, link, payload).await,
            Request::Delete(deletion) => self.library.delete(session, deletion).await,
            Request::Bundle(_) => Ok(Reply::Done),
            Request::Terms => Ok(Reply::Terms(session.billing.as_ref().map(|billing| Box::new(billing.terms)))),
            Request::Meter { payer, meter } => self.payments.meter(session, payer, meter).await,
            Request::Pay(payment) => self.payments.pay(session, *payment).await,
            Request::Renew { file, grant, from, by } => self.payments.renew(session, file, grant, from, by).await,
            Request::Lease(file, grant) => return self.payments.lease(session, file, grant).await,
            Request::Pair(invitation) => self.direct.pair(session, invitation),
            Request::Ban(holder) => self.direct.ban(session, holder),
            Request::Signal(holder) => {
                return query(session, Bytes::new(), permit, self.direct.signal(session, holder, payload)).await;
            }
            Request::Find(chunk, mode) => {
                return query(session, payload, permit, self.direct.find(session, chunk, mode)).await;
            }
            Request::Deliver { chunk, holder, ticket } => {
                return query(session, payload, permit, self.direct.deliver_directly(session, chunk, holder, ticket))
                    .await;
            }
            Request::Peer => Ok(Reply::Peer(self.relay.peering.active().map(|federation| federation.key()))),
            Request::Relay { ask, to, most } => {
                return session.query(self.relay.relay(session, *ask, to, most, payload, permit)).await;
            }
            // The rest wait for a permit of their own, so they give this one up first.
            Request::Reshare(chunk, invitation) => {
                drop((payload, permit));
                self.reads.reshare(session, chunk, invitation).await
            }
            Request::Read(chunk) => {
                return query(
                    session,
                    payload,
                    permit,
                    self.reads.read(session, chunk, u32::MAX).map_ok(|(answer, _)| answer),
                )
                .await;
            }
            Request::Open(file) => return query(session, payload, permit, self.library.open(session, file)).await,
            Request::List { after } => return query(session, payload, permit, self.library.list(session, after)).await,
            Request::Health(file, grant) => {
                return query(session, payload, permit, self.library.health(session, file, grant)).await;
            }
            Request::Providers(subject) => {
                return query(session, payload, permit, self.relay.providers(session, subject)).await;
            }
            Request::GetLink(link) => {
                return query(session, payload, permit, self.grants.get_link(session, link)).await;
            }
        };
        reply.map(Answer::from)
    }
}

/// Gives up a request's memory, and then runs it as a [query](Session::query).
async fn query(
    session: &Session,
    payload: Bytes,
    permit: Permit,
    work: impl Future<Output = Result<Answer>>,
) -> Result<Answer> {
    drop((payload, permit));
    session.query(work).await
}
