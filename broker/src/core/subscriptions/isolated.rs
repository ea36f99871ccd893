//! The filters of an *isolated* session: one that has so many, or such costly ones, that it is matched apart
//! from the others. Its matching can stop at any point and go on later, so it can fall behind alone.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_filter::{AttributesRef, Filter, FilterIndex};
use eddy_protocol::frame::Target;
use eddy_protocol::{Batch, Moment, SubscriptionId};

/// A session's filters are spread over several indexes, its *shards*. Matching can stop only between two of
/// them, so each costs at most about four milliseconds for an item.
const SHARD_STEPS: usize = 800_000;
/// After matching has failed to keep up, items are put by for at least this long before it is tried again.
const SHORTEST_REST: Duration = Duration::from_millis(100);

/// The most that a subscription adds to the work of matching an item: its filter, and noting a match.
pub fn worst_steps(filter: &Filter) -> usize {
    filter.cost() + 10
}

#[derive(Default)]
struct Shard {
    index: FilterIndex<SubscriptionId>,
    worst_steps: usize,
}

/// How far the matching of a batch's first item has got.
#[derive(Clone, Default)]
pub struct Progress {
    next_shard: usize,
    found: Vec<SubscriptionId>,
}

/// Who wants which of a batch's first items.
#[derive(Default)]
pub struct Matched {
    pub count: usize,
    pub targets: Vec<Target>,
    pub steps: usize,
}

pub struct Isolated {
    shards: Vec<Shard>,
    /// Until this time, items are not matched as they arrive.
    resting_until: Moment,
}

impl Isolated {
    pub fn new() -> Self {
        Self { shards: Vec::new(), resting_until: Moment::LONG_AGO }
    }

    pub fn insert(&mut self, id: SubscriptionId, filter: Filter) {
        let steps = worst_steps(&filter);
        let shard = match self
            .shards
            .iter()
            .position(|one| one.worst_steps == 0 || one.worst_steps + steps <= SHARD_STEPS)
        {
            Some(place) => &mut self.shards[place],
            None => self.shards.push_mut(Shard::default()),
        };
        shard.worst_steps += steps;
        shard.index.insert(id, filter);
    }

    pub fn remove(&mut self, id: SubscriptionId) {
        for shard in &mut self.shards {
            shard.worst_steps -= shard.index.remove(id).as_ref().map_or(0, worst_steps);
        }
    }

    /// Whether an item with these attributes may match. Takes what the test costs from `steps`, and says yes once
    /// they are used up.
    pub fn may_want(&self, attributes: AttributesRef<'_>, steps: &mut usize) -> bool {
        self.shards.iter().any(|shard| shard.index.may_match(attributes, steps))
    }

    /// Frees one shard, and returns about the steps that it took.
    pub fn drop_shard(&mut self) -> Option<usize> {
        self.shards.pop().map(|shard| shard.worst_steps)
    }

    /// Whether it has lately cost more than its share.
    pub fn is_costly(&self, now: Moment) -> bool {
        now - Duration::from_secs(1) < self.resting_until
    }

    /// Matches a whole batch that has just arrived, unless that takes more than so many steps or lately has.
    pub fn match_at_once(
        &mut self,
        items: &Batch,
        most_steps: usize,
        now: Moment,
    ) -> Option<Matched> {
        if now < self.resting_until {
            return None;
        }
        let matched = self.match_some(items, &mut Progress::default(), most_steps);
        if matched.steps > most_steps {
            // It rests 1 µs for each step of 5 ns, so attempts that fail take a two-hundredth of the time at most.
            self.resting_until =
                now + Duration::from_micros(matched.steps as u64).max(SHORTEST_REST);
        }
        (matched.count == items.len()).then_some(matched)
    }

    /// Goes on matching a batch, for about so many steps.
    pub fn match_some(&self, items: &Batch, progress: &mut Progress, most_steps: usize) -> Matched {
        let (mut matched, mut selections) =
            (Matched::default(), BTreeMap::<_, eddy_protocol::Selection>::new());
        'items: for (item, _) in items.iter() {
            while let Some(shard) = self.shards.get(progress.next_shard) {
                if matched.steps > most_steps {
                    break 'items;
                }
                matched.steps +=
                    1 + shard.index.matching_counted(item.attributes, &mut progress.found);
                progress.next_shard += 1;
            }
            // Each subscription that is new to the frame takes far longer than a match.
            let before = selections.len();
            progress.found.sort_unstable();
            progress
                .found
                .drain(..)
                .for_each(|id| selections.entry(id).or_default().insert(matched.count));
            matched.steps += TARGET_STEPS * (selections.len() - before);
            (matched.count, progress.next_shard) = (matched.count + 1, 0);
        }
        matched.targets = selections
            .into_iter()
            .map(|(subscription, items)| Target { subscription, items })
            .collect();
        matched
    }
}

/// What it takes to make and send one target of a frame.
const TARGET_STEPS: usize = 60;
