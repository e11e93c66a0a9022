//! A server's side of an open WebSocket, on tungstenite's frame headers.
//!
//! Its own stream copies each message twice, and keeps two buffers as large as the largest for as long as it lives.
//! That was most of a Jet's memory. Here a message is read straight into its own allocation, and written from where it is.

use std::io::{self, Cursor, ErrorKind};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio_tungstenite::tungstenite::protocol::frame::{
    FrameHeader,
    coding::{Control, Data, OpCode},
};

/// Enough for the headers and the small messages that arrive together.
const READ_BUFFER: usize = 8 << 10;
const MAX_CONTROL_SIZE: u64 = 125;

pub enum Message {
    Binary(Bytes),
    /// It wants a pong with the same bytes.
    Ping(Bytes),
    /// A sign of life and no more: a pong, or a part of a message.
    Other,
}

pub struct Reader<R> {
    source: BufReader<R>,
    limit: usize,
    /// The fragments of a message so far.
    unfinished: Option<Vec<u8>>,
}

fn broken() -> io::Error {
    ErrorKind::InvalidData.into()
}

impl<R: AsyncRead + Unpin> Reader<R> {
    /// For binary messages of at most `limit` bytes.
    pub fn new(source: R, limit: usize) -> Self {
        Self { source: BufReader::with_capacity(READ_BUFFER, source), limit, unfinished: None }
    }

    /// Reads one frame. It fails for a close, for text, and for whatever breaks the protocol.
    pub async fn next(&mut self) -> io::Result<Message> {
        let (header, length) = self.header().await?;
        let mask = header.mask.filter(|_| !(header.rsv1 || header.rsv2 || header.rsv3)).ok_or_else(broken)?;
        let is_control = header.is_final && length <= MAX_CONTROL_SIZE;
        let mut bytes = match (header.opcode, &mut self.unfinished) {
            (OpCode::Control(Control::Ping | Control::Pong), _) if is_control => Vec::new(),
            (OpCode::Data(Data::Binary), None) => Vec::new(),
            (OpCode::Data(Data::Continue), unfinished) => unfinished.take().ok_or_else(broken)?,
            _ => return Err(broken()),
        };
        let start = bytes.len();
        let length = usize::try_from(length).ok().filter(|&length| length <= self.limit - start).ok_or_else(broken)?;
        // A browser sends a default block as two halves and a few bytes.
        let expected = if header.is_final || start > 0 { length } else { 2 * length + 4096 };
        if start == 0 {
            bytes.reserve_exact(expected)
        } else {
            bytes.reserve(expected)
        }
        let mut payload = (&mut self.source).take(length as u64);
        while payload.limit() > 0 {
            if payload.read_buf(&mut bytes).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        unmask(&mut bytes[start..], mask);
        Ok(match header.opcode {
            OpCode::Control(Control::Ping) => Message::Ping(bytes.into()),
            OpCode::Control(_) => Message::Other,
            OpCode::Data(_) if header.is_final => Message::Binary(bytes.into()),
            OpCode::Data(_) => {
                self.unfinished = Some(bytes);
                Message::Other
            }
        })
    }

    async fn header(&mut self) -> io::Result<(FrameHeader, u64)> {
        let mut bytes = [0; 14];
        self.source.read_exact(&mut bytes[..2]).await?;
        let length_size = match bytes[1] & 0x7f {
            126 => 2,
            127 => 8,
            _ => 0,
        };
        let size = 2 + length_size + if bytes[1] & 0x80 == 0 { 0 } else { 4 };
        self.source.read_exact(&mut bytes[2..size]).await?;
        FrameHeader::parse(&mut Cursor::new(&bytes[..size])).ok().flatten().ok_or_else(broken)
    }
}

fn unmask(bytes: &mut [u8], mask: [u8; 4]) {
    let (words, rest) = bytes.as_chunks_mut::<4>();
    words.iter_mut().for_each(|word| *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(mask)).to_ne_bytes());
    rest.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
}

/// What a server sends.
#[derive(Clone, Copy)]
pub enum Kind {
    Binary,
    Ping,
    Pong,
    Close,
}

/// Writes two parts as one frame.
pub async fn write(sink: &mut (impl AsyncWrite + Unpin), kind: Kind, head: &[u8], rest: &[u8]) -> io::Result<()> {
    let opcode = match kind {
        Kind::Binary => OpCode::Data(Data::Binary),
        Kind::Ping => OpCode::Control(Control::Ping),
        Kind::Pong => OpCode::Control(Control::Pong),
        Kind::Close => OpCode::Control(Control::Close),
    };
    let mut header = Vec::with_capacity(10);
    FrameHeader { opcode, ..FrameHeader::default() }
        .format((head.len() + rest.len()) as u64, &mut header)
        .map_err(io::Error::other)?;
    sink.write_all_buf(&mut Buf::chain(Buf::chain(&header[..], head), rest)).await?;
    sink.flush().await
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio_tungstenite::tungstenite::protocol::frame::Frame;

    use super::*;

    fn frame(opcode: OpCode, is_final: bool, payload: &[u8], mask: Option<[u8; 4]>) -> Vec<u8> {
        let (header, mut bytes) = (FrameHeader { opcode, is_final, mask, ..FrameHeader::default() }, Vec::new());
        Frame::from_payload(header, payload.to_vec().into()).format(&mut bytes).unwrap();
        bytes
    }

    fn masked(opcode: OpCode, is_final: bool, payload: &[u8]) -> Vec<u8> {
        frame(opcode, is_final, payload, Some([1, 2, 3, 4]))
    }

    /// The messages before the first failure, and that failure.
    fn read(frames: &[Vec<u8>], limit: usize) -> (Vec<Bytes>, ErrorKind) {
        let (bytes, mut messages) = (frames.concat(), Vec::new());
        let mut reader = Reader::new(&bytes[..], limit);
        loop {
            match reader.next().now_or_never().unwrap() {
                Ok(Message::Binary(bytes) | Message::Ping(bytes)) => messages.push(bytes),
                Ok(Message::Other) => {}
                Err(error) => return (messages, error.kind()),
            }
        }
    }

    const BINARY: OpCode = OpCode::Data(Data::Binary);
    const CONTINUE: OpCode = OpCode::Data(Data::Continue);
    const PING: OpCode = OpCode::Control(Control::Ping);

    #[test]
    fn fragments_of_every_length_are_joined_around_a_ping() {
        let block: Vec<u8> = (0..70_303u32).map(|number| (number % 251) as u8).collect();
        let frames = [
            masked(BINARY, false, &block[..3]),
            masked(PING, true, b"ping"),
            masked(CONTINUE, false, &block[3..302]),
            masked(CONTINUE, true, &block[302..]),
            masked(BINARY, true, b""),
        ];
        assert_eq!(
            read(&frames, block.len()),
            (vec!["ping".into(), block.into(), Bytes::new()], ErrorKind::UnexpectedEof)
        );
    }

    #[test]
    fn what_breaks_the_protocol_or_the_limit_ends_the_connection() {
        for frames in [
            vec![frame(BINARY, true, b"unmasked", None)],
            vec![masked(OpCode::Data(Data::Text), true, b"text")],
            vec![masked(CONTINUE, true, b"of nothing")],
            vec![masked(BINARY, false, b"one"), masked(BINARY, true, b"another")],
            vec![masked(PING, false, b"")],
            vec![masked(PING, true, &[0; 126])],
            vec![masked(BINARY, false, &[0; 150]), masked(CONTINUE, true, &[0; 51])],
            vec![vec![0x82, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0]],
            vec![vec![0xc2, 0x80, 0, 0, 0, 0]],
        ] {
            assert_eq!(read(&frames, 200), (vec![], ErrorKind::InvalidData));
        }
    }
}
