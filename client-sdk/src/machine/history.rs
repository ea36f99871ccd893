//! A subscription's history: past items, gathered until they can be sorted and queued ahead of the
//! live ones.

use eddy_protocol::frame::{Query, Source};
use eddy_protocol::{IdSet, RequestId};

use crate::Delivery;

pub(super) struct History {
    pub query: Query,
    /// The request, once the subscription is live and it has been made.
    pub request: Option<RequestId>,
    /// The answers, and the live items that have come meanwhile.
    items: Vec<Delivery>,
    room_bytes: usize,
}

impl History {
    pub fn new(query: Query, room_bytes: usize) -> Self {
        Self { query, request: None, items: Vec::new(), room_bytes }
    }

    pub fn hold(&mut self, item: Delivery) {
        let bytes = size_of::<Delivery>() + item.encoded.len();
        self.room_bytes = self.room_bytes.saturating_sub(bytes);
        self.items.push(item);
    }

    pub fn is_over_limit(&self) -> bool {
        self.room_bytes == 0
    }

    /// Returns each item once, oldest first. Also returns the ids of those that have not arrived
    /// live, so that they can be dropped if they still do.
    pub fn sort(mut self) -> (Vec<Delivery>, IdSet) {
        self.items.sort_by_cached_key(|held| {
            let item = held.item();
            (item.published, item.id, held.source != Source::Live)
        });
        self.items.dedup_by_key(|item| item.id());
        let mut past = IdSet::default();
        for item in self.items.iter().filter(|item| item.source != Source::Live) {
            past.insert(item.id());
        }
        (self.items, past)
    }
}
