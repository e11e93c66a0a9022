//! Grants at the Jet: presenting, sharing and revoking them.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;

use super::{Answer, Session};
use crate::{
    Result,
    error::ensure,
    format::{
        Cid, Hash, Signature,
        chain::{Authority, Chain, GrantId, Statement},
        codec::Stored,
        domain,
        manifest::Manifest,
        notice::News,
        record::Revocation,
        scope::MAX_SCOPES,
    },
    jet::{
        files::Right,
        index::{files, records::LinkNote, sharing},
    },
    native::now,
    protocol::cloud::Reply,
};

const MAX_PRESENTED: usize = 256;

/// The grants that a connection has proved that it holds. The oldest make way for new ones.
#[derive(Default)]
pub struct Presented(VecDeque<Arc<Authority>>);

impl Presented {
    pub fn get(&self, id: GrantId) -> Option<Arc<Authority>> {
        self.0.iter().find(|authority| authority.id() == id).cloned()
    }

    pub fn add(&mut self, authority: Arc<Authority>) {
        self.0.retain(|known| known.id() != authority.id());
        self.0.push_front(authority);
        self.0.truncate(MAX_PRESENTED);
        let mut scopes = 0;
        self.0.retain(|known| {
            scopes += known.terms().scopes.all().len();
            scopes <= 2 * MAX_SCOPES
        });
    }
}

/// The client sends the manifest, so that a forged chain is refused alike whether or not its file exists.
fn verify_chain(manifest: &[u8], chain: &[Statement]) -> Result<Authority> {
    Authority::verify(Cid::of(manifest), &Manifest::parse(manifest)?, chain)
}

impl Session {
    pub(super) async fn present(&self, chain: Chain, signature: Signature, manifest: Bytes) -> Result<Reply> {
        let nonce = self.nonce;
        let check = move || {
            let authority = verify_chain(&manifest, &chain)?;
            let is_holder = authority.terms().holder.signed(domain::HOLDER_PROOF, &(nonce, authority.id()), &signature);
            ensure!(is_holder, Denied, "the grant's holder did not sign this connection's nonce");
            Ok(Arc::new(authority))
        };
        let authority = self.verify(check).await?;
        let (right, file) = (Right::Grant(authority.clone()), authority.file());
        self.parts.index.read(move |db| right.check(db, file)).await?;
        self.presented.lock().add(authority);
        Ok(Reply::Done)
    }

    pub(super) async fn revoke(&self, revocation: Revocation, manifest: Bytes) -> Result<Reply> {
        let mut news = News::Revocation { revocation: revocation.clone(), manifest: manifest.clone(), upload: None };
        let is_access_key = |manifest: Manifest| manifest.access_key == revocation.revoker;
        if revocation.chain.is_empty() && !Manifest::from_bytes(&manifest).is_ok_and(is_access_key) {
            revocation.verify()?;
            let (id, owner) = (revocation.file, revocation.revoker);
            let listed =
                self.parts.index.read(move |db| files::listed(db, files::find_own(db, id, owner)?.row)).await?;
            news = News::revocation(revocation.clone(), listed.head.manifest, &listed.record);
        }
        let (issuer, news) = self.verify(move || Ok((news.verify()?, news))).await?;
        self.pass_on(news, self.parts.files.revoke(revocation, issuer).await).await
    }

    pub(super) async fn put_link(&self, grant: GrantId, name: Hash, sealed: Bytes) -> Result<Reply> {
        let Some(authority) = self.presented.lock().get(grant) else { return Ok(Reply::Unpresented) };
        let (file, link) =
            (authority.file(), LinkNote { name, levels: authority.ids(), expires: authority.terms().expires, sealed });
        self.add_link(link, move |db| Right::Grant(authority).check(db, file)).await?;
        self.spread(file).await;
        Ok(Reply::Done)
    }

    /// The right that a request names. `None` asks for the grant.
    pub(super) fn right(&self, grant: Option<GrantId>) -> Result<Option<Right>> {
        match grant {
            None => Ok(Some(Right::Owner(self.account()?.key))),
            Some(grant) => Ok(self.presented.lock().get(grant).map(Right::Grant)),
        }
    }

    pub(super) async fn get_link(&self, name: Hash) -> Result<Answer> {
        let share = self.budget.take(self.parts.index.read(move |db| sharing::link_size(db, name)).await?).await;
        let sealed = self.parts.index.read(move |db| sharing::link(db, name, now())).await?;
        Ok(Answer { reply: Reply::Done, payload: sealed.into(), share })
    }
}
