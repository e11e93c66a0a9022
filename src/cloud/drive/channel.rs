//! A drive's line to its log at the Jet: sealing and signing what goes up, and verifying and opening what comes down.

use std::{
    cell::{Cell, OnceCell},
    rc::Rc,
};

use bytes::Bytes;
use futures_util::FutureExt;

use super::{
    core::{Commit, FileRef, Opened, Record, State, View},
    files::Files,
    guard::Guard,
    legacy,
};
use crate::{
    Code, Error, Result,
    cloud::{
        connection::{Answer, Connection, Transfer},
        paying::Bill,
    },
    error::error,
    format::{
        Hash, PublicKey,
        codec::{List, Stored},
        log::{Header, MAX_SEALED, Placed, Signed},
        pointer::{DriveId, Heads},
        record::{Deletion, Listing},
        roster::Stamp,
    },
    host::{Cipher, Plaintext, RingCipher, Slicer, extra},
    keys::{ChunkKey, DriveKeys, epoch_ended},
    protocol::{
        cloud::Request,
        log::{Deletions, LogRequest, MAX_RELEASED, Update},
    },
};

/// Less than this is not worth a trip to the browser's cipher.
const SMALL_RECORD: usize = 8 << 10;

pub struct Channel {
    pub files: Rc<Files>,
    pub slicer: Rc<Slicer>,
    pub id: DriveId,
    /// A shared drive's.
    pub guard: Option<Rc<dyn Guard>>,
    /// What seals its pointers of the first format. Only its name gives that.
    pub legacy_key: OnceCell<ChunkKey>,
}

impl Channel {
    #[inline(always)]
    pub fn guard(&self) -> Option<&Rc<dyn Guard>> {
        extra(&self.guard)
    }

    /// Sends a request, and counts in `sent` how often it went out.
    pub async fn send(&self, request: &LogRequest, sent: &Cell<u32>) -> Result<Answer> {
        let (payload, bill) = (Bytes::from(request.to_bytes()), Bill::of(request.work()));
        let attempt = async |connection: &Rc<Connection>| {
            if let (LogRequest::Append(_, signed, _), Some(guard)) = (request, self.guard()) {
                guard.keyring().is_current(&Stamp::of(&signed.sealed)?.epoch).then_some(()).ok_or_else(epoch_ended)?;
            }
            // The connection may have been given up on because a long answer was slow.
            let most = if sent.replace(sent.get() + 1) > 0 { MAX_SEALED as u32 } else { 0 };
            let transfer = Transfer { most, ..Transfer::default() };
            let send = || connection.transfer(Request::Log(self.id), payload.clone(), transfer).boxed_local();
            self.files.payments.billed(connection, bill, &send).await
        };
        self.files.transport.retrying(attempt).await.map_err(|error| match error.code {
            Code::Unsupported => {
                error!(Unsupported, "this Jet cannot keep drives of this release: upgrade the Jet first")
            }
            _ => error,
        })
    }

    pub async fn ask(&self, request: &LogRequest, sent: &Cell<u32>) -> Result<Update> {
        let answer = match (self.send(request, sent).await, self.guard()) {
            // A restored Jet may have lost this member, or the whole roster.
            (Err(error), Some(guard)) if matches!(error.code, Code::NotFound | Code::Revoked) => {
                guard.sync().await?;
                self.send(request, sent).await
            }
            (answer, _) => answer,
        };
        let update = Update::from_bytes(&answer?.1).map_err(Error::from_peer)?;
        if let Some(guard) = self.guard() {
            guard.catch_up(update.roster).await?;
        }
        Ok(update)
    }

    /// `pin` is that of the view which it was made from.
    pub async fn sign(&self, header: Header, pin: Hash, kept: &[FileRef], body: Vec<u8>) -> Result<Signed> {
        let stamp = self.guard().map(|guard| guard.stamp(pin)).transpose()?;
        let key = self.keys(&stamp.map(|stamp| stamp.epoch).unwrap_or_default())?.records();
        let mut sealed = key.seal(self.cipher_for(&body), &Plaintext::copy_of(&body)).await?;
        sealed.splice(..0, stamp.iter().flat_map(Stamp::to_bytes));
        let kept = kept.iter().map(|file| file.file).collect();
        Signed::new(&self.files.credentials.owner()?.account, self.id, header, kept, sealed.into())
    }

    pub async fn open(&self, placed: Placed) -> Result<Rc<Record>> {
        self.slicer.pause().await;
        placed.verify(self.owner()?, self.id).map_err(Error::from_peer)?;
        let (signed, sealed) = (&placed.signed, &placed.signed.sealed[..]);
        if self.guard().is_none() {
            let opened = self.decode(signed, &self.keys(&[])?, sealed).await?;
            return Ok(self.record(placed, opened));
        }
        // No writer may keep the others from reading on. A commit that its own epoch does not open is nothing to all alike.
        let Stamp { author, epoch, .. } = Stamp::of(sealed)?;
        let opened = match self.keys(&epoch) {
            Ok(keys) => match self.decode(signed, &keys, &sealed[Stamp::LEN..]).await {
                Ok(Opened::Commit(mut commit)) => {
                    commit.id = commit.id.by(author);
                    Opened::Commit(commit)
                }
                Ok(Opened::State(state)) => Opened::State(state.no_later_than(placed.position.place)),
                Err(error) if error.code == Code::Corrupt && signed.cover().is_none() => Opened::Void,
                opened => opened.unwrap_or(Opened::Doubtful),
            },
            Err(_) => Opened::Doubtful,
        };
        Ok(self.record(placed, opened))
    }

    pub fn record(&self, placed: Placed, opened: Opened) -> Rc<Record> {
        let digest = self.guard().map(|_| placed.signed.digest(self.id)).unwrap_or_default();
        Rc::new(Record { placed, opened, digest })
    }

    /// The drive as each of some pointers has it.
    pub async fn open_pointers(&self, heads: &Heads) -> Result<Vec<View>> {
        let (Some(key), mut views) = (self.legacy_key.get(), Vec::new()) else { return Ok(Vec::new()) };
        for pointer in heads.0.iter() {
            pointer.verify(self.files.credentials.owner()?.account.public_key(), self.id).map_err(Error::from_peer)?;
            let state =
                legacy::State::from_bytes(&self.unseal(key, &pointer.sealed).await?).map_err(Error::from_peer)?;
            views.push(state.into_view(pointer, heads.digest()));
        }
        Ok(views)
    }

    /// The orders that free as many of these files as fit in a request.
    pub async fn deletions(&self, files: &[FileRef]) -> Result<Deletions> {
        let (account, mut deletions) = (&self.files.credentials.owner()?.account, Vec::new());
        for &FileRef { file, upload } in files.iter().take(MAX_RELEASED) {
            let listing = Listing { account: self.owner()?, file, upload, signer: account.public_key() };
            deletions.push(Deletion::sign(account, listing));
            self.slicer.pause().await;
        }
        List::new(deletions, "files")
    }

    /// Ends files' links, and gives their quota back. It is safe to repeat.
    pub async fn release(&self, files: &[FileRef]) -> Result<()> {
        for some in files.chunks(MAX_RELEASED) {
            self.send(&LogRequest::Release(self.deletions(some).await?), &Cell::default()).await?;
        }
        Ok(())
    }

    fn keys(&self, tagged: &[u8]) -> Result<DriveKeys> {
        self.files.drive_keys(self.id, tagged)
    }

    /// The account that has the drive's files.
    fn owner(&self) -> Result<PublicKey> {
        Ok(if self.guard().is_some() {
            self.id.account()
        } else {
            self.files.credentials.owner()?.account.public_key()
        })
    }

    async fn decode(&self, signed: &Signed, keys: &DriveKeys, sealed: &[u8]) -> Result<Opened> {
        let body = self.unseal(&keys.records(), sealed).await?;
        let opened = match signed.cover() {
            Some(_) => State::from_bytes(&body).map(Opened::State),
            None => Commit::from_bytes(&body).and_then(|commit| commit.check().map(|()| Opened::Commit(commit))),
        };
        opened.map_err(Error::from_peer)
    }

    async fn unseal(&self, key: &ChunkKey, sealed: &[u8]) -> Result<Vec<u8>> {
        Ok(key.open(self.cipher_for(sealed), sealed).await.map_err(|error| error.at("the drive"))?.to_vec())
    }

    fn cipher_for(&self, bytes: &[u8]) -> &dyn Cipher {
        if bytes.len() < SMALL_RECORD { &RingCipher } else { &*self.files.cipher }
    }
}
