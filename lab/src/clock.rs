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
        let moment = Moment(random.random_range(-1_000_000_000..1_000_000_000));
        Self(Now { moment, ..Self::default().0 })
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
