use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{
    SinkExt, StreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::{Mutex, mpsc};
use tokio_tungstenite::{
    connect_async_with_config,
    tungstenite::{self, Message, protocol::WebSocketConfig},
};

use crate::{
    Error, JetAddress, Result,
    error::error,
    host::{Dialer, Socket, refusal},
    protocol::{MAX_FRAME_SIZE, Parts},
};

/// How long a dropped socket may take to send its last frames.
const LINGER: Duration = Duration::from_secs(1);

/// A socket whose other end is a task in this process.
pub struct ChannelSocket {
    outgoing: mpsc::UnboundedSender<Parts>,
    backlog: Arc<AtomicUsize>,
    incoming: Mutex<mpsc::Receiver<Result<Bytes>>>,
}

impl ChannelSocket {
    /// The socket, with what feeds it and what it sends.
    pub fn new() -> (Self, mpsc::Sender<Result<Bytes>>, BoxStream<'static, Parts>) {
        let (outgoing, mut queue) = mpsc::unbounded_channel::<Parts>();
        let (feed, incoming) = mpsc::channel(16);
        let backlog = Arc::new(AtomicUsize::new(0));
        let socket = Self { outgoing, backlog: backlog.clone(), incoming: Mutex::new(incoming) };
        let sent = stream::poll_fn(move |context| queue.poll_recv(context)).inspect(move |frame| {
            backlog.fetch_sub(frame.size(), Ordering::Relaxed);
        });
        (socket, feed, sent.boxed())
    }
}

#[async_trait(?Send)]
impl Socket for ChannelSocket {
    fn send(&self, frame: Vec<u8>) {
        self.send_joined(frame.into(), Bytes::new());
    }

    fn send_joined(&self, head: Bytes, payload: Bytes) {
        let frame = Parts(head, payload);
        self.backlog.fetch_add(frame.size(), Ordering::Relaxed);
        // The other end has gone, which `receive` reports.
        let _ = self.outgoing.send(frame);
    }

    fn backlog(&self) -> usize {
        self.backlog.load(Ordering::Relaxed)
    }

    async fn receive(&self) -> Result<Bytes> {
        self.incoming.lock().await.recv().await.unwrap_or_else(|| Err(error!(Offline, "it closed the connection")))
    }
}

/// Reaches a Jet over the network.
pub struct WebSocketDialer(pub JetAddress);

impl Dialer for WebSocketDialer {
    fn dial(&self) -> Result<Box<dyn Socket>> {
        let (socket, feed, sent) = ChannelSocket::new();
        let url = self.0.socket().to_owned();
        tokio::spawn(async move {
            let abandoned = async {
                feed.closed().await;
                tokio::time::sleep(LINGER).await;
            };
            tokio::select! {
                outcome = pump(&url, &feed, sent) => if let Err(error) = outcome {
                    let _ = feed.send(Err(explain(error))).await;
                },
                () = abandoned => {}
            }
        });
        Ok(Box::new(socket))
    }

    fn address(&self) -> &JetAddress {
        &self.0
    }
}

/// rustls and the system name a bad certificate, an unknown host and a refused connection themselves.
fn explain(cause: tungstenite::Error) -> Error {
    match cause {
        tungstenite::Error::Http(response) => refusal(response.status().as_u16()),
        cause => error!(Offline, "{cause}"),
    }
}

async fn pump(
    url: &str,
    feed: &mpsc::Sender<Result<Bytes>>,
    mut sent: BoxStream<'static, Parts>,
) -> tungstenite::Result<()> {
    let limit = Some(MAX_FRAME_SIZE);
    let config = WebSocketConfig::default()
        .max_message_size(limit)
        .max_frame_size(limit)
        .max_write_buffer_size(2 * MAX_FRAME_SIZE);
    let (mut sink, mut stream) = connect_async_with_config(url, Some(config), true).await?.0.split();
    let write = async {
        while let Some(frame) = sent.next().await {
            sink.send(Message::Binary(frame.join())).await?;
        }
        sink.close().await
    };
    let read = async {
        while let Some(message) = stream.next().await {
            if let Message::Binary(frame) = message? {
                // Nobody listens once the socket is dropped, but its last frames must still go out.
                let _ = feed.send(Ok(frame)).await;
            }
        }
        Ok(())
    };
    tokio::select! {
        outcome = write => outcome,
        outcome = read => outcome,
    }
}
