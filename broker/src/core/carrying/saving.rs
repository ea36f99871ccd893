//! Writing bundles to the data folder in the broker's group commits, and reading them back.

use eddy_protocol::RequestId;
use eddy_protocol::frame::{Bundle, Extension, Transfer};

use super::CarryingMut;
use super::table::Held;
use crate::core::disk::BundleRow;
use crate::core::ids::ConnectionId;
use crate::core::subscriptions::parse_peer_filter;

type Replies = Vec<(ConnectionId, Transfer)>;

#[derive(Default)]
pub struct Saving {
    /// The replies that wait for the next commit.
    next: Replies,
    /// The bundles in the commit that is in flight, and the replies that wait for it.
    in_flight: (Vec<RequestId>, Replies),
}

impl Saving {
    pub fn send_once_saved(&mut self, link: ConnectionId, reply: Transfer) {
        self.next.push((link, reply));
    }
}

impl CarryingMut<'_> {
    /// The bundles' part of the next commit.
    pub fn take_rows(&mut self) -> Vec<(u64, Option<BundleRow>)> {
        let (table, now) = (&mut self.carrying.table, self.context.now);
        let ids = Vec::from_iter(std::mem::take(&mut table.unsaved));
        let row = |&id: &RequestId| {
            (
                id.0,
                table
                    .get(id)
                    .map(|held| BundleRow { saved: now.wall, bundle: held.as_of(now.moment) }),
            )
        };
        let rows = ids.iter().map(row).collect();
        self.carrying.saving.in_flight = (ids, std::mem::take(&mut self.carrying.saving.next));
        rows
    }

    /// A commit is over. If it failed, its part is tried again in the next.
    pub fn finish_commit(&mut self, has_succeeded: bool) {
        let (ids, mut replies) = std::mem::take(&mut self.carrying.saving.in_flight);
        if has_succeeded {
            replies
                .into_iter()
                .for_each(|(link, reply)| self.transport.send(link, Extension::Transfer(reply)));
        } else {
            replies.retain(|&(link, _)| self.overlay.peer_of(link).is_some());
            self.carrying.table.unsaved.extend(ids);
            self.carrying.saving.next.extend(replies);
        }
    }

    /// Takes up the bundles of an earlier run. The time since they were saved counts toward their lifetimes.
    pub fn restore(&mut self, rows: Vec<(u64, Option<BundleRow>)>) {
        for BundleRow { saved, bundle } in rows.into_iter().filter_map(|(_, row)| row) {
            let (id, now) = (bundle.id, self.context.now);
            let lifetime = bundle.lifetime.saturating_sub(now.wall.since(saved));
            let filter = parse_peer_filter(&bundle.question.filter);
            let is_held = filter.is_ok_and(|filter| {
                self.hold(Held::new(Bundle { lifetime, ..bundle }, filter, now.moment))
            });
            match is_held {
                true => self.carrying.table.unsaved.remove(&id),
                false => self.carrying.table.unsaved.insert(id),
            };
        }
    }
}
