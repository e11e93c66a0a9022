//! An owner's files: opening, listing, judging and deleting them.

use bytes::Bytes;

use super::{Answer, Session};
use crate::{
    Code, Result,
    error::ensure,
    format::{Cid, chain::GrantId, codec::List, record::Deletion},
    jet::{
        index::{files, journal},
        policy::Reach,
        records::Record,
        sweeper,
        upkeep::{health, repair},
    },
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
        let jet = self.jet.clone();
        let delete = move |db: &_| {
            if files::was_deleted(db, deletion.listing)? {
                return Ok((None, None));
            }
            let upload = files::forget(db, files::find_listed(db, deletion.listing)?.account, &deletion)?;
            Ok((upload, Some(journal::add(db, &jet.identity, &Record::Deletion(deletion), None, Reach::Wide)?)))
        };
        let (upload, record) = self.jet.index.write(delete).await?;
        if let Some(upload) = upload {
            sweeper::collect(&self.jet, upload).await?;
        }
        repair::place_records(&self.jet, record).await;
        Ok(Reply::Done)
    }

    pub(super) async fn health(&self, id: Cid, grant: Option<GrantId>) -> Result<Answer> {
        let Some(right) = self.right(grant)? else { return Ok(Reply::Unpresented.into()) };
        let file = self.jet.index.read(move |db| right.check(db, id)).await?;
        let _turn = self.verifying.lock().await;
        Ok(Reply::Health(health::of_file(&self.jet, file.upload).await?).into())
    }
}
