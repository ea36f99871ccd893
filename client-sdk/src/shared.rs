//! The machine under its lock, shared by the handles and the connection's task.

use std::future::poll_fn;
use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker, ready};

use eddy_protocol::{Clock, Moment};
use foldhash::HashMap;
use tokio::sync::{Notify, watch};

use crate::Delivery;
use crate::machine::{Machine, Wake};

/// tokio makes a task yield after 128 units of its cooperative budget, and a publisher's batch is
/// sent when it does. Spending a unit on only one call in this many lets a batch fill first, which
/// takes a fraction of a millisecond.
const CALLS_PER_STEP: u8 = 4;

struct Locked {
    machine: Machine,
    waiters: HashMap<Wake, Vec<Waker>>,
    calls: u8,
}

pub(crate) struct Shared {
    locked: Mutex<Locked>,
    pub clock: Clock,
    pub has_outbox: bool,
    /// Wakes the connection's task.
    pub driver: Notify,
    /// Has no receivers left once that task has ended.
    pub running: watch::Sender<()>,
}

impl Shared {
    pub fn new(machine: Machine, clock: Clock) -> Self {
        let has_outbox = machine.waiting_in_outbox().is_some();
        let locked = Mutex::new(Locked { machine, waiters: HashMap::default(), calls: 0 });
        Self { locked, clock, has_outbox, driver: Notify::new(), running: watch::Sender::new(()) }
    }

    pub fn now(&self) -> Moment {
        self.clock.now().moment
    }

    /// Calls the machine, and wakes whoever that concerns.
    #[inline]
    pub fn with<T>(&self, call: impl FnOnce(&mut Machine) -> T) -> T {
        let mut locked = self.lock();
        let result = call(&mut locked.machine);
        self.unlock(locked);
        result
    }

    /// Tries a call, and if it cannot finish yet, sleeps until `wake`. A task whose calls never
    /// wait still gives way now and then, so that the connection's task gets its turn.
    #[inline]
    pub fn poll<T>(
        &self,
        context: &mut Context<'_>,
        wake: Wake,
        call: impl FnOnce(&mut Machine) -> Poll<T>,
    ) -> Poll<T> {
        let turn = ready!(tokio::task::coop::poll_proceed(context));
        let mut locked = self.lock();
        let result = call(&mut locked.machine);
        if result.is_ready() {
            locked.calls = (locked.calls + 1) % CALLS_PER_STEP;
            if locked.calls == 0 {
                turn.made_progress();
            }
        } else {
            let waiters = locked.waiters.entry(wake).or_default();
            if !waiters.iter().any(|waiter| waiter.will_wake(context.waker())) {
                waiters.push(context.waker().clone());
            }
        }
        self.unlock(locked);
        result
    }

    /// Tries a call until it finishes.
    #[inline]
    pub async fn until<T>(&self, wake: Wake, mut call: impl FnMut(&mut Machine) -> Poll<T>) -> T {
        poll_fn(|context| self.poll(context, wake, &mut call)).await
    }

    /// Drops the wakers registered for `wake`, which will never come.
    pub fn forget(&self, wake: Wake) {
        // A waker may own a task, so it is dropped outside the lock.
        let waiters = self.lock().waiters.remove(&wake);
        drop(waiters);
    }

    /// Ignores poisoning, since handles take the lock when they are dropped, and must not panic
    /// during a panic.
    #[inline]
    fn lock(&self) -> MutexGuard<'_, Locked> {
        self.locked.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn unlock(&self, locked: MutexGuard<'_, Locked>) {
        if locked.machine.has_wakes() {
            self.unlock_and_wake(locked);
        }
    }

    fn unlock_and_wake(&self, mut locked: MutexGuard<'_, Locked>) {
        let (mut woken, mut wakes_driver) = (Vec::new(), false);
        while let Some(wake) = locked.machine.poll_wake() {
            wakes_driver |= matches!(wake, Wake::Driver | Wake::All);
            match wake {
                Wake::Driver => {}
                Wake::All => woken.extend(locked.waiters.drain().flat_map(|(_, all)| all)),
                _ => woken.extend(locked.waiters.remove(&wake).into_iter().flatten()),
            }
        }
        drop(locked);
        if wakes_driver {
            self.driver.notify_one();
        }
        woken.into_iter().for_each(Waker::wake);
    }
}

/// The app's reference to a client. When the last is dropped, the client sends what is queued and
/// ends its session.
pub(crate) struct Handle(pub Arc<Shared>);

impl Handle {
    /// Lets the app reply to an item, if that may be a call.
    #[inline]
    pub fn attach(self: &Arc<Self>, item: &mut Delivery) {
        if item.call.may_expire {
            item.call.client = Some(Arc::<Self>::downgrade(self));
        }
    }
}

/// Makes a call to the machine when it is dropped, as it is if the app gives up waiting.
pub(crate) struct OnDrop<'a, F: FnMut(&mut Machine)>(pub &'a Shared, pub F);

impl<F: FnMut(&mut Machine)> Drop for OnDrop<'_, F> {
    fn drop(&mut self) {
        self.0.with(&mut self.1);
    }
}

impl Deref for Handle {
    type Target = Shared;

    #[inline]
    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.with(Machine::leave);
    }
}
