//! All the kinds of stream, as one class. One thread may wait on a stream while another changes or closes it.

use std::sync::Arc;

use eddy_client::{
    ConnectionEvents, Download, Error, Event, Gap, Incomplete, Jobs, Responses, Subscription,
};
use pyo3::prelude::*;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, MutexGuard, Notify};

use crate::convert::Json;
use crate::errors::{Failure, Outcome};
use crate::items::Arrival;
use crate::operation::Operation;

pub enum Source {
    Subscription(Subscription),
    Jobs(Jobs),
    /// The flag is set once the answer has ended, and any gap for an incomplete one has been raised.
    Responses(Responses, bool),
    Download(Box<Download>),
    Events(ConnectionEvents),
    Closed,
}

impl Source {
    /// With `is_past_only`, a subscription ends with its history.
    async fn next(&mut self, is_past_only: bool) -> Outcome<Option<Arrival>> {
        match self {
            Self::Subscription(items) if is_past_only => {
                items.next_past().await.map(of_event).transpose()
            }
            Self::Subscription(items) => items.next().await.map(of_event).transpose(),
            Self::Jobs(jobs) => {
                jobs.next().await.transpose().map(|job| job.map(Arrival::Job)).map_err(of_gap)
            }
            Self::Responses(responses, is_reported) => {
                match (responses.next().await, responses.incomplete().cloned()) {
                    (None, Some(reason)) if !std::mem::replace(is_reported, true) => {
                        Err(match reason {
                            Incomplete::Refused(reason) if responses.brokers() == 0 => {
                                Error::Refused(reason).into()
                            }
                            reason => of_gap(Gap::History(reason)),
                        })
                    }
                    (item, _) => Ok(item.map(Arrival::Item)),
                }
            }
            Self::Download(download) => {
                Ok(download.next().await?.map(|bytes| Arrival::Bytes(bytes.into())))
            }
            Self::Events(events) => Ok(events.next().await.map(Arrival::Event)),
            Self::Closed => Ok(None),
        }
    }
}

fn of_event(event: Event) -> Outcome<Arrival> {
    event.into_item().map(Arrival::Item).map_err(of_gap)
}

/// A gap that ends its stream is an error of its own, which no handler of gaps swallows.
fn of_gap(gap: Gap) -> Failure {
    match gap {
        Gap::Closed(_) => Failure::new("ClosedError", gap),
        Gap::Refused(_) => Failure::new("RefusedError", gap),
        _ => Failure::gap(gap),
    }
}

struct Shared {
    source: Mutex<Source>,
    /// Makes those who wait for the next item let go of the lock, and queue for it again.
    interruption: Notify,
}

impl Shared {
    async fn next(&self, is_past_only: bool) -> Outcome<Option<Arrival>> {
        loop {
            let interrupted = self.interruption.notified();
            let mut source = self.source.lock().await;
            tokio::select! {
                biased;
                next = source.next(is_past_only) => return next,
                () = interrupted => {}
            }
        }
    }

    async fn interrupt(&self) -> MutexGuard<'_, Source> {
        tokio::join!(biased; self.source.lock(), async { self.interruption.notify_waiters() }).0
    }
}

#[pyclass(frozen)]
pub struct Stream {
    runtime: &'static Handle,
    shared: Arc<Shared>,
    /// The filter of a subscription, as it was at the start.
    #[pyo3(get)]
    filter: String,
}

impl Stream {
    pub fn new(runtime: &'static Handle, source: Source) -> Self {
        let filter = if let Source::Subscription(items) = &source {
            items.filter().text().into()
        } else {
            String::new()
        };
        Self {
            runtime,
            shared: Arc::new(Shared { source: Mutex::new(source), interruption: Notify::new() }),
            filter,
        }
    }
}

#[pymethods]
impl Stream {
    /// A subscription's next item, if it is here already. This spares a busy reader the cost of an operation.
    fn try_next(&self) -> Outcome<Option<Arrival>> {
        match self.shared.source.try_lock().as_deref_mut() {
            Ok(Source::Subscription(items)) => items.try_next().map(of_event).transpose(),
            _ => Ok(None),
        }
    }

    fn next(&self, past_only: bool) -> Operation {
        let shared = self.shared.clone();
        Operation::new(self.runtime, async move { shared.next(past_only).await })
    }

    fn set_filter(&self, filter: String) -> Operation {
        let shared = self.shared.clone();
        Operation::new(self.runtime, async move {
            match &mut *shared.interrupt().await {
                Source::Subscription(items) => Ok(items.set_filter(filter).await?),
                _ => Err(Failure::invalid("the subscription has ended")),
            }
        })
    }

    /// What is known of an answer so far.
    fn describe(&self) -> Outcome<Json> {
        let source = self.shared.source.try_lock();
        let Ok(Source::Responses(answer, _)) = source.as_deref() else {
            return Err(Failure::invalid("the answer is being read, or has been closed"));
        };
        let cursor = answer.cursor().map(|cursor| cursor.to_string());
        Ok(Json::of(
            &serde_json::json!({ "cursor": cursor, "is_complete": answer.is_complete(), "out_of_reach": answer.out_of_reach() }),
        ))
    }

    fn close(&self) -> Operation {
        let shared = self.shared.clone();
        Operation::new(self.runtime, async move {
            *shared.interrupt().await = Source::Closed;
            Ok(())
        })
    }
}
