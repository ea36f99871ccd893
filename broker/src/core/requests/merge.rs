//! Merging an ordered request's answers: this broker's own, and one from each branch.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::frame::{Order, Responses, SortKey, Source};
use eddy_protocol::{BatchBuilder, ItemRef};

use super::request::BranchId;
use crate::core::page::Page;

/// A broker of the first release answers in no order, so its whole answer is sorted here, up to this.
const MOST_UNSORTED_BYTES: usize = 128 << 20;

/// A branch, or with `None` the cache and the journal here.
pub type InputId = Option<BranchId>;

#[derive(Default)]
struct Input {
    queue: VecDeque<Responses>,
    /// How many bytes of the first of those have been passed on.
    offset: usize,
    is_open: bool,
    /// The items so far of a branch that answers in no order, by their index in `kinds`.
    unsorted: Option<Page<usize>>,
    kinds: Vec<(Source, u16)>,
}

impl Input {
    fn head(&self) -> Option<(ItemRef<'_>, &[u8])> {
        let from = &self.queue.front()?.items.bytes()[self.offset..];
        let mut rest = from;
        Some((ItemRef::take(&mut rest)?, &from[..from.len() - rest.len()]))
    }
}

pub struct Merge {
    order: Order,
    inputs: BTreeMap<InputId, Input>,
    /// The key of the last item that was passed on.
    last: Option<SortKey>,
}

/// The next part of the merged answer.
pub struct Merged {
    pub from: InputId,
    pub responses: Responses,
    /// The hop counts of the duplicates that were dropped on the way.
    pub duplicates: Vec<u16>,
    /// The branches' batches that are used up, each with its cost.
    pub finished: Vec<(BranchId, usize)>,
}

impl Merge {
    pub fn new(order: Order, after: Option<SortKey>) -> Self {
        Self { order, inputs: BTreeMap::new(), last: after }
    }

    pub fn order(&self) -> Order {
        self.order
    }

    pub fn last(&self) -> Option<SortKey> {
        self.last
    }

    /// Starts an input, in place of any that has its id.
    pub fn open(&mut self, id: InputId, is_sorted: bool) {
        let unsorted = (!is_sorted).then(|| Page::new(self.order, usize::MAX, MOST_UNSORTED_BYTES));
        self.inputs.insert(id, Input { is_open: true, unsorted, ..Input::default() });
    }

    /// Adds to an input. Returns `true` if the items are held apart to be sorted, so that their credit is
    /// due at once.
    pub fn push(&mut self, id: InputId, responses: Responses) -> bool {
        let Some(input) = self.inputs.get_mut(&id) else { return true };
        let Some(page) = &mut input.unsorted else {
            input.queue.extend((!responses.items.is_empty()).then_some(responses));
            return false;
        };
        let kind = (responses.source, responses.hops);
        let index = input.kinds.iter().position(|known| *known == kind).unwrap_or_else(|| {
            input.kinds.push(kind);
            input.kinds.len() - 1
        });
        responses
            .items
            .iter()
            .for_each(|(item, encoded)| page.offer(SortKey::of(&item), index, encoded));
        true
    }

    /// Ends an input. Returns `false` if it had too much to sort.
    pub fn close(&mut self, id: InputId) -> bool {
        let Some(input) = self.inputs.get_mut(&id) else { return true };
        input.is_open = false;
        let Some(mut page) = input.unsorted.take() else { return true };
        let batches = page.take_batches(|index| input.kinds[index]).into_iter();
        input.queue.extend(batches.map(|((source, hops), items)| Responses {
            source,
            hops,
            items,
        }));
        page.last().is_none()
    }

    /// Whether an input may have more, and has nothing now.
    pub fn is_starved(&self, id: InputId) -> bool {
        self.inputs.get(&id).is_some_and(|input| input.is_open && input.queue.is_empty())
    }

    pub fn has_starved_input(&self) -> bool {
        self.inputs.keys().any(|&id| self.is_starved(id))
    }

    pub fn is_ready(&self) -> bool {
        !self.has_starved_input() && self.inputs.values().any(|input| !input.queue.is_empty())
    }

    /// Takes the next items, for as long as they come from one place and no input runs dry.
    pub fn take(&mut self) -> Option<Merged> {
        let (mut items, mut duplicates, mut finished) =
            (BatchBuilder::default(), Vec::new(), Vec::new());
        let mut kind: Option<(InputId, Source, u16)> = None;
        'merging: while !items.is_full() && !self.has_starved_input() {
            let heads = self
                .inputs
                .iter()
                .filter_map(|(&id, input)| Some((SortKey::of(&input.head()?.0), id)));
            let mut heads = Vec::from_iter(heads);
            // Of equal items, the one from the batch's own place goes first, so that the batch goes on.
            let is_other = |id| kind.is_some_and(|(from, ..)| from != id);
            heads.sort_by(|a, b| {
                a.0.compare(&b.0, self.order).then(is_other(a.1).cmp(&is_other(b.1)))
            });
            let Some((id, input)) =
                heads.first().and_then(|&(_, id)| Some((id, self.inputs.get_mut(&id)?)))
            else {
                break;
            };
            let next_of_others = heads.get(1).map(|&(key, _)| key);
            while let Some((item, encoded)) = input.head().filter(|_| !items.is_full()) {
                let (key, length, front) = (SortKey::of(&item), encoded.len(), &input.queue[0]);
                if next_of_others.is_some_and(|other| key.compare(&other, self.order).is_gt()) {
                    break;
                }
                let own = (id, front.source, front.hops);
                if self.last.is_some_and(|last| key.compare(&last, self.order).is_le()) {
                    duplicates.push(front.hops);
                } else if *kind.get_or_insert(own) == own {
                    items.push_encoded(encoded);
                    self.last = Some(key);
                } else {
                    break 'merging;
                }
                input.offset += length;
                if input.offset == front.items.bytes().len() {
                    finished.extend(id.map(|branch| (branch, front.items.cost())));
                    (_, input.offset) = (input.queue.pop_front(), 0);
                }
            }
        }
        self.inputs.retain(|_, input| input.is_open || !input.queue.is_empty());
        let (from, source, hops) = kind.unwrap_or((None, Source::Unknown, 0));
        let responses = Responses { source, hops, items: items.finish() };
        (kind.is_some() || !duplicates.is_empty()).then_some(Merged {
            from,
            responses,
            duplicates,
            finished,
        })
    }
}
