//! Restate's service protocol, as far as the tests must read it.

use std::io;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::client::ResponseFuture;
use h2::{RecvStream, SendStream};
use http::Request;

pub const START: u16 = 0x0000;
pub const END: u16 = 0x0003;
pub const PROPOSAL: u16 = 0x0005;
pub const AWAITING: u16 = 0x0006;
pub const OUTPUT: u16 = 0x0401;
pub const GET_STATE: u16 = 0x0407;
pub const SLEEP: u16 = 0x040C;
pub const RUN_RESULT: u16 = 0x8011;

/// The body is a protocol buffer.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub kind: u16,
    pub flags: u16,
    pub body: Bytes,
}

impl Message {
    pub fn is_command(&self) -> bool {
        (0x0400..0x8000).contains(&self.kind)
    }

    pub fn encode(&self) -> Bytes {
        let mut bytes = BytesMut::new();
        bytes.put_u16(self.kind);
        bytes.put_u16(self.flags);
        bytes.put_u32(self.body.len() as u32);
        bytes.put_slice(&self.body);
        bytes.freeze()
    }
}

/// The bytes of a field, which for a number are its varint.
pub fn field(mut body: &[u8], number: u64) -> Option<&[u8]> {
    fn varint(bytes: &mut &[u8]) -> u64 {
        let length = 1 + bytes.iter().position(|byte| *byte < 0x80).unwrap();
        let digits = bytes.split_off(..length).unwrap();
        digits.iter().rev().fold(0, |value, digit| value << 7 | u64::from(digit & 0x7f))
    }
    while !body.is_empty() {
        let tag = varint(&mut body);
        let length = match tag & 7 {
            0 => 1 + body.iter().position(|byte| *byte < 0x80).unwrap(),
            2 => varint(&mut body) as usize,
            other => panic!("the protocol has no field of wire type {other}"),
        };
        let value = body.split_off(..length);
        if tag >> 3 == number {
            return value;
        }
    }
    None
}

/// One direction of an invocation's stream.
pub struct Messages(RecvStream, BytesMut);

impl Messages {
    pub fn new(stream: RecvStream) -> Self {
        Self(stream, BytesMut::new())
    }

    pub async fn next(&mut self) -> Option<Message> {
        let Self(stream, buffer) = self;
        loop {
            let length = buffer.get(4..8).map(|mut length| length.get_u32() as usize);
            if let Some(length) = length.filter(|length| buffer.len() >= 8 + length) {
                let mut head = buffer.split_to(8);
                let (kind, flags) = (head.get_u16(), head.get_u16());
                return Some(Message { kind, flags, body: buffer.split_to(length).freeze() });
            }
            let data = stream.data().await?.ok()?;
            stream.flow_control().release_capacity(data.len()).ok()?;
            buffer.put(data);
        }
    }
}

/// Sends the head of a request to an endpoint on loopback, over a connection of its own.
pub async fn open(port: u16, head: Request<()>) -> io::Result<(ResponseFuture, SendStream<Bytes>)> {
    let stream = tokio::net::TcpStream::connect(("127.0.0.1", port)).await?;
    stream.set_nodelay(true)?;
    let (client, connection) = h2::client::handshake(stream).await.map_err(io::Error::other)?;
    tokio::spawn(connection);
    let mut client = client.ready().await.map_err(io::Error::other)?;
    client.send_request(head, false).map_err(io::Error::other)
}
