//! Where a Cloud's session meets the federation: requests that go out to peers, and sessions for those that come in.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::OptionFuture;
use tokio::time::timeout;

use super::{Account, Answer, Session, Shared, UploadRight};
use crate::{
    Result,
    error::{ensure, error},
    format::{
        Cid, MAX_BLOCK_SIZE, PublicKey,
        chain::{Authority, Chain, GrantId},
        codec::List,
        notice::News,
    },
    jet::{
        federation::Relay,
        fleet::Party,
        index::{
            Db,
            files::{self, File},
            records::LinkNote,
        },
        runtime::Share,
    },
    protocol::{
        MAX_FRAME_SIZE,
        cloud::{ChunkRef, Reply, Request},
        payment::Work,
        relay::{Ask, Subject},
    },
};

const SMALL_REQUEST: usize = 16 << 10;
const SHARE_PATIENCE: Duration = Duration::from_secs(100);

impl Session {
    /// For one request that an owner signed, or that needs nobody's signature.
    pub fn of_owner(shared: &Arc<Shared>, owner: Option<PublicKey>) -> Self {
        let account = owner.map(|key| Account { key, upload_right: UploadRight::None });
        Self { shared: shared.clone(), nonce: [0; 32], party: Party::Connection(shared.id), account, copier: None }
    }

    /// For a peer that copies an owner's file here.
    pub fn of_copier(shared: &Arc<Shared>, owner: PublicKey, peer: PublicKey) -> Self {
        Self {
            account: Some(Account { key: owner, upload_right: UploadRight::Full }),
            copier: Some(peer),
            ..Self::of_owner(shared, None)
        }
    }

    /// For one request that a key signed, once it is seen to hold the grant named. Nothing asks for the grant's chain.
    pub async fn of_holder(
        shared: &Arc<Shared>,
        file: Cid,
        grant: GrantId,
        holder: PublicKey,
        chain: Chain,
    ) -> Result<Option<Self>> {
        let session = Self::of_owner(shared, None);
        let known = shared.presented.lock().get(grant);
        let authority = match known {
            Some(authority) => authority,
            None if chain.is_empty() => return Ok(None),
            None => {
                let head =
                    move |db: &_| Ok(files::listed(db, files::find(db, file)?.ok_or_else(files::not_found)?.row)?.head);
                let head = shared.parts.index.read(head).await?;
                Arc::new(session.verify(move || Authority::verify(file, &head.verify()?, &chain)).await?)
            }
        };
        let is_holder = (authority.id(), authority.terms().holder) == (grant, holder);
        ensure!(is_holder, Denied, "the grant's holder did not sign the request");
        shared.presented.lock().add(authority);
        Ok(Some(session))
    }

    /// Answers a request from a peer.
    pub async fn carry_out(&self, request: Request, payload: Bytes) -> Result<Answer> {
        self.dispatch(request, payload, Share::default()).await
    }

    /// The manifest of a file that the session may read.
    pub async fn manifest(&self, chunk: ChunkRef) -> Result<Answer> {
        let right = self
            .right(chunk.grant)?
            .ok_or_else(|| error!(Unavailable, "the other Jet has forgotten the grant: try again"))?;
        let listed = self.parts.index.read(move |db| files::listed(db, right.check(db, chunk.file)?.row)).await?;
        Ok(Answer { payload: listed.head.manifest, ..Reply::Done.into() })
    }

    /// The Cloud is charged for the longest block that it will take, and gets back what it did not use.
    pub(super) async fn relay(
        &self,
        ask: Ask,
        to: Option<PublicKey>,
        most: u32,
        (payload, own): (Bytes, Share),
    ) -> Result<Answer> {
        let (is_read, most) = (matches!(ask.request()?, Request::Read(_)), most.min(MAX_BLOCK_SIZE as u32));
        let charge = match self.charge(Work::Serve(if is_read { most.into() } else { 0 })) {
            Ok(charge) => charge,
            Err(due) => return Ok(due.into()),
        };
        // A large request keeps its own share while it waits for the answer's, and so must not wait for ever.
        let _own = (ask.size() + payload.len() > SMALL_REQUEST).then_some(own);
        let share =
            timeout(SHARE_PATIENCE, self.budget.take(if is_read { most as usize } else { MAX_FRAME_SIZE })).await;
        let share =
            share.map_err(|_| error!(Unavailable, "too much is being relayed on this connection: try again"))?;
        let federation = self.parts.federation.as_ref().ok_or_else(|| error!(NotFound, "the Jet has no peers"))?;
        let ((reply, payload), charge) =
            charge.unless_it_fails(Relay { federation, ask, payload, most }.run(to)).await?;
        if let (Reply::Chunk(_), Some(billing)) = (&reply, &self.parts.billing) {
            charge.keep_only(billing.terms.prices.of(Work::Serve(payload.len() as u64)));
        }
        Ok(Answer { reply, payload, share })
    }

    pub(super) async fn keepers(&self, subject: Subject) -> Result<Answer> {
        if let Subject::Account(key) | Subject::Drive(key, _) = subject {
            ensure!(self.account()?.key == key, Denied, "only an owner can ask where its files are");
        }
        let Some(federation) = &self.parts.federation else { return Ok(Reply::Keepers(List::default()).into()) };
        Ok(Reply::Keepers(List::new(federation.keepers(subject).await, "Jets")?).into())
    }

    /// Tells other Jets of an order, given how it went here.
    pub(super) async fn pass_on(&self, news: News, outcome: Result<()>) -> Result<Reply> {
        let Some(federation) = &self.parts.federation else { return outcome.map(|()| Reply::Done) };
        federation.pass_on(news, outcome).await.map(|()| Reply::Done)
    }

    /// Brings a file's other Jets up to date.
    pub(super) async fn spread(&self, file: Cid) {
        OptionFuture::from(self.parts.federation.as_ref().map(|federation| federation.spread(file))).await;
    }

    /// Keeps a link to the file that `find` gives, and announces it.
    pub async fn add_link(
        &self,
        link: LinkNote,
        find: impl FnOnce(&Db) -> Result<File> + Send + 'static,
    ) -> Result<()> {
        let subject = Subject::Link(link.name);
        self.parts.files.add_link(link, find).await?;
        self.parts.federation.iter().for_each(|federation| federation.announce(subject));
        Ok(())
    }
}
