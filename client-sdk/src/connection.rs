//! The connection's task: frames from the socket go to the machine, and the machine's to the socket.

use std::pin::pin;
use std::sync::Arc;

use eddy_protocol::frame::{Close, CloseCode};
use eddy_protocol::{Codec, CodecError, Moment, Progress, Wire};
use tokio::net::TcpStream;

use crate::machine::{Machine, State};
use crate::shared::Shared;

/// Ends the machine when the task goes, even if its runtime drops it, so that no call waits for ever.
struct Attended(Arc<Shared>);

impl Drop for Attended {
    fn drop(&mut self) {
        let reason = Close::new(CloseCode::Broken, "the client's runtime was shut down");
        self.0.with(|machine| machine.handle_closed(reason));
    }
}

pub(crate) fn spawn(shared: Arc<Shared>, stream: TcpStream) {
    let running = shared.running.subscribe();
    let attended = Attended(shared);
    tokio::spawn(async move {
        let mut wire = Wire::new(stream, Codec::HANDSHAKE);
        match exchange(&attended.0, &mut wire).await {
            Ok(()) => wire.close(&[]).await,
            Err(error) => attended.0.with(|machine| machine.handle_closed(wire.explain(&error))),
        }
        drop(running);
    });
}

/// Moves frames both ways until the machine is closed or the connection fails.
async fn exchange(shared: &Shared, wire: &mut Wire<TcpStream>) -> Result<(), CodecError> {
    let mut alarm_at = Moment::NEVER;
    let mut alarm = pin!(shared.clock.sleep_until(alarm_at));
    let mut frames = Vec::new();
    loop {
        let progress = tokio::select! {
            biased;
            () = shared.driver.notified() => Some(Progress::Written),
            progress = wire.progress() => Some(progress?),
            () = &mut alarm => None,
        };
        // Decoding is done outside the lock. The frames before a bad one still count.
        let decoded = decode(wire, &mut frames);
        let now = shared.clock.now().moment;
        let step = |machine: &mut Machine| {
            if let Some(Progress::Read { .. }) = progress {
                machine.handle_activity(now);
            }
            frames.drain(..).for_each(|frame| machine.handle_frame(now, frame));
            // Not only at the alarm, which a connection that is never idle would not get to.
            if now >= alarm_at {
                machine.handle_timeout(now);
            }
            wire.fill(|| machine.poll_transmit(now))?;
            let is_closed = matches!(machine.state(), State::Closed(_));
            decoded.map(|()| (!is_closed).then(|| machine.poll_timeout()))
        };
        let Some(deadline) = shared.with(step)? else { return Ok(()) };
        if progress.is_none() || now >= alarm_at || deadline < alarm_at {
            alarm_at = deadline;
            alarm.set(shared.clock.sleep_until(alarm_at));
        }
        if progress == Some(Progress::Read { more: true }) {
            // Let the readers have these items while they are still in the processor's cache.
            tokio::task::yield_now().await;
        }
    }
}

fn decode(
    wire: &mut Wire<TcpStream>,
    frames: &mut Vec<eddy_protocol::Frame>,
) -> Result<(), CodecError> {
    while let Some(frame) = wire.next_frame()? {
        // One good frame shows that this is a broker, whose later frames may be large.
        wire.set_codec(Codec::WIDEST);
        frames.push(frame);
    }
    Ok(())
}
