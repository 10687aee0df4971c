//! Bytes on the wire, for what a real client would never do.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Running, Socket, Version};

pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const GOAWAY: u8 = 7;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
const ACK: u8 = 1;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// What a client sends before its first request.
pub fn greeting(version: Version) -> Vec<u8> {
    match version {
        Version::Http1 => Vec::new(),
        Version::Http2 => {
            [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &*frame(SETTINGS, 0, 0, &[])].concat()
        }
    }
}

pub fn get(version: Version, stream: u32, path: &str) -> Vec<u8> {
    if version == Version::Http1 {
        return format!("GET {path} HTTP/1.1\r\nhost: test\r\n\r\n").into();
    }
    // In HPACK: GET, http, the authority "x", and a literal path.
    let fields = [&[0x82, 0x86, 0x01, 1, b'x', 0x04, path.len() as u8], path.as_bytes()].concat();
    frame(HEADERS, END_STREAM | END_HEADERS, stream, &fields)
}

/// A request whose response, however large, HTTP/2 may send without waiting.
pub fn get_all(version: Version, path: &str) -> Vec<u8> {
    let request = get(version, 1, path);
    if version == Version::Http1 {
        return request;
    }
    [request, window_update(0, 1 << 30), window_update(1, 1 << 30)].concat()
}

pub fn window_update(stream: u32, bytes: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &bytes.to_be_bytes())
}

/// The start of a request, which stops in the middle of its header.
pub fn half_a_header(version: Version) -> Vec<u8> {
    let mut request = get(version, 1, "/");
    request.truncate(request.len() - 3);
    request
}

/// Connects, and sends the greeting and `bytes`.
pub async fn send(server: &Running, version: Version, bytes: &[u8]) -> Socket {
    let mut socket = server.dial().await;
    socket.write_all(&[&greeting(version), bytes].concat()).await.unwrap();
    socket
}

/// All that arrives before the socket is closed or reset.
pub async fn read_to_end(socket: &mut Socket) -> Vec<u8> {
    let mut bytes = Vec::new();
    let _ = socket.read_to_end(&mut bytes).await;
    bytes
}

/// Skips frames until there is a ping, and answers that.
pub async fn answer_ping(socket: &mut Socket) {
    loop {
        let mut head = [0; 9];
        socket.read_exact(&mut head).await.unwrap();
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        socket.read_exact(&mut payload).await.unwrap();
        if head[3] == PING {
            return socket.write_all(&frame(PING, ACK, 0, &payload)).await.unwrap();
        }
    }
}

/// The kinds of the HTTP/2 frames in `bytes`.
pub fn frame_kinds(mut bytes: &[u8]) -> Vec<u8> {
    let mut kinds = Vec::new();
    while let [a, b, c, kind, ..] = *bytes {
        kinds.push(kind);
        bytes = &bytes[9 + u32::from_be_bytes([0, a, b, c]) as usize..];
    }
    kinds
}
