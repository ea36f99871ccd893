//! Messages from a client, from PUBLISH until the broker has accepted them and the client has been told.
//!
//! A crash can come after the broker has accepted a message of QoS 2, and before the client has heard so. The client then sends
//! it again. So in a persistent session the item's id and time go into the record first, and only then does the item go to the
//! broker. The repeat gets the same id and time, and subscribers and stores drop it as they drop what the SDK sends again.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroU16;

use std::task::{Poll, ready};

use bytestring::ByteString;
use eddy_client::Error;
use eddy_client::machine::Machine;
use eddy_protocol::{Secret, Timestamp};
use rmqtt_codec::types::{Publish, QoS};
use rmqtt_codec::v5::{Packet, PublishAck, PublishAckReason};
use tracing::warn;

use super::codec::{ack, second_ack};
use super::device::Device;
use super::fault::{Code, Fault, Outcome};
use super::message;
use super::output::{MOST_ALIASES, Output};
use super::record::{self, Stamp};

/// An acknowledgement that waits until the broker has accepted the item with a sequence number.
struct Waiting {
    sequence: u64,
    qos: QoS,
    ack: PublishAck,
}

/// A message of QoS 2 for which the client has yet to send PUBREL.
#[derive(Clone, Copy)]
struct Unreleased {
    /// Its item's id and time, until the broker is known to have accepted the item.
    unconfirmed: Option<Stamp>,
    /// Whether it came on an earlier connection, and has not come again on this one.
    is_inherited: bool,
}

pub(super) struct Inbound {
    waiting: VecDeque<Waiting>,
    unreleased: BTreeMap<NonZeroU16, Unreleased>,
    /// How many of those are inherited, and so outside this connection's Receive Maximum.
    inherited: usize,
    is_persistent: bool,
    has_used_qos_2: bool,
    /// The seed of the publisher under which new messages go out, and their last sequence number.
    own_seed: u128,
    own_sequence: u64,
    /// The seed that the machine publishes under at present, if it has been given one.
    current_seed: Option<u128>,
    /// While items are held back from the broker: the sequence number of the last that needs a record first.
    held_upto: Option<u64>,
    aliases: BTreeMap<NonZeroU16, ByteString>,
    has_warned_of_fields: bool,
    /// How many messages it has passed on since the caller last took this.
    pub received: u64,
}

/// The rest of a connection, as publishing needs it.
pub(super) struct Context<'a> {
    pub device: &'a Device,
    pub machine: &'a mut Machine,
    pub output: &'a mut Output,
    /// What marks the session's own messages, if a subscription needs that.
    pub tag: Option<i64>,
    pub now: Timestamp,
}

impl Inbound {
    pub fn new(saved: record::Inbound, is_persistent: bool) -> Self {
        let inherit = |(id, unconfirmed)| (id, Unreleased { unconfirmed, is_inherited: true });
        Self {
            waiting: VecDeque::new(),
            inherited: saved.unreleased.len(),
            unreleased: saved.unreleased.into_iter().map(inherit).collect(),
            is_persistent,
            has_used_qos_2: saved.has_used_qos_2,
            own_seed: rand::random(),
            own_sequence: 0,
            current_seed: None,
            held_upto: None,
            aliases: BTreeMap::new(),
            has_warned_of_fields: false,
            received: 0,
        }
    }

    pub fn save(&self) -> record::Inbound {
        let unreleased = self.unreleased.iter().map(|(&id, one)| (id, one.unconfirmed)).collect();
        record::Inbound { unreleased, has_used_qos_2: self.has_used_qos_2 }
    }

    /// The sequence number of the last item that a record made now would cover, if any items wait for one.
    pub fn awaits_record(&self, machine: &mut Machine) -> Option<u64> {
        machine.end_batch();
        self.held_upto.map(|_| self.own_sequence)
    }

    /// Lets the items that a saved record covers go to the broker.
    pub fn note_saved(&mut self, upto: Option<u64>, machine: &mut Machine) {
        if let Some(upto) = upto {
            self.held_upto.take_if(|held| *held <= upto);
            machine.hold_items_after(self.held_upto.map(|_| upto));
        }
    }

    /// Checks a message that has just arrived, and gives it its topic if it has only an alias.
    #[inline]
    pub fn admit(&mut self, message: &mut Publish, receive_maximum: Option<u16>) -> Outcome {
        if let Some(alias) =
            message.properties.as_mut().and_then(|properties| properties.topic_alias.take())
        {
            if alias.get() > MOST_ALIASES {
                return Err(Fault::new(
                    Code::TopicAliasInvalid,
                    format_args!("a topic alias is above {MOST_ALIASES}"),
                ));
            } else if message.topic.is_empty() {
                message.topic = self
                    .aliases
                    .get(&alias)
                    .ok_or_else(|| Fault::protocol("a topic alias has no topic"))?
                    .clone();
            } else {
                // A copy, so that the table does not keep a whole read alive.
                self.aliases.insert(alias, (*message.topic).into());
            }
        }
        let is_new = message.packet_id.is_some_and(|id| !self.unreleased.contains_key(&id));
        if let Some(most) =
            receive_maximum.filter(|&most| is_new && self.in_flight() >= usize::from(most))
        {
            return Err(Fault::new(
                Code::ReceiveMaximumExceeded,
                format_args!("more than mqtt.in_flight of {most} messages are unacknowledged"),
            ));
        }
        message::check(message)
    }

    fn in_flight(&self) -> usize {
        let of_qos_1 = match self.unreleased.is_empty() {
            true => self.waiting.len(),
            false => self.waiting.iter().filter(|one| one.qos == QoS::AtLeastOnce).count(),
        };
        of_qos_1 + self.unreleased.len() - self.inherited
    }

    /// Passes a message on to the broker, once there is room.
    #[inline]
    pub fn publish(&mut self, message: &Publish, context: &mut Context<'_>) -> Poll<Outcome> {
        /// Only a client of version 3.1.1 can have more acknowledgements waiting.
        const MOST_WAITING: usize = 4096;
        if self.waiting.len() >= MOST_WAITING {
            return Poll::Pending;
        }
        let exactly_once = message.packet_id.filter(|_| message.qos == QoS::ExactlyOnce);
        let refusal = match exactly_once.and_then(|id| self.unreleased.get(&id)) {
            None => ready!(self.pass_on(message, None, context))?,
            // Without the flag it is a new message, from a client that has forgotten the earlier one.
            Some(&Unreleased { unconfirmed: Some(stamp), is_inherited: true }) => {
                ready!(self.pass_on(message, message.dup.then_some(stamp), context))?
            }
            Some(_) => None,
        };
        refusal.iter().for_each(|fault| context.device.note_refusal(fault));
        let Some(packet_id) = message.packet_id else { return Poll::Ready(Ok(())) };

        let mut ack = ack(packet_id);
        if let Some(Fault { code, reason }) = refusal {
            if !context.output.codec.is_v5() {
                // Version 3.1.1 could only acknowledge the message as if all were well.
                return Poll::Ready(Err(Fault::new(Code::UnspecifiedError, reason)));
            }
            ack.reason_code = (code as u8).try_into().unwrap_or(PublishAckReason::UnspecifiedError);
            ack.reason_string = context.output.reason(&reason);
            exactly_once.into_iter().for_each(|id| _ = self.forget(id, context.output));
        }
        self.waiting.push_back(Waiting {
            sequence: context.machine.published(),
            qos: message.qos,
            ack,
        });
        Poll::Ready(Ok(()))
    }

    /// Publishes a message, with the stamp of its original if it is a repeat. Returns why it is refused, if it is. An error ends
    /// the connection.
    #[inline]
    fn pass_on(
        &mut self,
        message: &Publish,
        original: Option<Stamp>,
        context: &mut Context<'_>,
    ) -> Poll<Outcome<Option<Fault>>> {
        let (device, published) =
            (context.device, original.map_or(context.now, |stamp| stamp.published));
        ready!(self.choose_publisher(original, context))?;
        let (item, omission) = device.service.converter.to_item(message, context.tag, published);
        if let Err(fault) = device.check_may_publish(message, &item, published) {
            return Poll::Ready(Ok(Some(fault)));
        }
        let exactly_once = message.packet_id.filter(|_| message.qos == QoS::ExactlyOnce);
        let needs_record = self.is_persistent && exactly_once.is_some() && original.is_none();
        if needs_record && self.held_upto.is_none() {
            context.machine.end_batch();
        }
        let sequence = match ready!(context.machine.publish(&item, published)) {
            Ok(id) => id.sequence,
            Err(Error::Item(error)) => {
                return Poll::Ready(Ok(Some(Fault::new(Code::QuotaExceeded, error))));
            }
            Err(error) => return Poll::Ready(Err(broker_fault(error))),
        };
        self.received += 1;
        if original.is_none() {
            self.own_sequence = sequence;
        }
        if needs_record {
            if self.held_upto.replace(sequence).is_none() {
                context.machine.hold_items_after(Some(sequence - 1));
            }
            context.output.require_save();
        }
        if let Some(packet_id) = exactly_once {
            let unconfirmed = original.or(Some(Stamp { seed: self.own_seed, sequence, published }));
            let earlier =
                self.unreleased.insert(packet_id, Unreleased { unconfirmed, is_inherited: false });
            (self.inherited, self.has_used_qos_2) = (self.inherited - earlier.iter().len(), true);
        }
        if let Some(cause) =
            omission.filter(|_| !std::mem::replace(&mut self.has_warned_of_fields, true))
        {
            warn!(client = ?device.client_id, topic = ?message.topic, "filters cannot see the fields of an MQTT message: {cause:?}");
        }
        Poll::Ready(Ok(None))
    }

    /// Makes the machine's next id that of an original, or else the next of this connection's own.
    #[inline]
    fn choose_publisher(
        &mut self,
        original: Option<Stamp>,
        context: &mut Context<'_>,
    ) -> Poll<Outcome> {
        let (seed, after) = original
            .map_or((self.own_seed, self.own_sequence), |stamp| (stamp.seed, stamp.sequence - 1));
        let is_ready = match self.current_seed {
            Some(current) => current == seed && context.machine.published() == after,
            // Only a persistent session's ids are ever used again.
            None => !self.is_persistent && original.is_none(),
        };
        if !is_ready {
            ready!(context.machine.poll_flush(context.machine.published()))
                .map_err(broker_fault)?;
            self.acknowledge(context.machine, context.output)?;
            let secret = Secret(blake3::derive_key("eddy mqtt publisher 1", &seed.to_le_bytes()));
            ready!(context.machine.publish_as(secret, after, original.is_some()));
            self.current_seed = Some(seed);
        }
        Poll::Ready(Ok(()))
    }

    /// Acknowledges the messages that the broker has accepted.
    pub fn acknowledge(&mut self, machine: &mut Machine, output: &mut Output) -> Outcome {
        while let Some(next) = self.waiting.front()
            && let Poll::Ready(accepted) = machine.poll_flush(next.sequence)
        {
            accepted.map_err(broker_fault)?;
            let Some(Waiting { qos, ack, .. }) = self.waiting.pop_front() else { break };
            if qos == QoS::AtLeastOnce {
                output.send(Packet::PublishAck(ack));
                continue;
            }
            if ack.reason_code == PublishAckReason::Success {
                self.unreleased.entry(ack.packet_id).and_modify(|one| one.unconfirmed = None);
            }
            output.send(Packet::PublishReceived(ack));
        }
        Ok(())
    }

    /// Answers a PUBREL.
    pub fn release(&mut self, packet_id: NonZeroU16, output: &mut Output) {
        let is_known = self.forget(packet_id, output);
        output.send(Packet::PublishComplete(second_ack(packet_id, is_known)));
    }

    /// Once the client hears that an exchange is over it may use the packet id again, so by then no record may still have it.
    fn forget(&mut self, packet_id: NonZeroU16, output: &mut Output) -> bool {
        let Some(forgotten) = self.unreleased.remove(&packet_id) else { return false };
        self.inherited -= usize::from(forgotten.is_inherited);
        output.require_save();
        true
    }
}

fn broker_fault(error: Error) -> Fault {
    if let Error::Closed(reason) = error { reason.into() } else { Fault::unavailable(error) }
}
