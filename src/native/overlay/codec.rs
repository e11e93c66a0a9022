//! How requests and answers lie on a stream.

use std::{io, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response};
use tokio::sync::Semaphore;

use super::holding;
use crate::protocol::MAX_FRAME_SIZE;

const REQUEST_BYTES: usize = 256 << 20;
/// Peers that sit on all of that cannot hold up a read, which is smaller than this.
const SMALL_REQUEST: usize = 4 << 10;

/// A message is its length, as four bytes big-endian, and then its bytes.
#[derive(Clone)]
pub struct LengthPrefixed {
    /// The bytes left for peers' large requests, over all connections.
    room: Arc<Semaphore>,
}

impl Default for LengthPrefixed {
    fn default() -> Self {
        Self { room: Arc::new(Semaphore::new(REQUEST_BYTES)) }
    }
}

async fn read(stream: &mut (impl AsyncRead + Unpin + Send), room: Option<&Arc<Semaphore>>) -> io::Result<Bytes> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    let length = u32::from_be_bytes(length) as usize;
    if length > MAX_FRAME_SIZE {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let permit = match room.filter(|_| length > SMALL_REQUEST) {
        Some(room) => room.clone().acquire_many_owned(length as u32).await.ok(),
        None => None,
    };
    // Untouched pages cost nothing, so a length alone takes no memory.
    let mut message = vec![0; length];
    stream.read_exact(&mut message).await.map(|()| holding(message, permit))
}

async fn write(stream: &mut (impl AsyncWrite + Unpin + Send), message: Bytes) -> io::Result<()> {
    stream.write_all(&(message.len() as u32).to_be_bytes()).await?;
    stream.write_all(&message).await
}

#[async_trait]
impl request_response::Codec for LengthPrefixed {
    type Protocol = StreamProtocol;
    type Request = Bytes;
    type Response = Bytes;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
    ) -> io::Result<Bytes> {
        read(stream, Some(&self.room)).await
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
    ) -> io::Result<Bytes> {
        read(stream, None).await
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
        message: Bytes,
    ) -> io::Result<()> {
        write(stream, message).await
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
        message: Bytes,
    ) -> io::Result<()> {
        write(stream, message).await
    }
}
