//! Adding live items to the frame that already waits for a session, instead of giving them one of their own.
//!
//! When many sessions want different items, each gets one or two of a batch, and a frame for so few would cost far more than
//! they do. A publisher's consecutive batches can share a header, so the merged frame is an ordinary one.

use std::time::Duration;

use eddy_protocol::frame::{Deliveries, Source, Target};
use eddy_protocol::{Batch, BatchHeader, Selection};

use super::SharedBatch;
use super::origin_backlog::{Content, Segment};

/// Beyond this, a frame's own cost no longer matters, and sharing a batch is cheaper than copying it.
const MOST_BYTES: usize = 16 << 10;
/// Each added target is looked for among the frame's, one by one.
const MOST_TARGETS: usize = 16;

/// A backlog merges nothing into a segment that is older than this. A merged segment counts as accepted when its last item was, so
/// its first item's age is understated by at most so much.
pub(super) const LONGEST_SPAN: Duration = Duration::from_millis(50);

impl Segment {
    /// Adds the items of a later live batch that some subscriptions want, if they can share its frame. Returns what that adds
    /// to its cost.
    pub(super) fn absorb(
        &mut self,
        batch: &mut SharedBatch<'_>,
        targets: &[Target],
    ) -> Option<usize> {
        let Content::Ready(waiting) = &mut self.content else { return None };
        let (wanted, cost) = (super::live::union(targets), waiting.cost());
        let fits = waiting.targets.len() + targets.len() <= MOST_TARGETS
            && waiting.items.len() + wanted.len() <= Batch::MAX_ITEMS;
        if !fits || !is_continued_by(waiting, batch) {
            return None;
        }
        let (header, whole, before) = (batch.header, batch.whole, waiting.items.len());
        let encodings = batch.encodings();
        let bytes = wanted.iter().map(|position| encodings[position].len()).sum::<usize>();
        if waiting.items.bytes().len() + bytes > MOST_BYTES {
            return None;
        }
        waiting.items.extend_from(whole, wanted.iter().map(|position| encodings[position]));
        for &Target { subscription, items } in targets {
            let place = waiting.targets.iter().position(|one| one.subscription == subscription);
            let merged = match place {
                Some(place) => &mut waiting.targets[place],
                None => {
                    waiting.targets.push_mut(Target { subscription, items: Selection::default() })
                }
            };
            items
                .within(&wanted)
                .iter()
                .for_each(|position| merged.items.insert(before + position));
        }
        (waiting.lot, self.upto, self.seen) = (header, header.upto, batch.seen);
        Some(waiting.cost() - cost)
    }
}

/// Whether a batch's header would be right for a waiting frame's items too: both come from one connection of one publisher, and
/// their origin has accepted nobody else's items between them.
fn is_continued_by(waiting: &Deliveries, batch: &SharedBatch<'_>) -> bool {
    let publisher = |items: &Batch| items.first().map(|first| first.id.publisher);
    // Cut back to where the waiting frame ends, the new header equals that frame's (its `lot`) only if positions and sequence
    // numbers have advanced alike since.
    let BatchHeader { upto, .. } = waiting.lot;
    (waiting.source, waiting.hops) == (Source::Live, batch.hops)
        && batch.header.cut_at(upto) == waiting.lot
        && publisher(&waiting.items) == publisher(batch.whole)
}
