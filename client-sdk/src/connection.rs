//! The client's task: it opens the connections that the machine asks for, and moves frames between
//! the socket and the machine.

use std::pin::pin;
use std::sync::Arc;

use eddy_protocol::frame::{AnyFrame, Close, CloseCode};
use eddy_protocol::transport::Stream;
use eddy_protocol::{Codec, CodecError, Moment, Progress, Wire};
use tokio::task::JoinSet;

use crate::machine::{Machine, State};
use crate::shared::Shared;
use crate::transport::Transport;

/// Ends the machine when the task goes, even if its runtime drops it, so that no call waits for ever.
struct EndOnDrop(Arc<Shared>);

impl Drop for EndOnDrop {
    fn drop(&mut self) {
        let reason = Close::new(CloseCode::Broken, "the client's runtime was shut down");
        self.0.with(|machine| machine.end(reason));
    }
}

pub(crate) fn spawn(shared: Arc<Shared>, transport: Transport) {
    let running = shared.running.subscribe();
    let guard = EndOnDrop(shared);
    tokio::spawn(async move {
        run(&guard.0, &transport).await;
        drop(running);
    });
}

async fn run(shared: &Shared, transport: &Transport) {
    // Connections are closed in the background, so that a silent broker does not hold up the next
    // one.
    let mut closing = JoinSet::new();
    while let Some(address) = next_address(shared).await {
        while closing.try_join_next().is_some() {}
        let allow = |extra| shared.with(|machine| machine.extend_dial(shared.now(), extra));
        let opened = tokio::select! {
            opened = transport.open(&address, allow) => opened,
            () = wait_until(shared, |machine, _| (!machine.wants_connection()).then_some(())) => continue,
        };
        let fail = |reason| shared.with(|machine| machine.handle_closed(shared.now(), reason));
        let (mut wire, remote) = match opened {
            Ok((stream, remote)) => (Wire::new(stream, Codec::WELCOME), remote),
            Err(reason) => {
                fail(reason);
                continue;
            }
        };
        shared.with(|machine| machine.handle_connected(shared.now()));
        let outcome = exchange(shared, &mut wire).await;
        if let Some(remote) = remote.filter(|_| wire.has_decoded()) {
            transport.dialler.note_answer(remote);
        }
        match outcome {
            Ok(()) => {
                let last_frames = shared.with(Machine::take_farewell);
                closing.spawn(async move { wire.close(&last_frames).await });
            }
            Err(error) => fail(wire.explain(&error)),
        }
    }
    // `join_all` would panic if the runtime shut down meanwhile.
    while closing.join_next().await.is_some() {}
}

/// Waits until it is time to dial, or the client has ended.
async fn next_address(shared: &Shared) -> Option<String> {
    let ready = wait_until(shared, |machine, now| match machine.state() {
        State::Closed(_) => Some(None),
        _ => machine.poll_dial(now).map(Some),
    });
    ready.await
}

/// Runs the machine's timers while it has no connection, until `check` returns a value.
async fn wait_until<T>(shared: &Shared, check: impl Fn(&mut Machine, Moment) -> Option<T>) -> T {
    loop {
        let (found, deadline) = shared.with(|machine| {
            let now = shared.now();
            machine.handle_timeout(now);
            (check(machine, now), machine.poll_timeout())
        });
        if let Some(found) = found {
            return found;
        }
        tokio::select! {
            () = shared.driver.notified() => {}
            () = shared.clock.sleep_until(deadline) => {}
        }
    }
}

/// Moves frames both ways until the machine no longer wants the connection, or the connection
/// fails.
async fn exchange(shared: &Shared, wire: &mut Wire<Stream>) -> Result<(), CodecError> {
    let mut alarm_at = Moment::LONG_AGO;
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
        let now = shared.now();
        let step = |machine: &mut Machine| {
            if let Some(Progress::Read { .. }) = progress {
                machine.handle_activity(now);
            }
            frames.drain(..).for_each(|frame| machine.handle_frame(now, frame));
            // Checked on every pass, since the alarm's branch never runs on a connection that is
            // always busy.
            if now >= alarm_at {
                machine.handle_timeout(now);
            }
            wire.fill_any(|| machine.poll_any_transmit(now))?;
            decoded.map(|()| machine.wants_connection().then(|| machine.poll_timeout()))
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

fn decode(wire: &mut Wire<Stream>, frames: &mut Vec<AnyFrame>) -> Result<(), CodecError> {
    while let Some(frame) = wire.next_any_frame()? {
        // One good frame shows that this is a broker, whose later frames may be large.
        wire.set_codec(Codec::WIDEST);
        frames.push(frame);
    }
    Ok(())
}
