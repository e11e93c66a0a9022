//! A client that sends whatever it is told to.

use bytes::Bytes;
use safecloud_wasm::{
    Code, Result,
    format::{
        Cid, Signature, Signer,
        chain::{Chain, GrantId},
        domain,
    },
    host::Socket,
    keys::{Grant, Root},
    protocol::{
        Frame,
        cloud::{ChunkRef, Listed, Reply, Request},
        handshake::{self, Nonce, Role},
    },
};

use crate::harness::Jet;

/// The position of `data` in a plain file's manifest, after `.meta`.
pub const DATA: u32 = 1;

pub struct Raw {
    pub socket: Box<dyn Socket>,
    pub nonce: Nonce,
}

impl Raw {
    pub async fn connect(jet: &Jet, role: impl FnOnce(&Nonce) -> Role) -> Result<Self> {
        let handshake::Admitted { socket, nonce, .. } =
            handshake::connect(&jet.host(), role, Default::default()).await?;
        Ok(Self { socket, nonce })
    }

    pub async fn guest(jet: &Jet) -> Self {
        Self::connect(jet, |_| Role::Guest).await.unwrap()
    }

    pub async fn owner(jet: &Jet, root: &Root) -> Self {
        Self::connect(jet, |nonce| Role::account(&root.account(), None, nonce)).await.unwrap()
    }

    /// The next frame that is not a heartbeat.
    pub async fn receive<T: serde::Serialize + serde::de::DeserializeOwned>(&self) -> Result<Frame<T>> {
        loop {
            let bytes = self.socket.receive().await?;
            if Frame::peek_id(&bytes) != 0 {
                return Frame::decode(bytes);
            }
        }
    }

    pub async fn send(&self, body: Request, payload: Bytes) -> Result<(Reply, Bytes)> {
        self.socket.send(Frame { id: 1, body, payload }.encode());
        match self.receive().await? {
            Frame { body: Reply::Failed(error), payload, .. } => {
                assert!(payload.is_empty());
                Err(error)
            }
            Frame { body, payload, .. } => Ok((body, payload)),
        }
    }

    pub async fn ask(&self, request: Request) -> Result<Reply> {
        Ok(self.send(request, Bytes::new()).await?.0)
    }

    pub async fn open(&self, file: Cid) -> Listed {
        let Ok(Reply::Opened(listed)) = self.ask(Request::Open(file)).await else { panic!("cannot open {file}") };
        *listed
    }

    pub fn prove(&self, holder: &Signer, grant: GrantId) -> Signature {
        holder.sign(domain::HOLDER_PROOF, &(self.nonce, grant))
    }

    pub async fn present_chain(&self, manifest: &Bytes, chain: Chain, signature: Signature) -> Result<(), Code> {
        self.send(Request::Present { chain, signature }, manifest.clone()).await.map(drop).map_err(|error| error.code)
    }

    pub async fn present(&self, grant: &Grant) -> Result<(), Code> {
        self.present_chain(
            &grant.head().manifest,
            grant.chain().clone(),
            self.prove(&grant.holder(), grant.authority().id()),
        )
        .await
    }

    /// A block; or the error's code; or no code, when the Jet does not know the grant.
    pub async fn read(&self, file: Cid, grant: Option<GrantId>, track: u32, chunk: u32) -> Result<Bytes, Option<Code>> {
        match self.send(Request::Read(ChunkRef { file, grant, track, chunk }), Bytes::new()).await {
            Ok((Reply::Chunk(_), block)) => Ok(block),
            Ok((reply, payload)) => {
                assert_eq!((reply, payload.len()), (Reply::Unpresented, 0));
                Err(None)
            }
            Err(error) => Err(Some(error.code)),
        }
    }

    pub async fn read_as(&self, grant: &Grant, chunk: u32) -> Result<Bytes, Option<Code>> {
        self.read(grant.authority().file(), Some(grant.authority().id()), DATA, chunk).await
    }
}
