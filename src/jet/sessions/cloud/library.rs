//! An owner's files: opening, listing, judging and deleting them.

use std::sync::Arc;

use bytes::Bytes;

use super::session::{Answer, Session};
use crate::{
    Code, Result,
    format::{
        Cid,
        chain::GrantId,
        codec::{List, Stored},
        record::Deletion,
    },
    jet::{
        federation::Peering,
        files::Files,
        index::{Index, files, lingering},
    },
    protocol::cloud::Reply,
};

pub struct LibraryHandler {
    pub index: Arc<Index>,
    pub files: Arc<Files>,
    pub peering: Peering,
}

impl LibraryHandler {
    pub async fn open(&self, session: &Session, id: Cid) -> Result<Answer> {
        let owner = session.account()?.key;
        let find = move |db: &_| {
            let file = files::find_readable(db, id, owner)?.row;
            Ok((file, files::head_size(db, file)?))
        };
        let (file, size) = match self.index.read(find).await {
            Ok(found) => found,
            Err(error) => {
                let listed = self.index.read(move |db| lingering::find(db, id, owner)).await?.ok_or(error)?;
                let permit = session.budget.take(listed.head.manifest.len() + listed.head.meta.len()).await;
                return Ok(Answer { reply: Reply::Opened(Box::new(listed)), payload: Bytes::new(), permit });
            }
        };
        let permit = session.budget.take(size).await;
        let listed = self.index.read(move |db| files::listed(db, file)).await?;
        Ok(Answer { reply: Reply::Opened(Box::new(listed)), payload: Bytes::new(), permit })
    }

    pub async fn list(&self, session: &Session, after: u64) -> Result<Answer> {
        let owner = session.account()?.key;
        loop {
            let (page, size) = self.index.read(move |db| files::page(db, owner, after)).await?;
            let permit = session.budget.take(size).await;
            match self.index.read(move |db| page.into_iter().map(|file| files::listed(db, file)).collect()).await {
                // One was deleted in between.
                Err(error) if error.code == Code::NotFound => {}
                listed => {
                    return Ok(Answer {
                        reply: Reply::Files(List::new(listed?, "files")?),
                        payload: Bytes::new(),
                        permit,
                    });
                }
            }
        }
    }

    pub async fn delete(&self, session: &Session, deletion: Deletion) -> Result<Reply> {
        deletion.verify_by(session.account()?.key)?;
        self.peering.delete(&self.files, deletion).await.map(|()| Reply::Done)
    }

    pub async fn health(&self, session: &Session, id: Cid, grant: Option<GrantId>) -> Result<Answer> {
        let Some(right) = session.right(grant)? else { return Ok(Reply::Unpresented.into()) };
        let federation = self.peering.0.clone();
        let find = move |db: &_| {
            let file = right.check(db, id)?;
            Ok((file, federation.map_or(Ok(true), |federation| federation.has_all_copies(db, file.row))?))
        };
        let (file, is_mirrored) = self.index.read(find).await?;
        let _turn = session.verifying.lock().await;
        let (mut health, away) = self.files.health(file.upload).await?;
        health.is_complete &= is_mirrored;
        Ok(Answer {
            payload: away.map(|away| away.to_bytes().into()).unwrap_or_default(),
            ..Reply::Health(health).into()
        })
    }
}
