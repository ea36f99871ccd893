//! What is to happen in one run: the overlay, its settings, and steps at set times.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use eddy_broker::Settings;
use eddy_client::Reach;
use eddy_client::machine::Options;

use super::run::run;
use super::{Breach, Point, Report, Sabotage, check};
use crate::world::Node;

/// One run, from start to end.
#[derive(Clone, Debug)]
pub struct Plan {
    pub(crate) seed: u64,
    pub(crate) weather: Weather,
    pub(crate) brokers: Vec<Settings>,
    pub(crate) clients: Vec<Options>,
    /// The stores that brokers have in their settings.
    pub(crate) stores: Vec<(usize, Interest)>,
    pub(crate) longest_delay: Duration,
    /// In the order of their times.
    pub(crate) steps: Vec<(Duration, Step)>,
    pub(crate) sabotage: Option<Sabotage>,
}

/// The kinds of run, by what can go wrong, and so by which gaps are in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Weather {
    /// Every fault, but publishers' brokers stay up and journals are ample. No gaps.
    Rough,
    /// The same, with tiny windows, queues and caches. No gaps.
    Cramped,
    /// Brokers restart cleanly one at a time, publishers' too, and nothing else goes wrong. No gaps.
    Rolling,
    /// Any broker may crash, which is a gap if it had accepted items.
    Deadly,
    /// The same, and every buffer and time limit is small enough to run out.
    Starved,
    /// Every broker has a data folder, and any may crash or fill its disk. No gaps.
    Durable,
}

impl Weather {
    /// Whether every item that was accepted stays in a journal to the end.
    pub fn keeps_journals(self) -> bool {
        matches!(self, Self::Rough | Self::Cramped | Self::Durable)
    }

    pub fn may_lose_origins(self) -> bool {
        matches!(self, Self::Deadly | Self::Starved)
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Client(usize, Call),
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
    /// Breaks the connections between two nodes, and refuses new ones.
    Cut(Node, Node),
    /// Holds up all that the first sends to the second, and closes nothing.
    Silence(Node, Node),
    Heal(Node, Node),
    /// Changes have had time to settle, so economy counts from here on.
    Calm,
    /// Everybody has left, so the tables must be empty.
    End,
}

#[derive(Clone, Debug)]
pub(crate) enum Call {
    Subscribe {
        interest: Interest,
        with_history: bool,
    },
    /// Ends one of its subscriptions.
    Unsubscribe,
    Publish(Vec<Topic>),
    Request(Interest, Reach),
    First(Interest),
    Move(usize),
    Detach,
    Resume(usize),
    Leave,
}

/// All that an item says.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Topic {
    pub level: i64,
    pub colour: i64,
}

/// A filter simple enough for the checker to understand without the filter crate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Interest {
    pub lowest: i64,
    pub highest: i64,
    pub colour: Option<i64>,
}

impl Interest {
    pub fn wants(&self, topic: Topic) -> bool {
        (self.lowest..=self.highest).contains(&topic.level)
            && self.colour.is_none_or(|colour| colour == topic.colour)
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.lowest <= other.lowest
            && other.highest <= self.highest
            && (self.colour.is_none() || self.colour == other.colour)
    }
}

impl fmt::Display for Interest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "level BETWEEN {} AND {}", self.lowest, self.highest)?;
        self.colour.iter().try_for_each(|colour| write!(formatter, " AND colour = {colour}"))
    }
}

impl Plan {
    /// The same run with a fault planted in it, which the checker should find.
    #[must_use]
    pub fn with_sabotage(self, sabotage: Sabotage) -> Self {
        Self { sabotage: Some(sabotage), ..self }
    }

    /// Carries the plan out, and checks the promise.
    pub fn run(&self) -> Report {
        self.carry_out(None)
    }

    /// Likewise, and gives each step and frame to `line`.
    pub fn trace(&self, line: &mut dyn FnMut(fmt::Arguments<'_>)) -> Report {
        self.carry_out(Some(line))
    }

    fn carry_out(&self, trace: Option<&mut (dyn FnMut(fmt::Arguments<'_>) + '_)>) -> Report {
        match catch_unwind(AssertUnwindSafe(|| run(self, trace.map(|line| line as _)))) {
            Ok(log) => check::check(self, &log),
            Err(_) => {
                let breaches =
                    vec![Breach { point: Point::Bounds, what: "the run panicked".into() }];
                Report { seed: self.seed, tally: Default::default(), breaches }
            }
        }
    }
}
