//! A session's subscriptions, from SUBSCRIBE to SUBACK and until UNSUBSCRIBE. A shared one is a membership of a group.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::NonZeroU16;
use std::task::{Poll, ready};
use std::time::Duration;

use eddy_client::machine::Machine;
use eddy_client::relay::Relay;
use eddy_client::{Delivery, Error, Filter};
use eddy_protocol::frame::groups::{GroupStart, Join};
use eddy_protocol::{Moment, Now, SubscriptionId};
use rmqtt_codec::v5::{
    Packet, RetainHandling, Subscribe, SubscribeAck, SubscribeAckReason, SubscriptionOptions,
    Unsubscribe, UnsubscribeAck, UnsubscribeAckReason,
};

use super::codec::check_text;
use super::device::Device;
use super::fault::{Code, Fault, Outcome};
use super::output::Output;
use super::record::Subscription;
use super::replaced::Replaced;
use super::selector::Selector;

/// A shared subscription whose group's home is out of reach is granted after this long, and goes on joining.
const JOIN_WAIT: Duration = Duration::from_secs(5);

/// How long a client has to acknowledge a shared message, before it goes to another.
const LEASE: Duration = Duration::from_secs(300);

/// What a subscription takes in a record, beyond its text.
const SAVED_BYTES: usize = 64;

/// This bounds the work for one SUBSCRIBE, whose content filter is parsed for each of its topic filters. It allows 8,192 without one.
const MOST_SUBSCRIBE_BYTES: usize = 512 << 10;

/// Where a subscription's items come from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Source {
    Stream(SubscriptionId),
    /// The machine's number for the membership.
    Group(u64),
}

/// A SUBSCRIBE that is yet to be answered.
struct Unanswered {
    packet_id: NonZeroU16,
    /// For each topic filter, its source and its QoS.
    entries: Vec<Outcome<(Source, u8)>>,

    join_deadline: Moment,
}

pub(super) struct Subscriptions {
    all: BTreeMap<Source, Box<Subscription>>,
    by_name: BTreeMap<String, Source>,
    pub replaced: Replaced,
    unanswered: VecDeque<Unanswered>,
    /// Those that are owed retained messages, and have yet to ask for them.
    pub owed_retained: BTreeSet<SubscriptionId>,
    /// How many more bytes they may take.
    room_bytes: usize,
    no_local: usize,
    /// The most messages that each group may have with the client.
    in_flight: u16,
}

fn saved_bytes(subscription: &Subscription) -> usize {
    SAVED_BYTES + subscription.name.len() + subscription.property.len()
}

pub(super) fn selector_of(subscription: &Subscription, device: &Device) -> Outcome<Selector> {
    let limits = &device.service.broker.settings().limits.client;
    Selector::parse(&subscription.name, &subscription.property, limits)
        .map_err(|reason| Fault::new(Code::TopicFilterInvalid, reason))
}

impl Subscriptions {
    pub fn new(room_bytes: usize, in_flight: u16) -> Self {
        let (all, by_name, replaced, unanswered, owed_retained, no_local) = Default::default();
        Self { all, by_name, replaced, unanswered, owed_retained, room_bytes, no_local, in_flight }
    }

    /// Takes on a record's subscriptions. The machine has been resumed with those that are not shared.
    pub fn restore(
        &mut self,
        saved: Vec<Subscription>,
        replaced: Vec<Subscription>,
        device: &Device,
        machine: &mut Machine,
    ) {
        for subscription in saved {
            let source =
                selector_of(&subscription, device).and_then(|selector| match subscription.id {
                    Some(id) => outcome_of(Source::Stream(id), machine)
                        .unwrap_or(Ok(()))
                        .map(|()| Source::Stream(id)),
                    None => self.join(&subscription.name, &selector, machine),
                });
            match source {
                Ok(source) => self.insert(source, subscription),
                Err(fault) => device.report_gap(format_args!(
                    "its subscription to {:?} has ended: {}",
                    subscription.name, fault.reason
                )),
            }
        }
        for old in replaced {
            let new = self
                .by_name
                .get(&old.name)
                .and_then(|source| selector_of(&self.all[source], device).ok());
            self.note_replaced(old, new.map_or(Filter::any([]), |new| new.content));
        }
    }

    fn note_replaced(&mut self, old: Subscription, new_content: Filter) {
        if let Some(id) = old.id {
            self.room_bytes = self.room_bytes.saturating_sub(saved_bytes(&old));
            self.replaced.insert(id, old, new_content);
        }
    }

    /// Ends the replaced subscriptions that are no longer needed.
    pub fn review_replaced(&mut self, relay: &mut Relay) {
        let is_confirmed = |name: &str, relay: &Relay| {
            Some(outcome_of(*self.by_name.get(name)?, &relay.machine).is_some())
        };
        self.room_bytes +=
            self.replaced.advance(relay, is_confirmed).iter().map(saved_bytes).sum::<usize>();
    }

    pub fn save(&self) -> Vec<Subscription> {
        self.all.values().map(|one| (**one).clone()).collect()
    }

    #[inline]
    pub fn get(&self, source: Source) -> Option<&Subscription> {
        self.all.get(&source).map(Box::as_ref)
    }

    /// The subscription that wants an item which the broker has sent for `id`, if any does.
    #[inline]
    pub fn for_item(&self, id: SubscriptionId, item: &Delivery) -> Option<&Subscription> {
        self.get(Source::Stream(id))
            .or_else(|| self.get(*self.by_name.get(self.replaced.wanted_by(id, item)?)?))
    }

    pub fn get_mut(&mut self, id: SubscriptionId) -> Option<&mut Subscription> {
        self.all.get_mut(&Source::Stream(id)).map(Box::as_mut)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn has_no_local(&self) -> bool {
        self.no_local > 0
    }

    /// The number of the first membership from one on.
    pub fn group_from(&self, number: u64) -> Option<u64> {
        self.all.range(Source::Group(number)..).find_map(|(source, _)| {
            if let Source::Group(number) = source { Some(*number) } else { None }
        })
    }

    pub fn unanswered(&self) -> usize {
        self.unanswered.len()
    }

    /// When to stop waiting for a group, if a SUBACK waits for one.
    pub fn join_deadline(&self) -> Option<Moment> {
        let joins = |one: &&Unanswered| {
            one.entries.iter().any(|entry| matches!(entry, Ok((Source::Group(_), _))))
        };
        self.unanswered.iter().find(joins).map(|one| one.join_deadline)
    }

    pub fn subscribe(
        &mut self,
        packet: Subscribe,
        device: &Device,
        machine: &mut Machine,
        now: Now,
    ) -> Outcome {
        let filters = packet
            .user_properties
            .iter()
            .filter(|(name, text)| name == "filter" && !text.trim().is_empty());
        let property = match &Vec::from_iter(filters.map(|(_, text)| &**text))[..] {
            [one] => (*one).into(),
            several => {
                Vec::from_iter(several.iter().map(|text| format!("({text}\n)"))).join(" AND ")
            }
        };
        if packet.topic_filters.len() * (SAVED_BYTES + property.len()) > MOST_SUBSCRIBE_BYTES {
            return Err(Fault::new(
                Code::QuotaExceeded,
                "one SUBSCRIBE has too many topic filters; send them in several",
            ));
        }
        let mut unanswered = Unanswered {
            packet_id: packet.packet_id,
            entries: Vec::new(),

            join_deadline: now.moment + JOIN_WAIT,
        };
        for (name, SubscriptionOptions { qos, no_local, retain_as_published, retain_handling }) in
            packet.topic_filters
        {
            check_text(&name)?;
            let is_shared = name.starts_with("$share/");
            if is_shared && no_local {
                return Err(Fault::protocol("a shared subscription has No Local"));
            }
            let wants_retained = match retain_handling {
                RetainHandling::AtSubscribe => true,
                RetainHandling::AtSubscribeNew => !self.by_name.contains_key(&*name),
                RetainHandling::NoAtSubscribe => false,
            };
            // A group gives a message to another member if the first is lost, which QoS 2 forbids.
            let qos = qos.value().min(if is_shared { 1 } else { 2 });
            let retained = (wants_retained && !is_shared).then_some(None);
            let (name, property, identifier, made) =
                (name.to_string(), property.clone(), packet.id, now.wall);
            let new = Subscription {
                name,
                property,
                qos,
                no_local,
                retain_as_published,
                identifier,
                id: None,
                made,
                retained,
            };
            let source = self.add(new, device, machine, now);
            unanswered.entries.push(source.map(|source| (source, qos)));
        }
        self.unanswered.push_back(unanswered);
        Ok(())
    }

    fn add(
        &mut self,
        mut new: Subscription,

        device: &Device,
        machine: &mut Machine,
        now: Now,
    ) -> Outcome<Source> {
        let earlier = self.by_name.get(&new.name).map(|source| (*source, &self.all[source]));
        if let Some((source, same)) =
            earlier.filter(|(_, earlier)| earlier.property == new.property)
        {
            (new.id, new.made, new.retained) = (same.id, same.made, new.retained.or(same.retained));
            self.take(source);
            self.insert(source, new);
            return Ok(source);
        }
        let (earlier, selector) = (earlier.map(|(source, _)| source), selector_of(&new, device)?);
        check_rights(&selector.filter(), selector.group(&new.name).is_some(), device)?;
        if saved_bytes(&new) > self.room_bytes {
            return Err(Fault::new(
                Code::QuotaExceeded,
                "subscriptions may take limits.filter_total, or in a persistent session a quarter of limits.item_size",
            ));
        }
        let source = match selector.group(&new.name) {
            Some(_) => self.join(&new.name, &selector, machine)?,
            None => Source::Stream(*new.id.insert(started(machine.subscribe(
                &selector.filter(),
                None,
                None,
                now,
            ))?)),
        };
        match earlier {
            // A group keeps its own messages.
            Some(group @ Source::Group(_)) => _ = self.remove(group, machine),
            Some(stream) => self
                .take(stream)
                .into_iter()
                .for_each(|old| self.note_replaced(old, selector.content.clone())),
            None => {}
        }
        self.insert(source, new);
        Ok(source)
    }

    fn join(&self, name: &str, selector: &Selector, machine: &mut Machine) -> Outcome<Source> {
        let join = Join {
            join: 1,
            name: selector.group(name).unwrap_or_default(),
            filter: String::new(),
            start: GroupStart::default(),
            attempts: None,
            lease: LEASE,
            in_flight: self.in_flight.into(),
            may_add_store: false,
        };
        started(machine.join_group(&selector.filter(), join)).map(Source::Group)
    }

    fn insert(&mut self, source: Source, subscription: Subscription) {
        self.room_bytes = self.room_bytes.saturating_sub(saved_bytes(&subscription));
        self.no_local += usize::from(subscription.no_local);
        self.owed_retained.extend(subscription.retained.and(subscription.id));
        self.by_name.insert(subscription.name.clone(), source);
        self.all.insert(source, subscription.into());
    }

    fn take(&mut self, source: Source) -> Option<Subscription> {
        let subscription = self.all.remove(&source)?;
        self.room_bytes = self.room_bytes.saturating_add(saved_bytes(&subscription));
        self.no_local -= usize::from(subscription.no_local);
        subscription.id.iter().for_each(|id| _ = self.owed_retained.remove(id));
        self.by_name.remove(&subscription.name);
        Some(*subscription)
    }

    pub fn remove(&mut self, source: Source, machine: &mut Machine) -> Option<Subscription> {
        match source {
            Source::Stream(id) => machine.unsubscribe(id),
            Source::Group(number) => machine.leave_group(number),
        }

        self.take(source)
    }

    pub fn unsubscribe(&mut self, packet: Unsubscribe, machine: &mut Machine, output: &mut Output) {
        let status = packet.topic_filters.iter().map(|name| {
            match self.by_name.get(&**name).copied().and_then(|source| self.remove(source, machine))
            {
                Some(_) => UnsubscribeAckReason::Success,
                None => UnsubscribeAckReason::NoSubscriptionExisted,
            }
        });
        let status = status.collect();
        output.require_save();
        output.send(Packet::UnsubscribeAck(UnsubscribeAck {
            packet_id: packet.packet_id,
            properties: Vec::new(),
            reason_string: None,
            status,
        }));
    }

    /// Answers each SUBSCRIBE whose subscriptions the whole overlay has taken, or has refused.
    pub fn answer(
        &mut self,
        device: &Device,
        machine: &mut Machine,
        output: &mut Output,
        now: Moment,
    ) {
        let is_decided = |this: &Self, one: &Unanswered, machine: &Machine| {
            one.entries.iter().flatten().all(|&(source, _)| {
                let is_overdue = matches!(source, Source::Group(_)) && now >= one.join_deadline;
                !this.all.contains_key(&source)
                    || is_overdue
                    || outcome_of(source, machine).is_some()
            })
        };
        while self.unanswered.front().is_some_and(|one| is_decided(self, one, machine))
            && let Some(Unanswered { packet_id, entries, .. }) = self.unanswered.pop_front()
        {
            let mut ack = SubscribeAck {
                packet_id,
                properties: Vec::new(),
                reason_string: None,
                status: Vec::new(),
            };
            for entry in entries {
                let granted = entry.and_then(|(source, qos)| match outcome_of(source, machine) {
                    Some(Err(fault)) if self.remove(source, machine).is_some() => Err(fault),
                    _ => Ok(qos),
                });
                if let Err(fault) = &granted {
                    device.note_refusal(fault);
                    ack.reason_string = ack.reason_string.or_else(|| output.reason(&fault.reason));
                }
                let code = granted.unwrap_or_else(|fault| fault.code as u8);
                ack.status.push(code.try_into().unwrap_or(SubscribeAckReason::UnspecifiedError));
            }

            output.require_save();
            output.send(Packet::SubscribeAck(ack));
        }
    }
}

/// The broker checks this again, and narrows the filter. Its refusal would not say that rights were the reason.
fn check_rights(filter: &Filter, is_shared: bool, device: &Device) -> Outcome {
    let Some(user) = &device.user else { return Ok(()) };
    let checked = match is_shared && !user.receive.as_ref().is_some_and(|all| all.covers(filter)) {
        true => Err(user.may_not(
            "receive every message of that shared subscription, as far as the broker can prove",
        )),
        false => user.narrow(filter.clone()).map(drop),
    };
    checked.map_err(|reason| Fault::new(Code::NotAuthorized, reason))
}

/// A machine that has been welcomed starts a call at once.
pub(super) fn started<T>(call: Poll<Result<T, Error>>) -> Outcome<T> {
    match call {
        Poll::Ready(outcome) => outcome.map_err(|error| Fault::new(Code::QuotaExceeded, error)),
        Poll::Pending => Err(Fault::unavailable("the broker has not answered")),
    }
}

/// `None` until the broker has decided.
fn outcome_of(source: Source, machine: &Machine) -> Option<Outcome> {
    let decide = || {
        Poll::Ready(match source {
            Source::Stream(id) => ready!(machine.poll_subscribed(id)).map(drop),
            Source::Group(number) => ready!(machine.poll_joined(number)),
        })
    };
    let Poll::Ready(outcome) = decide() else { return None };
    Some(outcome.map_err(|error| Fault::new(Code::ImplementationSpecificError, error)))
}
