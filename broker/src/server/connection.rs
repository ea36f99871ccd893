//! One connection's task: opening the socket, running its [exchange], and closing it.

use std::net::SocketAddr;
use std::sync::Arc;

use eddy_protocol::transport::{self, Stream};
use eddy_protocol::{Codec, CodecError, Frame, Wire};
use tokio::net::TcpStream;
use tokio::sync::{Notify, oneshot};

use super::exchange;
use super::hub::Hub;
use super::tls::{self, Answered, Tls, Unanswered};
use crate::core::ConnectionId;

pub(super) enum Endpoint {
    Accepted(TcpStream),
    Dial(String),
    /// From within the process.
    Local(Stream),
    /// Likewise, and with every right.
    Internal(Stream),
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
    let (tls, mut dialled) = (hub.tls(), None);
    let opened = tokio::select! {
        biased;
        opened = open(&hub, id, (endpoint, &mut dialled), tls.as_deref()) => opened,
        _ = &mut closed => return,
    };
    let mut wire = match opened {
        Ok(Answered { stream, is_certified }) => {
            if is_certified {
                hub.certify(id, tls.as_deref());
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
        Err(error) = exchange::run(&hub, id, &mut wire, &transmit, dialled) => {
            fail(wire.explain(&error));
            if matches!(error, CodecError::Io(_)) {
                return;
            }
            closed.await
        }
    };
    wire.close(&farewell.unwrap_or_default()).await;
}

/// Sets `dialled` to the address that took the connection, if this broker dials it.
async fn open(
    hub: &Arc<Hub>,
    id: ConnectionId,
    (endpoint, dialled): (Endpoint, &mut Option<SocketAddr>),
    tls: Option<&Tls>,
) -> Result<Answered, Unanswered> {
    let failed = |error| Unanswered { reason: transport::explain(&error), plain: None };
    let address = match endpoint {
        Endpoint::Accepted(stream) => return tls::answer(tls.map(|tls| &tls.native), stream).await,
        Endpoint::Local(stream) | Endpoint::Internal(stream) => {
            return Ok(Answered { stream, is_certified: false });
        }
        Endpoint::Dial(address) => address,
    };
    let allow = |extra| hub.with_core(|core, now| core.extend_dial(now, id, extra));
    let lookup_timeout = hub.first_settings.overlay.lookup_timeout;
    let stream =
        Box::pin(hub.dialler.dial(&address, lookup_timeout, allow)).await.map_err(failed)?;
    *dialled = stream.peer_addr().ok();
    let stream = match tls {
        Some(tls) => Box::pin(tls.connector.secure(&address, stream)).await.map_err(failed)?,
        None => Box::new(stream),
    };
    Ok(Answered { stream, is_certified: tls.is_some() })
}
