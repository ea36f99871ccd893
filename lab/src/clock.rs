//! A process's clocks, as functions of the time since a run began.

use std::time::Duration;

use eddy_protocol::{Moment, Now, Timestamp};
use rand::{Rng, RngExt};

/// A monotonic clock and a wall clock, given by what they read at the start of the run.
#[derive(Clone, Copy)]
pub(crate) struct Clock(pub Now);

impl Clock {
    /// A clock whose monotonic part starts at a random value, as it does on real machines.
    pub fn random(random: &mut impl Rng) -> Self {
        Self::default().restarted(random)
    }

    /// A clock whose wall time is ahead by so many microseconds.
    pub fn skewed(micros: i64) -> Self {
        let Self(now) = Self::default();
        Self(Now { wall: Timestamp(now.wall.0.saturating_add_signed(micros)), ..now })
    }

    /// The same wall clock, with a new monotonic part.
    pub fn restarted(self, random: &mut impl Rng) -> Self {
        let moment = Moment(random.random_range(-1_000_000_000..1_000_000_000));
        Self(Now { moment, ..self.0 })
    }

    pub fn read(&self, time: Duration) -> Now {
        Now { moment: self.0.moment + time, wall: self.0.wall + time }
    }

    /// The time of the run at which it reads `moment`.
    pub fn time_of(&self, moment: Moment) -> Duration {
        moment.since(self.0.moment)
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self(Now { moment: Moment(0), wall: Timestamp(1_700_000_000_000_000) })
    }
}
