//! The retractions that this broker knows of, and taking their items out of its journal and of its copies of others'.
//!
//! Every subsystem that takes items in or gives them out asks this table, so nothing comes back that was on its way, or
//! is yet to be removed.

use std::collections::{BTreeMap, BTreeSet};

use eddy_filter::Filter;
use eddy_protocol::frame::Retraction;
use eddy_protocol::{Batch, BatchHeader, BrokerId, Moment, Position};

use super::Journal;
use crate::core::budget::steps_to_copy;
use crate::core::context::Context;
use crate::core::disk::{Retracted, RetractionRow, RetractionSet};

/// Beyond this many, the oldest is forgotten.
const MOST_RETRACTIONS: usize = 4096;

#[derive(Default)]
pub struct RetractionTable {
    set: RetractionSet<Moment>,
    /// Each one's serial, by its id.
    serials: BTreeMap<u64, u64>,
    last_learnt: Option<Moment>,
    /// The serials that have come or gone since the last commit began, and those in that commit.
    unsaved: BTreeSet<u64>,
    saving: BTreeSet<u64>,
    /// How far removing their items has got: in the journal, or else in the copy of an origin's.
    removing: Option<(Option<BrokerId>, Position)>,
}

impl RetractionTable {
    #[inline]
    pub fn set(&self) -> &RetractionSet<Moment> {
        &self.set
    }

    /// The serial of the last that was learnt, or zero.
    pub fn last_serial(&self) -> u64 {
        self.set.all().last_key_value().map_or(0, |(&serial, _)| serial)
    }

    pub fn has_learnt_since(&self, time: Moment) -> bool {
        self.last_learnt >= Some(time)
    }

    /// The same at any two brokers that know the same retractions.
    pub fn digest(&self) -> u64 {
        self.serials.keys().fold(0, |sum, id| sum.wrapping_add(*id))
    }

    /// Adds a retraction, unless it is known, or is older than all in a full table. Returns whether it did.
    pub fn learn(&mut self, context: &Context, new: &Retraction, filter: Filter) -> bool {
        let (at, serial) =
            (context.now.moment - new.age, self.last_serial().max(context.run_start.0) + 1);
        if self.serials.contains_key(&new.id) {
            return false;
        }
        if self.serials.len() >= MOST_RETRACTIONS {
            let oldest =
                self.set.all().values().min_by_key(|one| one.at).filter(|oldest| oldest.at < at);
            let Some(oldest) =
                oldest.map(|one| one.serial).and_then(|serial| self.set.remove(serial))
            else {
                return false;
            };
            tracing::warn!(
                filter = oldest.filter.text(),
                "forgot the oldest of {MOST_RETRACTIONS} retractions; a broker that has been away since then keeps its items"
            );
            self.serials.remove(&oldest.id);
            self.unsaved.extend(context.is_durable().then_some(oldest.serial));
        }
        self.insert(Retracted {
            serial,
            id: new.id,
            filter,
            cut: new.cut.iter().copied().collect(),
            at,
        });
        self.unsaved.extend(context.is_durable().then_some(serial));
        (self.last_learnt, self.removing) =
            (Some(context.now.moment), Some((None, Position::START)));
        true
    }

    fn insert(&mut self, new: Retracted<Moment>) {
        self.serials.insert(new.id, new.serial);
        self.set.insert(new);
    }

    pub fn restore(&mut self, context: &Context, rows: Vec<(u64, Option<RetractionRow>)>) {
        for Retracted { serial, id, filter, cut, at } in rows.into_iter().filter_map(|(_, row)| row)
        {
            self.insert(Retracted {
                serial,
                id,
                filter,
                cut,
                at: context.moment_at(at).min(context.now.moment),
            });
        }
    }

    /// Those that were learnt after the one with a serial, as they are sent.
    pub fn messages_after(&self, serial: u64, now: Moment) -> Vec<Retraction> {
        let later = self.set.all().range(serial + 1..).map(|(_, one)| one);
        later
            .map(|one| Retraction {
                id: one.id,
                filter: one.filter.text().into(),
                cut: one.cut.clone().into_iter().collect(),
                age: now.since(one.at),
            })
            .collect()
    }

    /// The same, as the storage takes them.
    pub fn rows_after(&self, serial: u64, context: &Context) -> Vec<RetractionRow> {
        self.set.all().range(serial + 1..).map(|(_, one)| row_of(one, context)).collect()
    }

    /// The table's part of the next commit.
    pub fn take_rows(&mut self, context: &Context) -> Vec<(u64, Option<RetractionRow>)> {
        self.saving = std::mem::take(&mut self.unsaved);
        self.saving
            .iter()
            .map(|&serial| (serial, self.set.all().get(&serial).map(|one| row_of(one, context))))
            .collect()
    }

    pub fn finish_commit(&mut self, has_succeeded: bool) {
        let saving = std::mem::take(&mut self.saving);
        self.unsaved.extend(saving.into_iter().filter(|_| !has_succeeded));
    }

    pub fn is_removing(&self) -> bool {
        self.removing.is_some()
    }

    /// A retraction's serial, once it is saved and its items are out of the journal and the copies.
    pub fn applied(&self, id: u64) -> Option<u64> {
        let is_saved =
            |serial: &u64| !self.unsaved.contains(serial) && !self.saving.contains(serial);
        self.serials.get(&id).copied().filter(|serial| is_saved(serial) && !self.is_removing())
    }
}

fn row_of(one: &Retracted<Moment>, context: &Context) -> RetractionRow {
    let Retracted { serial, id, filter, cut, at } = one.clone();
    Retracted { serial, id, filter, cut, at: context.wall_at(at) }
}

impl Journal {
    #[inline]
    pub fn retractions(&self) -> &RetractionTable {
        &self.retractions
    }

    pub fn retractions_mut(&mut self) -> &mut RetractionTable {
        &mut self.retractions
    }

    /// Goes on removing retracted items from the journal and the copies, as far as the budget goes.
    pub fn remove_retracted(&mut self, context: &mut Context) {
        let (RetractionTable { set, removing, .. }, budget) =
            (&mut self.retractions, &mut context.budgets.catching_up);
        while let Some((copy_of, after)) = removing.filter(|_| !budget.is_spent()) {
            let without_retracted = |header: BatchHeader, accepted, items: &Batch| {
                budget.spend(2 * steps_to_copy(items));
                set.without(items, header, accepted)
            };
            let reached = match copy_of {
                None => self.ring.shrink_next(after, without_retracted),
                Some(origin) => self.copies.shrink_next(origin, after, without_retracted),
            };
            *removing = match reached {
                Some(upto) => Some((copy_of, upto)),
                None => self
                    .copies
                    .origins()
                    .find(|&origin| Some(origin) > copy_of)
                    .map(|origin| (Some(origin), Position::START)),
            };
        }
    }
}
