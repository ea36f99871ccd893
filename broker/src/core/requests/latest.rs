//! Requests for the latest item of each key.
//!
//! Such a request has a [last-value filter](latest), and is ordered from the newest item back. So the first item that
//! comes for a key is its latest, and each broker drops the rest. No cache is asked, since none can know that nothing
//! newer has passed it by.

use eddy_filter::Filter;
use eddy_protocol::frame::Incomplete;
use eddy_protocol::{ItemRef, latest};
use foldhash::HashSet;

pub struct SentKeys {
    /// The key attribute.
    name: String,
    sent: HashSet<u128>,
}

impl SentKeys {
    /// `None` unless the filter is a last-value filter.
    pub fn of(filter: &Filter) -> Option<Box<Self>> {
        latest::key_name(filter.text())
            .map(|name| Box::new(Self { name, sent: HashSet::default() }))
    }

    /// Whether an item is the first of its key.
    pub fn is_first(&mut self, item: &ItemRef<'_>) -> bool {
        latest::key_digest(item.attributes, &self.name).is_some_and(|key| self.sent.insert(key))
    }

    /// Why the request must end, if it must.
    pub fn overflow(&self) -> Option<Incomplete> {
        let reason = || {
            format!("the answer has more than {} keys; ask for fewer at a time", latest::MOST_KEYS)
        };
        (self.sent.len() > latest::MOST_KEYS).then(|| Incomplete::Missing(reason()))
    }
}
