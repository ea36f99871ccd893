//! The lock around the core. Only one thread routes at a time, so this also measures how long it is held.

use std::ops::{Deref, DerefMut};
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

/// Unlike the standard mutex, this one goes to a waiting thread at least once a millisecond. So a connection that always has
/// more to route cannot shut the others out.
pub(super) struct TimedLock<T> {
    /// It is unwind safe, since `lock` gives nobody the value after a panic.
    value: AssertUnwindSafe<Mutex<T>>,
    has_panicked: AtomicBool,
    held_nanos: AtomicU64,
}

pub(super) struct Guard<'a, T> {
    lock: &'a TimedLock<T>,
    value: MutexGuard<'a, T>,
    since: Instant,
    was_panicking: bool,
}

impl<T> TimedLock<T> {
    pub fn new(value: T) -> Self {
        let (has_panicked, held_nanos) = Default::default();
        Self { value: AssertUnwindSafe(Mutex::new(value)), has_panicked, held_nanos }
    }

    /// Panics if a thread has panicked while it held the lock.
    pub fn lock(&self) -> Guard<'_, T> {
        let guard = self.lock_even_after_panic();
        assert!(!self.has_panicked.load(Ordering::Relaxed), "the core has panicked");
        guard
    }

    /// For cleaning up. The value may be half changed.
    pub fn lock_even_after_panic(&self) -> Guard<'_, T> {
        let value = self.value.lock();
        Guard { lock: self, value, since: Instant::now(), was_panicking: std::thread::panicking() }
    }

    /// How long it has been held, in all.
    pub fn held(&self) -> Duration {
        Duration::from_nanos(self.held_nanos.load(Ordering::Relaxed))
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        let nanos = self.since.elapsed().as_nanos() as u64;
        self.lock.held_nanos.fetch_add(nanos, Ordering::Relaxed);
        if std::thread::panicking() && !self.was_panicking {
            self.lock.has_panicked.store(true, Ordering::Relaxed);
        }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    use super::*;

    #[test]
    fn nobody_gets_a_value_that_a_panic_has_left_half_changed() {
        let lock = TimedLock::new(0);
        *lock.lock() += 1;
        let change = || {
            let mut value = lock.lock();
            *value += 1;
            panic!("halfway");
        };
        assert!(catch_unwind(change).is_err());
        assert!(catch_unwind(|| *lock.lock()).is_err());
        assert_eq!(*lock.lock_even_after_panic(), 2);
    }

    #[test]
    fn the_time_under_the_lock_adds_up() {
        let (lock, pause) = (TimedLock::new(()), Duration::from_millis(2));
        for _ in 0..2 {
            let _guard = lock.lock();
            std::thread::sleep(pause);
        }
        assert!(lock.held() >= 2 * pause);
    }
}
