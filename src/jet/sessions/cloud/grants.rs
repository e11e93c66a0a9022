//! Grants at the Jet: presenting, sharing and revoking them.

use std::sync::Arc;

use bytes::Bytes;

use super::session::{Answer, ConnectionState, Session};
use crate::{
    Result,
    error::{ensure, error},
    format::{
        Cid, Hash, PublicKey, Signature,
        chain::{Authority, Chain, GrantId, Statement},
        codec::Stored,
        domain,
        manifest::Manifest,
        notice::NoticeBody,
        record::{Revocation, Upload},
    },
    jet::{
        federation::Peering,
        files::{Files, Right},
        index::{
            Db, Index,
            files::{self, File},
            members,
            records::LinkNote,
            sharing,
        },
    },
    native::now,
    protocol::{
        cloud::{ChunkRef, Reply},
        relay::Subject,
    },
};

/// The client sends the manifest, so that a forged chain is refused alike whether or not its file exists.
fn verify_chain(manifest: &[u8], chain: &[Statement]) -> Result<Authority> {
    Authority::verify(Cid::of(manifest), &Manifest::parse(manifest)?, chain)
}

pub struct GrantHandler {
    pub index: Arc<Index>,
    pub files: Arc<Files>,
    pub peering: Peering,
}

impl GrantHandler {
    pub async fn present(
        &self,
        session: &Session,
        chain: Chain,
        signature: Signature,
        manifest: Bytes,
    ) -> Result<Reply> {
        let nonce = session.nonce;
        let check = move || {
            let authority = verify_chain(&manifest, &chain)?;
            let is_holder = authority.terms().holder.signed(domain::HOLDER_PROOF, &(nonce, authority.id()), &signature);
            ensure!(is_holder, Denied, "the grant's holder did not sign this connection's nonce");
            Ok(Arc::new(authority))
        };
        let authority = session.verify(check).await?;
        let (right, file) = (Right::Grant(authority.clone()), authority.file());
        self.index.read(move |db| right.check(db, file)).await?;
        session.presented.lock().add(authority);
        Ok(Reply::Done)
    }

    pub async fn revoke(&self, session: &Session, revocation: Revocation, manifest: Bytes) -> Result<Reply> {
        let mut news =
            NoticeBody::Revocation { revocation: revocation.clone(), manifest: manifest.clone(), upload: None };
        let is_access_key = |manifest: Manifest| manifest.access_key == revocation.revoker;
        if revocation.chain.is_empty() && !Manifest::from_bytes(&manifest).is_ok_and(is_access_key) {
            revocation.verify()?;
            let (id, owner) = (revocation.file, revocation.revoker);
            let listed = self.index.read(move |db| files::listed(db, files::find_own(db, id, owner)?.row)).await?;
            news = NoticeBody::revocation(revocation.clone(), listed.head.manifest, &listed.record);
        }
        let (issuer, news) = session.verify(move || Ok((news.verify()?, news))).await?;
        self.peering.pass_on(news, self.files.revoke(revocation, issuer).await).await.map(|()| Reply::Done)
    }

    /// The session was seen to be a writer of the upload's drive.
    pub async fn revoke_for_drive(
        &self,
        session: &Session,
        revocation: Revocation,
        upload: Box<Upload>,
        manifest: Bytes,
    ) -> Result<Reply> {
        let is_its_own = revocation.revoker == session.account()?.key && revocation.chain.is_empty();
        ensure!(is_its_own, Denied, "the revocation is signed by another account");
        let (id, drive) = (revocation.file, upload.listing.account);
        // Any member has the keys to claim the file for another drive.
        let is_anothers = move |db: &_| Ok(files::find(db, id)?.is_some_and(|file| file.owner != drive));
        ensure!(!self.index.read(is_anothers).await?, Denied, "the file is not this drive's");
        let news = NoticeBody::Revocation { revocation: revocation.clone(), manifest, upload: Some(upload) };
        let news = session.verify(move || news.verify().map(|_| news)).await?;
        self.peering.pass_on(news, self.files.revoke(revocation, None).await).await.map(|()| Reply::Done)
    }

    pub async fn put_link(&self, session: &Session, grant: GrantId, name: Hash, sealed: Bytes) -> Result<Reply> {
        let Some(authority) = session.presented.lock().get(grant) else { return Ok(Reply::Unpresented) };
        let (file, mut levels) = (authority.file(), authority.ids());
        if self.index.read(move |db| Ok(files::find(db, file)?.is_some_and(|file| file.owner.is_drive()))).await? {
            levels[0] = GrantId(members::maker_of(&authority)?.0);
        }
        let link = LinkNote { name, levels, expires: authority.terms().expires, sealed };
        self.add_link(link, move |db| Right::Grant(authority).check(db, file)).await?;
        self.peering.spread(file).await;
        Ok(Reply::Done)
    }

    pub async fn get_link(&self, session: &Session, name: Hash) -> Result<Answer> {
        let permit = session.budget.take(self.index.read(move |db| sharing::link_size(db, name)).await?).await;
        let sealed = self.index.read(move |db| sharing::link(db, name, now())).await?;
        Ok(Answer { reply: Reply::Done, payload: sealed.into(), permit })
    }

    /// A session for one request that a key signed, once it is seen to hold the grant named. Nothing asks for the grant's chain.
    pub async fn session_of_holder(
        &self,
        shared: &Arc<ConnectionState>,
        file: Cid,
        grant: GrantId,
        holder: PublicKey,
        chain: Chain,
    ) -> Result<Option<Session>> {
        let session = Session::of_owner(shared, None);
        let known = shared.presented.lock().get(grant);
        let authority = match known {
            Some(authority) => authority,
            None if chain.is_empty() => return Ok(None),
            None => {
                let head =
                    move |db: &_| Ok(files::listed(db, files::find(db, file)?.ok_or_else(files::not_found)?.row)?.head);
                let head = self.index.read(head).await?;
                Arc::new(session.verify(move || Authority::verify(file, &head.verify()?, &chain)).await?)
            }
        };
        let is_holder = (authority.id(), authority.terms().holder) == (grant, holder);
        ensure!(is_holder, Denied, "the grant's holder did not sign the request");
        shared.presented.lock().add(authority);
        Ok(Some(session))
    }

    /// The manifest of a file that the session may read.
    pub async fn manifest(&self, session: &Session, chunk: ChunkRef) -> Result<Answer> {
        let right = session
            .right(chunk.grant)?
            .ok_or_else(|| error!(Unavailable, "the other Jet has forgotten the grant: try again"))?;
        let listed = self.index.read(move |db| files::listed(db, right.check(db, chunk.file)?.row)).await?;
        Ok(Answer { payload: listed.head.manifest, ..Reply::Done.into() })
    }

    /// Keeps a link to the file that `find` gives, and announces it.
    pub async fn add_link(
        &self,
        link: LinkNote,
        find: impl FnOnce(&Db) -> Result<File> + Send + 'static,
    ) -> Result<()> {
        let subject = Subject::Link(link.name);
        self.files.add_link(link, find).await?;
        self.peering.0.iter().for_each(|federation| federation.announce(subject));
        Ok(())
    }
}
