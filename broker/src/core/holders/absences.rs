//! The brokers that have gone out of reach, with their stores. Each is expected back until
//! `overlay.remember` has passed, another broker has taken its name, or an operator says to forget it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_protocol::frame::{Absence, Extension, Forget, Identity, LinkState, ToClient};
use eddy_protocol::status::AbsentBroker;
use eddy_protocol::{BrokerId, Moment};
use rand::RngExt;
use tracing::info;

use super::{Holders, HoldersMut, Stated};
use crate::core::context::Context;
use crate::core::disk::Remembered;
use crate::core::events::Event;
use crate::core::ids::ConnectionId;
use crate::core::journal::Origins;
use crate::core::overlay::Overlay;
use crate::settings::check_name;

/// The limit on absent brokers, and on orders to forget one. Beyond it the oldest go.
const MOST: usize = 4096;

/// A link state with a revision above this is from a broker with a data folder. Revisions count on from the
/// first position of the broker's run, which is zero without a folder and is made from the date with one.
const DURABLE_REVISIONS: u64 = 1 << 30;

struct Absent {
    identity: Identity,
    stores: Vec<String>,
    since: Moment,
    /// Whether this run of this broker saw it go. If not, a peer or the data folder told of it.
    was_seen: bool,
    /// The names of the brokers that it had links with, if it was seen to go.
    neighbours: Vec<String>,
}

/// An operator's order to forget a broker. It is kept for the brokers that were away at the time.
struct Order {
    name: String,
    is_for_holes: bool,
    given: Moment,
    /// Whether the broker has come back since, so that its next absence counts.
    is_outdated: bool,
}

#[derive(Default)]
pub struct Absences {
    /// The other brokers on the tree, in the order of their ids.
    present: Vec<BrokerId>,
    /// By name, since a broker without a data folder has a new id in each run.
    absent: BTreeMap<String, Absent>,
    orders: BTreeMap<u64, Order>,
    /// How far back this broker knows of origins through others. Peers tell it of every origin that they know,
    /// and so does its data folder. So this is the earliest [`Holders::remembers_since`] among those.
    inherited_since: Option<Moment>,
    /// The brokers that were present when this one's last run ended, and have not been seen since.
    unseen: BTreeMap<String, Identity>,
    /// Whether any of those has kept running while this broker was down. Such a broker has heard the
    /// notice of every origin that this one missed.
    has_witness: bool,
    /// Whether the data folder may be out of date, and what this run last wrote there, apart from ages.
    is_dirty: bool,
    saved: Option<Remembered>,
}

impl Absences {
    pub fn has(&self, broker: BrokerId) -> bool {
        self.absent.values().any(|absent| absent.identity.origin == broker)
    }

    /// The data folder keeps the statements of absent brokers.
    pub fn note_statement(&mut self, broker: BrokerId) {
        self.is_dirty |= self.has(broker);
    }

    /// Whether an operator has said to forget a broker that has been absent since a time. An order also counts
    /// for an absence that this broker noticed a little after it, since brokers notice one at different times.
    fn is_forgotten(&self, context: &Context, name: &str, since: Moment) -> bool {
        let noticing = context.settings.overlay.link_timeout.saturating_mul(2);
        self.orders.values().filter(|order| order.name == name && !order.is_for_holes).any(
            |order| since <= if order.is_outdated { order.given } else { order.given + noticing },
        )
    }

    /// Notes an absence, and says whether it was news. `seen_with` has the broker's neighbours, if this one saw it go.
    fn insert(
        &mut self,
        context: &Context,
        Absence { identity, stores, absent_for }: Absence,
        seen_with: Option<Vec<String>>,
    ) -> bool {
        let since = context.now.moment - absent_for;
        // An absence travels as a duration, which leaves out the time on the way. So one that comes back from a
        // peer seems to have begun later, and only its broker's id shows that it is no news.
        let is_known = self
            .absent
            .get(&identity.name)
            .is_some_and(|known| known.identity.origin == identity.origin || since <= known.since);
        let is_news = !is_known
            && absent_for < context.settings.overlay.remember
            && !self.is_forgotten(context, &identity.name, since);
        if is_news {
            let (was_seen, neighbours) = (seen_with.is_some(), seen_with.unwrap_or_default());
            self.absent.insert(
                identity.name.clone(),
                Absent { identity, stores, since, was_seen, neighbours },
            );
            self.is_dirty = true;
        }
        is_news
    }

    fn list(&self, now: Moment) -> Vec<Absence> {
        let absence = |Absent { identity, stores, since, .. }: &Absent| Absence {
            identity: identity.clone(),
            stores: stores.clone(),
            absent_for: now.since(*since),
        };
        self.absent.values().map(absence).collect()
    }

    fn list_orders(&self, now: Moment) -> Vec<(u64, Forget)> {
        let forget = |Order { name, is_for_holes, given, .. }: &Order| Forget {
            name: name.clone(),
            is_for_holes: *is_for_holes,
            age: now.since(*given),
        };
        self.orders.iter().map(|(&number, order)| (number, forget(order))).collect()
    }

    fn insert_order(
        &mut self,
        number: u64,
        Forget { name, is_for_holes, age }: Forget,
        now: Moment,
    ) {
        self.orders
            .insert(number, Order { name, is_for_holes, given: now - age, is_outdated: false });
        self.is_dirty = true;
    }
}

fn absence_of(state: &LinkState) -> Absence {
    Absence {
        identity: Identity { origin: state.id, name: state.name.clone(), started: state.started },
        stores: state.stores.iter().map(|store| store.filter.clone()).collect(),
        absent_for: Default::default(),
    }
}

impl Holders {
    pub fn is_absent(&self, broker: BrokerId) -> bool {
        self.absences.has(broker)
    }

    /// The stores that have gone out of reach since a time.
    pub fn lately_absent(&self, horizon: Moment) -> impl Iterator<Item = Stated<'_>> {
        let absent = self.absences.absent.values().filter(move |one| one.since > horizon);
        absent.flat_map(|one| self.at(one.identity.origin)).filter(Stated::is_store)
    }

    /// Whether this broker knows nothing of what an absent one's stores have: it has no statement of
    /// theirs, and was not there to hear how far the origins had got.
    pub fn has_unknown_stores(&self, broker: BrokerId) -> bool {
        let mut absent = self.absences.absent.values();
        absent.any(|one| one.identity.origin == broker && !one.was_seen)
            && self.at(broker).next().is_none()
    }

    /// The latest time at which a broker that is still absent went out of reach.
    pub fn last_departure(&self) -> Option<Moment> {
        self.absences.absent.values().map(|absent| absent.since).max()
    }

    /// The earliest start among this broker and all that it has heard from, directly or through others.
    /// It knows of the origins since then.
    pub fn remembers_since(&self, context: &Context) -> Moment {
        self.absences.inherited_since.map_or(context.started, |since| since.min(context.started))
    }

    /// An origin's name, or else its id. After a restart the name may be only in the list of absent
    /// brokers, or with a store that has a hole in the origin's items.
    pub fn name_of(&self, origins: &Origins, id: BrokerId) -> String {
        let absent = self.absent().map(|(identity, _)| (identity.origin, &identity.name));
        let known = absent.chain(self.names_of_holes()).find(|&(origin, _)| origin == id);
        let known = known.filter(|(_, name)| **name != id.to_string());
        known.map_or_else(|| origins.name_of(id), |(_, name)| name.clone())
    }

    fn names_of_holes(&self) -> impl Iterator<Item = (BrokerId, &String)> {
        self.all().flat_map(|stated| &stated.holding.names).map(|(origin, name)| (*origin, name))
    }

    /// Each absent broker, and the filters of its stores.
    pub fn absent(&self) -> impl Iterator<Item = (&Identity, &[String])> {
        self.absences.absent.values().map(|absent| (&absent.identity, &absent.stores[..]))
    }

    /// Whether an operator has said to forget a broker that has been out of reach since a time.
    pub fn is_forgotten(&self, context: &Context, name: &str, absent_since: Moment) -> bool {
        self.absences.is_forgotten(context, name, absent_since)
    }

    pub fn absent_statuses(&self, now: Moment) -> Vec<AbsentBroker> {
        let status = |(name, absent): (&String, &Absent)| {
            let mut status = AbsentBroker::default();
            (status.name, status.seconds) = (name.clone(), now.since(absent.since).as_secs());
            (status.stores, status.neighbours) = (absent.stores.clone(), absent.neighbours.clone());
            status
        };
        self.absences.absent.iter().map(status).collect()
    }

    /// Whether a link that went down at a time should still be reported: while its peer is expected back, but not once an
    /// operator has said to forget that. With neither, it is `None`.
    pub fn expects_link(&self, context: &Context, peer: &str, down_since: Moment) -> Option<bool> {
        let is_absent = self.absences.absent.contains_key(peer);
        (is_absent || self.is_forgotten(context, peer, down_since)).then_some(is_absent)
    }

    /// Notes the brokers that have left the tree, and those that have joined it.
    pub fn tree_changed(&mut self, context: &Context, overlay: &Overlay) {
        let (absences, tree) = (&mut self.absences, overlay.tree());
        let present = tree.members().filter(|&broker| broker != context.id).collect();
        let before = std::mem::replace(&mut absences.present, present);
        let gone = before.iter().filter(|&&broker| !tree.contains(broker));
        for state in gone.filter_map(|&broker| overlay.state(broker)) {
            let neighbours = state.neighbours.iter().filter_map(|one| overlay.state(one.id));
            absences.insert(
                context,
                absence_of(state),
                Some(neighbours.map(|one| one.name.clone()).collect()),
            );
        }
        if !absences.absent.is_empty() || !absences.orders.is_empty() {
            for state in overlay.reachable() {
                absences.absent.remove(&state.name);
                let has_joined = before.binary_search(&state.id).is_err();
                let orders = absences.orders.values_mut().filter(|order| order.name == state.name);
                orders.for_each(|order| order.is_outdated |= has_joined);
            }
        }
        absences.is_dirty = true;
        self.revision += 1;
    }

    /// A link can close after the peer has sent its link state, and before it has joined the tree. This broker
    /// has then heard of the stores of the peer, and of the brokers behind it, so they count as absent.
    pub fn link_closing(&mut self, context: &Context, overlay: &Overlay, peer: BrokerId) {
        let (mut next, mut seen) = (vec![peer], BTreeSet::from([peer]));
        while let Some(broker) = next.pop() {
            let Some(state) = overlay.state(broker).filter(|state| !overlay.reaches(&state.name))
            else {
                continue;
            };
            if !state.stores.is_empty() {
                self.revision += u64::from(self.absences.insert(context, absence_of(state), None));
            }
            next.extend(state.neighbours.iter().map(|one| one.id).filter(|&id| seen.insert(id)));
        }
    }

    /// The earlier runs of the brokers that restarted, with no data folder, while this broker was down. Those
    /// runs may have accepted items that are now lost. The list is empty if some other broker ran throughout,
    /// since that one knows which of them did.
    pub fn take_unwitnessed(&mut self, overlay: &Overlay) -> Vec<Identity> {
        let (Absences { unseen, has_witness, .. }, mut replaced) = (&mut self.absences, Vec::new());
        for state in overlay.reachable().take(if unseen.is_empty() { 0 } else { usize::MAX }) {
            match unseen.remove(&state.name) {
                // A broker without a data folder has a new id in each run. So one with the same id has
                // run throughout, and is a witness. One with a folder may have restarted all the same.
                Some(before) if before.origin == state.id => {
                    *has_witness |= state.revision < DURABLE_REVISIONS
                }
                before => replaced.extend(before),
            }
        }
        replaced.retain(|_| !*has_witness);
        replaced
    }

    /// An origin has been announced or given up, which the data folder must have.
    pub fn note_origins_changed(&mut self) {
        // Holders may have stated its items before it was known here.
        self.revision += 1;
        self.absences.is_dirty = true;
    }

    pub fn commit_failed(&mut self) {
        (self.absences.is_dirty, self.absences.saved) = (true, None);
    }

    /// Takes up what an earlier run remembered. The brokers that were present are absent from now.
    pub fn restore(&mut self, context: &Context, overlay: &Overlay, remembered: Remembered) {
        // With a data folder, `started` in a broker's link state is the start of its first run. The folder has
        // every origin that the broker has heard of since then.
        let first_start = overlay.state(context.id).map(|own| context.moment_at(own.started));
        self.absences.inherited_since = first_start;
        let Remembered { saved, present, absent, statements, forgotten, notices } = remembered;
        let passed = context.now.wall.since(saved);
        self.restore_statements(statements, context.now.moment - passed);
        self.restore_notices(notices, passed, context.now.moment);
        for (number, forget) in forgotten {
            self.absences.insert_order(number, forget, context.now.moment - passed);
        }
        self.absences.orders.values_mut().for_each(|order| order.is_outdated = true);
        self.absences.unseen =
            present.iter().map(|one| (one.identity.name.clone(), one.identity.clone())).collect();
        self.absences.unseen.remove(&context.settings.name);
        let aged =
            |one: Absence| Absence { absent_for: one.absent_for.saturating_add(passed), ..one };
        for absence in absent.into_iter().map(aged).chain(present) {
            if absence.identity.name != context.settings.name {
                self.absences.insert(context, absence, None);
            }
        }
    }
}

impl HoldersMut<'_> {
    /// What the data folder should have, if that has changed.
    pub fn take_remembered(&mut self) -> Option<Remembered> {
        // A stopping broker closes its links, and the brokers behind them have not gone.
        if !self.context.is_durable()
            || self.context.is_stopping()
            || !std::mem::take(&mut self.holders.absences.is_dirty)
        {
            return None;
        }
        let absences = &self.holders.absences;
        let present = absences.present.iter().filter_map(|&broker| self.overlay.state(broker));
        let as_of = |saved, now| Remembered {
            saved,
            present: present.clone().map(absence_of).collect(),
            absent: absences.list(now),
            statements: self.statements_to_save(now),
            forgotten: absences.list_orders(now),
            notices: self.notices_to_save(now),
        };
        let (ageless, now) = (as_of(Default::default(), Moment::LONG_AGO), self.context.now);
        let remembered = as_of(now.wall, now.moment);
        let saved = &mut self.holders.absences.saved;
        (saved.replace(ageless) != *saved).then_some(remembered)
    }

    /// The orders go first, since they may apply to absences that the peer remembers.
    pub(super) fn send_absences(&mut self, link: ConnectionId) {
        let (absences, now) = (&self.holders.absences, self.context.now.moment);
        for (number, forget) in absences.list_orders(now) {
            self.transport.send(link, Extension::Forgotten(number, forget));
        }
        let memory = now.since(self.holders.remembers_since(self.context));
        self.transport.send(link, Extension::Absences(absences.list(now), memory));
    }

    pub fn receive_absences(
        &mut self,
        from: ConnectionId,
        mut all: Vec<Absence>,
        memory: Duration,
    ) {
        // Two working clocks differ in speed by less than a thousandth. Without that margin, the duration
        // could grow a little each time that it went round a cycle of links.
        let memory = memory - memory / 1000;
        let since = self.context.now.moment - memory;
        let is_longer = since < self.holders.remembers_since(self.context);
        if is_longer {
            self.holders.absences.inherited_since = Some(since);
        }
        all.retain(|absence| {
            let name = &absence.identity.name;
            check_name(name).is_ok()
                && !self.overlay.reaches(name)
                && self.holders.absences.insert(self.context, absence.clone(), None)
        });
        self.holders.revision += u64::from(!all.is_empty());
        if is_longer || !all.is_empty() {
            self.overlay.flood(self.transport, Some(from), &Extension::Absences(all, memory));
        }
    }

    /// A client says to forget a broker.
    pub fn forget(&mut self, from: ConnectionId, number: u64, forget: Forget) {
        let refusal = self.check_forget(from, &forget).err();
        if refusal.is_none() {
            let (order, age) = (self.context.random.random(), Default::default());
            self.receive_forgotten(None, order, Forget { age, ..forget });
        }
        self.transport.send(from, ToClient::StoresChanged(number, refusal));
    }

    fn check_forget(&mut self, from: ConnectionId, forget: &Forget) -> Result<(), String> {
        let (name, origins) = (&forget.name, self.journal.origins());
        self.transport.check_right(
            self.context.now.moment,
            from,
            |user| user.stores,
            "forget brokers",
        )?;
        let is_within_reach = self.overlay.reaches(name);
        if is_within_reach && !forget.is_for_holes {
            return Err(format!("broker {name:?} is within reach; stop it first"));
        }
        let is_known = is_within_reach
            || self.holders.absences.absent.contains_key(name)
            || self.holders.absences.orders.values().any(|order| order.name == *name)
            || origins.iter().any(|(origin, _)| origins.name_of(origin) == *name)
            || self.holders.names_of_holes().any(|(_, own)| own == name);
        is_known.then_some(()).ok_or_else(|| format!("it knows no broker named {name:?}"))
    }

    pub fn receive_forgotten(&mut self, from: Option<ConnectionId>, number: u64, forget: Forget) {
        let (absences, now) = (&mut self.holders.absences, self.context.now.moment);
        if absences.orders.contains_key(&number)
            || forget.age >= self.context.settings.overlay.remember
            || check_name(&forget.name).is_err()
        {
            return;
        }
        self.overlay.flood(self.transport, from, &Extension::Forgotten(number, forget.clone()));
        let (name, given) = (forget.name.clone(), now - forget.age);
        absences.insert_order(number, forget, now);
        if absences
            .absent
            .get(&name)
            .is_some_and(|one| absences.is_forgotten(self.context, &name, one.since))
        {
            info!(broker = name, "forgot a broker, as an operator asked");
            absences.absent.remove(&name);
            self.journal.origins_mut().stop_waiting_for(&name);
        }
        self.holders.revision += 1;
        self.context.raise(Event::BrokerForgotten { name, given });
    }

    pub(super) fn drop_old_absences(&mut self) {
        let Absences { absent, orders, .. } = &mut self.holders.absences;
        let horizon = self.context.now.moment - self.context.settings.overlay.remember;
        let count = absent.len();
        keep_latest(absent, horizon, |absent| absent.since);
        self.holders.revision += u64::from(absent.len() < count);
        keep_latest(orders, horizon, |order| order.given);
    }
}

fn keep_latest<K: Ord, V>(
    all: &mut BTreeMap<K, V>,
    mut horizon: Moment,
    time: impl Fn(&V) -> Moment,
) {
    if let Some(surplus) = all.len().checked_sub(MOST + 1) {
        horizon =
            horizon.max(*Vec::from_iter(all.values().map(&time)).select_nth_unstable(surplus).1);
    }
    all.retain(|_, value| time(value) > horizon);
}
