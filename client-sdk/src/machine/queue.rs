//! The events that wait for the app to read them from one subscription.

use std::collections::VecDeque;

use super::buffered_batch::BatchReader;
use crate::{Delivery, Event, Gap};

pub(super) enum Queued {
    Batch(BatchReader),
    /// An item that is known to be no duplicate, and the credit to return for it.
    Item(Delivery, usize),
    Gap(Gap),
}

impl Queued {
    /// The credit to return now that this has left its queue.
    pub fn release(self) -> usize {
        match self {
            Self::Batch(reader) => reader.release(),
            Self::Item(_, cost) => cost,
            Self::Gap(_) => 0,
        }
    }
}

#[derive(Default)]
pub(super) struct Queue(pub VecDeque<Queued>);

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any of it counts against the client's window.
    pub fn holds_credit(&self) -> bool {
        self.0.iter().any(|queued| match queued {
            Queued::Batch(reader) => reader.has_cost(),
            Queued::Item(_, cost) => *cost > 0,
            Queued::Gap(_) => false,
        })
    }

    /// Queues a gap, unless the one at the back can stand for both.
    pub fn push_gap(&mut self, gap: Gap) {
        let is_absorbed = match self.0.back_mut() {
            Some(Queued::Gap(last)) => last.absorb(&gap),
            _ => false,
        };
        self.0.extend((!is_absorbed).then_some(Queued::Gap(gap)));
    }

    /// Takes the next event. It skips the items of batches that are not `is_new`, and passes the
    /// credit for all that leaves the queue to `release`.
    #[inline]
    pub fn next(
        &mut self,
        is_new: impl Fn(&Delivery) -> bool,
        mut release: impl FnMut(usize),
    ) -> Option<Event> {
        while let Queued::Batch(reader) = self.0.front_mut()? {
            let item = reader.find(&is_new);
            if reader.is_finished() {
                release(self.0.pop_front()?.release());
            }
            if let Some(item) = item {
                return Some(Event::Item(item));
            }
        }
        match self.0.pop_front()? {
            Queued::Item(item, cost) => {
                release(cost);
                Some(Event::Item(item))
            }
            Queued::Gap(gap) => Some(Event::Gap(gap)),
            Queued::Batch(_) => None,
        }
    }

    /// Copies what [`next`](Self::next) would give.
    pub fn copy_into(&self, events: &mut Vec<Event>, is_new: impl Fn(&Delivery) -> bool) {
        for queued in &self.0 {
            match queued {
                Queued::Batch(reader) => {
                    events.extend(reader.clone().filter(&is_new).map(Event::Item));
                }
                Queued::Item(item, _) => events.push(Event::Item(item.clone())),
                Queued::Gap(gap) => events.push(Event::Gap(gap.clone())),
            }
        }
    }

    /// The batches in the queue.
    pub fn readers(&self) -> impl Iterator<Item = &BatchReader> {
        self.0.iter().filter_map(|queued| match queued {
            Queued::Batch(reader) => Some(reader),
            _ => None,
        })
    }

    /// Empties the queue, and returns the credit that frees.
    pub fn discard(&mut self) -> usize {
        self.0.drain(..).map(Queued::release).sum()
    }
}
