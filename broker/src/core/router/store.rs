//! The life of a store: being added, subscribing, being advertised, and going. `fill` gives it its past.

use std::time::Duration;

use eddy_protocol::frame::{
    Advertisement, Close, CloseCode, Hello, Request, Resume, Role, StoreChange, StoreSpec, ToClient,
};
use eddy_protocol::{Frame, Generation, SessionId, SubscriptionId};
use rand::RngExt;
use tracing::{info, warn};

use crate::core::connections::Party;
use crate::core::disk::{Extent, StoreId, StoreRow};
use crate::core::sessions::Phase;
use crate::core::stores::{Fill, Store};
use crate::core::{ConnectionId, Core};

/// What may wait for a store's commits. One commit can take all of it.
const WINDOW_BYTES: usize = 8 << 20;

/// Of live items, a new store holds back no more than this for the sake of its first fill.
const EARLY_BYTES: usize = WINDOW_BYTES / 8;

pub(super) const SUBSCRIPTION: SubscriptionId = SubscriptionId(1);

impl Core {
    pub(super) fn change_stores(&mut self, from: ConnectionId, number: u64, change: StoreChange) {
        if let Err(reason) = self.check_right(from, |user| user.stores, "change stores") {
            return self.connections.send(from, ToClient::StoresChanged(number, Some(reason)));
        }
        let outcome = match change {
            StoreChange::Add(spec) => self.add_store(spec).map(|id| {
                self.stores
                    .all
                    .get_mut(&id)
                    .into_iter()
                    .for_each(|s| s.sponsors.push((from, number)));
            }),
            StoreChange::Remove(filter) => {
                self.store_of(&filter).map(|id| self.remove_store(id, Some((from, number))))
            }
        };
        if let Err(reason) = outcome {
            self.connections.send(from, ToClient::StoresChanged(number, Some(reason)));
        }
    }

    /// Adds a store, or sets the limits of the one that has the filter.
    pub(in crate::core) fn add_store(&mut self, spec: StoreSpec) -> Result<StoreId, String> {
        let filter = self.client_filter(&spec.filter)?;
        if let Some(fault) = self.commits.fault() {
            return Err(fault.into());
        }
        if let Some(id) = self.stores.of(&filter) {
            self.stores.all.entry(id).and_modify(Store::claim);
            // Naming it again with no limits, as `--store` does at each start, leaves them as they are.
            let has_limits = spec.size.is_some() || spec.items.is_some() || spec.age.is_some();
            if let Some(store) = self.stores.all.get_mut(&id).filter(|_| has_limits) {
                store.row.spec = StoreSpec { filter: store.filter.text().into(), ..spec };
                store.is_dirty = true;
            }
            return Ok(id);
        }
        let limit = self.settings.limits.stores;
        if self.stores.all.len() >= limit {
            return Err(format!("the broker has its limits.stores of {limit} already"));
        }
        self.stores.last_id += 1;
        let id = StoreId(self.stores.last_id);
        let row = StoreRow { spec, created: self.now.wall, ..StoreRow::default() };
        let mut store = self.open_store(row, filter.clone(), Phase::Running);
        store.young_until = self.now.moment + self.settings.overlay.forget_after;
        store.early = Some(Default::default());
        self.subscriptions.subscribe((store.record, SUBSCRIPTION), filter);
        self.stores.all.insert(id, store);
        Ok(id)
    }

    /// Takes up a store from the data folder. It resumes from its cursors, as a client would.
    pub(super) fn restore_store(&mut self, id: StoreId, row: StoreRow, extent: Extent) {
        if row.is_fetching {
            return self.commits.removals.push((id, None));
        }
        let Ok(filter) = super::subscribe::peer_filter(&row.spec.filter) else { return };
        let resume = Resume {
            cursors: row.cursors.clone(),
            origins: row.origins.clone(),
            unread_bytes: 0,
            is_from_token: false,
            away: Duration::ZERO,
            session_ttl: Duration::MAX,
            trusts_from: Generation::default(),
        };
        let since = self.moment_at(row.created);
        let mut store = self.open_store(row, filter.clone(), Phase::Restoring);
        (store.extent, store.young_until) = (extent, since + self.settings.overlay.forget_after);
        self.subscriptions.subscribe((store.record, SUBSCRIPTION), filter);
        self.subscriptions.local.confirm((store.record, SUBSCRIPTION), since);
        self.resume(store.connection, store.record, &resume)
            .expect("a store has few enough cursors");
        self.stores.all.insert(id, store);
    }

    fn open_store(&mut self, row: StoreRow, filter: eddy_filter::Filter, phase: Phase) -> Store {
        info!(filter = filter.text(), "keeping a store");
        self.stores.has_had_any = true;
        let (now, session) = (self.now.moment, SessionId(self.random.random()));
        let connection =
            self.connections.open_internal(now, format!("the store of {:?}", filter.text()));
        let record = self.sessions.open(session, Generation::default(), Some(connection), phase);
        let hello = Hello::new(Role::Unknown, Duration::MAX, WINDOW_BYTES);
        self.connections.greet(connection, &hello, now, Duration::MAX);
        self.connections.identify(connection, Party::Client(record));
        self.subscriptions.local.stores.insert(record);
        Store::new(row, filter, connection, record, now)
    }

    fn store_of(&self, text: &str) -> Result<StoreId, String> {
        let wanted = super::subscribe::peer_filter(text).map_err(|error| error.message)?;
        Ok(self.stores.of(&wanted).ok_or("it has no store with that filter")?)
    }

    /// `asker` hears once it is gone from the disk too.
    pub(super) fn remove_store(&mut self, id: StoreId, asker: Option<(ConnectionId, u64)>) {
        let Some(mut store) = self.stores.all.remove(&id) else { return };
        self.commits.removals.push((id, asker));
        info!(filter = store.filter.text(), "removing a store");
        self.close(store.connection, Close::new(CloseCode::Goodbye, "the store was removed"));
        self.subscriptions.local.stores.remove(&store.record);
        for (client, number) in store.take_sponsors() {
            self.connections.send(
                client,
                ToClient::StoresChanged(number, Some("the store was removed".into())),
            );
        }
    }

    /// Lets each store read what has been sent to it, and do what follows from that.
    pub(super) fn run_stores(&mut self) {
        while let Some(connection) = self.connections.pop_internal() {
            while let Some(frame) = self.poll_transmit(self.now, connection) {
                self.stores
                    .on(connection)
                    .into_iter()
                    .for_each(|id| self.tell_store(id, frame.clone()));
            }
        }
        for id in self.stores.all.keys().copied().collect::<Vec<_>>() {
            self.begin_fill_if_due(id);
            self.answer_sponsors(id);
            self.run_hunts(id);
        }
        self.advertise();
    }

    fn tell_store(&mut self, id: StoreId, frame: Frame) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        if let Some((frames, bytes)) = &mut store.early
            && let Frame::ToClient(
                ToClient::Deliver(_) | ToClient::Watermarks(_) | ToClient::Gap { .. },
            ) = frame
        {
            *bytes += frame.cost().max(size_of::<Frame>());
            frames.push(frame);
            if *bytes > EARLY_BYTES {
                self.release_early(id);
            }
            return;
        }
        match frame {
            Frame::ToClient(ToClient::Deliver(deliveries)) => store.receive(deliveries),
            Frame::ToClient(ToClient::Watermarks(all)) => {
                all.into_iter().for_each(|c| store.advance(c))
            }
            Frame::ToClient(ToClient::Origins(all)) => {
                all.into_iter().for_each(|o| store.introduce(o))
            }
            Frame::ToClient(ToClient::Subscribed(_)) => store.is_subscribed = true,
            Frame::ToClient(ToClient::Gap { loss, cursor, .. }) => {
                warn!(
                    filter = store.filter.text(),
                    "a store has a gap, and asks the overlay again: {loss}"
                );
                cursor.into_iter().for_each(|cursor| store.advance(cursor));
                store.note_gap(self.now.moment);
            }
            Frame::Request(Request::Respond(request, responses)) => {
                store.receive_past(request, responses.items)
            }
            Frame::Request(Request::End(request, ending)) => match store.intakes.remove(&request) {
                Some(legacy) if ending.incomplete.is_none() => {
                    store.next.legacies.push(legacy);
                    store.is_dirty = true;
                }
                Some(legacy) => self.answer_bequest(id, legacy, false),
                None => self.end_fill(id, ending),
            },
            Frame::Request(frame) => self.tell_hunt(id, frame),
            _ => {}
        }
    }

    pub(super) fn release_early(&mut self, id: StoreId) {
        let early = self.stores.all.get_mut(&id).and_then(|store| store.early.take());
        early
            .into_iter()
            .flat_map(|(frames, _)| frames)
            .for_each(|frame| self.tell_store(id, frame));
    }

    fn answer_sponsors(&mut self, id: StoreId) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        if let Some(fault) = self.commits.fault() {
            for (client, number) in store.take_sponsors() {
                self.connections.send(client, ToClient::StoresChanged(number, Some(fault.into())));
            }
        } else if store.fill == Fill::Done && !store.sponsors.is_empty() {
            store.next.sponsors.append(&mut store.sponsors);
            store.is_dirty = true;
        }
    }

    /// A store that cannot write, or is leaving, counts as filling, so that another takes over.
    fn advertise(&mut self) {
        let is_failing = self.commits.fault().is_some();
        let stores = self.stores.all.values().map(|store| {
            (
                store.filter.text(),
                store.fill != Fill::Done || is_failing || store.departure.is_some(),
            )
        });
        let advertised = self.overlay.state(self.id).into_iter().flat_map(|state| &state.stores);
        if !stores.clone().eq(advertised.map(|known| (known.filter.as_str(), known.is_filling))) {
            let stores = stores
                .map(|(filter, is_filling)| Advertisement { filter: filter.into(), is_filling });
            self.overlay.set_stores(stores.collect());
            self.unsettled = true;
        }
    }
}
