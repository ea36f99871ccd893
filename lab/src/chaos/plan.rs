//! What is to happen in one run: the overlay, its settings, and steps at set times.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_broker::Settings;
use eddy_broker::settings::StoreSpec;
use eddy_client::Reach;
use eddy_client::machine::Options;

use super::{AnyFault, PlantedFault};
use crate::check::PlannedStore;
use crate::client::{FileCall, RequestOptions};
use crate::oracle::{Interest, Topic};
use crate::world::Node;

/// One run, from start to end.
#[derive(Clone, Debug)]
pub struct Plan {
    pub(crate) seed: u64,
    pub(crate) profile: FaultProfile,
    pub(crate) brokers: Vec<Settings>,
    pub(crate) clients: Vec<Options>,
    /// The stores that brokers have in their settings.
    pub(crate) stores: Vec<PlannedStore>,
    /// How many microseconds each wall clock is ahead, for those that are wrong.
    pub(crate) skews: BTreeMap<Node, i64>,
    pub(crate) longest_delay: Duration,
    /// In the order of their times.
    pub(crate) steps: Vec<(Duration, Step)>,
    pub(crate) planted_fault: Option<AnyFault>,
}

/// What can go wrong in a run, and so which gaps are allowed. A run about the past may add to that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FaultProfile {
    /// Every kind of fault, but the brokers that publishers use stay up and journals have room. No
    /// gaps.
    SafeOrigins,
    /// Like `SafeOrigins`, with tiny windows, queues and caches. No gaps.
    SmallBuffers,
    /// Brokers restart cleanly one at a time, publishers' too, and nothing else goes wrong. No gaps.
    RollingRestart,
    /// Any broker may crash, which is a gap if it had accepted items.
    OriginCrashes,
    /// Like `OriginCrashes`, and every buffer and time limit is small enough to run out.
    SmallLimits,
    /// Every broker has a data folder, and any may crash or fill its disk. No gaps.
    Durable,
    /// Every journal has a second copy, and one broker is killed for good. The others stay up. No gaps.
    SecondCopy,
}

impl FaultProfile {
    pub fn has_small_buffers(self) -> bool {
        matches!(self, Self::SmallBuffers | Self::SmallLimits)
    }

    pub fn may_lose_origins(self) -> bool {
        matches!(self, Self::OriginCrashes | Self::SmallLimits)
    }
}

/// A trace prints each step in its `Debug` form, so these names and those of [`PlannedCall`] are
/// part of the output of `eddy simulate --trace`.
#[derive(Clone, Debug)]
pub(crate) enum Step {
    Client(usize, PlannedCall),
    /// A client reads at most so many events a tenth of a second, or with `None` all that come.
    Throttle(usize, Option<usize>),
    Start(usize),
    Stop(usize),
    /// With `is_silent`, its connections are not even closed, as when a machine loses power.
    Crash {
        broker: usize,
        is_silent: bool,
    },
    /// A disk fills up, or has room again.
    DiskFull(usize, bool),
    /// A disk starts or stops failing the commits that it has written.
    SyncFails(usize, bool),
    /// The next piece of a file that a broker reads turns out to be damaged.
    DamagePiece(usize),
    /// Takes a snapshot of a data folder.
    BackUp(usize),
    /// Kills a broker, and puts the last snapshot in place of its data folder.
    Restore(usize),
    /// Breaks the connections between two nodes, and refuses new ones.
    Cut(Node, Node),
    /// Holds up all that the first sends to the second, and closes nothing.
    Silence(Node, Node),
    Heal(Node, Node),
    /// Gives the link between two nodes a rate and a loss.
    Shape(Node, Node, eddy_deploy::topology::Capacity),
    /// The overlay has had time to settle, so the rules on economy apply from here on.
    Settled,
    /// Every client has left, so the brokers' tables must be empty.
    End,
}

impl Step {
    pub fn is_fault(&self) -> bool {
        matches!(
            self,
            Self::Stop(_)
                | Self::Crash { .. }
                | Self::DiskFull(_, true)
                | Self::SyncFails(_, true)
                | Self::DamagePiece(_)
                | Self::Restore(_)
                | Self::Cut(..)
                | Self::Silence(..)
        )
    }
}

#[derive(Clone, Debug)]
pub(crate) enum PlannedCall {
    Subscribe {
        interest: Interest,
        with_history: bool,
    },
    /// Ends one of its subscriptions.
    Unsubscribe,
    Publish(Vec<Topic>),
    Request(Interest, Reach),
    First(Interest),
    /// A request with any of an order, a limit, a range of times and further pages.
    Page(Interest, RequestOptions),
    File(FileCall),
    Move(usize),
    Detach,
    Resume(usize),
    Leave,
}

impl Plan {
    /// Adds a store to its broker's settings, unless that has one with the same filter.
    pub(super) fn add_store(&mut self, store: PlannedStore) {
        let PlannedStore { broker, interest, items, age } = store;
        if self.stores.iter().all(|other| (other.broker, other.interest) != (broker, interest)) {
            let spec = StoreSpec { filter: interest.to_string(), size: None, items, age };
            self.brokers[broker].stores.push(spec);
            self.stores.push(store);
        }
    }

    /// The same run with a fault planted in it, which the checker should find.
    #[must_use]
    pub fn with_planted_fault(self, fault: PlantedFault) -> Self {
        self.with_any_fault(AnyFault::Base(fault))
    }

    /// Like [`with_planted_fault`](Self::with_planted_fault), for every kind of fault.
    #[must_use]
    pub fn with_any_fault(self, fault: AnyFault) -> Self {
        Self { planted_fault: Some(fault), ..self }
    }

    /// The earlier name of [`with_planted_fault`](Self::with_planted_fault).
    #[must_use]
    pub fn with_sabotage(self, sabotage: PlantedFault) -> Self {
        self.with_planted_fault(sabotage)
    }
}
