//! Messages from a client, from PUBLISH until the broker has accepted them and the client has been told.
//!
//! A crash can come after the broker has accepted a message of QoS 2, and before the session's record says so. The client then
//! sends the message again, in its original order and marked as a duplicate. So a persistent session numbers such messages
//! from a count in its record: the repeat gets the id of the original, and subscribers and stores drop it.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroU16;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, ready};

use bytestring::ByteString;
use eddy_client::Error;
use eddy_client::machine::Machine;
use eddy_protocol::{ItemId, Secret, Timestamp};
use rmqtt_codec::types::{Publish, QoS};
use rmqtt_codec::v5::{Packet, PublishAck, PublishAckReason};
use tracing::warn;

use super::codec::{ack, second_ack};
use super::device::Device;
use super::fault::{Code, Fault, Outcome};
use super::output::{MOST_ALIASES, Output};
use super::{message, record};

/// An acknowledgement that waits until the broker has accepted the item with a sequence number.
struct Waiting {
    sequence: u64,
    qos: QoS,
    ack: PublishAck,
}

/// Under which publisher's ids items go out.
#[derive(Clone, Copy, PartialEq)]
enum Numbering {
    /// Those of the connection.
    Plain,
    /// Those of the session's messages of QoS 2.
    Counted,
}

pub(super) struct Inbound {
    waiting: VecDeque<Waiting>,
    /// The packet ids of QoS 2 that the client has not released, and whether the broker has accepted each one's item.
    unreleased: BTreeMap<NonZeroU16, bool>,
    /// How many of those are from earlier connections, and so outside this one's Receive Maximum.
    inherited: usize,
    /// A persistent session has these. Their own `unreleased` is empty.
    counted: Option<record::Inbound>,
    /// Whether `counted` has a new secret, which must be saved before it is used.
    is_secret_new: bool,
    numbering: Numbering,
    /// The secret and the last sequence number to go back to plain numbering with.
    plain: (Secret, u64),
    aliases: BTreeMap<NonZeroU16, ByteString>,
    has_warned_of_fields: bool,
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
    pub fn new(mut saved: record::Inbound, is_persistent: bool) -> Self {
        let unreleased = BTreeMap::from_iter(saved.unreleased.drain(..).map(|id| (id, true)));
        Self {
            waiting: VecDeque::new(),
            inherited: unreleased.len(),
            unreleased,
            counted: is_persistent.then_some(saved),
            is_secret_new: false,
            numbering: Numbering::Plain,
            plain: (Secret(rand::random()), 0),
            aliases: BTreeMap::new(),
            has_warned_of_fields: false,
        }
    }

    pub fn save(&self) -> record::Inbound {
        let mut saved = self.counted.clone().unwrap_or_default();
        saved.is_doubtful |= self.unreleased.values().any(|is_accepted| !is_accepted);
        saved.unreleased.extend(
            self.unreleased.iter().filter(|(_, is_accepted)| **is_accepted).map(|(id, _)| *id),
        );
        saved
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
        let of_qos_1 = if self.unreleased.is_empty() {
            self.waiting.len()
        } else {
            self.waiting.iter().filter(|one| one.qos == QoS::AtLeastOnce).count()
        };
        of_qos_1 + self.unreleased.len().saturating_sub(self.inherited)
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
        let is_repeat = exactly_once.is_some_and(|id| self.unreleased.contains_key(&id));
        let refusal = if is_repeat { None } else { ready!(self.pass_on(message, context))? };
        refusal.iter().for_each(|fault| context.device.note_refusal(fault));
        let Some(packet_id) = message.packet_id else { return Poll::Ready(Ok(())) };

        let mut ack = ack(packet_id);
        match refusal {
            // Version 3.1.1 could only acknowledge the message as if all were well.
            Some(fault) if !context.output.codec.is_v5() => {
                return Poll::Ready(Err(Fault::new(Code::UnspecifiedError, fault.reason)));
            }
            Some(Fault { code, reason }) => {
                ack.reason_code =
                    (code as u8).try_into().unwrap_or(PublishAckReason::UnspecifiedError);
                ack.reason_string = context.output.reason(&reason);
            }
            None => exactly_once
                .into_iter()
                .for_each(|id| _ = self.unreleased.entry(id).or_insert(false)),
        }
        self.waiting.push_back(Waiting {
            sequence: context.machine.published(),
            qos: message.qos,
            ack,
        });
        Poll::Ready(Ok(()))
    }

    /// Returns why the message is refused, if it is. An error ends the connection.
    #[inline]
    fn pass_on(
        &mut self,
        message: &Publish,
        context: &mut Context<'_>,
    ) -> Poll<Outcome<Option<Fault>>> {
        let Context { device, tag, now, .. } = *context;
        ready!(self.choose_numbering(message, context))?;
        let (item, omission) = device.service.converter.to_item(message, tag, now);
        if let Err(fault) = device.check_may_publish(message, &item, now) {
            return Poll::Ready(Ok(Some(fault)));
        }
        match ready!(context.machine.publish(&item, now)) {
            Ok(_) => _ = device.service.counters.received.fetch_add(1, Relaxed),
            Err(Error::Item(error)) => {
                return Poll::Ready(Ok(Some(Fault::new(Code::QuotaExceeded, error))));
            }
            Err(error) => return Poll::Ready(Err(broker_fault(error))),
        }
        if let Some(cause) =
            omission.filter(|_| !std::mem::replace(&mut self.has_warned_of_fields, true))
        {
            warn!(client = ?device.client_id, topic = ?message.topic, "filters cannot see the fields of an MQTT message: {cause:?}");
        }
        Poll::Ready(Ok(None))
    }

    #[inline]
    fn choose_numbering(&mut self, message: &Publish, context: &mut Context<'_>) -> Poll<Outcome> {
        let is_counted = self.counted.is_some() && message.qos == QoS::ExactlyOnce;
        let ends_doubt = is_counted
            && !message.dup
            && self.counted.as_ref().is_some_and(|counted| counted.is_doubtful);
        let wanted = if is_counted { Numbering::Counted } else { Numbering::Plain };
        if wanted == self.numbering && !ends_doubt && !self.is_secret_new {
            return Poll::Ready(Ok(()));
        }
        ready!(context.machine.poll_flush(context.machine.published())).map_err(broker_fault)?;
        self.acknowledge(context.machine, context.output)?;
        if ends_doubt {
            // The client has no more repeats. The old publisher's next ids may have been used, so new messages need another.
            (self.counted, self.is_secret_new) = (Some(fresh()), true);
            context.output.require_save();
        }
        if self.is_secret_new && context.output.is_held() {
            return Poll::Pending;
        }
        if self.numbering == Numbering::Plain {
            self.plain.1 = context.machine.published();
        }
        ready!(match self.counted.as_ref().filter(|_| is_counted) {
            Some(counted) => context.machine.publish_as(
                Secret(counted.secret),
                ItemId::IDEMPOTENT_AFTER + counted.count,
                counted.is_doubtful
            ),
            None => context.machine.publish_as(self.plain.0, self.plain.1, false),
        });
        (self.numbering, self.is_secret_new) = (wanted, false);
        Poll::Ready(Ok(()))
    }

    /// Acknowledges the messages that the broker has accepted.
    pub fn acknowledge(&mut self, machine: &mut Machine, output: &mut Output) -> Outcome {
        while let Some(next) = self.waiting.front()
            && let Poll::Ready(accepted) = machine.poll_flush(next.sequence)
        {
            accepted.map_err(broker_fault)?;
            let Some(Waiting { qos, ack, .. }) = self.waiting.pop_front() else { break };
            if let Some(is_accepted @ false) = self
                .unreleased
                .get_mut(&ack.packet_id)
                .filter(|_| qos == QoS::ExactlyOnce && ack.reason_code == PublishAckReason::Success)
            {
                *is_accepted = true;
                self.counted.iter_mut().for_each(|counted| counted.count += 1);
                output.require_save();
            }
            output.send(if qos == QoS::ExactlyOnce {
                Packet::PublishReceived(ack)
            } else {
                Packet::PublishAck(ack)
            });
        }
        Ok(())
    }

    /// Answers a PUBREL. After the answer the client may use the packet id again, so no record may still have it.
    pub fn release(&mut self, packet_id: NonZeroU16, output: &mut Output) {
        let is_known = self.unreleased.get(&packet_id) == Some(&true);
        if is_known {
            self.unreleased.remove(&packet_id);
            self.inherited = self.inherited.saturating_sub(1);
            output.require_save();
        }
        output.send(Packet::PublishComplete(second_ack(packet_id, is_known)));
    }
}

/// The state of a session that has published nothing.
pub(super) fn fresh() -> record::Inbound {
    record::Inbound { secret: rand::random(), ..Default::default() }
}

fn broker_fault(error: Error) -> Fault {
    if let Error::Closed(reason) = error { reason.into() } else { Fault::unavailable(error) }
}
