//! One connection's task: frames from the socket go to the core, and the core's go to the socket.

use std::sync::Arc;

use eddy_protocol::frame::Role;
use eddy_protocol::transport::{self, Stream};
use eddy_protocol::{Codec, CodecError, Frame, Progress, Wire};
use tokio::net::TcpStream;
use tokio::sync::{Notify, oneshot};

use super::hub::Hub;
use super::tls::{self, Answered, Tls, Unanswered};
use crate::core::ConnectionId;

/// One read can hold thousands of filters. Other connections get a turn after this many frames,
/// which is a few milliseconds of such work.
const FRAMES_PER_TURN: usize = 256;

pub(super) enum Endpoint {
    Accepted(TcpStream),
    Dial(String),
    /// From within the process.
    Local(Stream),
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
    let tls = hub.tls();
    let opened = tokio::select! {
        biased;
        opened = open(endpoint, tls.as_deref()) => opened,
        _ = &mut closed => return,
    };
    let mut wire = match opened {
        Ok(Answered { stream, is_certified }) => {
            // A handshake that began before a change of authority proves nothing after it.
            let authority = |tls: Option<Arc<Tls>>| tls.map(|tls| tls.authority.clone());
            if is_certified && authority(tls) == authority(hub.tls()) {
                hub.with_core(|core, _| core.certify(id));
            }
            Wire::new(stream, Codec::HANDSHAKE)
        }
        Err(Unanswered { reason, plain }) => {
            fail(reason.clone());
            if let Some(stream) = plain {
                Wire::new(stream, Codec::HANDSHAKE).close(&[reason.into()]).await;
            }
            return;
        }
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

async fn open(endpoint: Endpoint, tls: Option<&Tls>) -> Result<Answered, Unanswered> {
    let failed = |error| Unanswered { reason: transport::explain(&error), plain: None };
    let address = match endpoint {
        Endpoint::Accepted(stream) => return tls::answer(tls.map(|tls| &tls.native), stream).await,
        Endpoint::Local(stream) => return Ok(Answered { stream, is_certified: false }),
        Endpoint::Dial(address) => address,
    };
    let stream = transport::dial(&address).await.map_err(failed)?;
    let stream = match tls {
        Some(tls) => Box::pin(tls.connector.secure(&address, stream)).await.map_err(failed)?,
        None => Box::new(stream),
    };
    Ok(Answered { stream, is_certified: tls.is_some() })
}

/// Moves frames both ways until the connection fails.
async fn exchange(
    hub: &Arc<Hub>,
    id: ConnectionId,
    wire: &mut Wire<Stream>,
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
                for _ in 0..FRAMES_PER_TURN {
                    let Some(frame) = wire.next_any_frame()? else { break };
                    if let Frame::Hello(hello) = frame.base() {
                        let is_peer = matches!(hello.role, Role::Peer { .. });
                        wire.set_codec(if is_peer { Codec::WIDEST } else { hub.client_codec });
                    }
                    core.handle_any_frame(now, id, frame);
                }
            }
            wire.fill_any(|| core.poll_any_transmit(now, id))
        })?;
        if let Progress::Read { .. } = progress {
            // The writers that this read has woken go first, so that an item does not wait for its
            // own acknowledgement to be written, nor for the next read.
            tokio::task::yield_now().await;
        }
    }
}
