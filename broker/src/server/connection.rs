//! One connection's task: frames from the socket go to the core, and the core's go to the socket.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use eddy_protocol::frame::Role;
use eddy_protocol::transport::{self, Stream};
use eddy_protocol::{Codec, CodecError, Frame, Now, Progress, Wire};
use tokio::net::TcpStream;
use tokio::sync::{Notify, oneshot};

use super::hub::Hub;
use super::tls::{self, Answered, Tls, Unanswered};
use crate::core::{ConnectionId, Core};

/// How long a connection's frames are handled before the others get a turn. One read can hold thousands
/// of filters, and those get shorter turns than items do.
const TURN: Duration = Duration::from_millis(1);
const CONTROL_TURN: Duration = Duration::from_micros(250);

/// Writing to so many sockets takes about a turn, however little each gets. So a reader may take one turn after another for
/// each so many writers that it has woken, up to a limit. Each writer then has more items to send in one call.
const WRITERS_PER_TURN: u32 = 32;
const MOST_TURNS_IN_A_ROW: u32 = 32;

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
        Err(error) = exchange(&hub, id, &mut wire, &transmit, dialled) => {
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

/// Moves frames both ways until the connection fails.
async fn exchange(
    hub: &Arc<Hub>,
    id: ConnectionId,
    wire: &mut Wire<Stream>,
    transmit: &Notify,
    mut dialled: Option<SocketAddr>,
) -> Result<(), CodecError> {
    let (mut writers, mut turns_in_a_row) = (0_u32, 0);
    loop {
        let progress = tokio::select! {
            biased;
            () = transmit.notified() => Progress::Written,
            progress = wire.progress() => progress?,
        };
        let (turns, woken) = hub.with_core_waking(|core, now| {
            let turns = match progress {
                Progress::Read { .. } => take_turn(hub, (core, now), id, wire)?,
                Progress::Written => 0,
            };
            wire.fill_any(|| core.poll_any_transmit(now, id)).map(|()| turns)
        });
        let turns = turns?;
        if let Some(address) = dialled.take_if(|_| wire.has_decoded()) {
            hub.dialler.note_answer(address);
        }
        (writers, turns_in_a_row) = (writers.saturating_add(woken), turns_in_a_row + turns);
        if turns_in_a_row < (writers / WRITERS_PER_TURN).min(MOST_TURNS_IN_A_ROW) {
            continue;
        }
        (writers, turns_in_a_row) = (0, 0);
        // The writers that a read has woken go first, so that an item does not wait for its own
        // acknowledgement to be written, nor for the next read.
        for _ in 0..turns {
            tokio::task::yield_now().await;
        }
    }
}

/// Hands the core the frames that have been read, for one turn. Returns how many turns that took: a
/// single frame can take many, and the connection then lets the others have as many.
fn take_turn(
    hub: &Hub,
    (core, now): (&mut Core, Now),
    id: ConnectionId,
    wire: &mut Wire<Stream>,
) -> Result<u32, CodecError> {
    core.handle_activity(now, id);
    let (began, mut turn) = (Instant::now(), CONTROL_TURN);
    while let Some(frame) = wire.next_any_frame()? {
        if let Frame::Hello(hello) = frame.base() {
            let is_peer = matches!(hello.role, Role::Peer { .. });
            wire.set_codec(if is_peer { Codec::WIDEST } else { hub.client_codec });
        }
        if frame.cost() > 0 {
            turn = TURN;
        }
        core.handle_any_frame(now, id, frame);
        let took = began.elapsed();
        if took >= turn {
            return Ok(took.div_duration_f32(turn) as u32);
        }
    }
    Ok(1)
}
