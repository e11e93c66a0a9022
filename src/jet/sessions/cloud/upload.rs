//! Storing: who may upload, what that costs, and whom a new file is news to.

use bytes::Bytes;

use super::Session;
use crate::{
    Result,
    error::{ensure, error},
    format::{
        Cid, Head,
        codec::Stored,
        manifest::Salt,
        record::{Deletion, Upload, UploadId},
    },
    jet::{
        files::{Commit, Committed},
        index::{
            files, removals,
            uploads::{self, Touch},
        },
        sessions::{Clouds, pass::Pass},
    },
    native::{now, steady_now},
    protocol::{
        cloud::Reply,
        payment::{DAY, Work},
        relay::Subject,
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
        let (quota, user) = match self.upload_terms() {
            Ok(terms) => terms,
            Err(refusal) => {
                let has_drive = self.parts.index.read(move |db| removals::has_drive(db, touch.account)).await?;
                has_drive.then_some((0, None)).ok_or(refusal)?
            }
        };
        Ok(Reply::Begun { resumable: self.parts.files.begin(touch, salt, quota, user.map(str::to_owned)).await? })
    }

    pub(super) async fn offer(&self, upload: UploadId, cid: Cid) -> Result<Reply> {
        let touch = self.touch(upload)?;
        let mut size = 0;
        if self.parts.billing.is_some() {
            let Some(own) = self.parts.index.read(move |db| uploads::own_block_size(db, touch.account, cid)).await?
            else {
                return Ok(Reply::Held(false));
            };
            size = own;
        }
        let charge = match self.charge(Work::Keep(size, DAY)) {
            Ok(charge) => charge,
            Err(due) => return Ok(due),
        };
        let is_held = self.parts.files.offer(touch, cid).await?;
        if is_held {
            charge.keep();
        }
        Ok(Reply::Held(is_held))
    }

    pub(super) async fn put(&self, upload: UploadId, cid: Cid, is_page: bool, block: Bytes) -> Result<Reply> {
        let (touch, size) = (self.touch(upload)?, block.len());
        let charge = match self.charge(Work::Keep(size as u64, DAY)) {
            Ok(charge) => charge,
            Err(due) => return Ok(due),
        };
        self.parts.files.put(touch, cid, is_page, block).await?;
        charge.keep();
        self.parts.metrics.bytes_stored.inc_by(size as u64);
        Ok(Reply::Done)
    }

    pub(super) async fn adopt(&self, upload: UploadId, file: Cid) -> Result<Reply> {
        let touch = self.upload_terms().and(self.touch(upload))?;
        let size = move |db: &_| uploads::size(db, files::find_own(db, file, touch.account)?.upload);
        let _turn = self.verifying.lock().await;
        let charge = match self.charge(Work::Keep(self.parts.index.read(size).await?, DAY)) {
            Ok(charge) => charge,
            Err(due) => return Ok(due),
        };
        self.parts.files.adopt(touch, file).await?;
        charge.keep();
        Ok(Reply::Done)
    }

    pub(super) async fn pause(&self, upload: UploadId) -> Result<Reply> {
        let account = self.account()?.key;
        self.parts.index.write_lazily(move |db| uploads::pause(db, account, upload)).await.map(|()| Reply::Done)
    }

    pub(super) async fn abandon(&self, upload: UploadId) -> Result<Reply> {
        self.parts.files.abandon(self.account()?.key, upload).await.map(|()| Reply::Done)
    }

    pub(super) async fn is_retired(&self, file: Cid) -> Result<Reply> {
        let owner = self.account()?.key;
        self.parts.index.read(move |db| files::is_retired(db, owner, file)).await.map(Reply::Retired)
    }

    /// A drive's file comes with the order to delete it.
    pub(super) async fn commit(
        &self,
        record: Upload,
        head: Head,
        may_revive: bool,
        deletion: Option<Bytes>,
    ) -> Result<Reply> {
        let (Clouds { fleet, files, striper, billing, federation, .. }, listing) = (&*self.parts, record.listing);
        let touch = self.touch(listing.upload)?;
        // Only a file that is lodged goes again unless a swap keeps it.
        if deletion.is_none() {
            self.upload_terms()?;
        }
        ensure!(listing.account == touch.account, Denied, "the upload is signed by another account");
        let check = move || {
            let mut commit = Commit::verify(record, head)?;
            commit.lodged = deletion.as_deref().map(Deletion::from_bytes).transpose()?;
            if let Some(deletion) = &commit.lodged {
                ensure!(deletion.listing == listing, Invalid, "the deletion is of another upload");
                deletion.verify()?;
            }
            Ok(commit)
        };
        let mut commit = self.verify(check).await?;
        commit.may_revive = may_revive;
        commit.is_leased = billing.as_ref().is_some_and(|billing| billing.terms.prices.store > 0);
        let Some(committed @ Committed { upload, mut copies, .. }) =
            files.commit(touch, commit, &self.verifying).await?
        else {
            return Ok(Reply::Retired(true));
        };
        if let Some(federation) = federation {
            federation.replay(listing.file).await?;
        }
        files.secure(committed).await?;
        if let Some(federation) = self.among_peers() {
            federation.announce(Subject::File(listing.file));
            federation.announce(Subject::Account(listing.account));
            if self.copier.is_none() {
                federation.spread(listing.file).await;
            }
        }

        let is_striped = striper.stripe_new(upload).await?;
        if is_striped {
            copies = files.health(upload).await?.0.can_lose.map_or(copies, |margin| margin as usize + 1);
        }
        fleet.changed.notify_one();
        Ok(Reply::Committed { copies: copies as u32 })
    }

    /// The account's quota and user, if it may upload.
    pub(super) fn upload_terms(&self) -> Result<(u64, Option<&str>)> {
        match &self.account()?.upload_right {
            UploadRight::None => Err(error!(Denied, "this Jet needs an upload token: pass `token` to Cloud.connect")),
            UploadRight::Pass(pass) if now() / 1000 >= pass.expires => {
                Err(error!(Expired, "the upload pass has expired: connect with a new one, and store again to resume"))
            }
            UploadRight::Pass(pass) => Ok((pass.quota, Some(&pass.user))),
            UploadRight::Full => Ok((self.parts.account_quota, None)),
        }
    }

    fn touch(&self, upload: UploadId) -> Result<Touch> {
        // The right may have run out since the upload began. Removing from a drive needs none.
        let is_removing = match self.upload_terms() {
            Err(refusal) if !upload.is_page() => return Err(refusal),
            terms => terms.is_err(),
        };
        // Its blocks have paid for a day, and must not be kept for ever on that.
        let longest = if self.parts.billing.is_some() { 6 * DAY } else { steady_now() };
        let (account, session, copier) = (self.account()?.key, self.id, self.copier);
        Ok(Touch { account, upload, session, copier, now: steady_now(), longest, is_removing })
    }
}
