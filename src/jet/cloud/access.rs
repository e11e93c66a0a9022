//! Grants at the Jet: presenting, sharing and revoking them.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;

use super::{Answer, Session};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{
        Cid, Hash, MAX_DOCUMENT_SIZE, PublicKey, SEAL_OVERHEAD, Signature,
        chain::{Authority, Chain, GrantId, Statement},
        domain,
        manifest::Manifest,
        record::Revocation,
        scope::MAX_SCOPES,
    },
    jet::{
        index::{
            Db,
            files::{self, File},
            journal, sharing,
        },
        policy::Reach,
        records::{LinkNote, Record},
        upkeep::repair,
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

    fn add(&mut self, authority: Arc<Authority>) {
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

/// The right by which a file is reached.
#[derive(Clone)]
pub enum Right {
    Owner(PublicKey),
    Grant(Arc<Authority>),
}

impl Right {
    /// The file, if this right reaches it at this moment.
    pub fn check(&self, db: &Db, id: Cid) -> Result<File> {
        match self {
            Self::Owner(account) => files::find_own(db, id, *account),
            Self::Grant(authority) => {
                ensure!(authority.file() == id, Denied, "the grant is for another file");
                authority.check_time(now())?;
                sharing::check_not_revoked(db, id, &grant_ids(authority))?;
                files::find(db, id)?.ok_or_else(|| {
                    error!(NotFound, "the Jet does not have the grant's file: it was deleted, or is on another Jet")
                })
            }
        }
    }
}

/// The id of each grant in its chain, from the owner's down.
fn grant_ids(authority: &Authority) -> Vec<GrantId> {
    authority.levels().iter().map(|&(id, _)| id).collect()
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
        self.jet.index.read(move |db| right.check(db, file)).await?;
        self.presented.lock().add(authority);
        Ok(Reply::Done)
    }

    pub(super) async fn revoke(&self, revocation: Revocation, manifest: Bytes) -> Result<Reply> {
        let check = move || {
            revocation.verify()?;
            if revocation.chain.is_empty() {
                return Ok((revocation, None));
            }
            let authority = verify_chain(&manifest, &revocation.chain)?;
            let names_it = (authority.file(), authority.id()) == (revocation.file, revocation.grant);
            let level = authority.issuer_level(revocation.revoker).filter(|_| names_it);
            let level =
                level.ok_or_else(|| error!(Denied, "only the owner or an issuer above a grant can revoke it"))?;
            Ok((revocation, Some((authority, level))))
        };
        let (revocation, issuer) = self.verify(check).await?;
        let jet = self.jet.clone();
        let record = move |db: &_| {
            let file = match &issuer {
                None => files::find_own(db, revocation.file, revocation.revoker)?,
                Some((authority, level)) => {
                    match sharing::check_not_revoked(db, revocation.file, &grant_ids(authority)[..*level]) {
                        // It is dead already, and a revoked issuer may add nothing to the owner's bill.
                        Err(error) if error.code == Code::Revoked => return Ok(None),
                        checked => checked?,
                    }
                    files::find(db, revocation.file)?.ok_or_else(files::not_found)?
                }
            };
            let is_news =
                sharing::revoke(db, file, &revocation, issuer.as_ref().map(|(authority, level)| (authority, *level)))?;
            is_news
                .then(|| {
                    journal::add(db, &jet.identity, &Record::Revocation(file.owner, revocation), None, Reach::Wide)
                })
                .transpose()
        };
        repair::place_records(&self.jet, self.jet.index.write(record).await?).await;
        Ok(Reply::Done)
    }

    pub(super) async fn put_link(&self, grant: GrantId, name: Hash, sealed: Bytes) -> Result<Reply> {
        ensure!(
            sealed.len() <= MAX_DOCUMENT_SIZE + SEAL_OVERHEAD,
            Invalid,
            "a link's grant has at most {MAX_DOCUMENT_SIZE} bytes"
        );
        let Some(authority) = self.presented.lock().get(grant) else { return Ok(Reply::Unpresented) };
        let jet = self.jet.clone();
        let add = move |db: &_| {
            let file = Right::Grant(authority.clone()).check(db, authority.file())?;
            let link = LinkNote { name, levels: grant_ids(&authority), expires: authority.terms().expires, sealed };
            if !sharing::add_link(db, file, &link)? {
                return Ok(None);
            }
            journal::add(
                db,
                &jet.identity,
                &Record::Link(journal::origin(db, file)?, link),
                Some(file.open()),
                Reach::Wide,
            )
            .map(Some)
        };
        repair::place_records(&self.jet, self.jet.index.write(add).await?).await;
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
        let share = self.budget.take(self.jet.index.read(move |db| sharing::link_size(db, name)).await?).await;
        let sealed = self.jet.index.read(move |db| sharing::link(db, name, now())).await?;
        Ok(Answer { reply: Reply::Done, payload: sealed.into(), share })
    }
}
