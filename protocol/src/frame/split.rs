//! Cutting a frame of items in two, so that each fits a thin link. The two say what the one did.

use super::{
    AnyFrame, Deliveries, Entry, Extension, Frame, Peer, Publications, Slice, StreamFrame,
    StreamMessage, StreamPart, Target, ToClient,
};
use crate::{Batch, BatchHeader, Selection};

impl AnyFrame {
    /// Keeps the first items of a live frame or of a stream's part, up to so many bytes but at least
    /// one, and returns a frame with the rest. Any other frame stays whole.
    pub fn split_off(&mut self, bytes: usize) -> Option<Self> {
        match self {
            Self::Base(Frame::Peer(Peer::Publications(own))) => {
                let (lot, items) = split_batch(&mut own.lot, &mut own.items, bytes)?;
                Some(Peer::Publications(Publications { lot, items, ..*own }).into())
            }
            Self::Base(Frame::ToClient(ToClient::Deliver(own))) => {
                Some(ToClient::Deliver(own.split_off(bytes)?).into())
            }
            Self::Extension(Extension::Stream(own)) => {
                let StreamMessage::Part(part) = &mut own.message else { return None };
                let message = StreamMessage::Part(part.split_off(bytes)?);
                Some(Extension::Stream(Box::new(StreamFrame { message, ..**own })).into())
            }
            _ => None,
        }
    }
}

impl Deliveries {
    /// Keeps only some of its items. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn keep(&mut self, kept: Selection) {
        self.items = self.items.select(&kept);
        self.targets.iter_mut().for_each(|target| target.items = target.items.within(&kept));
        self.targets.retain(|target| !target.items.is_empty());
    }

    fn split_off(&mut self, bytes: usize) -> Option<Self> {
        // Each frame repeats the targets, so cutting finer than their size would only add bytes.
        let (all, bytes) = (self.items.len(), bytes.max(size_of_val(&self.targets[..])));
        let (lot, items) = split_batch(&mut self.lot, &mut self.items, bytes)?;
        let share = |kept: Selection| {
            let each =
                self.targets.iter().map(|one| Target { items: one.items.within(&kept), ..*one });
            Vec::from_iter(each.filter(|one| !one.items.is_empty()))
        };
        let (first, targets) =
            (share(Selection::first(self.items.len())), share((self.items.len()..all).collect()));
        self.targets = first;
        Some(Self { lot, targets, items, ..*self })
    }
}

impl StreamPart {
    fn split_off(&mut self, bytes: usize) -> Option<Self> {
        let (entries, mut left) = (&mut self.slice.entries, bytes);
        let crossing = entries.iter().position(|entry| {
            left.checked_sub(entry.items.bytes().len()).map(|rest| left = rest).is_none()
        })?;
        let mut rest = entries.split_off(crossing.max(1));
        if crossing == 0 {
            let Entry { lot, age, items } = &mut entries[0];
            let tail = split_batch(lot, items, bytes);
            rest.splice(..0, tail.map(|(lot, items)| Entry { lot, age: *age, items }));
        }
        let after = entries.last().filter(|_| !rest.is_empty())?.lot.upto;
        let upto = std::mem::replace(&mut self.slice.upto, after);
        let slice = Slice { id: self.slice.id, missing: None, upto, entries: rest };
        Some(Self { after, is_first: false, is_last: std::mem::take(&mut self.is_last), slice })
    }
}

/// Cuts a batch and its header short, and returns the rest.
fn split_batch(
    header: &mut BatchHeader,
    items: &mut Batch,
    bytes: usize,
) -> Option<(BatchHeader, Batch)> {
    let rest = (*header, items.split_off(bytes)?);
    *header = header.cut_at(header.position(items.last()?.id.sequence));
    Some(rest)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use eddy_filter::Attributes;
    use proptest::prelude::*;

    use super::*;
    use crate::frame::Source;
    use crate::{
        BatchBuilder, BrokerId, ItemId, ItemRef, Position, PublisherId, SubscriptionId, Timestamp,
    };

    /// Items with every third sequence number after `after`, and bodies of these sizes.
    fn batch(after: u64, sizes: &[usize]) -> (BatchHeader, Batch) {
        let (mut items, attributes) = (BatchBuilder::default(), Attributes::new());
        for (number, &size) in (1..).zip(sizes) {
            let id = ItemId { publisher: PublisherId(1), sequence: after + 3 * number };
            let (attributes, body) = (attributes.view(), &vec![0; size]);
            items.push(&ItemRef { id, published: Timestamp(0), ttl_millis: 0, attributes, body });
        }
        let last = after + 3 * sizes.len() as u64 + 1;
        let upto = Position(1000 + last);
        (BatchHeader { origin: BrokerId(1), upto, last, stint: 1, resent: false }, items.finish())
    }

    fn pieces(frame: impl Into<AnyFrame>, bytes: usize) -> Vec<AnyFrame> {
        let mut all = vec![frame.into()];
        while let Some(rest) = all.last_mut().unwrap().split_off(bytes) {
            all.push(rest);
        }
        all
    }

    fn places(header: BatchHeader, items: &Batch) -> Vec<Position> {
        items.iter().map(|(item, _)| header.position(item.id.sequence)).collect()
    }

    fn sizes() -> impl Strategy<Value = Vec<usize>> {
        prop::collection::vec(0..600usize, 1..30)
    }

    proptest! {
        #[test]
        fn each_subscription_gets_the_same_items_from_the_pieces(sizes in sizes(), bytes in 0..2000usize) {
            let (lot, items) = batch(0, &sizes);
            let target = |n: u64| Target { subscription: SubscriptionId(n), items: (0..sizes.len()).step_by(n as usize).collect() };
            let whole = Deliveries { lot, source: Source::Live, hops: 1, targets: vec![target(1), target(4)], items };
            let received = |frames: &[AnyFrame]| {
                let mut all = Vec::new();
                for frame in frames {
                    let Frame::ToClient(ToClient::Deliver(one)) = frame.base() else { panic!() };
                    for target in &one.targets {
                        let own = places(one.lot, &one.items.select(&target.items));
                        all.extend(own.into_iter().map(|place| (target.subscription, place)));
                    }
                }
                all.sort();
                all
            };
            let whole = ToClient::Deliver(whole);
            prop_assert_eq!(received(&pieces(whole.clone(), bytes)), received(&[whole.into()]));
        }

        #[test]
        fn the_pieces_of_a_part_are_small_and_follow_on(batches in prop::collection::vec(sizes(), 0..5), bytes in 0..3000usize) {
            let entries = (0..).step_by(100).zip(&batches).map(|(after, sizes)| batch(after, sizes));
            let entries = Vec::from_iter(entries.map(|(lot, items)| Entry { lot, age: Duration::ZERO, items }));
            let expected = Vec::from_iter(entries.iter().flat_map(|entry| places(entry.lot, &entry.items)));
            let (mut reached, end, mut found) = (Position(1000), Position(2000), Vec::new());
            let slice = Slice { id: 1, missing: None, upto: end, entries };
            let message = StreamMessage::Part(StreamPart { after: reached, is_first: true, is_last: true, slice });
            let whole = StreamFrame { from: BrokerId(1), to: BrokerId(2), hops: 0, message };
            for piece in pieces(Extension::Stream(Box::new(whole)), bytes) {
                let AnyFrame::Extension(Extension::Stream(frame)) = piece else { panic!() };
                let StreamMessage::Part(StreamPart { after, is_first, is_last, slice }) = frame.message else { panic!() };
                let own = Vec::from_iter(slice.entries.iter().flat_map(|entry| places(entry.lot, &entry.items)));
                prop_assert_eq!((after, is_first, is_last), (reached, found.is_empty(), slice.upto == end));
                prop_assert!(slice.item_bytes() <= bytes || own.len() == 1);
                prop_assert!(own.iter().all(|&place| after < place && place <= slice.upto));
                found.extend(own);
                reached = slice.upto;
            }
            prop_assert_eq!((found, reached), (expected, end));
        }
    }
}
