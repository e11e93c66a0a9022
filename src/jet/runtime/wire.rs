//! A client's connection as sessions see it: frames in, and a queue of frames out.

use std::time::Duration;

use axum::extract::ws::{Message, WebSocket};
use bytes::Bytes;
use futures_util::{
    SinkExt, StreamExt,
    stream::{self, BoxStream, SplitSink},
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    sync::mpsc,
    time::{Instant, MissedTickBehavior, interval_at, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{
    format::codec::Stored,
    native::{ChannelSocket, now},
    protocol::{
        Frame, HEARTBEAT,
        bundle::Bundler,
        cloud::Reply,
        handshake::{Verdict, Welcome},
    },
};

/// A client has gone if not even a pong comes for this long.
const LONGEST_SILENCE: Duration = Duration::from_secs(150);
/// A client that takes longer than this over one frame is not reading.
const LONGEST_WRITE: Duration = Duration::from_secs(90);

/// Whatever must stay reserved until a frame has been written.
type Reservation = Box<dyn Send>;

enum Outgoing {
    /// Its head and its payload are joined only to be written, while both copies are in the processor's cache.
    Frame(Vec<u8>, Bytes, Reservation),
    StartHeartbeats,
    StartBundling,
}

/// Queues frames for a client. The connection closes once every outbox is dropped.
#[derive(Clone)]
pub struct Outbox(mpsc::UnboundedSender<Outgoing>);

impl Outbox {
    /// Queues a frame. If the client has gone, the session learns that from its inbox.
    pub fn send<T: Serialize + DeserializeOwned>(&self, frame: Frame<T>) {
        self.send_holding(frame, ());
    }

    /// Queues a frame, and drops `reservation` only once it is written.
    pub fn send_holding<T: Serialize + DeserializeOwned>(&self, frame: Frame<T>, reservation: impl Send + 'static) {
        let _ = self.0.send(Outgoing::Frame(frame.head(), frame.payload, Box::new(reservation)));
    }

    /// For a Cloud that has shown that it knows bundles.
    pub fn start_bundling(&self) {
        let _ = self.0.send(Outgoing::StartBundling);
    }
}

/// Both directions of one connection.
pub struct Wire {
    pub outbox: Outbox,
    pub inbox: BoxStream<'static, Bytes>,
}

impl Wire {
    /// Tells a client that it is in. Heartbeats may follow the handshake, and not interrupt it.
    pub fn welcome(&self) {
        self.outbox.send(Frame::<Verdict> { id: 0, body: Ok(()), payload: Welcome { time: now() }.to_bytes().into() });
        let _ = self.outbox.0.send(Outgoing::StartHeartbeats);
    }

    /// A wire over a WebSocket, and the task that writes to it.
    pub fn over_websocket(socket: WebSocket) -> (Self, impl Future<Output = ()>) {
        let (sink, source) = socket.split();
        let (outbox, queue) = mpsc::unbounded_channel();
        let writer_gone = CancellationToken::new();
        let frames = stream::unfold(source, async |mut source| {
            loop {
                match timeout(LONGEST_SILENCE, source.next()).await.ok()??.ok()? {
                    Message::Binary(frame) => return Some((frame, source)),
                    Message::Ping(_) | Message::Pong(_) => {}
                    Message::Text(_) | Message::Close(_) => return None,
                }
            }
        });
        let inbox = frames.take_until(writer_gone.clone().cancelled_owned()).boxed();
        let writer = async move {
            let _signal = writer_gone.drop_guard();
            write_all(sink, Queue::new(queue)).await;
        };
        (Self { outbox: Outbox(outbox), inbox }, writer)
    }

    /// A wire to a socket in this process, and the task that writes to it.
    pub fn in_process() -> (Self, ChannelSocket, impl Future<Output = ()>) {
        let (socket, feed, inbox) = ChannelSocket::new();
        let (outbox, queue) = mpsc::unbounded_channel();
        let writer = async move {
            let mut queue = Queue::new(queue);
            while let Some((frame, _reservation)) = queue.next().await {
                if feed.send(Ok(frame.unwrap_or_else(heartbeat))).await.is_err() {
                    return;
                }
            }
        };
        (Self { outbox: Outbox(outbox), inbox }, socket, writer)
    }
}

/// The same bytes are a heartbeat to a Cloud and to a Drop.
fn heartbeat() -> Bytes {
    Frame::bare(0, Reply::Heartbeat).encode().into()
}

struct Queue {
    frames: mpsc::UnboundedReceiver<Outgoing>,
    /// What ended the last bundle.
    left_over: Option<Outgoing>,
    heartbeats: Option<tokio::time::Interval>,
    may_bundle: bool,
}

impl Queue {
    fn new(frames: mpsc::UnboundedReceiver<Outgoing>) -> Self {
        Self { frames, left_over: None, heartbeats: None, may_bundle: false }
    }

    /// The next frame, or no frame when a heartbeat is due.
    async fn next(&mut self) -> Option<(Option<Bytes>, Reservation)> {
        loop {
            let outgoing = match self.left_over.take() {
                Some(outgoing) => outgoing,
                None => tokio::select! {
                    Some(_) = async { Some(self.heartbeats.as_mut()?.tick().await) } => return Some((None, Box::new(()))),
                    outgoing = self.frames.recv() => outgoing?,
                },
            };
            match outgoing {
                Outgoing::Frame(head, payload, reservation) => {
                    let frame = join(&head, &payload);
                    let is_alone = !self.may_bundle || !Bundler::suits(frame.len());
                    return Some(if is_alone {
                        (Some(frame), reservation)
                    } else {
                        self.bundle(frame, reservation).await
                    });
                }
                Outgoing::StartHeartbeats => {
                    let heartbeats = self.heartbeats.insert(interval_at(Instant::now() + HEARTBEAT, HEARTBEAT));
                    heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
                }
                Outgoing::StartBundling => self.may_bundle = true,
            }
        }
    }

    /// A small frame, with those that are ready right after it.
    async fn bundle(&mut self, first: Bytes, reservation: Reservation) -> (Option<Bytes>, Reservation) {
        // One commit wakes many requests, and this is the first of them.
        tokio::task::yield_now().await;
        let (mut bundler, mut reservations) = (Bundler::default(), vec![reservation]);
        let mut has_room = bundler.add(first.clone());
        while has_room && let Ok(outgoing) = self.frames.try_recv() {
            match outgoing {
                Outgoing::Frame(head, payload, reservation) if Bundler::suits(head.len() + payload.len()) => {
                    has_room = bundler.add(join(&head, &payload));
                    reservations.push(reservation);
                }
                Outgoing::StartBundling => {}
                other => (self.left_over, has_room) = (Some(other), false),
            }
        }
        let several = bundler.take().filter(|frames| frames.len() > 1);
        (
            Some(several.map_or(first, |frames| Frame::bare(0, Reply::Bundle(frames)).encode().into())),
            Box::new(reservations),
        )
    }
}

fn join(head: &[u8], payload: &[u8]) -> Bytes {
    [head, payload].concat().into()
}

async fn write_all(mut sink: SplitSink<WebSocket, Message>, mut queue: Queue) {
    while let Some((frame, _reservation)) = queue.next().await {
        let write = async {
            if frame.is_none() {
                sink.feed(Message::Ping(Bytes::new())).await?;
            }
            sink.send(Message::Binary(frame.unwrap_or_else(heartbeat))).await
        };
        if !matches!(timeout(LONGEST_WRITE, write).await, Ok(Ok(()))) {
            return;
        }
    }
    let _ = timeout(Duration::from_secs(1), sink.close()).await;
}
