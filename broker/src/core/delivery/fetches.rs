//! The fetches that are under way, each for the sessions that have the same hole.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_protocol::frame::Fetch;
use eddy_protocol::{BrokerId, Moment, RecordId};

use super::partial::Gathering;
use crate::core::ids::ConnectionId;

/// Other holes wait their turn.
const MOST_AT_ONCE: usize = 32;

/// A fetch is lost only while the overlay changes, which prompts a repeat anyway. So the wait for
/// an answer starts long and doubles, and a slow link is not flooded with repeats. It starts longer still
/// after a fetch that has taken long.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(16);

/// Who is asked, as [`Sources`](super::sources::Sources) has it, or which consumer asks.
pub enum Purpose {
    Buffer,
    Whole,
    Partial(Gathering),
    Consumer(ConnectionId),
}

pub struct OpenFetch {
    /// The broker that is asked.
    pub source: BrokerId,
    pub fetch: Fetch,
    pub sessions: BTreeSet<RecordId>,
    pub purpose: Purpose,
    /// When it was first sent, unless the overlay has changed since.
    opened: Option<Moment>,
    asked: Moment,
    timeout: Duration,
}

pub struct Fetches {
    open: BTreeMap<u64, OpenFetch>,
    last_id: u64,
    first_timeout: Duration,
}

impl Fetches {
    pub fn starting_at(last_id: u64) -> Self {
        Self { open: BTreeMap::new(), last_id, first_timeout: FIRST_TIMEOUT }
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn room(&self) -> usize {
        MOST_AT_ONCE.saturating_sub(self.open.len())
    }

    /// Numbers a fetch, and returns it to be sent.
    pub fn open(
        &mut self,
        source: BrokerId,
        fetch: Fetch,
        (sessions, purpose): (BTreeSet<RecordId>, Purpose),
        now: Moment,
    ) -> Fetch {
        self.last_id += 1;
        let fetch = Fetch { id: self.last_id, ..fetch };
        let open = OpenFetch {
            source,
            fetch: fetch.clone(),
            sessions,
            purpose,
            opened: Some(now),
            asked: now,
            timeout: self.first_timeout,
        };
        self.open.insert(fetch.id, open);
        fetch
    }

    pub fn is_open(&self, id: u64) -> bool {
        self.open.contains_key(&id)
    }

    /// An open fetch under a new id, for a new stream.
    pub fn renumbered(&mut self, id: u64) -> Option<Fetch> {
        self.last_id += 1;
        Some(Fetch { id: self.last_id, ..self.open.get(&id)?.fetch.clone() })
    }

    /// Takes out the fetch that has been answered.
    pub fn take(&mut self, id: u64, source: BrokerId, now: Moment) -> Option<OpenFetch> {
        let (_, open) = self.open.extract_if(id..=id, |_, open| open.source == source).next()?;
        let took = open.opened.map_or(Duration::ZERO, |opened| now.since(opened));
        self.first_timeout =
            (took * 4).max(self.first_timeout / 2).clamp(FIRST_TIMEOUT, LONGEST_TIMEOUT);
        Some(open)
    }

    pub fn take_unreachable(&mut self, is_reachable: impl Fn(BrokerId) -> bool) -> Vec<OpenFetch> {
        self.open.extract_if(.., |_, open| !is_reachable(open.source)).map(|(_, r)| r).collect()
    }

    /// The fetches to send again: the overdue ones, or all if the overlay has changed.
    pub fn repeats(&mut self, now: Moment, has_overlay_changed: bool) -> Vec<(BrokerId, Fetch)> {
        let mut repeats = Vec::new();
        for open in self.open.values_mut() {
            open.opened.take_if(|_| has_overlay_changed);
            if has_overlay_changed || now >= open.asked + open.timeout {
                open.asked = now;
                open.timeout = (open.timeout * 2).min(LONGEST_TIMEOUT);
                repeats.push((open.source, open.fetch.clone()));
            }
        }
        repeats
    }
}
