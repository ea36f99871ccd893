//! Time as a value. The broker's core and the client's state machine are told what time it is, so
//! that they run the same on a real clock and on a virtual one.

use std::ops::{Add, Sub};
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

/// A reading of one process's monotonic clock, in microseconds from an arbitrary start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment(pub i64);

impl Moment {
    /// Earlier than everything.
    pub const LONG_AGO: Self = Self(i64::MIN);

    /// Later than every deadline.
    pub const NEVER: Self = Self(i64::MAX);

    /// How long after `earlier` this is, or zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).max(0) as u64)
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add_unsigned(micros(duration)))
    }
}

impl Sub<Duration> for Moment {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub_unsigned(micros(duration)))
    }
}

/// Wall-clock time, in microseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// Reads the system's clock.
    #[inline]
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// How long after `earlier` this is, or zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(micros(duration)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

impl From<SystemTime> for Timestamp {
    #[inline]
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, micros))
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        /// The last microsecond of the year 9999, beyond which dates cannot be written.
        const LATEST: u64 = 253_402_300_799_999_999;
        Self::UNIX_EPOCH + Duration::from_micros(time.0.min(LATEST))
    }
}

/// The present, by both clocks. Deadlines use the monotonic one; only item times use the other.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// The monotonic clock.
    pub moment: Moment,
    /// The wall clock.
    pub wall: Timestamp,
}

impl Add<Duration> for Now {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self { moment: self.moment + duration, wall: self.wall + duration }
    }
}

/// The real clocks, for the code that drives a core or a state machine.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    start: Instant,
    /// The time since boot at the start, if time in which the machine is suspended is to count.
    boot_start: Option<Duration>,
}

impl Clock {
    /// A clock whose moments count from now.
    pub fn start() -> Self {
        Self { start: Instant::now(), boot_start: None }
    }

    /// A clock that keeps counting while the machine is suspended, which the system's monotonic
    /// clock may not. Setting the wall clock does not move it.
    pub fn start_sleepless() -> Self {
        Self { boot_start: since_boot(), ..Self::start() }
    }

    /// Reads both clocks.
    pub fn now(&self) -> Now {
        let sleepless = self.boot_start.and_then(|start| since_boot()?.checked_sub(start));
        Now {
            moment: Moment(0) + sleepless.unwrap_or_else(|| self.start.elapsed()),
            wall: Timestamp::now(),
        }
    }

    /// Waits until `deadline`, or an hour if that is sooner. If the deadline has passed, this only
    /// yields.
    pub async fn sleep_until(&self, deadline: Moment) {
        match deadline.since(self.now().moment) {
            Duration::ZERO => tokio::task::yield_now().await,
            wait => tokio::time::sleep(wait.min(Duration::from_secs(3600))).await,
        }
    }
}

/// Reads the system's clock that never falls, and counts time in suspension.
#[cfg(unix)]
fn since_boot() -> Option<Duration> {
    use rustix::time::{ClockId, clock_gettime};
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let clock = ClockId::Boottime;
    // On macOS this one counts it, and `Instant` uses another.
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let clock = ClockId::Monotonic;
    clock_gettime(clock).try_into().ok()
}

/// On Windows, `Instant` counts time in suspension already.
#[cfg(not(unix))]
fn since_boot() -> Option<Duration> {
    None
}

#[inline]
fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}
