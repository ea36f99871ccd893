//! A call that may have to wait.
//!
//! Its future is polled only by the Python thread that wants its result, and never by the runtime. So a result is handed
//! over in the same step in which it is made, and giving up on the wait loses nothing.

use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Handle};

use crate::errors::{Failure, Outcome};
use crate::wakeups::Wakeups;

/// A blocking wait looks for signals such as Ctrl-C this often.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

type ToPython = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;
type Work = Pin<Box<dyn Future<Output = Outcome<ToPython>> + Send>>;

/// A transfer's latest progress, as bytes done and bytes in all. It is taken when the app's callback is given it.
pub type Progress = Arc<Mutex<Option<(u64, u64)>>>;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The runtime whose one thread serves this process's connections. A forked process has no such thread, and starts its own.
pub fn runtime() -> PyResult<&'static Handle> {
    static CURRENT: Mutex<Option<(u32, &'static Handle)>> = Mutex::new(None);
    let (mut current, process) = (lock(&CURRENT), std::process::id());
    if let Some((_, handle)) = current.filter(|&(owner, _)| owner == process) {
        return Ok(handle);
    }
    let runtime =
        Builder::new_multi_thread().worker_threads(1).thread_name("eddy").enable_all().build()?;
    Ok(current.insert((process, Box::leak(Box::new(runtime)).handle())).1)
}

#[pyclass(frozen)]
pub struct Operation {
    runtime: &'static Handle,
    work: Mutex<Option<Work>>,
    on_progress: Option<(Py<PyAny>, Progress)>,
}

impl Operation {
    pub fn new<T>(
        runtime: &'static Handle,
        work: impl Future<Output = Outcome<T>> + Send + 'static,
    ) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let work = async {
            work.await.map(|value| Box::new(|py: Python<'_>| value.into_py_any(py)) as ToPython)
        };
        Self { runtime, work: Mutex::new(Some(Box::pin(work))), on_progress: None }
    }

    pub fn reporting(self, callback: Option<Py<PyAny>>, progress: Progress) -> Self {
        Self { on_progress: callback.map(|callback| (callback, progress)), ..self }
    }

    fn take(&self) -> Outcome<Work> {
        lock(&self.work).take().ok_or_else(|| Failure::invalid("this call has ended already"))
    }

    fn step(&self, work: &mut Work, waker: &Waker) -> Poll<Outcome<ToPython>> {
        let _within = self.runtime.enter();
        work.as_mut().poll(&mut Context::from_waker(waker))
    }

    fn report_progress(&self, py: Python<'_>) -> PyResult<()> {
        let news = self
            .on_progress
            .as_ref()
            .and_then(|(callback, progress)| Some((callback, lock(progress).take()?)));
        news.map_or(Ok(()), |(callback, bytes)| callback.call1(py, bytes).map(drop))
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

thread_local!(static WAKER: Waker = Arc::new(Unpark(thread::current())).into());

#[pymethods]
impl Operation {
    /// Blocks for the result, and lets other threads run meanwhile.
    #[pyo3(signature = (timeout = None))]
    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Py<PyAny>> {
        let mut work = self.take()?;
        let deadline = timeout.and_then(|seconds| {
            Instant::now().checked_add(Duration::try_from_secs_f64(seconds.max(0.0)).ok()?)
        });
        loop {
            let step = WAKER.with(|waker| self.step(&mut work, waker));
            self.report_progress(py)?;
            if let Poll::Ready(outcome) = step {
                return outcome?(py);
            }
            let left = deadline.map_or(SIGNAL_INTERVAL, |deadline| {
                deadline.saturating_duration_since(Instant::now())
            });
            if left.is_zero() {
                return Err(Failure::new("TimedOutError", "nothing came in time").into());
            }
            py.detach(|| thread::park_timeout(left.min(SIGNAL_INTERVAL)));
            py.check_signals()?;
        }
    }

    /// The result in a tuple, if there is one yet. Otherwise `wakeups` will give `key` when it is worth asking again.
    fn poll(&self, py: Python<'_>, wakeups: &Wakeups, key: u64) -> PyResult<Option<(Py<PyAny>,)>> {
        let mut work = self.take()?;
        let step = self.step(&mut work, &wakeups.waker(key));
        self.report_progress(py)?;
        match step {
            Poll::Ready(outcome) => Ok(Some((outcome?(py)?,))),
            Poll::Pending => Ok(lock(&self.work).replace(work).and(None)),
        }
    }

    fn cancel(&self) {
        drop(self.take());
    }
}
