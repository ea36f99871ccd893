//! One client's connection, from its CONNACK to its end.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use eddy_client::relay::Relay;
use eddy_protocol::{Cursor, Moment, Now};
use rmqtt_codec::types::Publish;
use rmqtt_codec::v5::{Disconnect, Packet};
use tokio::time::{Instant, timeout};
use tracing::{debug, warn};

use super::codec::frame;
use super::device::Device;
use super::directory::Writing;
use super::fault::{Code, Fault, Outcome};
use super::inbound::{self, Inbound};
use super::outbound::{self, Outbound};
use super::output::Output;
use super::record::{Holder, REFRESH, Record};
use super::socket::Socket;
use super::subscriptions::Subscriptions;
use super::will::Will;

/// Progress that no packet waits for is saved after this long, or after this many bytes. A crash repeats that much at QoS 1.
const SAVE_AFTER: Duration = Duration::from_secs(2);
const SAVE_AFTER_BYTES: usize = 256 << 10;

/// A client is not read while this much waits for it, beyond one largest message.
const MOST_OUTPUT_BYTES: usize = 1 << 20;

/// Nor while this many of its SUBSCRIBE packets are unanswered.
const MOST_UNANSWERED: usize = 64;

/// How long each step of closing may wait for the broker.
const CLOSE_STEP: Duration = Duration::from_secs(30);

pub(super) enum Ending {
    /// The client has sent DISCONNECT.
    Left {
        keeps_will: bool,
    },
    Lost(std::io::Error),
    Fault(Fault),
}

impl From<Fault> for Ending {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

/// The fields of a persistent session's record that no other part of the connection has.
#[derive(Clone, Copy)]
pub(super) struct Persistence {
    pub nonce: u64,
    pub expiry_seconds: u32,
    pub holder: Holder,
}

pub(super) struct Connection {
    pub device: Device,
    pub socket: Socket,
    pub output: Output,
    pub relay: Relay,
    pub inbound: Inbound,
    pub outbound: Outbound,
    pub subscriptions: Subscriptions,
    pub will: Option<Box<Will>>,
    pub persistence: Option<Persistence>,
    /// How long the client may be silent.
    pub idle_timeout: Duration,
    pub state: State,
}

/// What a connection waits for.
pub(super) struct State {
    heard_at: Moment,
    /// A message that has been read, and that the broker has no room for yet.
    blocked: Option<Box<Publish>>,
    /// When to save the record, or for a session without one, to acknowledge what is settled.
    save_at: Moment,
    saving: Option<Saving>,
}

/// A record on its way, and what waits for it.
struct Saving {
    writing: Writing,
    /// The settled cursors, to acknowledge to the broker.
    cursors: Vec<Cursor>,
    /// The last of the client's items that it covers.
    items_upto: Option<u64>,
}

impl State {
    pub fn new(now: Moment) -> Self {
        Self { heard_at: now, blocked: None, save_at: now + REFRESH, saving: None }
    }
}

impl Connection {
    pub async fn run(&mut self) -> Ending {
        self.device.service.counters.clients.fetch_add(1, Relaxed);
        let Err(ending) = self.exchange().await;
        self.device.service.counters.clients.fetch_sub(1, Relaxed);
        self.count_messages();
        ending
    }

    fn count_messages(&mut self) {
        let counters = &self.device.service.counters;
        counters.received.fetch_add(std::mem::take(&mut self.inbound.received), Relaxed);
        counters.sent.fetch_add(std::mem::take(&mut self.outbound.delivered), Relaxed);
    }

    async fn exchange(&mut self) -> Result<std::convert::Infallible, Ending> {
        let mut stopping = pin!(self.device.service.stopping.clone().cancelled_owned());
        loop {
            let may_read = self.step(self.relay.now())?;
            let State { heard_at, save_at, saving, .. } = &mut self.state;
            let save_at = if saving.is_some() { Moment::NEVER } else { *save_at };
            let join_deadline =
                self.subscriptions.join_deadline().filter(|&at| at > self.relay.now().moment);
            let deadline = (*heard_at + self.idle_timeout)
                .min(save_at)
                .min(join_deadline.unwrap_or(Moment::NEVER));
            tokio::select! {
                biased;
                () = &mut stopping => return Err(Fault::new(Code::ServerShuttingDown, "the broker is stopping").into()),
                Some(saved) = async { Some(saving.as_mut()?.writing.finished().await) } => self.finish_save(saved)?,
                () = self.relay.exchange(deadline) => {}
                has_read = self.socket.progress(&mut self.output.ready, may_read) => {
                    if has_read.map_err(Ending::Lost)? {
                        *heard_at = self.relay.now().moment;
                    }
                }
            }
        }
    }

    /// Does all that can be done without waiting. Returns whether to read more from the client.
    fn step(&mut self, now: Now) -> Result<bool, Ending> {
        self.inbound.acknowledge(&mut self.relay.machine, &mut self.output)?;
        if let Some(reason) = self.relay.ending() {
            return Err(Fault::from(reason.clone()).into());
        }
        self.subscriptions.answer(
            &self.device,
            &mut self.relay.machine,
            &mut self.output,
            now.moment,
        );
        let may_read = self.receive(now)?;
        // These answer what was refused without asking the broker.
        self.inbound.acknowledge(&mut self.relay.machine, &mut self.output)?;
        self.subscriptions.answer(
            &self.device,
            &mut self.relay.machine,
            &mut self.output,
            now.moment,
        );
        let Self { device, relay, output, subscriptions, .. } = self;
        self.outbound.deliver(&mut outbound::Context { device, relay, output, subscriptions, now });
        self.save_if_due(now);
        self.count_messages();

        if self.state.blocked.is_some() || self.subscriptions.unanswered() >= MOST_UNANSWERED {
            // It is the broker that keeps the client from being heard.
            self.state.heard_at = now.moment;
        } else if now.moment >= self.state.heard_at + self.idle_timeout {
            return Err(Fault::new(
                Code::KeepAliveTimeout,
                format_args!("the client said nothing for {:?}", self.idle_timeout),
            )
            .into());
        }
        Ok(may_read)
    }

    /// Handles the packets that have been read. Returns false if it has stopped before their end.
    fn receive(&mut self, now: Now) -> Result<bool, Ending> {
        let packet_bytes = self.device.service.converter.packet_bytes;
        let receive_maximum = self
            .output
            .codec
            .is_v5()
            .then_some(self.device.service.broker.settings().mqtt.in_flight);
        loop {
            if let Some(message) = &self.state.blocked {
                let tag = self.subscriptions.has_no_local().then_some(self.device.keys.tag);
                let (device, machine, output) =
                    (&self.device, &mut self.relay.machine, &mut self.output);
                // A message must reach a group that its client has just subscribed to.
                if self.subscriptions.join_deadline().is_some()
                    || self.inbound.publish(
                        message,
                        &mut inbound::Context { device, machine, output, tag, now: now.wall },
                    )? == Poll::Pending
                {
                    return Ok(false);
                }
                self.state.blocked = None;
            }
            if self.output.size_bytes() > MOST_OUTPUT_BYTES + 2 * packet_bytes
                || self.subscriptions.unanswered() >= MOST_UNANSWERED
            {
                return Ok(false);
            } else if frame(&self.socket.input, packet_bytes)?.is_none() {
                return Ok(true);
            }
            match self.output.codec.decode(&mut self.socket.input)? {
                Packet::Publish(mut message) => {
                    self.inbound.admit(&mut message, receive_maximum)?;
                    self.state.blocked = Some(message);
                }
                other => self.handle(other, now)?,
            }
        }
    }

    fn handle(&mut self, packet: Packet, now: Now) -> Result<(), Ending> {
        let Self { device, relay, output, outbound, subscriptions, .. } = self;
        match packet {
            Packet::PublishAck(ack) => {
                outbound.acknowledge(ack.packet_id, false, false, relay, output)
            }
            Packet::PublishReceived(ack) => outbound.acknowledge(
                ack.packet_id,
                true,
                u8::from(ack.reason_code) >= 0x80,
                relay,
                output,
            ),
            Packet::PublishRelease(ack) => self.inbound.release(ack.packet_id, output),
            Packet::PublishComplete(ack) => outbound.complete(ack.packet_id),
            Packet::Subscribe(packet) => {
                subscriptions.subscribe(packet, device, &mut relay.machine, now)?
            }
            Packet::Unsubscribe(packet) => {
                subscriptions.unsubscribe(packet, &mut relay.machine, output)
            }
            Packet::PingRequest => output.send_now(Packet::PingResponse),
            Packet::Disconnect(Disconnect {
                reason_code,
                session_expiry_interval_secs: expiry,
                ..
            }) => {
                match (&mut self.persistence, expiry) {
                    (Some(persistence), Some(seconds)) => persistence.expiry_seconds = seconds,
                    (None, Some(1..)) => {
                        return Err(Fault::protocol(
                            "DISCONNECT gives an expiry to a session that had none",
                        )
                        .into());
                    }
                    _ => {}
                }
                return Err(Ending::Left { keeps_will: reason_code != Code::NormalDisconnection });
            }
            _ => return Err(Fault::protocol(
                "the client has sent a second CONNECT, an AUTH, or a packet that only a server may",
            )
            .into()),
        }
        Ok(())
    }

    fn save_if_due(&mut self, now: Now) {
        if self.outbound.taken_bytes > 0 {
            self.state.save_at = self.state.save_at.min(now.moment + SAVE_AFTER);
        }
        let is_due = self.output.is_held()
            || now.moment >= self.state.save_at
            || self.outbound.taken_bytes >= SAVE_AFTER_BYTES;
        if is_due && self.state.saving.is_none() {
            // After messages one more record follows, since the client may have yet to acknowledge the last of them.
            let was_busy = std::mem::take(&mut self.outbound.taken_bytes) > 0;
            self.state.save_at = now.moment + if was_busy { SAVE_AFTER } else { REFRESH };
            self.begin_save(now);
        }
    }

    fn begin_save(&mut self, now: Now) {
        let (record, cursors) = (self.record(now), self.relay.take_settled());
        let Some(record) = record else { return self.relay.acknowledge(cursors) };
        let writing = self.device.service.directory.save(&record, &self.device.keys);
        self.state.saving = Some(Saving {
            writing,
            cursors,
            items_upto: self.inbound.awaits_record(&mut self.relay.machine),
        });
    }

    fn finish_save(&mut self, outcome: Outcome) -> Outcome {
        let Some(Saving { cursors, items_upto, .. }) = self.state.saving.take() else {
            return outcome;
        };
        outcome?;
        self.output.note_saved();
        self.inbound.note_saved(items_upto, &mut self.relay.machine);
        self.relay.acknowledge(cursors);
        Ok(())
    }

    /// Saves a record, if the session is persistent, and does nothing else meanwhile.
    pub async fn save(&mut self) -> Outcome {
        self.begin_save(self.relay.now());
        let Some(saving) = &mut self.state.saving else { return Ok(()) };
        let outcome = saving.writing.finished().await;
        self.finish_save(outcome)
    }

    /// The next open record, if the session is persistent.
    fn record(&mut self, now: Now) -> Option<Record> {
        let Persistence { nonce, expiry_seconds, holder } = self.persistence?;
        let Self { device, relay, output, subscriptions, .. } = self;
        self.outbound.settle(&mut outbound::Context { device, relay, output, subscriptions, now });
        let (subscriptions, replaced) = (subscriptions.save(), subscriptions.replaced.save());
        Some(Record {
            generation: relay.generation(),
            revision: output.begin_save(),
            nonce,
            written: now.wall,
            expiry_seconds,
            holder: Some(holder),
            progress: relay.progress(subscriptions.iter().any(|one| one.qos == 2)),
            subscriptions,
            replaced,
            outbound: self.outbound.save(),
            inbound: self.inbound.save(),
        })
    }

    /// Closes the socket, and meanwhile the session.
    pub async fn finish(mut self: Box<Self>, ending: Ending) {
        let will =
            self.will.take().filter(|_| !matches!(ending, Ending::Left { keeps_will: false }));
        let ended = Instant::now();
        match &ending {
            Ending::Left { .. } => {}
            Ending::Lost(error) => {
                debug!(client = ?self.device.client_id, "an MQTT connection was lost: {error}")
            }
            Ending::Fault(fault) => {
                debug!(client = ?self.device.client_id, "closing an MQTT connection: {}", fault.reason);
                self.device.note_refusal(fault);
                let reason_string = self.output.reason(&fault.reason);
                self.output.send_now(Packet::Disconnect(Disconnect {
                    reason_string,
                    ..Disconnect::new(fault.code)
                }));
            }
        }
        let last_packets = self.output.ready.split();
        let socket = std::mem::replace(&mut self.socket, Socket::new(Box::new(tokio::io::empty())));
        tokio::join!(socket.close(last_packets), self.close_session(will, ended));
    }

    /// The will goes before the closed record, which the session's next connection waits for while this broker is within reach.
    /// So it comes before what the client publishes there.
    async fn close_session(mut self: Box<Self>, will: Option<Box<Will>>, ended: Instant) {
        let flushed = async {
            if self.inbound.awaits_record(&mut self.relay.machine).is_some()
                && self.relay.ending().is_none()
            {
                self.save().await?;
            }
            while self.relay.machine.poll_flush(self.relay.machine.published()).is_pending() {
                self.relay.exchange(Moment::NEVER).await;
                self.inbound.acknowledge(&mut self.relay.machine, &mut self.output)?;
            }
            Outcome::Ok(())
        };
        // What is not flushed stays in the record as unconfirmed.
        let _ = timeout(CLOSE_STEP, flushed).await;
        let last = self.record(self.relay.now()).map(|open| Record { holder: None, ..open });
        let Self { mut device, mut relay, .. } = *self;
        let expiry_seconds = last.as_ref().map_or(0, |record| record.expiry_seconds);
        let delay = will.as_ref().map_or(Duration::ZERO, |will| will.delay(expiry_seconds));
        if let Some(will) = will.as_ref().filter(|_| delay.is_zero()) {
            let _ = timeout(CLOSE_STEP, will.publish(&mut device)).await;
        }
        if let Some(record) = &last {
            match timeout(
                CLOSE_STEP,
                device.service.directory.save(record, &device.keys).finished(),
            )
            .await
            {
                Ok(Ok(())) => {
                    let cursors = relay.take_settled();
                    relay.acknowledge(cursors);
                }
                _ => {
                    warn!(client = ?device.client_id, "an MQTT session could not be saved, and will resume from an earlier point")
                }
            }
        }
        let _ = timeout(CLOSE_STEP, relay.close(expiry_seconds > 0)).await;
        if let Some((will, last)) = will.zip(last).filter(|_| !delay.is_zero()) {
            will.publish_unless_resumed(&mut device, ended + delay, &last).await;
        }
    }
}
