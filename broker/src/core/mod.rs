//! The broker without I/O, clocks or global randomness.
//!
//! A driver tells the [`Core`] what happened (`accept`, `handle_*`), then drains
//! [`poll_action`](Core::poll_action), and calls [`handle_timeout`](Core::handle_timeout) at
//! [`poll_timeout`](Core::poll_timeout). The same seed and events give the same frames.
//!
//! Each table owns its state and knows no other. The `router` joins them.

mod advertisements;
mod cache;
mod commits;
mod connections;
mod demand;
mod dialer;
mod disk;
mod fading;
mod journal;
mod links;
mod management;
mod origins;
mod overlay;
mod pending_requests;
mod refusals;
mod repairs;
mod reports;
mod router;
mod routes;
mod sessions;
mod stores;
mod subscriptions;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

pub use cache::CacheChange;
pub use connections::ConnectionId;
pub(crate) use disk::{
    Checkpoint, Extent, Floor, JournalRow, StoreId, StoreLimits, StoreRow, StoreWrite, Written,
};
pub use disk::{Commit, Committed, Found, Recovered, Search};
use eddy_protocol::frame::{Close, CloseCode, Identity, Letter, LinkState};
use eddy_protocol::{BrokerId, Frame, Moment, Now, Position};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::advertisements::Advertisements;
use self::cache::Cache;
use self::commits::Commits;
use self::connections::Connections;
use self::demand::DemandTable;
use self::dialer::Dialer;
use self::journal::Journal;
use self::links::Links;
use self::management::Management;
use self::origins::Origins;
use self::overlay::Overlay;
use self::pending_requests::PendingRequests;
use self::refusals::Refusals;
use self::repairs::Repairs;
use self::router::{Announcement, Survey};
use self::routes::Routes;
use self::sessions::Sessions;
use self::stores::Stores;
use self::subscriptions::Subscriptions;
use crate::Settings;

/// How often time-outs are looked at, unless links are set to time out sooner than this suits.
const TICK: Duration = Duration::from_millis(100);

/// How long a stopping broker waits for its queues to drain, and for others to finish repairs.
const STOP_GRACE: Duration = Duration::from_secs(3);

/// What the core asks of its driver.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Open a connection. If that fails, say so with [`Core::handle_closed`].
    Dial {
        /// What the core calls the connection.
        connection: ConnectionId,
        /// `HOST:PORT`, to be resolved anew.
        address: String,
    },
    /// [`Core::poll_transmit`] has frames for this connection. This is not repeated until it has
    /// run dry.
    Transmit(ConnectionId),
    /// The core has let go of this connection. Send it these frames if that can be done quickly,
    /// and close it.
    Close {
        /// Which one.
        connection: ConnectionId,
        /// What was left to say. The last frame gives the reason.
        farewell: Vec<Frame>,
    },
    /// Have [`Storage`](crate::storage::Storage) make a commit, and then call [`Core::handle_commit`].
    Commit(Arc<Commit>),
    /// Have it take a step of a search, and then call [`Core::handle_found`].
    Search(Search),
}

/// One broker.
pub struct Core {
    settings: Settings,
    id: BrokerId,
    /// The position at which this run started. It is zero without a data folder.
    run: Position,
    now: Now,
    started: Moment,
    random: Xoshiro256PlusPlus,
    next_tick: Moment,
    /// When a stopping broker closes its connections, drained or not.
    stop_by: Option<Moment>,
    /// Whether an event has come since the tables last caught up with each other.
    unsettled: bool,
    /// Whether any link state has changed since the last tick.
    overlay_changed: bool,
    namesake_since: Option<Moment>,
    announcement: Announcement,
    /// The brokers that need nothing more of this one, now that it is stopping.
    settled: BTreeSet<BrokerId>,
    /// Letters from this broker to itself, which are opened when the tables next settle.
    own_letters: VecDeque<Letter>,
    items_accepted: u64,
    duplicates_dropped: u64,
    survey: Survey,

    connections: Connections,
    dialer: Dialer,
    refusals: Refusals,
    links: Links,
    overlay: Overlay,
    sessions: Sessions,
    subscriptions: Subscriptions,
    cache: Cache,
    requests: PendingRequests,
    demand: DemandTable,
    journal: Journal,
    origins: Origins,
    repairs: Repairs,
    stores: Stores,
    advertisements: Advertisements,
    management: Management,
    routes: Routes,
    commits: Commits,
    storage_actions: VecDeque<Action>,
}

impl Core {
    /// A broker that has just started. `seed` must differ between brokers and between runs.
    pub fn new(settings: Settings, seed: u64, now: Now) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let (origin, name) = (BrokerId(random.random()), settings.name.clone());
        let identity = Identity { origin, name, started: now.wall };
        Self::of_run(settings, identity, Position::START, random, now).with_own_interests()
    }

    /// One that has a data folder, and carries on from what is in it.
    pub fn recover(mut settings: Settings, seed: u64, now: Now, recovered: Recovered) -> Self {
        settings.name = recovered.name().into();
        let random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut core =
            Self::of_run(settings, recovered.identity.clone(), recovered.start, random, now);
        core.restore_all(recovered);
        core.with_own_interests()
    }

    fn with_own_interests(mut self) -> Self {
        for spec in self.settings.stores.clone() {
            match self.add_store(spec).map(|id| self.stores.all.get_mut(&id)) {
                Ok(store) => {
                    store.into_iter().for_each(|s| s.is_pinned = self.settings.manager.pins)
                }
                Err(reason) => tracing::error!("cannot keep a store: {reason}"),
            }
        }
        self.subscribe_to_bulletins();
        self.unsettled = true;
        self
    }

    /// Whatever others may remember of an earlier run is numbered from `run`, and so is never reused.
    fn of_run(
        settings: Settings,
        identity: Identity,
        run: Position,
        random: Xoshiro256PlusPlus,
        now: Now,
    ) -> Self {
        let Identity { origin: id, name, started } = identity;
        let own_state = LinkState {
            id,
            revision: run.0,
            name,
            started,
            priority: settings.overlay.priority,
            neighbours: Vec::new(),
            stores: Vec::new(),
        };
        Self {
            id,
            run,
            now,
            started: now.moment,
            random,
            next_tick: now.moment,
            stop_by: None,
            unsettled: false,
            overlay_changed: false,
            namesake_since: None,
            announcement: Announcement::Unmade,
            settled: BTreeSet::new(),
            own_letters: VecDeque::new(),
            items_accepted: 0,
            duplicates_dropped: 0,
            survey: Survey::default(),
            connections: Connections::new(&settings),
            dialer: Dialer::new(&settings.peers),
            refusals: Refusals::default(),
            links: Links::default(),
            overlay: Overlay::new(own_state),
            sessions: Sessions::starting_at(run.0),
            subscriptions: Subscriptions::default(),
            cache: Cache::new(&settings.cache, settings.session.share_percent),
            requests: PendingRequests::default(),
            demand: DemandTable::default(),
            journal: Journal::new(settings.journal.size_bytes),
            origins: Origins::starting_at(run.0),
            repairs: Repairs::starting_at(run.0),
            stores: Stores { last_id: run.0, ..Stores::default() },
            advertisements: Advertisements::default(),
            management: Management::new(&settings.manager, now.moment),
            routes: Routes::new(settings.routing.interval, now.moment),
            commits: Commits { numbered: run, checkpoint_at: now.moment, ..Commits::default() },
            storage_actions: VecDeque::new(),
            settings,
        }
    }

    /// Takes in a connection that somebody opened. `remote` names its other end in the logs.
    pub fn accept(&mut self, now: Now, remote: String) -> ConnectionId {
        self.begin(now);
        let connection = self.connections.open(now.moment, remote);
        let limit = self.settings.limits.connections;
        if self.stop_by.is_some() {
            self.close(connection, Self::stopping());
        } else if self.connections.len() > limit {
            let message = format!("the broker has its limits.connections of {limit} already");
            self.close(connection, Close::new(CloseCode::Limit, message));
        }
        connection
    }

    /// A frame has arrived.
    pub fn handle_frame(&mut self, now: Now, connection: ConnectionId, frame: Frame) {
        self.begin(now);
        if let Err(reason) = self.dispatch(connection, frame) {
            self.close(connection, reason);
        }
    }

    /// Bytes have arrived, if not yet a whole frame. A large frame on a slow link is no silence.
    pub fn handle_activity(&mut self, now: Now, connection: ConnectionId) {
        self.connections.heard(connection, now.moment);
    }

    /// A connection has failed, or could not be opened, or has sent what is not a frame.
    pub fn handle_closed(&mut self, now: Now, connection: ConnectionId, reason: Close) {
        self.begin(now);
        self.close(connection, reason);
    }

    /// The commit that was asked for is done, or has failed for a reason.
    pub fn handle_commit(&mut self, now: Now, outcome: Result<Committed, String>) {
        self.begin(now);
        self.finish_commit(outcome);
    }

    /// A step of a search is done, or has failed for a reason.
    pub fn handle_found(&mut self, now: Now, search: &Search, found: Result<Found, String>) {
        self.begin(now);
        self.finish_search(search, found);
    }

    /// The time given by [`poll_timeout`](Self::poll_timeout) has come.
    pub fn handle_timeout(&mut self, now: Now) {
        self.begin(now);
        if now.moment >= self.next_tick {
            self.next_tick = now.moment + TICK.min(self.settings.overlay.link_timeout / 8);
            self.tick();
        }
        self.cache.do_chores(now, |attributes| self.subscriptions.local.wants(attributes));
    }

    /// Begins a clean stop: nothing new is accepted, and what is queued gets a while to drain.
    pub fn stop(&mut self, now: Now) {
        self.begin(now);
        self.stop_by.get_or_insert(now.moment + STOP_GRACE);
        self.connections.withhold_credit();
        self.commits.submissions.clear();
    }

    /// Whether it takes items: it is not stopping, and its last commit did not fail.
    pub fn is_accepting(&self) -> bool {
        self.stop_by.is_none() && self.commits.failure.is_none()
    }

    /// Whether a stop has finished.
    pub fn is_stopped(&self) -> bool {
        self.stop_by.is_some() && self.connections.len() == 0 && self.commits.flight.is_none()
    }

    /// The next thing for the driver to do. Call it until it gives `None` after each event, or
    /// after each run of events: changes are passed on together, at the first call.
    pub fn poll_action(&mut self) -> Option<Action> {
        if self.unsettled {
            self.settle();
        }
        self.storage_actions.pop_front().or_else(|| self.connections.poll_action())
    }

    /// The next frame to send on a connection. Frames wait here, and not in the driver, so that
    /// the core knows how far behind each reader is.
    pub fn poll_transmit(&mut self, now: Now, connection: ConnectionId) -> Option<Frame> {
        self.now = now;
        let frame = self.connections.poll_transmit(connection, now.moment)?;
        // Only a stop waits for the room that a link's control frame leaves.
        self.unsettled |= frame.cost() > 0 || self.stop_by.is_some();
        self.note_transmitted(connection, &frame);
        Some(frame)
    }

    /// When to call [`handle_timeout`](Self::handle_timeout). Long jobs are done in slices between
    /// other events, so this is the present while one is under way.
    pub fn poll_timeout(&self) -> Moment {
        let has_repairs = !self.sessions.needy.is_empty() && self.repairs.room() > 0;
        let has_letters = !self.own_letters.is_empty();
        if self.subscriptions.is_changing()
            || self.requests.has_work()
            || has_repairs
            || has_letters
        {
            return self.now.moment;
        }
        self.next_tick.min(self.cache.next_chore())
    }

    /// Has the cache note what comes and goes, for measuring how long items last. The driver must
    /// then call [`take_cache_changes`](Self::take_cache_changes) as often as it polls for actions.
    pub fn watch_cache(&mut self) {
        self.cache.changes.get_or_insert_default();
    }

    /// What has come into the cache, and gone, since the last call.
    pub fn take_cache_changes(&mut self) -> Vec<CacheChange> {
        self.cache.changes.as_mut().map(std::mem::take).unwrap_or_default()
    }

    fn begin(&mut self, now: Now) {
        self.now = now;
        self.unsettled = true;
    }

    fn is_durable(&self) -> bool {
        self.run > Position::START
    }

    fn stopping() -> Close {
        Close::new(CloseCode::Stopping, "the broker is stopping")
    }
}
