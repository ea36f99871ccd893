//! What every subsystem may use: the settings, the time, the random generator and the event queue.

use std::collections::VecDeque;
use std::time::Duration;

use eddy_protocol::status::{CertificateDetails, DiskDetails};
use eddy_protocol::{BrokerId, Moment, Now, Position, Timestamp};
use rand::rngs::Xoshiro256PlusPlus;

use super::actions::AnyAction;
use super::budget::Budgets;
use super::deadlines::Deadlines;
use super::events::Event;
use crate::Settings;

pub struct Context {
    pub settings: Settings,
    pub id: BrokerId,
    /// The position at which this run started. It is zero without a data folder. Numbers that other
    /// brokers may remember count on from it, so that no two runs use the same ones.
    pub run_start: Position,
    pub now: Now,
    pub started: Moment,
    pub random: Xoshiro256PlusPlus,
    /// When time-outs are next checked.
    pub next_tick: Moment,
    /// When a stopping broker closes its connections, drained or not.
    pub stop_by: Option<Moment>,
    /// Whether it stops because the overlay knows of a later run of this same broker.
    pub is_superseded: bool,
    /// Whether the subsystems' deferred work must run (again) before the driver gets its actions.
    pub has_pending_work: bool,
    pub budgets: Budgets,
    pub deadlines: Deadlines,
    pub events: VecDeque<Event>,
    /// What the driver last said of the machine. It is only for the status.
    pub disk: Option<DiskDetails>,
    pub certificate: Option<CertificateDetails>,
    pub routing_time: Duration,
    /// Commits and searches that the driver has yet to take.
    pub storage_actions: VecDeque<AnyAction>,
}

impl Context {
    pub fn new(
        settings: Settings,
        id: BrokerId,
        run_start: Position,
        random: Xoshiro256PlusPlus,
        now: Now,
    ) -> Self {
        Self {
            settings,
            id,
            run_start,
            now,
            started: now.moment,
            random,
            next_tick: now.moment,
            stop_by: None,
            is_superseded: false,
            has_pending_work: true,
            budgets: Budgets::default(),
            deadlines: Deadlines::default(),
            events: VecDeque::new(),
            disk: None,
            certificate: None,
            routing_time: Duration::ZERO,
            storage_actions: VecDeque::new(),
        }
    }

    pub fn raise(&mut self, event: Event) {
        self.events.push_back(event);
    }

    /// Whether the broker has a data folder.
    pub fn is_durable(&self) -> bool {
        self.run_start > Position::START
    }

    pub fn is_stopping(&self) -> bool {
        self.stop_by.is_some()
    }

    pub fn is_manager(&self) -> bool {
        self.settings.manager.algorithm.is_some()
    }

    /// Converts a monotonic time, which means nothing after a restart, to one that can be saved.
    pub fn wall_at(&self, moment: Moment) -> Timestamp {
        self.now.wall + moment.since(self.now.moment) - self.now.moment.since(moment)
    }

    /// The reverse of [`wall_at`](Self::wall_at).
    pub fn moment_at(&self, wall: Timestamp) -> Moment {
        self.now.moment + wall.since(self.now.wall) - self.now.wall.since(wall)
    }
}
