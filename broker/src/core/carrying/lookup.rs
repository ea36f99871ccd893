//! Searching this broker's cache and stores for the requests that it holds: when each comes, and again
//! whenever new items have.

use std::collections::BTreeSet;
use std::time::Duration;

use eddy_protocol::frame::{Bundle, PathNotes, Request, Responses};
use eddy_protocol::{Moment, RecordId, RequestId};
use tracing::warn;

use super::table::Held;
use super::{Carrying, CarryingMut, forwarding};
use crate::core::ids::ConnectionId;
use crate::core::requests::Asker;

const MOST_AT_ONCE: usize = 16;

/// The least time between two rounds in which all held requests are looked up again.
const PAUSE: Duration = Duration::from_millis(500);

/// Each bundle makes that pause longer by this, so that lookups take a bounded share of the time.
const PAUSE_PER_BUNDLE: Duration = Duration::from_millis(5);

/// The transport wants a session's record for each queue that is read inside the broker. The lookups' queue has no
/// session, so it gets a number that none ever has.
const NO_SESSION: RecordId = RecordId(u64::MAX);

#[derive(Default)]
pub struct Lookups {
    queue: Option<ConnectionId>,
    waiting: BTreeSet<RequestId>,
    running: BTreeSet<RequestId>,
    /// How many items had arrived at this broker when the last round of lookups began.
    arrived: u64,
    /// No round begins before this time.
    next_repeat: Option<Moment>,
}

impl Lookups {
    pub fn add(&mut self, id: RequestId) {
        self.waiting.insert(id);
    }
}

impl Carrying {
    pub fn is_lookup_queue(&self, queue: ConnectionId) -> bool {
        self.lookups.queue == Some(queue)
    }
}

impl CarryingMut<'_> {
    pub(super) fn begin_lookups(&mut self) {
        while self.carrying.lookups.running.len() < MOST_AT_ONCE
            && let Lookups { queue, waiting, running, .. } = &mut self.carrying.lookups
            && let Some(&id) = waiting.difference(running).next()
        {
            waiting.remove(&id);
            let Some(held) =
                self.carrying.table.get(id).filter(|held| held.bundle.answer.is_none())
            else {
                continue;
            };
            let open = || {
                self.transport.open_consumer(
                    self.context.now.moment,
                    "carried requests".into(),
                    NO_SESSION,
                    0,
                )
            };
            let asker = Asker::local(*queue.get_or_insert_with(open), id);
            running.insert(id);
            let (question, filter) = (held.bundle.question.clone(), held.filter.clone());
            self.requests_mut().look_up(asker, &question, &filter);
            self.context.has_pending_work = true;
        }
    }

    pub(super) fn repeat_lookups(&mut self) {
        let (Carrying { table, lookups, .. }, now) = (&mut *self.carrying, self.context.now.moment);
        if table.len() == 0 || Some(now) < lookups.next_repeat {
            return;
        }
        let arrived = self.cache.arrived().wrapping_add(self.stores.arrived());
        if std::mem::replace(&mut lookups.arrived, arrived) != arrived {
            lookups.next_repeat = Some(now + PAUSE + PAUSE_PER_BUNDLE * table.len() as u32);
            lookups.waiting.extend(table.iter().map(|(id, _)| id));
        }
    }

    /// Takes the next frame from the queue on which lookups are answered.
    pub fn receive_lookup(&mut self, frame: Request) {
        match frame {
            Request::Respond(id, responses) => self.answer(id, responses),
            Request::End(id, _) => {
                self.carrying.lookups.running.remove(&id);
                self.carrying
                    .table
                    .get_mut(id)
                    .into_iter()
                    .for_each(|held| held.is_looked_up = true);
                self.carrying.table.make_due(id);
            }
            _ => {}
        }
    }

    /// Holds an answer in its request's place. It lives no longer than the request, or than its item.
    fn answer(&mut self, id: RequestId, Responses { source, items, .. }: Responses) {
        let held = self.carrying.table.get(id).filter(|held| held.bundle.answer.is_none());
        let (Some(held), Some(item), now) = (held, items.first(), self.context.now) else { return };
        let (request, filter) = (held.as_of(now.moment), held.filter.clone());
        let ttl = (item.ttl_millis > 0).then(|| Duration::from_millis(item.ttl_millis));
        let left =
            ttl.map_or(Duration::MAX, |ttl| ttl.saturating_sub(now.wall.since(item.published)));
        let answer = Bundle {
            answer: Some((source, items)),
            copies: forwarding::first_copies(request.forwarding),
            lifetime: request.lifetime.min(left),
            hops: 0,
            visited: Vec::new(),
            notes: PathNotes::default(),
            ..request
        };
        let is_kept = match answer.home == self.context.id {
            true => self.deliver(answer, None),
            false => self.hold(Held::new(answer, filter.clone(), now.moment)),
        };
        if !is_kept {
            warn!(
                filter = filter.text(),
                "no room to carry the answer to a request (routing.buffer)"
            );
        }
    }
}
