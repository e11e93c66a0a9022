//! Notes which peers any bytes have come from. On a slow line, that is the only sign of life until a whole answer is in.

use std::{
    collections::HashSet,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::{AsyncRead, AsyncWrite};
use libp2p::{
    PeerId,
    core::muxing::{StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox},
};
use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Activity(Arc<Mutex<HashSet<PeerId>>>);

impl Activity {
    /// Those heard since the last call.
    pub fn take(&self) -> HashSet<PeerId> {
        std::mem::take(&mut self.0.lock())
    }

    pub fn watch(&self, peer: PeerId, connection: StreamMuxerBox) -> StreamMuxerBox {
        StreamMuxerBox::new(Watched { inner: connection, peer, activity: self.clone() })
    }
}

/// A connection, or one of its streams.
struct Watched<T> {
    inner: T,
    peer: PeerId,
    activity: Activity,
}

impl Watched<StreamMuxerBox> {
    fn stream(&self, inner: SubstreamBox) -> Watched<SubstreamBox> {
        Watched { inner, peer: self.peer, activity: self.activity.clone() }
    }
}

impl StreamMuxer for Watched<StreamMuxerBox> {
    type Substream = Watched<SubstreamBox>;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<Self::Substream>> {
        self.inner.poll_inbound_unpin(context).map_ok(|stream| self.stream(stream))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<Self::Substream>> {
        self.inner.poll_outbound_unpin(context).map_ok(|stream| self.stream(stream))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner.poll_close_unpin(context)
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        self.inner.poll_unpin(context)
    }
}

impl AsyncRead for Watched<SubstreamBox> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let read = Pin::new(&mut self.inner).poll_read(context, buffer);
        if matches!(read, Poll::Ready(Ok(1..))) {
            self.activity.0.lock().insert(self.peer);
        }
        read
    }
}

impl AsyncWrite for Watched<SubstreamBox> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(context)
    }
}
