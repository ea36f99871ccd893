//! MQTT over WebSocket: the upgrade at `GET /mqtt`, and binary messages as a stream of bytes.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use axum::Extension;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use eddy_protocol::transport::Stream;
use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Message, Role, WebSocketConfig};

use super::Access;
use crate::failure::Failure;

/// RFC 6455, section 1.3.
const ACCEPT_SUFFIX: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";

/// Tells an HTTP connection's task that its route has agreed to an upgrade.
#[derive(Clone, Default)]
pub(crate) struct Upgrade(Arc<OnceLock<Access>>);

impl Upgrade {
    pub fn accepted(&self) -> Option<&Access> {
        self.0.get()
    }
}

pub(crate) async fn upgrade(
    Extension(mqtt): Extension<Option<Access>>,
    Extension(upgrade): Extension<Upgrade>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let mqtt = mqtt.ok_or_else(|| {
        Failure::new(StatusCode::NOT_FOUND, "this broker serves no MQTT; start it with --mqtt")
    })?;
    let has = |name, word: &str| {
        let values = headers.get_all(name).iter().filter_map(|value| value.to_str().ok());
        values.flat_map(|list| list.split(',')).any(|one| one.trim().eq_ignore_ascii_case(word))
    };
    let is_websocket = has("connection", "upgrade")
        && has("upgrade", "websocket")
        && has("sec-websocket-version", "13");
    let key = headers.get(header::SEC_WEBSOCKET_KEY).filter(|_| is_websocket);
    let protocol =
        ["mqtt", "mqttv3.1"].into_iter().find(|name| has("sec-websocket-protocol", name));
    let (key, protocol) = key.zip(protocol).ok_or_else(|| {
        Failure::bad("expected a WebSocket of version 13, with the subprotocol mqtt")
    })?;

    let accept = BASE64_STANDARD.encode(digest(
        &SHA1_FOR_LEGACY_USE_ONLY,
        &[key.as_bytes(), ACCEPT_SUFFIX.as_bytes()].concat(),
    ));
    upgrade.0.get_or_init(|| mqtt);
    let headers = [
        (header::CONNECTION, "Upgrade"),
        (header::UPGRADE, "websocket"),
        (header::SEC_WEBSOCKET_PROTOCOL, protocol),
        (header::SEC_WEBSOCKET_ACCEPT, &accept),
    ];
    Ok((StatusCode::SWITCHING_PROTOCOLS, headers).into_response())
}

/// `most_bytes` limits one message, which may have many packets.
pub(super) async fn wrap(stream: Stream, most_bytes: usize) -> Stream {
    let config = WebSocketConfig::default().read_buffer_size(2 << 10).write_buffer_size(0);
    let config = config.max_frame_size(Some(most_bytes)).max_message_size(Some(most_bytes));
    let socket = WebSocketStream::from_raw_socket(stream, Role::Server, Some(config)).await;
    Box::new(Binary { socket, unread: Bytes::new() })
}

struct Binary {
    socket: WebSocketStream<Stream>,
    unread: Bytes,
}

impl AsyncRead for Binary {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            match ready!(self.socket.poll_next_unpin(context))
                .transpose()
                .map_err(io::Error::other)?
            {
                Some(Message::Binary(bytes)) => self.unread = bytes,
                Some(Message::Text(_)) => {
                    return Poll::Ready(Err(io::Error::other("a WebSocket message is text")));
                }
                Some(Message::Close(_)) | None => return Poll::Ready(Ok(())),
                Some(_) => {}
            }
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Binary {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        // The socket takes every message at once, so only this wait bounds its buffer.
        ready!(self.as_mut().poll_flush(context))?;
        ready!(self.socket.poll_ready_unpin(context)).map_err(io::Error::other)?;
        self.socket
            .start_send_unpin(Message::Binary(Bytes::copy_from_slice(bytes)))
            .map_err(io::Error::other)?;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_flush_unpin(context).map_err(io::Error::other)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_close_unpin(context).map_err(io::Error::other)
    }
}
