//! A client's connection as sessions see it: frames in, and a queue of frames out.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    sync::mpsc,
    time::{Instant, MissedTickBehavior, interval_at, timeout},
};
use tokio_util::sync::CancellationToken;

use super::websocket::{self, Kind, Message, Reader};
use crate::{
    format::codec::Stored,
    native::{ChannelSocket, now},
    protocol::{
        Frame, HEARTBEAT, Parts,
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
    Frame(Parts, Reservation),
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
        let _ = self.0.send(Outgoing::Frame(frame.into_parts(), Box::new(reservation)));
    }

    /// For a Cloud that has shown that it knows bundles.
    pub fn start_bundling(&self) {
        let _ = self.0.send(Outgoing::StartBundling);
    }
}

/// Both directions of one connection.
pub struct Wire {
    pub outbox: Outbox,
    pub inbox: BoxStream<'static, Parts>,
}

impl Wire {
    /// Tells a client that it is in. Heartbeats may follow the handshake, and not interrupt it.
    pub fn welcome(&self) {
        self.outbox.send(Frame::<Verdict> { id: 0, body: Ok(()), payload: Welcome { time: now() }.to_bytes().into() });
        let _ = self.outbox.0.send(Outgoing::StartHeartbeats);
    }

    /// A wire over an open WebSocket that takes frames of at most `limit` bytes, and the task that writes to it.
    pub fn over_websocket(
        socket: impl AsyncRead + AsyncWrite + Send + 'static,
        limit: usize,
    ) -> (Self, impl Future<Output = ()>) {
        let (source, sink) = tokio::io::split(socket);
        let (outbox, queue) = mpsc::unbounded_channel();
        let (writer_gone, (pings, pongs)) = (CancellationToken::new(), mpsc::channel(1));
        let frames = stream::unfold((Reader::new(source, limit), pings), async |(mut reader, pings)| {
            loop {
                match timeout(LONGEST_SILENCE, reader.next()).await.ok()?.ok()? {
                    Message::Binary(frame) => return Some((frame.into(), (reader, pings))),
                    // One pong is answer enough for a client that pings faster than it reads.
                    Message::Ping(bytes) => drop(pings.try_send(bytes)),
                    Message::Other => {}
                }
            }
        });
        let inbox = frames.take_until(writer_gone.clone().cancelled_owned()).boxed();
        let writer = async move {
            let _signal = writer_gone.drop_guard();
            write_all(sink, Queue::new(queue), pongs).await;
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
                if feed.send(Ok(frame.map_or_else(heartbeat, Parts::join))).await.is_err() {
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

    /// The next frame, or no frame when a heartbeat is due. Nothing is lost if this is cancelled.
    async fn next(&mut self) -> Option<(Option<Parts>, Reservation)> {
        let mut has_waited = false;
        loop {
            let outgoing = match self.left_over.take() {
                Some(outgoing) => outgoing,
                None => tokio::select! {
                    Some(_) = async { Some(self.heartbeats.as_mut()?.tick().await) } => return Some((None, Box::new(()))),
                    outgoing = self.frames.recv() => outgoing?,
                },
            };
            match outgoing {
                Outgoing::Frame(frame, reservation) => {
                    if !self.may_bundle || !Bundler::suits(frame.size()) {
                        return Some((Some(frame), reservation));
                    }
                    // One commit wakes many requests, and this is the first of them. It stays in the queue while they catch up.
                    if !std::mem::replace(&mut has_waited, true) {
                        self.left_over = Some(Outgoing::Frame(frame, reservation));
                        tokio::task::yield_now().await;
                        continue;
                    }
                    return Some(self.bundle(frame.join(), reservation));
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
    fn bundle(&mut self, first: Bytes, reservation: Reservation) -> (Option<Parts>, Reservation) {
        let (mut bundler, mut reservations) = (Bundler::default(), vec![reservation]);
        let mut has_room = bundler.add(first.clone());
        while has_room && let Ok(outgoing) = self.frames.try_recv() {
            match outgoing {
                Outgoing::Frame(frame, reservation) if Bundler::suits(frame.size()) => {
                    has_room = bundler.add(frame.join());
                    reservations.push(reservation);
                }
                Outgoing::StartBundling => {}
                other => (self.left_over, has_room) = (Some(other), false),
            }
        }
        let several = bundler.take().filter(|frames| frames.len() > 1);
        let frame = several.map_or(first, |frames| Frame::bare(0, Reply::Bundle(frames)).encode().into());
        (Some(frame.into()), Box::new(reservations))
    }
}

async fn write_all(mut sink: impl AsyncWrite + Unpin, mut queue: Queue, mut pongs: mpsc::Receiver<Bytes>) {
    loop {
        let (kind, Parts(head, rest), _reservation) = tokio::select! {
            Some(bytes) = pongs.recv() => (Kind::Pong, bytes.into(), Box::new(()) as Reservation),
            next = queue.next() => match next {
                Some((Some(parts), reservation)) => (Kind::Binary, parts, reservation),
                Some((None, reservation)) => (Kind::Ping, Parts::default(), reservation),
                None => break,
            },
        };
        let write = async {
            websocket::write(&mut sink, kind, &head, &rest).await?;
            // A page cannot see a ping, and only a ping gets an answer from it.
            if let Kind::Ping = kind {
                websocket::write(&mut sink, Kind::Binary, &heartbeat(), &[]).await
            } else {
                Ok(())
            }
        };
        if !matches!(timeout(LONGEST_WRITE, write).await, Ok(Ok(()))) {
            return;
        }
    }
    let close = async { websocket::write(&mut sink, Kind::Close, &[], &[]).await.and(sink.shutdown().await) };
    let _ = timeout(Duration::from_secs(1), close).await;
}
