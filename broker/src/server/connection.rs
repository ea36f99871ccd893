//! One connection's task: frames from the socket go to the core, and the core's go to the socket.

use std::io;
use std::sync::Arc;

use eddy_protocol::frame::{Close, CloseCode, Role};
use eddy_protocol::{Codec, CodecError, Frame, Progress, Wire};
use tokio::net::TcpStream;
use tokio::sync::{Notify, oneshot};

use super::hub::Hub;
use crate::core::ConnectionId;

pub(super) enum Endpoint {
    Accepted(TcpStream),
    Dial(String),
}

/// How the hub reaches a connection's task.
pub(super) struct Signals {
    /// The core has frames to send.
    pub transmit: Arc<Notify>,
    /// The core has let go of the connection, with these last frames.
    pub closed: oneshot::Receiver<Vec<Frame>>,
}

pub(super) async fn serve(hub: Arc<Hub>, id: ConnectionId, endpoint: Endpoint, signals: Signals) {
    let Signals { transmit, mut closed } = signals;
    let fail = |reason| hub.with_core(|core, now| core.handle_closed(now, id, reason));
    let stream = tokio::select! {
        biased;
        stream = open(endpoint) => stream,
        _ = &mut closed => return,
    };
    let mut wire = match stream {
        Ok(stream) => Wire::new(stream, Codec::HANDSHAKE),
        Err(error) => return fail(Close::new(CloseCode::Broken, error)),
    };
    let farewell = tokio::select! {
        biased;
        farewell = &mut closed => farewell,
        Err(error) = exchange(&hub, id, &mut wire, &transmit) => {
            fail(wire.explain(&error));
            if matches!(error, CodecError::Io(_)) {
                return;
            }
            closed.await
        }
    };
    wire.close(&farewell.unwrap_or_default()).await;
}

async fn open(endpoint: Endpoint) -> io::Result<TcpStream> {
    let stream = match endpoint {
        Endpoint::Accepted(stream) => stream,
        Endpoint::Dial(address) => TcpStream::connect(address).await?,
    };
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Moves frames both ways until the connection fails.
async fn exchange(
    hub: &Arc<Hub>,
    id: ConnectionId,
    wire: &mut Wire<TcpStream>,
    transmit: &Notify,
) -> Result<(), CodecError> {
    loop {
        let progress = tokio::select! {
            biased;
            () = transmit.notified() => Progress::Written,
            progress = wire.progress() => progress?,
        };
        hub.with_core(|core, now| {
            if let Progress::Read { .. } = progress {
                core.handle_activity(now, id);
                while let Some(frame) = wire.next_frame()? {
                    if let Frame::Hello(hello) = &frame {
                        let is_peer = matches!(hello.role, Role::Peer { .. });
                        wire.set_codec(if is_peer { Codec::WIDEST } else { hub.client_codec });
                    }
                    core.handle_frame(now, id, frame);
                }
            }
            wire.fill(|| core.poll_transmit(now, id))
        })?;
        if progress == (Progress::Read { more: true }) {
            // Let the writers that this read has woken run before reading on.
            tokio::task::yield_now().await;
        }
    }
}
