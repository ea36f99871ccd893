//! The broker without I/O, clocks or global randomness.
//!
//! A driver tells the [`Core`] what happened (`accept`, `handle_*`), then drains
//! [`poll_action`](Core::poll_action), and calls [`handle_timeout`](Core::handle_timeout) at
//! [`poll_timeout`](Core::poll_timeout). The same seed and events give the same frames.
//!
//! Inside are the subsystems, listed as the fields of `Core`. Each keeps its state private, may call
//! only those before it, and reaches later ones by raising an event. `docs/architecture.md` is the map.

mod actions;
mod budget;
mod cache;
mod carrying;
mod context;
mod deadlines;
mod decaying_counter;
mod delivery;
mod disk;
mod dispatch;
mod events;
mod files;
mod groups;
mod holders;
mod ids;
mod journal;
mod overlay;
mod page;
mod pipelines;
mod replicas;
mod requests;
mod retractions;
mod stores;
mod subscriptions;
#[cfg(test)]
mod testing;
mod transport;
mod wills;

use std::time::Duration;

use eddy_protocol::frame::{AnyFrame, Close, CloseCode, Identity};
use eddy_protocol::{BrokerId, Frame, Moment, Now, Position};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub use self::actions::Action;
#[doc(hidden)]
pub use self::actions::{AnyAction, BackupPull};
use self::cache::Cache;
pub use self::cache::CacheChange;
use self::carrying::{Carrying, CarryingMut};
use self::context::Context;
pub(crate) use self::delivery::SliceBuilder;
use self::delivery::{Delivery, DeliveryMut};
pub(crate) use self::disk::SavedFiles;
pub(crate) use self::disk::{
    BufferedRow, Checkpoint, Extent, Floor, GroupRow, GroupWrite, JobItem, JobRead, JobsFound,
    JournalRow, Outcome, Part, Progress, Remembered, RetractionRow, RetractionSet, Scan, Skipped,
    StoreId, StoreLimits, StoreRow, StoreWrite, Task, Usage,
};
pub use self::disk::{Commit, Committed, Found, Recovered, Search};
#[doc(hidden)]
pub use self::disk::{FileChange, FileOutcome, FileTask, ReadFailure};
use self::files::{Files, FilesMut};
use self::groups::{Groups, GroupsMut};
use self::holders::{Holders, HoldersMut};
pub use self::ids::ConnectionId;
#[cfg(test)]
pub(crate) use self::ids::Fetcher;
use self::journal::{Journal, JournalMut};
use self::overlay::Overlay;
pub(crate) use self::page::Page;
use self::replicas::{Replicas, ReplicasMut};
use self::requests::{Requests, RequestsMut};
use self::retractions::{Retractions, RetractionsMut};
pub(crate) use self::stores::retention;
use self::stores::{Stores, StoresMut};
use self::subscriptions::Subscriptions;
pub(crate) use self::subscriptions::{Matcher, Prematched};
use self::transport::{ConnectionRole, Transport};
use self::wills::Wills;
use crate::Settings;

/// How often time-outs are checked, unless `overlay.link_timeout` is so short that it needs more.
const TICK: Duration = Duration::from_millis(100);

/// How long a stopping broker waits for its queues to drain, and for others to finish repairs.
const STOP_GRACE: Duration = Duration::from_secs(3);

/// One broker.
pub struct Core {
    context: Context,
    transport: Transport,
    overlay: Overlay,
    subscriptions: Subscriptions,
    cache: Cache,
    journal: Journal,
    holders: Holders,
    delivery: Delivery,
    requests: Requests,
    stores: Stores,
    replicas: Replicas,
    carrying: Carrying,
    files: Files,
    retractions: Retractions,
    groups: Groups,
    wills: Wills,
}

impl Core {
    /// A broker that has just started. `seed` must differ between brokers and between runs.
    pub fn new(settings: Settings, seed: u64, now: Now) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let (origin, name) = (BrokerId(random.random()), settings.name.clone());
        let context = Context::new(settings, origin, Position::START, random, now);
        Self::empty(context, Identity { origin, name, started: now.wall }).with_own_subscriptions()
    }

    /// A broker that has a data folder, and carries on from what is in it.
    pub fn recover(mut settings: Settings, seed: u64, now: Now, recovered: Recovered) -> Self {
        settings.name = recovered.name().into();
        let (identity, random) =
            (recovered.identity.clone(), Xoshiro256PlusPlus::seed_from_u64(seed));
        let context = Context::new(settings, identity.origin, recovered.start, random, now);
        let mut core = Self::empty(context, identity);
        core.restore(recovered);
        core.with_own_subscriptions()
    }

    fn empty(context: Context, identity: Identity) -> Self {
        Self {
            transport: Transport::new(&context.settings),
            overlay: Overlay::new(&context, identity),
            subscriptions: Subscriptions::default(),
            cache: Cache::new(&context.settings),
            journal: Journal::new(&context),
            holders: Holders::default(),
            delivery: Delivery::new(&context),
            requests: Requests::new(&context),
            stores: Stores::new(&context),
            replicas: Replicas::new(&context),
            carrying: Carrying::default(),
            files: Files::new(&context),
            retractions: Retractions::default(),
            groups: Groups::default(),
            wills: Wills::default(),
            context,
        }
    }

    fn with_own_subscriptions(mut self) -> Self {
        self.stores_mut().add_from_settings();
        self.subscriptions.follow_topics(&self.context);
        self
    }

    /// A frame has arrived.
    pub fn handle_frame(&mut self, now: Now, connection: ConnectionId, frame: Frame) {
        self.handle_any_frame(now, connection, frame.into());
    }

    /// As `handle_frame`, with extensions. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn handle_any_frame(&mut self, now: Now, connection: ConnectionId, frame: AnyFrame) {
        self.begin(now);
        if let Err(reason) = self.step(|core| core.dispatch(connection, frame)) {
            self.close(connection, reason);
        }
    }

    /// What a driver with several threads uses to match live items before it hands their frames over. A connection gets one only once
    /// its handshake is done.
    pub(crate) fn matcher(&self, connection: ConnectionId) -> Option<Matcher> {
        let limits = match self.transport.role(connection)? {
            ConnectionRole::Client(_) => Some(self.context.settings.limits.client),
            ConnectionRole::Peer => None,
            _ => return None,
        };
        Some(self.subscriptions.local().matcher(limits))
    }

    /// Takes a matcher's result for the frame that comes next.
    pub(crate) fn offer_matches(&mut self, result: Box<Prematched>) {
        self.subscriptions.local_mut().offer_matches(result);
    }

    /// Bytes have arrived, if not yet a whole frame. So a large frame on a slow link is not taken for
    /// silence.
    pub fn handle_activity(&mut self, now: Now, connection: ConnectionId) {
        self.transport.heard(connection, now.moment);
    }

    /// A connection has failed, or could not be opened, or has sent what is not a frame.
    pub fn handle_closed(&mut self, now: Now, connection: ConnectionId, reason: Close) {
        self.begin(now);
        self.close(connection, reason);
    }

    /// The commit that was asked for is done, or has failed for a reason.
    pub fn handle_commit(&mut self, now: Now, outcome: Result<Committed, String>) {
        self.begin(now);
        // Every store's state depends on whether the disk works.
        if outcome.is_err() || self.journal.commits().last_failure().is_some() {
            self.stores.activate_all();
        }
        self.carrying_mut().finish_commit(outcome.is_ok());
        self.journal.retractions_mut().finish_commit(outcome.is_ok());
        self.groups_mut().finish_commit(outcome.is_ok());
        self.step(|core| core.journal_mut().finish_commit(outcome));
    }

    /// A step of a search is done, or has failed for a reason.
    pub fn handle_found(&mut self, now: Now, search: &Search, found: Result<Found, String>) {
        self.begin(now);
        match &*search.task {
            Task::Jobs(read) => self.groups_mut().finish_read(read, found),
            _ => self.stores_mut().finish_read(search, found),
        }
    }

    /// A task on the pieces of files is done. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn handle_file_outcome(&mut self, now: Now, outcome: FileOutcome) {
        self.begin(now);
        self.files_mut().finish_task(outcome);
    }

    /// The time given by [`poll_timeout`](Self::poll_timeout) has come.
    pub fn handle_timeout(&mut self, now: Now) {
        self.begin(now);
        self.context.budgets.refill(now.moment);
        if now.moment >= self.context.next_tick {
            let interval = TICK.min(self.context.settings.overlay.link_timeout / 8);
            self.context.next_tick = now.moment + interval;
            self.tick();
        }
        self.cache.maintain(now, |attributes| self.subscriptions.local().wants(attributes));
    }

    /// Begins a clean stop: nothing new is accepted, and what is queued gets a while to drain.
    pub fn stop(&mut self, now: Now) {
        self.begin(now);
        self.context.stop_by.get_or_insert(now.moment + STOP_GRACE);
        self.transport.withhold_credit();
        self.journal.stop();
    }

    /// Whether it takes items: it is not stopping, and its last commit did not fail.
    pub fn is_accepting(&self) -> bool {
        self.journal.is_accepting(&self.context)
    }

    /// Whether a stop has finished.
    pub fn is_stopped(&self) -> bool {
        self.context.is_stopping()
            && self.transport.len() == 0
            && !self.journal.commits().is_in_flight()
    }

    /// The next thing for the driver to do. Call it until it gives `None` after each event, or
    /// after each run of events: changes are passed on together, at the first call.
    pub fn poll_action(&mut self) -> Option<Action> {
        std::iter::from_fn(|| self.poll_any_action()).find_map(AnyAction::into_base)
    }

    /// As `poll_action`, with every kind of action. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn poll_any_action(&mut self) -> Option<AnyAction> {
        if self.context.has_pending_work {
            self.run_pending_work();
        }
        self.context
            .storage_actions
            .pop_front()
            .or_else(|| self.transport.poll_action().map(Into::into))
    }

    /// The next frame to send on a connection. Frames wait here, and not in the driver, so that
    /// the core knows how far behind each reader is.
    pub fn poll_transmit(&mut self, now: Now, connection: ConnectionId) -> Option<Frame> {
        self.poll_any_transmit(now, connection).map(AnyFrame::into_base)
    }

    /// As `poll_transmit`, with extensions. This is plumbing between Eddy's own crates. A driver that
    /// uses `poll_transmit` and `handle_frame` passes on no capabilities, so no extension is sent.
    #[doc(hidden)]
    pub fn poll_any_transmit(&mut self, now: Now, connection: ConnectionId) -> Option<AnyFrame> {
        self.context.now = now;
        let frame = self.transport.poll_transmit(connection, now.moment)?;
        // Nothing waits for a control frame to leave, except a stop.
        self.context.has_pending_work |= frame.cost() > 0 || self.context.is_stopping();
        self.frame_sent(connection, &frame);
        Some(frame)
    }

    /// When to call [`handle_timeout`](Self::handle_timeout). Long jobs are done in slices between
    /// other events, so this is the present while one is under way.
    pub fn poll_timeout(&self) -> Moment {
        let is_busy = self.subscriptions.is_changing()
            || self.requests.has_work()
            || self.delivery.has_work()
            || self.delivery.has_stream_to_serve(&self.overlay, &self.transport)
            || self.overlay.has_loopback()
            || self.journal.retractions().is_removing();
        match is_busy {
            true => self.context.now.moment,
            false => self.context.next_tick.min(self.cache.next_maintenance()),
        }
    }

    /// Has the cache note what comes and goes, for measuring how long items last. The driver must
    /// then call [`take_cache_changes`](Self::take_cache_changes) as often as it polls for actions.
    pub fn watch_cache(&mut self) {
        self.cache.watch();
    }

    /// When the next item in the cache expires. It is for the simulator, and may change in any release.
    #[doc(hidden)]
    pub fn next_expiry(&self) -> Option<Moment> {
        self.cache.next_expiry()
    }

    /// What has come into the cache, and gone, since the last call.
    pub fn take_cache_changes(&mut self) -> Vec<CacheChange> {
        self.cache.take_changes()
    }

    /// Sets the time, and has deferred work run before the next action.
    fn begin(&mut self, now: Now) {
        self.context.now = now;
        self.context.has_pending_work = true;
    }
}

/// Each of these lends a subsystem the earlier ones that it uses, for one call.
impl Core {
    fn journal_mut(&mut self) -> JournalMut<'_> {
        let Self { context, transport, overlay, subscriptions, journal, .. } = self;
        JournalMut { context, transport, overlay, subscriptions, journal }
    }

    fn holders_mut(&mut self) -> HoldersMut<'_> {
        let Self { context, transport, overlay, journal, holders, .. } = self;
        HoldersMut { context, transport, overlay, journal, holders }
    }

    fn delivery_mut(&mut self) -> DeliveryMut<'_> {
        let Self {
            context,
            transport,
            overlay,
            subscriptions,
            cache,
            journal,
            holders,
            delivery,
            ..
        } = self;
        DeliveryMut {
            context,
            transport,
            overlay,
            subscriptions,
            cache,
            journal,
            holders,
            delivery,
        }
    }

    fn requests_mut(&mut self) -> RequestsMut<'_> {
        RequestsMut {
            requests: &mut self.requests,
            context: &mut self.context,
            transport: &mut self.transport,
            overlay: &mut self.overlay,
            subscriptions: &mut self.subscriptions,
            cache: &mut self.cache,
            journal: &mut self.journal,
            holders: &mut self.holders,
            delivery: &mut self.delivery,
        }
    }

    fn stores_mut(&mut self) -> StoresMut<'_> {
        StoresMut {
            stores: &mut self.stores,
            context: &mut self.context,
            transport: &mut self.transport,
            overlay: &mut self.overlay,
            subscriptions: &mut self.subscriptions,
            cache: &mut self.cache,
            journal: &mut self.journal,
            holders: &mut self.holders,
            delivery: &mut self.delivery,
            requests: &mut self.requests,
        }
    }

    fn carrying_mut(&mut self) -> CarryingMut<'_> {
        let Self {
            context,
            transport,
            overlay,
            subscriptions,
            cache,
            journal,
            holders,
            delivery,
            requests,
            stores,
            carrying,
            ..
        } = self;
        CarryingMut {
            carrying,
            stores,
            context,
            transport,
            overlay,
            subscriptions,
            cache,
            journal,
            holders,
            delivery,
            requests,
        }
    }

    fn files_mut(&mut self) -> FilesMut<'_> {
        let Self { context, transport, overlay, files, .. } = self;
        FilesMut { files, context, transport, overlay }
    }

    fn retractions_mut(&mut self) -> RetractionsMut<'_> {
        let Self { context, transport, overlay, journal, retractions, .. } = self;
        RetractionsMut { retractions, context, transport, overlay, journal }
    }

    fn groups_mut(&mut self) -> GroupsMut<'_> {
        let Self {
            context,
            transport,
            overlay,
            subscriptions,
            cache,
            journal,
            holders,
            delivery,
            requests,
            stores,
            groups,
            ..
        } = self;
        GroupsMut {
            groups,
            base: StoresMut {
                stores,
                context,
                transport,
                overlay,
                subscriptions,
                cache,
                journal,
                holders,
                delivery,
                requests,
            },
        }
    }

    fn replicas_mut(&mut self) -> ReplicasMut<'_> {
        ReplicasMut {
            replicas: &mut self.replicas,
            context: &mut self.context,
            transport: &mut self.transport,
            overlay: &mut self.overlay,
            subscriptions: &mut self.subscriptions,
            cache: &mut self.cache,
            journal: &mut self.journal,
            holders: &mut self.holders,
            delivery: &mut self.delivery,
            requests: &mut self.requests,
            stores: &mut self.stores,
        }
    }
}

/// The reason for closing a connection while the broker stops.
fn stopping() -> Close {
    Close::new(CloseCode::Stopping, "the broker is stopping")
}
