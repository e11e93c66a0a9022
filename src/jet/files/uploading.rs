//! Taking in an upload's blocks.

use std::sync::Arc;

use bytes::Bytes;

use super::Files;
use crate::{
    Code, Result,
    error::ensure,
    format::{Cid, MAX_BLOCK_SIZE, index::MAX_PAGE_SIZE, manifest::Salt},
    jet::index::{
        Db, accounts, blocks,
        uploads::{self, Touch},
    },
};

impl Files {
    /// Opens an upload under an account's terms, and says whether it has another under this salt.
    pub async fn begin(self: &Arc<Self>, touch: Touch, salt: Salt, quota: u64, user: Option<String>) -> Result<bool> {
        let begin = move |db: &_| {
            // A peer's copy leaves the account's terms as they are.
            let account = match touch.copier {
                Some(_) => accounts::restore(db, touch.account, Some((quota, None)))?,
                None => accounts::enrol(db, touch.account, quota, user.as_deref())?,
            };
            uploads::begin(db, account, touch, salt)
        };
        self.charging(touch, false, begin).await
    }

    /// A block counts as held only if a Drop shows it now, so storing again mends a file.
    pub async fn offer(self: &Arc<Self>, touch: Touch, cid: Cid) -> Result<bool> {
        match self
            .charging(touch, false, move |db: &_| uploads::add_own_block(db, uploads::touch(db, touch)?, cid))
            .await?
        {
            Some(block) => self.blocks.is_intact_somewhere(&block).await,
            None => Ok(false),
        }
    }

    /// It does the same work whether or not another account has the block, so as not to tell.
    pub async fn put(self: &Arc<Self>, touch: Touch, cid: Cid, is_page: bool, block: Bytes) -> Result<()> {
        let (size, limit) = (block.len(), if is_page { MAX_PAGE_SIZE } else { MAX_BLOCK_SIZE });
        ensure!(size <= limit, Invalid, "a block of this kind has at most {limit} bytes");
        ensure!(Cid::of(&block) == cid, Corrupt, "the block does not match its CID");
        // Or the record would be freed with the upload, or taken for one that is applied already.
        ensure!(self.identity.open(&block).is_none(), Invalid, "this block is one of the Jet's own records");

        // The upload uses the block, and no sweep touches it, from before a Drop has it.
        let _placing = self.fleet.placing(cid);
        let page = is_page.then(|| block.clone());
        let reserve = move |db: &_| {
            let row = uploads::add_block(db, uploads::touch(db, touch)?, cid, size)?;
            page.map_or(Ok(()), |page| blocks::keep_bytes(db, row, &page))?;
            Ok(row)
        };
        self.blocks.put(self.charging(touch, false, reserve).await?, cid, block).await
    }

    /// Runs a job that counts against the quota. If that is used up, the uploads that nobody is working on make way.
    pub(super) async fn charging<T: Send + 'static>(
        self: &Arc<Self>,
        touch: Touch,
        is_durable: bool,
        job: impl FnOnce(&Db) -> Result<T> + Clone + Send + 'static,
    ) -> Result<T> {
        let index = &self.index;
        let write = async |job| if is_durable { index.write(job).await } else { index.write_lazily(job).await };
        match write(job.clone()).await {
            Err(error) if error.code == Code::Quota && touch.copier.is_none() => {}
            outcome => return outcome,
        }
        let shared = self.clone();
        let release =
            move |db: &_| uploads::release_abandoned(db, touch, |session| shared.sessions.lock().contains(&session));
        self.blocks.collect(index.write_lazily(release).await?).await?;
        write(job).await
    }
}
