//! The calls that a client can be told to make. Brokers are given by their numbers.

use std::sync::Arc;
use std::time::Duration;

use eddy_client::{Filter, Item, Reach};
use eddy_protocol::Timestamp;
use eddy_protocol::frame::{Paging, SortKey};

use super::FileCall;
use crate::oracle::Topic;

#[derive(Clone, Debug)]
pub(crate) enum Call {
    /// Connects, resumes or moves, and replaces the client's list of brokers. Those after the first
    /// are for fail-over. A client that has no broker makes this call ahead of those before it.
    Attach(Vec<usize>),
    /// Moves to a broker, and keeps the list.
    Move(usize),
    /// Resumes a detached session at a broker, which goes to the front of the list. It does nothing
    /// if the client is not detached.
    Resume(usize),
    Detach,
    /// Loses the connection with no goodbye.
    Drop,
    Leave,
    Subscribe(Filter),
    /// Subscribes, beginning with past items.
    History(Filter),
    /// Ends the oldest subscription with a filter, or all of them.
    Unsubscribe(Option<Filter>),
    /// Ends the subscription that the client reads first.
    UnsubscribeFirst,
    Publish(Arc<Publication>),
    Request(Filter, RequestOptions),
    File(FileCall),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RequestOptions {
    pub reach: Option<Reach>,
    /// Whether it asks for one item only.
    pub is_first: bool,
    /// How long a first request may be carried.
    pub wait: Option<Duration>,
    pub limit: Option<u64>,
    pub since: Option<Timestamp>,
    pub paging: Paging,
    /// How many more pages the client asks for, while each is full and complete.
    pub further_pages: usize,
}

impl RequestOptions {
    /// The most items that the answer may have.
    pub fn most_items(&self) -> Option<u64> {
        self.is_first.then_some(1).or(self.limit)
    }

    /// The options for the page that follows a full one.
    pub fn next_page(self, last: SortKey) -> Option<Self> {
        let further_pages = self.further_pages.checked_sub(1)?;
        Some(Self { paging: Paging { after: Some(last), ..self.paging }, further_pages, ..self })
    }
}

#[derive(Debug)]
pub(crate) struct Publication {
    pub item: Item,
    /// The size of its attributes and body.
    pub bytes: usize,
    /// Its attributes as the oracle reads them, in a seeded run.
    pub topic: Option<Topic>,
}

impl Publication {
    pub fn new(item: Item, body_bytes: usize, topic: Option<Topic>) -> Arc<Self> {
        let bytes = item.attributes().view().as_bytes().len() + body_bytes;
        Arc::new(Self { item, bytes, topic })
    }
}
