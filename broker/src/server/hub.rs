//! The core under its lock, and the carrying out of its actions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use eddy_protocol::transport::Dialler;
use eddy_protocol::{Clock, Codec, Frame, Moment, Now};
use foldhash::HashMap;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinSet;

use super::backup::Pulls;
use super::connection::{self, Endpoint, Signals};
use super::disk::{self, Disk};
use super::lock::{Guard, TimedLock};
use super::tls::Tls;
use crate::Settings;
use crate::core::{Action, AnyAction, CacheChange, ConnectionId, Core, Recovered};
use crate::storage::Storage;

/// Busy connections get so many times as long as the slices of long jobs do.
const CONNECTIONS_SHARE: u32 = 7;

const LONG_SLICE: Duration = Duration::from_millis(3);

/// The hub's ends of a connection's [`Signals`], and of its backup.
struct Controls {
    transmit: Arc<Notify>,
    close: oneshot::Sender<Vec<Frame>>,
    backup: Pulls,
}

struct State {
    core: Core,
    /// How often a connection or the disk has called the core.
    calls: u64,
    connections: HashMap<ConnectionId, Controls>,
    tasks: JoinSet<()>,
    /// When the timer is set to go off.
    alarm: Moment,
    cache_watcher: Option<fn(&[CacheChange])>,
    tls: Option<Arc<Tls>>,
}

impl State {
    fn start(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn(task);
    }
}

/// How many threads the present runtime has for tasks.
pub(super) fn thread_count() -> usize {
    tokio::runtime::Handle::current().metrics().num_workers()
}

pub(super) struct Hub {
    state: TimedLock<State>,
    clock: Clock,
    alarm_moved: Notify,
    /// Whether its runtime can run tasks at the same time.
    pub has_several_threads: bool,
    /// For frames from clients.
    pub client_codec: Codec,
    pub disk: Disk,
    pub dialler: Dialler,
    /// As they were given, with no name made up.
    pub first_settings: Settings,
}

impl Hub {
    pub fn new(
        settings: Settings,
        first_settings: Settings,
        tls: Option<Tls>,
        data: Option<(Storage, Recovered)>,
    ) -> Arc<Self> {
        let clock = Clock::start();
        let client_codec = Codec::for_client(&settings.limits.client);
        let (storage, recovered) = data.unzip();
        let state = State {
            core: match recovered {
                Some(recovered) => Core::recover(settings, rand::random(), clock.now(), recovered),
                None => Core::new(settings, rand::random(), clock.now()),
            },
            calls: 0,
            connections: HashMap::default(),
            tasks: JoinSet::new(),
            alarm: Moment::NEVER,
            cache_watcher: None,
            tls: tls.map(Arc::new),
        };
        Arc::new(Self {
            state: TimedLock::new(state),
            clock,
            alarm_moved: Notify::new(),
            has_several_threads: thread_count() > 1,
            client_codec,
            disk: Disk::new(storage),
            dialler: Dialler::default(),
            first_settings,
        })
    }

    pub fn watch_cache(&self, watcher: fn(&[CacheChange])) {
        let mut state = self.lock();
        state.core.watch_cache();
        state.cache_watcher = Some(watcher);
    }

    pub fn tls(&self) -> Option<Arc<Tls>> {
        self.lock().tls.clone()
    }

    pub fn set_tls(&self, tls: Option<Tls>) {
        self.lock().tls = tls.map(Arc::new);
    }

    /// Notes that a connection has shown a certificate that `tls` trusts. That proves nothing if the authority has changed since.
    pub fn certify(&self, id: ConnectionId, tls: Option<&Tls>) {
        let mut state = self.lock();
        if tls.map(|tls| &tls.authority) == state.tls.as_ref().map(|tls| &tls.authority) {
            state.core.certify(id);
        }
    }

    fn lock(&self) -> Guard<'_, State> {
        self.state.lock()
    }

    /// Hands events to the core, and then does all that it asks.
    pub fn with_core<T>(self: &Arc<Self>, events: impl FnOnce(&mut Core, Now) -> T) -> T {
        self.with_core_waking(events).0
    }

    /// As `with_core`. It also says how many connections it has woken to write.
    pub fn with_core_waking<T>(
        self: &Arc<Self>,
        events: impl FnOnce(&mut Core, Now) -> T,
    ) -> (T, u32) {
        let mut state = self.lock();
        state.calls += 1;
        let result = events(&mut state.core, self.clock.now());
        (result, self.act(&mut state))
    }

    pub fn accept(self: &Arc<Self>, endpoint: Endpoint, remote: String) {
        let mut state = self.lock();
        let id = state.core.accept(self.clock.now(), remote);
        if let Endpoint::Internal(_) = endpoint {
            state.core.mark_internal(id);
        }
        self.spawn(&mut state, id, endpoint);
        self.act(&mut state);
    }

    /// Carries out the core's actions, and returns how many connections it has woken to write.
    fn act(self: &Arc<Self>, state: &mut State) -> u32 {
        let mut woken = 0;
        while let Some(action) = state.core.poll_any_action() {
            match action {
                AnyAction::Base(Action::Dial { connection, address }) => {
                    self.spawn(state, connection, Endpoint::Dial(address));
                }
                AnyAction::Base(Action::Transmit(connection)) => {
                    if let Some(controls) = state.connections.get(&connection) {
                        controls.transmit.notify_one();
                        woken += 1;
                    }
                }
                AnyAction::Base(Action::Close { connection, farewell }) => {
                    if let Some(controls) = state.connections.remove(&connection) {
                        // The task is gone already if it was the one to report the failure.
                        let _ = controls.close.send(farewell);
                    }
                }
                AnyAction::Base(Action::Commit(commit)) => {
                    state.start(disk::commit(self.clone(), commit))
                }
                AnyAction::Base(Action::Search(search)) => {
                    state.start(disk::search(self.clone(), search))
                }
                AnyAction::Files(task) => state.start(disk::run_file_task(self.clone(), task)),
                AnyAction::Backup(pull) => {
                    let Some(controls) = state.connections.get_mut(&pull.connection) else {
                        continue;
                    };
                    match controls.backup.add(self, pull) {
                        Ok(task) => task.into_iter().for_each(|task| state.start(task)),
                        Err(cause) => {
                            state.core.handle_backup_part(self.clock.now(), pull, Err(cause))
                        }
                    }
                }
            }
        }
        if let Some(watcher) = state.cache_watcher {
            watcher(&state.core.take_cache_changes());
        }
        let deadline = state.core.poll_timeout();
        if deadline < state.alarm || state.core.is_stopped() {
            state.alarm = deadline;
            self.alarm_moved.notify_one();
        }
        woken
    }

    fn spawn(self: &Arc<Self>, state: &mut State, id: ConnectionId, endpoint: Endpoint) {
        let transmit = Arc::new(Notify::new());
        let (close, closed) = oneshot::channel();
        let signals = Signals { transmit: transmit.clone(), closed };
        state.connections.insert(id, Controls { transmit, close, backup: Pulls::default() });
        state.start(connection::serve(self.clone(), id, endpoint, signals));
    }

    /// Wakes the core whenever it asks, until it has stopped.
    pub async fn keep_time(self: &Arc<Self>) {
        loop {
            let began = Instant::now();
            let alarm = {
                let mut state = self.lock();
                // No alarm is earlier than this, so acting does not wake this very task.
                state.alarm = Moment::LONG_AGO;
                state.core.set_routing_time(self.state.held());
                state.core.handle_timeout(self.clock.now());
                self.act(&mut state);
                if state.core.is_stopped() {
                    return;
                }
                state.alarm = state.core.poll_timeout();
                state.alarm
            };
            if alarm <= self.clock.now().moment {
                self.give_way(began.elapsed()).await;
                continue;
            }
            tokio::select! {
                () = self.clock.sleep_until(alarm) => {}
                () = self.alarm_moved.notified() => {}
            }
        }
    }

    /// Lets the connections run after a slice of a long job, until they are idle or have had their share.
    async fn give_way(&self, slice: Duration) {
        let (began, mut idle_turns, mut is_busy) = (Instant::now(), 0, false);
        let mut calls = self.lock().calls;
        // Connections on other threads do not wait for this task's turns, so there only some time without a call shows them idle.
        let (mut last_call, quiet) =
            (began, if self.has_several_threads { slice / 4 } else { Duration::ZERO });
        // This task can run before those that the last poll of the sockets woke, so one idle turn proves nothing.
        while idle_turns < 2 || last_call.elapsed() < quiet {
            // Busy connections still pause for credit, and a long slice in each pause would starve them.
            match is_busy && slice > LONG_SLICE {
                true => tokio::time::sleep(Duration::from_millis(1)).await,
                false => tokio::task::yield_now().await,
            }
            match std::mem::replace(&mut calls, self.lock().calls) == calls {
                true => idle_turns += 1,
                false => (idle_turns, is_busy, last_call) = (0, true, Instant::now()),
            }
            if began.elapsed() >= slice * CONNECTIONS_SHARE {
                return;
            }
        }
    }

    /// Waits for the connections' tasks to finish their farewells.
    pub async fn join_tasks(&self) {
        self.disk.stop_indexing();
        let mut tasks = std::mem::take(&mut self.lock().tasks);
        while tasks.join_next().await.is_some() {}
    }

    /// The tasks keep the hub alive, so they must be ended from outside.
    pub fn abort_tasks_on_drop(self: &Arc<Self>) -> impl Drop + use<> {
        struct AbortTasks(Arc<Hub>);
        impl Drop for AbortTasks {
            fn drop(&mut self) {
                let mut state = self.0.state.lock_even_after_panic();
                let tasks = std::mem::take(&mut state.tasks);
                drop(state);
                drop(tasks);
            }
        }
        AbortTasks(self.clone())
    }
}
