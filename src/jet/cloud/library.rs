//! An owner's files: opening, listing, judging and deleting them.

use bytes::Bytes;

use super::{Answer, Session};
use crate::{
    Code, Result,
    error::ensure,
    format::{Cid, chain::GrantId, codec::List, notice::News, record::Deletion},
    jet::{federation::mirror, index::files, orders, upkeep::health},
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

    pub(super) async fn delete(&self, deletion: Deletion) -> Result<Reply> {
        ensure!(deletion.listing.account == self.account()?.key, Denied, "the deletion is signed by another account");
        deletion.verify()?;
        self.spread(News::Deletion(deletion.clone()), orders::delete(&self.jet, deletion).await).await
    }

    pub(super) async fn health(&self, id: Cid, grant: Option<GrantId>) -> Result<Answer> {
        let Some(right) = self.right(grant)? else { return Ok(Reply::Unpresented.into()) };
        let jet = self.jet.clone();
        let find =
            move |db: &_| right.check(db, id).and_then(|file| Ok((file, mirror::count_jets(&jet, db, file.row)?)));
        let (file, jets) = self.jet.index.read(find).await?;
        let _turn = self.verifying.lock().await;
        let mut health = health::of_file(&self.jet, file.upload).await?;
        health.is_complete &= jets >= self.jet.config.peers.jet_copies;
        Ok(Reply::Health(health).into())
    }
}
