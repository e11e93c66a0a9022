use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use super::MAX_FRAME_SIZE;
use crate::{
    Result,
    error::{ensure, error},
    format::codec,
};

/// One WebSocket message: a number that pairs an answer with its request, a message, then raw bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame<T> {
    /// Zero for what is neither a request nor an answer.
    pub id: u32,
    /// The message.
    pub body: T,
    /// A block, or nothing. It follows the message unencoded, so it is never copied to be read.
    pub payload: Bytes,
}

/// A frame's bytes. Where there is a second part, it is the payload, which is so passed on with no copy.
#[derive(Clone, Default)]
pub struct Parts(pub Bytes, pub Bytes);

impl Parts {
    /// In bytes.
    pub fn size(&self) -> usize {
        self.0.len() + self.1.len()
    }

    /// As one.
    pub fn join(self) -> Bytes {
        if self.1.is_empty() { self.0 } else { [self.0, self.1].concat().into() }
    }
}

impl From<Bytes> for Parts {
    fn from(whole: Bytes) -> Self {
        Self(whole, Bytes::new())
    }
}

impl<T: Serialize + DeserializeOwned> Frame<T> {
    /// A frame without a payload.
    pub fn bare(id: u32, body: T) -> Self {
        Self { id, body, payload: Bytes::new() }
    }

    /// The bytes to send.
    pub fn encode(&self) -> Vec<u8> {
        [&self.head()[..], &self.payload].concat()
    }

    /// The same, with the payload apart.
    pub fn into_parts(self) -> Parts {
        Parts(self.head().into(), self.payload)
    }

    /// Reads what [`Frame::into_parts`] gave, or a whole frame.
    pub fn from_parts(Parts(first, second): Parts) -> Result<Self> {
        Self::decode(first).map(|frame| if second.is_empty() { frame } else { Self { payload: second, ..frame } })
    }

    fn head(&self) -> Vec<u8> {
        codec::encode(&(self.id, &self.body))
    }

    /// Reads a received frame.
    pub fn decode(bytes: Bytes) -> Result<Self> {
        ensure!(bytes.len() <= MAX_FRAME_SIZE, Invalid, "a frame has at most {MAX_FRAME_SIZE} bytes");
        let ((id, body), rest) =
            postcard::take_from_bytes(&bytes).map_err(|_| error!(Invalid, "a frame is malformed"))?;
        Ok(Self { id, body, payload: bytes.slice(bytes.len() - rest.len()..) })
    }
}

impl Frame<()> {
    /// The id of a frame whose message may be unknown, so that it can still be answered.
    pub fn peek_id(bytes: &[u8]) -> u32 {
        postcard::take_from_bytes(bytes).map_or(0, |(id, _)| id)
    }
}
