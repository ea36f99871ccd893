//! Messages to a client, from their arrival at the gateway until the client has acknowledged them.
//!
//! The session's stream is settled up to the first message that the client has not acknowledged, and resumes from there. For
//! each message beyond that point the record has its packet id, or that it is done. So a resumed session sends a message again
//! under the same packet id, or skips it. At QoS 2, neither PUBLISH nor PUBREL leaves before the record has that step.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::{NonZeroU16, NonZeroU32};

use std::task::Poll;

use eddy_client::machine::{Lease, Verdict};
use eddy_client::relay::{Mark, Relay};
use eddy_client::{Delivery, Event, Gap, Source as ItemSource};
use eddy_protocol::frame::SortKey;
use eddy_protocol::{Cursor, Now, SubscriptionId, Timestamp};
use rmqtt_codec::types::QoS;
use rmqtt_codec::v5::Packet;

use super::codec::second_ack;
use super::device::Device;
use super::message;
use super::output::Output;
use super::record::{self, InFlight, MessageId, Subscription};
use super::retained::{Retained, key_of};
use super::subscriptions::{Source, Subscriptions};

/// The most messages between the first that is unacknowledged and the last that was sent.
const MOST_TAKEN: usize = 2048;

/// Where a message is in what the client is owed. A resumed session goes on after the place of the last settled message.
#[derive(Clone, Copy)]
enum Place {
    Stream(Mark),
    /// Among a subscription's retained messages: the message's own key, or `None` for their end.
    Retained(SubscriptionId, Option<SortKey>),
}

struct Taken {
    place: Place,
    /// For the record. A message of QoS 0 needs none, since it is never sent again.
    id: Option<MessageId>,
    in_flight: Option<InFlight>,
}

/// The options of all the subscriptions that a message matches.
#[derive(Default)]
struct Grant {
    /// None if it matches none.
    qos: Option<u8>,
    keeps_retain: bool,
    identifiers: Vec<NonZeroU32>,
    /// Whether it goes out because it was retained.
    is_retained: bool,
}

impl Grant {
    #[inline]
    fn add(&mut self, subscription: &Subscription, item: &Delivery, device: &Device) {
        if !subscription.no_local || item.get(message::FROM) != Some(device.keys.tag.into()) {
            self.qos = self.qos.max(Some(subscription.qos));
            self.keeps_retain |= subscription.retain_as_published;
            self.identifiers
                .extend(subscription.identifier.filter(|new| !self.identifiers.contains(new)));
        }
    }
}

/// The rest of a connection, as delivering needs it.
pub(super) struct Context<'a> {
    pub device: &'a Device,
    pub relay: &'a mut Relay,
    pub output: &'a mut Output,
    pub subscriptions: &'a mut Subscriptions,
    pub now: Now,
}

pub(super) struct Outbound {
    taken: VecDeque<Taken>,
    /// What earlier connections had taken, and the stream has not brought again yet.
    earlier: BTreeMap<MessageId, (Option<Cursor>, Option<InFlight>)>,
    /// The packet ids that wait for PUBCOMP.
    released: VecDeque<NonZeroU16>,
    /// The shared messages that wait for PUBACK, each with its membership.
    jobs: BTreeMap<NonZeroU16, (u64, Lease)>,
    /// The packet ids of all of those.
    used: BTreeSet<NonZeroU16>,
    last_packet_id: u16,
    /// How many of `taken` are in flight, and how many packets may be in all.
    sent: usize,
    window: usize,
    retained: Retained,
    /// The membership whose turn is next.
    next_group: u64,
    connected: Timestamp,
    /// How many messages could not be sent.
    unsendable: u64,
    /// What has been taken from the stream since the caller last reset this.
    pub taken_bytes: usize,
    /// How many messages it has sent, likewise.
    pub delivered: u64,
}

impl Outbound {
    /// Queues a PUBREL for each message that was released, and not completed, on an earlier connection.
    pub fn new(saved: record::Outbound, window: u16, output: &mut Output, now: Timestamp) -> Self {
        let record::Outbound { taken, released, last_packet_id } = saved;
        released
            .iter()
            .for_each(|&id| _ = output.send(Packet::PublishRelease(second_ack(id, true))));
        Self {
            used: taken
                .iter()
                .filter_map(|(.., in_flight)| Some(in_flight.as_ref()?.packet_id))
                .chain(released.clone())
                .collect(),
            earlier: taken
                .into_iter()
                .map(|(id, cursor, in_flight)| (id, (cursor, in_flight)))
                .collect(),
            released: released.into(),
            taken: VecDeque::new(),
            jobs: BTreeMap::new(),
            last_packet_id,
            sent: 0,
            window: window.into(),
            retained: Retained::default(),
            next_group: 0,
            connected: now,
            unsendable: 0,
            taken_bytes: 0,
            delivered: 0,
        }
    }

    pub fn save(&self) -> record::Outbound {
        let cursor = |place| if let Place::Stream(mark) = place { mark.cursor } else { None };
        let taken =
            self.taken.iter().filter_map(|one| Some((one.id?, cursor(one.place), one.in_flight)));
        let earlier =
            self.earlier.iter().map(|(&id, &(cursor, in_flight))| (id, cursor, in_flight));
        let taken = taken.chain(earlier).take(2 * MOST_TAKEN).collect();
        record::Outbound {
            taken,
            released: self.released.clone().into(),
            last_packet_id: self.last_packet_id,
        }
    }

    /// Sends what has arrived, as far as the client has room. Live messages wait behind retained ones, which are older.
    pub fn deliver(&mut self, context: &mut Context<'_>) {
        self.settle(context);
        let (mut targets, mut has_jobs, mut has_stream) = (Vec::new(), true, true);
        while (has_jobs || has_stream) && self.has_room(context.output) {
            has_jobs = has_jobs && self.deliver_job(context);
            if has_stream && self.has_room(context.output) {
                has_stream = match self.retained.poll_next(
                    context.subscriptions,
                    context.relay,
                    context.device,
                ) {
                    Poll::Ready(Some((subscription, item))) => {
                        self.deliver_retained(subscription, item, context)
                    }
                    Poll::Ready(None) => self.deliver_live(&mut targets, context),
                    Poll::Pending => false,
                };
            }
        }
        context.subscriptions.review_replaced(context.relay);
        self.forget_passed(context);
    }

    #[inline]
    fn has_room(&self, output: &Output) -> bool {
        self.sent + self.released.len() + self.jobs.len() < self.window
            && self.taken.len() < MOST_TAKEN
            && !output.is_full()
    }

    /// Returns whether there was anything to take, as `deliver_retained` and `deliver_job` do.
    #[inline]
    fn deliver_live(
        &mut self,
        targets: &mut Vec<SubscriptionId>,
        context: &mut Context<'_>,
    ) -> bool {
        let Some((event, mark)) = context.relay.take(targets) else { return false };
        let mut taken = Taken { place: Place::Stream(mark), id: None, in_flight: None };
        match event {
            Some(Event::Item(item)) => {
                let mut grant = Grant::default();
                let subscriptions =
                    targets.iter().filter_map(|&id| context.subscriptions.for_item(id, &item));
                subscriptions
                    .for_each(|subscription| grant.add(subscription, &item, context.device));
                self.taken_bytes += item.size_bytes();
                self.send_once(&mut taken, (item.id(), None), &item, grant, context);
            }
            Some(Event::Gap(gap)) => {
                context.device.report_gap(gap);
                context.output.require_save();
            }
            None => {}
        }
        self.push(taken, context);
        true
    }

    fn deliver_retained(
        &mut self,
        id: SubscriptionId,
        item: Option<Delivery>,
        context: &mut Context<'_>,
    ) -> bool {
        let mut taken = Taken {
            place: Place::Retained(id, item.as_ref().map(key_of)),
            id: None,
            in_flight: None,
        };
        if let Some((item, subscription)) = item.zip(context.subscriptions.get(Source::Stream(id)))
        {
            let mut grant = Grant { is_retained: true, ..Grant::default() };
            grant.add(subscription, &item, context.device);
            self.send_once(&mut taken, (item.id(), Some(id)), &item, grant, context);
        }
        self.push(taken, context);
        true
    }

    fn deliver_job(&mut self, context: &mut Context<'_>) -> bool {
        let next =
            |number, all: &Subscriptions| all.group_from(number).or_else(|| all.group_from(0));
        let Some(first) = next(self.next_group, context.subscriptions) else { return false };
        let (mut number, now) = (first, context.now);
        let job = loop {
            // A membership that is refused at its start is reported by its SUBACK.
            if (context.subscriptions.join_deadline().is_none()
                || context.relay.machine.is_joined(number))
                && let Poll::Ready(Some(job)) = context.relay.machine.poll_job(number, || now)
            {
                break job;
            }
            number = next(number + 1, context.subscriptions).unwrap_or(first);
            if number == first {
                return false;
            }
        };
        self.next_group = number + 1;
        match job {
            Ok((item, lease)) => {
                let mut grant = Grant::default();
                context
                    .subscriptions
                    .get(Source::Group(number))
                    .into_iter()
                    .for_each(|one| grant.add(one, &item, context.device));
                let unsendable = self.unsendable;
                match self.send(&item, grant, None, context) {
                    // Another member may take it. If none can, it ends among the group's failed jobs.
                    None if self.unsendable > unsendable => {
                        _ = context.relay.machine.finish_job(number, lease, Verdict::Retry(None))
                    }
                    Some(in_flight) => _ = self.jobs.insert(in_flight.packet_id, (number, lease)),
                    None => _ = context.relay.machine.finish_job(number, lease, Verdict::Done),
                }
            }
            Err(Gap::Closed(_)) => {}
            Err(gap) => {
                if let Gap::Refused(_) = gap {
                    context.subscriptions.remove(Source::Group(number), &mut context.relay.machine);
                }
                context.device.report_gap(gap);
            }
        }
        true
    }

    /// Sends a message, unless the client has had it on an earlier connection.
    #[inline]
    fn send_once(
        &mut self,
        taken: &mut Taken,
        id: MessageId,
        item: &Delivery,
        grant: Grant,
        context: &mut Context<'_>,
    ) {
        let earlier = grant
            .qos
            .filter(|_| !self.earlier.is_empty())
            .and_then(|_| self.earlier.remove(&id))
            .map(|(_, in_flight)| in_flight);
        if let Some(None) = earlier {
            return taken.id = Some(id);
        }
        // Messages of QoS 0 are not kept for an absent client. It may have had those since its record was saved.
        let is_from_before = !grant.is_retained
            && item.source() != ItemSource::Live
            && Timestamp::from(item.published()) < self.connected;
        if is_from_before
            && earlier.is_none()
            && (grant.qos == Some(0) || message::is_at_most_once(item))
        {
            return;
        }
        taken.in_flight = self.send(item, grant, earlier.flatten(), context);
        taken.id = taken.in_flight.map(|_| id);
        self.sent += usize::from(taken.in_flight.is_some());
    }

    /// Returns the packet that awaits an acknowledgement, if there is one.
    #[inline]
    fn send(
        &mut self,
        item: &Delivery,
        grant: Grant,
        again: Option<InFlight>,
        context: &mut Context<'_>,
    ) -> Option<InFlight> {
        let Context { device, output, now, .. } = context;
        let message = grant
            .qos
            .map_or(Ok(None), |_| message::from_item(item, now.wall, output.codec.is_v5()));
        let message = message.unwrap_or_else(|reason| self.report_unsendable(reason, device));
        // An empty retained message says that its topic has none.
        let Some(mut message) =
            message.filter(|message| !(grant.is_retained && message.payload.is_empty()))
        else {
            return self.abandon(again?, output);
        };
        let qos = grant.qos.map_or(0, |most| most.min(message.qos.value()));
        let in_flight = again.or_else(|| {
            (qos > 0)
                .then(|| InFlight { packet_id: self.new_packet_id(), is_exactly_once: qos == 2 })
        });
        message.qos = in_flight.map_or(QoS::AtMostOnce, |one| {
            if one.is_exactly_once { QoS::ExactlyOnce } else { QoS::AtLeastOnce }
        });
        (message.packet_id, message.dup) = (in_flight.map(|one| one.packet_id), again.is_some());
        message.retain &= grant.is_retained || grant.keeps_retain;
        message
            .properties
            .iter_mut()
            .for_each(|properties| properties.subscription_ids.clone_from(&grant.identifiers));
        if message.qos == QoS::ExactlyOnce && again.is_none() {
            output.require_save();
        }
        if output.send_message(message) {
            self.delivered += 1;
            return in_flight;
        }
        self.report_unsendable::<()>("a message is larger than its Maximum Packet Size", device);
        in_flight.into_iter().for_each(|unsent| _ = self.used.remove(&unsent.packet_id));
        self.abandon(again?, output)
    }

    /// Only a connection's first is reported, since all of a stream may be alike.
    fn report_unsendable<T>(&mut self, reason: &str, device: &Device) -> Option<T> {
        self.unsendable += 1;
        if self.unsendable == 1 {
            device.report_gap(format_args!(
                "{reason}; it is skipped, as are any more on this connection"
            ));
        }
        None
    }

    /// Gives up a packet of an earlier connection. At QoS 2 the client may have it, and keeps its id until that is released.
    fn abandon(&mut self, packet: InFlight, output: &mut Output) -> Option<InFlight> {
        match packet.is_exactly_once {
            true => self.release(packet.packet_id, output),
            false => _ = self.used.remove(&packet.packet_id),
        }
        None
    }

    fn release(&mut self, packet_id: NonZeroU16, output: &mut Output) {
        self.used.insert(packet_id);
        self.released.push_back(packet_id);
        output.require_save();
        output.send(Packet::PublishRelease(second_ack(packet_id, true)));
    }

    /// Far fewer than 65,535 are ever in use.
    fn new_packet_id(&mut self) -> NonZeroU16 {
        loop {
            self.last_packet_id = self.last_packet_id.wrapping_add(1);
            if let Some(id) =
                NonZeroU16::new(self.last_packet_id).filter(|&id| self.used.insert(id))
            {
                return id;
            }
        }
    }

    #[inline]
    fn push(&mut self, taken: Taken, context: &mut Context<'_>) {
        match self.taken.is_empty() && taken.in_flight.is_none() {
            true => settle(taken.place, context),
            false => self.taken.push_back(taken),
        }
    }

    pub fn settle(&mut self, context: &mut Context<'_>) {
        while let Some(done) = self.taken.pop_front_if(|one| one.in_flight.is_none()) {
            settle(done.place, context);
        }
    }

    /// Forgets the earlier connections' messages that have not come again, as when they have expired meanwhile.
    fn forget_passed(
        &mut self,
        Context { device, relay, subscriptions, output, .. }: &mut Context<'_>,
    ) {
        let passed = self.earlier.extract_if(.., |&(_, retained_for), &mut (cursor, _)| {
            match (cursor, retained_for) {
                (Some(cursor), _) => subscriptions.is_empty() || relay.has_settled(cursor),
                (_, id) => id.and_then(|id| subscriptions.get_mut(id)?.retained).is_none(),
            }
        });
        let packets = Vec::from_iter(passed.filter_map(|(_, (_, in_flight))| in_flight));
        if !packets.is_empty() {
            let cause = "they have expired, or been replaced as retained ones, or their subscription has ended";
            device.report_gap(format_args!(
                "{} unacknowledged messages cannot be sent again: {cause}",
                packets.len()
            ));
        }
        for packet in packets {
            self.abandon(packet, output);
        }
    }

    /// Takes in a PUBACK, or with `is_exactly_once` a PUBREC. A refusal ends the exchange too.
    pub fn acknowledge(
        &mut self,
        packet_id: NonZeroU16,
        is_exactly_once: bool,
        is_refusal: bool,
        relay: &mut Relay,
        output: &mut Output,
    ) {
        let take = |packet: &mut Option<InFlight>| {
            packet
                .take_if(|one| one.packet_id == packet_id && one.is_exactly_once == is_exactly_once)
        };
        let job = (!is_exactly_once).then(|| self.jobs.remove(&packet_id)).flatten();
        if let Some((number, lease)) = job {
            relay.machine.finish_job(number, lease, Verdict::Done);
        } else if self.taken.iter_mut().any(|one| take(&mut one.in_flight).is_some()) {
            self.sent -= 1;
        } else if !self.earlier.values_mut().any(|(_, packet)| take(packet).is_some()) {
            if is_exactly_once && !is_refusal {
                output.send(Packet::PublishRelease(second_ack(
                    packet_id,
                    self.released.contains(&packet_id),
                )));
            }
            return;
        }
        match is_exactly_once && !is_refusal {
            true => self.release(packet_id, output),
            false => _ = self.used.remove(&packet_id),
        }
    }

    /// Takes in a PUBCOMP.
    pub fn complete(&mut self, packet_id: NonZeroU16) {
        if let Some(at) = self.released.iter().position(|&id| id == packet_id) {
            self.released.remove(at);
            self.used.remove(&packet_id);
        }
    }
}

#[inline]
fn settle(place: Place, context: &mut Context<'_>) {
    match place {
        Place::Stream(mark) => context.relay.settle(mark),
        // A subscription that has been made again starts anew.
        Place::Retained(id, _) if context.subscriptions.owed_retained.contains(&id) => {}
        Place::Retained(id, key) => context
            .subscriptions
            .get_mut(id)
            .into_iter()
            .for_each(|one| one.retained = key.map(Some)),
    }
}
