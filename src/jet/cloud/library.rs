//! An owner's files: opening, listing and deleting them.

use bytes::Bytes;

use super::{Answer, Session};
use crate::{
    Code, Result,
    error::ensure,
    format::{Cid, codec::List, record::Deletion},
    jet::{index::files, sweeper},
    protocol::cloud::Reply,
};

impl Session {
    pub(super) async fn open(&self, id: Cid) -> Result<Answer> {
        let owner = self.account()?.key;
        let find = move |db: &_| {
            let file = files::find_own(db, id, owner)?.row;
            Ok((file, files::head_size(db, file)?))
        };
        let (file, size) = self.jet.index.read(find).await?;
        let share = self.budget.take(size).await;
        let listed = self.jet.index.read(move |db| files::listed(db, file)).await?;
        Ok(Answer { reply: Reply::Opened(Box::new(listed)), payload: Bytes::new(), share })
    }

    pub(super) async fn list(&self, after: u64) -> Result<Answer> {
        let owner = self.account()?.key;
        loop {
            let (page, size) = self.jet.index.read(move |db| files::page(db, owner, after)).await?;
            let share = self.budget.take(size).await;
            match self.jet.index.read(move |db| page.into_iter().map(|file| files::listed(db, file)).collect()).await {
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

    /// Resolves once the quota is free again. The Drops follow as soon as they can be reached.
    pub(super) async fn delete(&self, deletion: Deletion) -> Result<Reply> {
        ensure!(deletion.listing.account == self.account()?.key, Denied, "the deletion is signed by another account");
        deletion.verify()?;
        if let Some(upload) = self.jet.index.write(move |db| files::delete(db, &deletion)).await? {
            sweeper::collect(&self.jet, upload).await?;
        }
        Ok(Reply::Done)
    }
}
