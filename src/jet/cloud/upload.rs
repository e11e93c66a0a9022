//! Taking in blocks.

use bytes::Bytes;

use super::Session;
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{Cid, MAX_BLOCK_SIZE, audit, index::MAX_PAGE_SIZE, manifest::Salt, record::UploadId},
    jet::{
        fleet,
        index::{Db, accounts, blocks, uploads},
        pass::Pass,
        sweeper,
        upkeep::audits,
    },
    native::{now, steady_now},
    protocol::{
        cloud::Reply,
        payment::{DAY, Work},
    },
};

/// Whether an account may upload.
pub enum UploadRight {
    /// It showed no token to a Jet that needs one.
    None,
    /// Up to the Jet's quota for an account.
    Full,
    /// As the pass says.
    Pass(Pass),
}

impl Session {
    pub(super) async fn begin(&self, upload: UploadId, salt: Salt) -> Result<Reply> {
        let touch = self.touch(upload)?;
        let (quota, user) = match &self.account()?.upload_right {
            UploadRight::Pass(pass) => (pass.quota, Some(pass.user.clone())),
            _ => (self.jet.config.account_quota, None),
        };
        let is_copy = self.copier.is_some();
        let begin = move |db: &_| {
            // A peer's copy leaves the account's terms as they are.
            let account = match is_copy {
                true => accounts::restore(db, touch.account, Some((quota, None)))?,
                false => accounts::enrol(db, touch.account, quota, user.as_deref())?,
            };
            uploads::begin(db, account, touch, salt)
        };
        Ok(Reply::Begun { resumable: self.charging(touch, false, begin).await? })
    }

    /// A block counts as held only if a Drop shows it now, so storing again mends a file.
    pub(super) async fn offer(&self, upload: UploadId, cid: Cid) -> Result<Reply> {
        let touch = self.touch(upload)?;
        let mut size = 0;
        if self.jet.billing.is_some() {
            let Some(own) = self.jet.index.read(move |db| uploads::own_block_size(db, touch.account, cid)).await?
            else {
                return Ok(Reply::Held(false));
            };
            size = own;
        }
        let charge = match self.charge(Work::Keep(size, DAY)) {
            Ok(charge) => charge,
            Err(due) => return Ok(due),
        };
        let add = move |db: &_| uploads::add_own_block(db, uploads::touch(db, touch)?, cid);
        let is_held = match self.charging(touch, false, add).await? {
            Some(block) => audits::is_intact_somewhere(&self.jet, &block).await?,
            None => false,
        };
        if is_held {
            charge.keep();
        }
        Ok(Reply::Held(is_held))
    }

    /// It does the same work whether or not another account has the block, so as not to tell.
    pub(super) async fn put(&self, upload: UploadId, cid: Cid, is_page: bool, block: Bytes) -> Result<Reply> {
        let touch = self.touch(upload)?;
        let (size, limit) = (block.len(), if is_page { MAX_PAGE_SIZE } else { MAX_BLOCK_SIZE });
        ensure!(size <= limit, Invalid, "a block of this kind has at most {limit} bytes");
        ensure!(Cid::of(&block) == cid, Corrupt, "the block does not match its CID");
        // Or the record would be freed with the upload, or taken for one that is applied already.
        ensure!(self.jet.identity.open(&block).is_none(), Invalid, "this block is one of the Jet's own records");

        let charge = match self.charge(Work::Keep(size as u64, DAY)) {
            Ok(charge) => charge,
            Err(due) => return Ok(due),
        };
        // The upload uses the block, and no sweep touches it, from before a Drop has it.
        let _placing = self.jet.fleet.placing(cid);
        let page = is_page.then(|| block.clone());
        let reserve = move |db: &_| {
            let row = uploads::add_block(db, uploads::touch(db, touch)?, cid, size)?;
            page.map_or(Ok(()), |page| blocks::keep_bytes(db, row, &page))?;
            Ok(row)
        };
        let row = self.charging(touch, false, reserve).await?;
        let (copies, placed) = fleet::place(&self.jet.fleet, self.jet.config.policy.replicas, cid, block.clone()).await;
        let audit_root =
            copies.iter().any(|copy| Some(copy.drop) != self.jet.fleet.local_id()).then(|| audit::root(&block));
        self.jet.index.write(move |db| blocks::add_copies(db, row, cid, &copies, audit_root)).await?;
        placed?;
        charge.keep();
        self.jet.metrics.bytes_stored.inc_by(size as u64);
        Ok(Reply::Done)
    }

    pub(super) async fn pause(&self, upload: UploadId) -> Result<Reply> {
        let account = self.account()?.key;
        self.jet.index.write_lazily(move |db| uploads::pause(db, account, upload)).await.map(|()| Reply::Done)
    }

    /// Runs a job that counts against the quota. If that is used up, the uploads that nobody is working on make way.
    pub(super) async fn charging<T: Send + 'static>(
        &self,
        touch: uploads::Touch,
        is_durable: bool,
        job: impl FnOnce(&Db) -> Result<T> + Clone + Send + 'static,
    ) -> Result<T> {
        let index = &self.jet.index;
        let write = async |job| if is_durable { index.write(job).await } else { index.write_lazily(job).await };
        match write(job.clone()).await {
            Err(error) if error.code == Code::Quota && self.copier.is_none() => {}
            outcome => return outcome,
        }
        let jet = self.jet.clone();
        let release =
            move |db: &_| uploads::release_abandoned(db, touch, |session| jet.sessions.live.lock().contains(&session));
        for upload in index.write_lazily(release).await? {
            sweeper::collect(&self.jet, upload).await?;
        }
        write(job).await
    }

    /// Checks the right to upload, which may have run out since the connection opened.
    pub(super) fn touch(&self, upload: UploadId) -> Result<uploads::Touch> {
        let (account, now) = (self.account()?, now());
        // Its blocks have paid for a day, and must not be kept for ever on that.
        let longest = if self.jet.billing.is_some() { 6 * DAY } else { steady_now() };
        match &account.upload_right {
            UploadRight::None => Err(error!(Denied, "this Jet needs an upload token: pass `token` to Cloud.connect")),
            UploadRight::Pass(pass) if now / 1000 >= pass.expires => {
                Err(error!(Expired, "the upload pass has expired: connect with a new one, and store again to resume"))
            }
            _ => Ok(uploads::Touch { account: account.key, upload, session: self.id, now: steady_now(), longest }),
        }
    }
}
