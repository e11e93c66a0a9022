//! An owner's files: opening, listing, judging and deleting them.

use bytes::Bytes;

use super::{Answer, Clouds, Session};
use crate::{
    Code, Result,
    format::{
        Cid,
        chain::GrantId,
        codec::{List, Stored},
        notice::News,
        record::Deletion,
    },
    jet::index::files,
    protocol::cloud::Reply,
};

impl Clouds {
    /// Carries out a deletion that is verified, here and on the file's other Jets.
    pub(super) async fn delete(&self, deletion: Deletion) -> Result<()> {
        let Some(federation) = &self.federation else { return self.files.delete(deletion).await.map(drop) };
        let here = federation.delete(deletion.clone()).await;
        federation.pass_on(News::Deletion(deletion), here).await
    }
}

impl Session {
    pub(super) async fn open(&self, id: Cid) -> Result<Answer> {
        let owner = self.account()?.key;
        let find = move |db: &_| {
            let file = files::find_own(db, id, owner)?.row;
            Ok((file, files::head_size(db, file)?))
        };
        let (file, size) = self.parts.index.read(find).await?;
        let share = self.budget.take(size).await;
        let listed = self.parts.index.read(move |db| files::listed(db, file)).await?;
        Ok(Answer { reply: Reply::Opened(Box::new(listed)), payload: Bytes::new(), share })
    }

    pub(super) async fn list(&self, after: u64) -> Result<Answer> {
        let owner = self.account()?.key;
        loop {
            let (page, size) = self.parts.index.read(move |db| files::page(db, owner, after)).await?;
            let share = self.budget.take(size).await;
            match self.parts.index.read(move |db| page.into_iter().map(|file| files::listed(db, file)).collect()).await
            {
                // One was deleted in between.
                Err(error) if error.code == Code::NotFound => {}
                listed => {
                    return Ok(Answer {
                        reply: Reply::Files(List::new(listed?, "files")?),
                        payload: Bytes::new(),
                        share,
                    });
                }
            }
        }
    }

    pub(super) async fn delete(&self, deletion: Deletion) -> Result<Reply> {
        deletion.verify_by(self.account()?.key)?;
        self.parts.delete(deletion).await.map(|()| Reply::Done)
    }

    pub(super) async fn health(&self, id: Cid, grant: Option<GrantId>) -> Result<Answer> {
        let Some(right) = self.right(grant)? else { return Ok(Reply::Unpresented.into()) };
        let federation = self.parts.federation.clone();
        let find = move |db: &_| {
            let file = right.check(db, id)?;
            Ok((file, federation.map_or(Ok(true), |federation| federation.has_all_copies(db, file.row))?))
        };
        let (file, is_mirrored) = self.parts.index.read(find).await?;
        let _turn = self.verifying.lock().await;
        let (mut health, away) = self.parts.files.health(file.upload).await?;
        health.is_complete &= is_mirrored;
        Ok(Answer {
            payload: away.map(|away| away.to_bytes().into()).unwrap_or_default(),
            ..Reply::Health(health).into()
        })
    }
}
