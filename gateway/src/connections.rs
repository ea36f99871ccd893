//! HTTP connections: their limit, their timeouts, and how they are closed.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use eddy_broker::{Answered, Handle, Listener, Unanswered};
use eddy_protocol::Refusal;
use eddy_protocol::transport::Stream;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::mqtt::websocket::Upgrade;

/// The most that is kept of a request's line and headers.
const HEAD_BYTES: usize = 128 << 10;

/// How long a closing connection is given to deliver its last response.
const GRACE: Duration = Duration::from_secs(1);

/// How long the rest of a request that has been answered is read for, as long as it keeps coming.
const LINGER: Duration = Duration::from_secs(30);

/// Where a request comes from, as the logs name it.
#[derive(Clone)]
pub(crate) struct Remote(pub Arc<str>);

pub(crate) async fn serve(
    listener: Listener,
    broker: Handle,
    routes: Router,
    until: impl Future<Output = ()>,
) {
    let (mut until, mut tasks) = (pin!(until), JoinSet::new());
    let (stop, stopping) = watch::channel(());
    loop {
        let (stream, remote) = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut until => break,
        };
        while tasks.try_join_next().is_some() {}
        let limit = broker.settings().limits.connections;
        if tasks.len() < limit {
            tasks.spawn(serve_connection(
                broker.clone(),
                routes.clone(),
                stream,
                remote,
                stopping.clone(),
            ));
        } else {
            let reason = format!("the broker has its limits.connections of {limit} already");
            broker.note_refusal(Refusal::Limit, &remote.to_string(), &reason);
            tokio::spawn(refuse(Box::new(stream), "503 Service Unavailable", reason));
        }
    }
    drop(stop);
    let _ = timeout(GRACE, async { while tasks.join_next().await.is_some() {} }).await;
}

async fn serve_connection(
    broker: Handle,
    routes: Router,
    stream: TcpStream,
    remote: SocketAddr,
    mut stopping: watch::Receiver<()>,
) {
    let (remote, handshake_timeout) = (remote.to_string(), broker.settings().limits.handshake);
    let mut stream = match timeout(handshake_timeout, broker.answer_http(stream)).await {
        Ok(Ok(Answered { stream, .. })) => stream,
        Ok(Err(Unanswered { reason, plain })) => {
            if let Some(kind) = Refusal::of(reason.code) {
                broker.note_refusal(kind, &remote, &reason.message);
            }
            if let Some(stream) = plain {
                refuse(stream, "400 Bad Request", format!("{reason}; use https://")).await;
            }
            return;
        }
        Err(_) => {
            return broker.note_refusal(Refusal::Handshake, &remote, "TLS did not finish in time");
        }
    };
    let upgrade = Upgrade::default();
    let extensions = (Extension(Remote(remote.as_str().into())), Extension(upgrade.clone()));
    let service = TowerToHyperService::new(routes.layer(extensions));
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(handshake_timeout)
        .max_buf_size(HEAD_BYTES);
    let mut connection = Box::pin(builder.serve_connection(TokioIo::new(&mut stream), service));
    let outcome = tokio::select! {
        outcome = &mut connection => outcome,
        _ = stopping.changed() => {
            connection.as_mut().graceful_shutdown();
            connection.as_mut().await
        }
    };
    drop(connection);
    if let Some(mqtt) = upgrade.accepted() {
        return mqtt.serve_websocket(stream, remote).await;
    }
    if outcome.is_err_and(|error| error.is_parse()) {
        broker.note_refusal(Refusal::Protocol, &remote, "the caller's HTTP cannot be read");
    }
    // Many callers read no answer until they have sent everything, and closing on unread bytes would reset the connection.
    let mut unread = vec![0; 16 << 10];
    let drain = async { while let Ok(Ok(1..)) = timeout(GRACE, stream.read(&mut unread)).await {} };
    let _ = timeout(LINGER, drain).await;
}

/// Answers without reading the request, and waits for the caller to hang up: closing on unread bytes
/// would reset the connection under the answer.
async fn refuse(mut stream: Stream, status: &str, reason: String) {
    let body = format!("{}\n", serde_json::json!({ "error": reason }));
    let answer = format!(
        "HTTP/1.1 {status}\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\
         connection: close\r\n\r\n{body}",
        body.len()
    );
    let respond = async {
        stream.write_all(answer.as_bytes()).await?;
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = timeout(GRACE, respond).await;
}
