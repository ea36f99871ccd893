//! Moving frames between an open connection and the core.
//!
//! Each round reads, decodes and matches without the core's lock, then routes and collects what is to be sent under it, and then
//! encodes and writes without it again. So on a runtime with several threads, only the middle step is done one at a time.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use eddy_protocol::frame::{AnyFrame, Role};
use eddy_protocol::transport::Stream;
use eddy_protocol::{Codec, CodecError, Frame, Now, Progress, Wire};
use tokio::sync::Notify;

use super::hub::Hub;
use crate::core::{ConnectionId, Core, Matcher, Prematched};

/// How long a connection's frames are handled before the others get a turn. One read can hold thousands
/// of filters, and those get shorter turns than items do.
const TURN: Duration = Duration::from_millis(1);
const CONTROL_TURN: Duration = Duration::from_micros(250);

/// Writing to 32 sockets takes about a turn, however little each gets. So a task whose items have woken many other connections'
/// tasks to write goes on without yielding, for one turn for every 32 of them. Each then has more items to send in one call.
const WRITERS_PER_TURN: u32 = 32;
const MOST_TURNS_IN_A_ROW: u32 = 32;

/// A decoded frame takes far more memory than a small one does on the wire.
const MOST_DECODED: usize = 512;

/// A list of frames keeps this many slots once it is empty, so that an idle connection holds little memory.
const IDLE_SLOTS: usize = 4;

/// The frames that have been decoded, and that the core has yet to get.
struct Incoming {
    frames: VecDeque<(AnyFrame, Option<Box<Prematched>>)>,
    /// Why the bytes after those cannot be decoded.
    fault: Option<CodecError>,
    matcher: Option<Matcher>,
}

/// Runs until the connection fails. `dialled` is the address that took it, if this broker has dialled it.
pub(super) async fn run(
    hub: &Arc<Hub>,
    id: ConnectionId,
    wire: &mut Wire<Stream>,
    transmit: &Notify,
    mut dialled: Option<SocketAddr>,
) -> Result<(), CodecError> {
    let mut incoming = Incoming { frames: VecDeque::new(), fault: None, matcher: None };
    let (mut outgoing, mut writers, mut turns_in_a_row) = (Vec::new(), 0_u32, 0);
    loop {
        let mut has_input = !incoming.frames.is_empty();
        if has_input {
            wire.try_flush().await;
        } else {
            has_input = tokio::select! {
                biased;
                () = transmit.notified() => false,
                progress = wire.progress() => progress? != Progress::Written,
            };
            if has_input {
                incoming.decode(wire, hub.client_codec);
            }
        }
        let ((turns, has_more), woken) = hub.with_core_waking(|core, now| {
            // With one thread, nothing is gained by matching outside the lock.
            if hub.has_several_threads && incoming.matcher.is_none() {
                incoming.matcher = core.matcher(id);
            }
            let turns = if has_input { incoming.take_turn(core, now, id) } else { 0 };
            (turns, collect(&mut outgoing, wire.room(), || core.poll_any_transmit(now, id)))
        });
        wire.queue_all(outgoing.drain(..), has_more)?;
        outgoing.shrink_to(IDLE_SLOTS);
        if let Some(address) = dialled.take_if(|_| wire.has_decoded()) {
            hub.dialler.note_answer(address);
        }
        if let Some(fault) = incoming.fault.take_if(|_| incoming.frames.is_empty()) {
            return Err(fault);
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

/// Takes frames from `next` until they fill `room`. Returns whether it may have more.
fn collect(
    frames: &mut Vec<AnyFrame>,
    mut room: usize,
    mut next: impl FnMut() -> Option<AnyFrame>,
) -> bool {
    while room > 0
        && let Some(frame) = next()
    {
        // The cost of a frame with items is near its size, and is known without measuring its fields.
        room =
            room.saturating_sub(frame.items().map_or_else(|| frame.wire_bytes(), |_| frame.cost()));
        frames.push(frame);
    }
    room == 0
}

impl Incoming {
    /// Decodes the frames that have been read, and matches their items. It stops early at [`MOST_DECODED`] frames, or after a turn of matching.
    fn decode(&mut self, wire: &mut Wire<Stream>, client_codec: Codec) {
        let mut began = None;
        while self.frames.len() < MOST_DECODED
            && let Some(frame) = wire.next_any_frame().unwrap_or_else(|fault| {
                self.fault = Some(fault);
                None
            })
        {
            if let Frame::Hello(hello) = frame.base() {
                let is_peer = matches!(hello.role, Role::Peer { .. });
                wire.set_codec(if is_peer { Codec::WIDEST } else { client_codec });
            }
            let matches = self.matcher.as_mut().and_then(|matcher| matcher.match_frame(&frame));
            let is_due =
                matches.is_some() && began.get_or_insert_with(Instant::now).elapsed() >= TURN;
            self.frames.push_back((frame, matches));
            if is_due {
                break;
            }
        }
    }

    /// Hands frames to the core, for one turn. Returns how many turns that took: a single frame can take many, and the
    /// connection then lets the others have as many.
    fn take_turn(&mut self, core: &mut Core, now: Now, id: ConnectionId) -> u32 {
        core.handle_activity(now, id);
        let (began, mut turn) = (Instant::now(), CONTROL_TURN);
        while let Some((frame, matches)) = self.frames.pop_front() {
            if frame.cost() > 0 {
                turn = TURN;
            }
            matches.into_iter().for_each(|matches| core.offer_matches(matches));
            core.handle_any_frame(now, id, frame);
            let took = began.elapsed();
            if took >= turn {
                return took.div_duration_f32(turn) as u32;
            }
        }
        self.frames.shrink_to(IDLE_SLOTS);
        1
    }
}
