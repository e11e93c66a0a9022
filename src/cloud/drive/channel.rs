//! A drive's line to its log at the Jet: sealing and signing what goes up, and verifying and opening what comes down.

use std::{
    cell::{Cell, OnceCell},
    rc::Rc,
};

use bytes::Bytes;
use futures_util::FutureExt;

use super::{
    core::{Commit, FileRef, Opened, Record, State, View},
    legacy,
};
use crate::{
    Code, Error, Result,
    cloud::{
        connection::{Answer, Connection, Credentials, Transfer, Transport},
        paying::{Bill, Payments},
    },
    error::error,
    format::{
        codec::{List, Stored},
        log::{Header, MAX_SEALED, Placed, Signed},
        pointer::{DriveId, Heads},
        record::{Deletion, Listing},
    },
    host::{Cipher, Plaintext, RingCipher, Slicer},
    keys::ChunkKey,
    protocol::{
        cloud::Request,
        log::{Deletions, LogRequest, MAX_RELEASED, Update},
    },
};

/// Less than this is not worth a trip to the browser's cipher.
const SMALL_RECORD: usize = 8 << 10;

pub struct Channel {
    pub cipher: Rc<dyn Cipher>,
    pub credentials: Rc<Credentials>,
    pub transport: Rc<Transport>,
    pub payments: Rc<Payments>,
    pub slicer: Rc<Slicer>,
    pub id: DriveId,
    pub key: ChunkKey,
    /// What seals its pointers of the first format. Only its name gives that.
    pub legacy_key: OnceCell<ChunkKey>,
}

impl Channel {
    /// Sends a request, and counts in `sent` how often it went out.
    pub async fn send(&self, request: &LogRequest, sent: &Cell<u32>) -> Result<Answer> {
        let (payload, bill) = (Bytes::from(request.to_bytes()), Bill::of(request.work()));
        let attempt = async |connection: &Rc<Connection>| {
            // The connection may have been given up on because a long answer was slow.
            let most = if sent.replace(sent.get() + 1) > 0 { MAX_SEALED as u32 } else { 0 };
            let transfer = Transfer { most, ..Transfer::default() };
            let send = || connection.transfer(Request::Log(self.id), payload.clone(), transfer).boxed_local();
            self.payments.billed(connection, bill, &send).await
        };
        self.transport.retrying(attempt).await.map_err(|error| match error.code {
            Code::Unsupported => {
                error!(Unsupported, "this Jet cannot keep drives of this release: upgrade the Jet first")
            }
            _ => error,
        })
    }

    pub async fn ask(&self, request: &LogRequest, sent: &Cell<u32>) -> Result<Update> {
        Update::from_bytes(&self.send(request, sent).await?.1).map_err(Error::from_peer)
    }

    pub async fn sign(&self, header: Header, kept: &[FileRef], body: Vec<u8>) -> Result<Signed> {
        let sealed = self.key.seal(self.cipher_for(&body), &Plaintext::copy_of(&body)).await?;
        let kept = kept.iter().map(|file| file.file).collect();
        Signed::new(&self.credentials.owner()?.account, self.id, header, kept, sealed.into())
    }

    pub async fn open(&self, placed: Placed) -> Result<Rc<Record>> {
        self.slicer.pause().await;
        placed.verify(self.credentials.owner()?.account.public_key(), self.id).map_err(Error::from_peer)?;
        let body = self.unseal(&self.key, &placed.signed.sealed).await?;
        let opened = match placed.signed.cover() {
            Some(_) => State::from_bytes(&body).map(Opened::State),
            None => Commit::from_bytes(&body).and_then(|commit| commit.check().map(|()| Opened::Commit(commit))),
        };
        Ok(Rc::new(Record { placed, opened: opened.map_err(Error::from_peer)? }))
    }

    /// The drive as each of some pointers has it.
    pub async fn open_pointers(&self, heads: &Heads) -> Result<Vec<View>> {
        let (Some(key), mut views) = (self.legacy_key.get(), Vec::new()) else { return Ok(Vec::new()) };
        for pointer in heads.0.iter() {
            pointer.verify(self.credentials.owner()?.account.public_key(), self.id).map_err(Error::from_peer)?;
            let state =
                legacy::State::from_bytes(&self.unseal(key, &pointer.sealed).await?).map_err(Error::from_peer)?;
            views.push(state.into_view(pointer, heads.digest()));
        }
        Ok(views)
    }

    /// The orders that free as many of these files as fit in a request.
    pub async fn deletions(&self, files: &[FileRef]) -> Result<Deletions> {
        let (account, mut deletions) = (&self.credentials.owner()?.account, Vec::new());
        for &FileRef { file, upload } in files.iter().take(MAX_RELEASED) {
            deletions.push(Deletion::sign(account, Listing { account: account.public_key(), file, upload }));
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

    async fn unseal(&self, key: &ChunkKey, sealed: &[u8]) -> Result<Vec<u8>> {
        Ok(key.open(self.cipher_for(sealed), sealed).await.map_err(|error| error.at("the drive"))?.to_vec())
    }

    fn cipher_for(&self, bytes: &[u8]) -> &dyn Cipher {
        if bytes.len() < SMALL_RECORD { &RingCipher } else { &*self.cipher }
    }
}
