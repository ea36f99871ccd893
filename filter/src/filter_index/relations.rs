//! Finds the filters that cover a filter, are covered by it, or overlap it.
//!
//! The trees only propose candidates, and [`Filter::covers`] decides. None is missed, by this
//! argument: the lowest corner of a narrow filter's case stands for an item that the narrow filter
//! matches, so a filter that covers it has a box around that corner.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::ops::ControlFlow::{self, Break, Continue};

use super::FilterIndex;
use super::forest::ShapeTree;
use super::shape::{Axis, Fit, Shape, test_span};
use super::steps::Steps;
use crate::condition::Condition;
use crate::domain::{Span, Text, ValueSet};
use crate::{Filter, covering};

/// Once candidates have been proposed this many times over, asking every filter is quicker.
const PROPOSALS_PER_FILTER: usize = 8;
/// What a tree and a candidate that does not fit count for. Both are more than they take, so that a limit
/// which allows a long walk through one tree still ends a search that proposes everything early.
const SHAPE_STEPS: usize = 64;
const MISS_STEPS: usize = 256;

impl<K: Copy + Eq + Hash> FilterIndex<K> {
    /// The key of some filter that [covers](Filter::covers) `narrow`, if there is one.
    pub fn find_covering(&self, narrow: &Filter) -> Option<K> {
        self.search_covering(narrow, &Steps::unlimited())
    }

    fn search_covering(&self, narrow: &Filter, steps: &Steps) -> Option<K> {
        let Some(case) = narrow.cases().first() else {
            return self.iter().next().map(|(key, _)| key);
        };
        let query = Query::of(case);
        let names = query.required.iter().filter_map(|name| self.forest.id_of(name.as_bytes()));
        let mut asked = BTreeSet::new();
        let search = self.forest.satisfied_by(names, |ShapeTree { shape, tree, .. }| {
            if !steps.take(SHAPE_STEPS) {
                return Break(None);
            }
            let needs: Vec<_> = shape.axes.iter().map(|axis| query.need(shape, axis)).collect();
            let could_cover = |spans: &[Span]| {
                steps.take(1)
                    && spans.iter().zip(&needs).rev().all(|(span, need)| need.is_met_by(span))
            };
            tree.search(&could_cover, &mut |_, posting| {
                let covers = asked.insert(posting.slot)
                    && counted_covers(self.filter_in(posting.slot), narrow, steps);
                if covers { Break(Some(self.key_in(posting.slot))) } else { Continue(()) }
            })
        });
        search.break_value().flatten()
    }

    /// The keys of all the filters that `wide` [covers](Filter::covers), once each.
    pub fn covered_by(&self, wide: &Filter) -> Vec<K> {
        let mut slots: Vec<_> = self.impossible.iter().copied().collect();
        for case in wide.cases() {
            self.propose_inside(
                &Query::of(case),
                wide.cases().len() == 1,
                &Steps::unlimited(),
                &mut |slot| slots.push(slot),
            );
            if slots.len() > PROPOSALS_PER_FILTER * self.len() {
                slots = self.filters.iter().map(|(slot, _)| slot as u32).collect();
                break;
            }
        }
        slots.sort_unstable();
        slots.dedup();
        let covered = slots.into_iter().filter(|slot| wide.covers(self.filter_in(*slot)));
        covered.map(|slot| self.key_in(slot)).collect()
    }

    /// Whether any filter [overlaps](Filter::overlaps) `other`. Where two huge filters would make
    /// `overlaps` give up and say yes, this still finds the answer.
    pub fn any_overlapping(&self, other: &Filter) -> bool {
        self.any_overlapping_where(other, |_| true)
    }

    /// Whether any filter that passes `test` overlaps `other`.
    pub fn any_overlapping_where(&self, other: &Filter, test: impl Fn(&Filter) -> bool) -> bool {
        let visit = |slot| if test(self.filter_in(slot)) { Break(()) } else { Continue(()) };
        self.visit_overlapping(other, &Steps::unlimited(), visit).is_break()
    }

    /// The keys of all the filters that overlap `other` in that sense, once each.
    pub fn overlapping(&self, other: &Filter) -> Vec<K> {
        let mut slots = BTreeSet::new();
        _ = self
            .visit_overlapping(other, &Steps::unlimited(), |slot| Continue(_ = slots.insert(slot)));
        slots.into_iter().map(|slot| self.key_in(slot)).collect()
    }

    fn visit_overlapping(
        &self,
        other: &Filter,
        steps: &Steps,
        mut visit: impl FnMut(u32) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        other.cases().iter().try_for_each(|case| {
            self.forest.all().try_for_each(|ShapeTree { shape, tree, .. }| {
                let sets = sets_along(case, shape);
                tree.search(&|spans| steps.take(1) && meets(&sets, spans), &mut |_, posting| {
                    steps.take(case.terms().len());
                    let overlaps = covering::meet(case, self.case_of(posting));
                    if overlaps { visit(posting.slot) } else { Continue(()) }
                })?;
                if steps.take(SHAPE_STEPS) { Continue(()) } else { Break(()) }
            })
        })
    }

    /// Visits the slots of the rows whose lowest corner lies in the case. If it is the filter's only
    /// case, the whole row has to.
    fn propose_inside(
        &self,
        query: &Query<'_>,
        is_only_case: bool,
        steps: &Steps,
        visit: &mut impl FnMut(u32),
    ) {
        let has_room = |set: &ValueSet, bound: &Span, core: &Span| {
            set.has_any_between(&bound.start, &core.start)
                && !(is_only_case && set.ends_before(&core.end))
        };
        for ShapeTree { shape, tree, .. } in
            self.forest.requiring(&query.required).take_while(|_| steps.take(SHAPE_STEPS))
        {
            // A partial shape may have left out the very terms that the case asks for.
            let is_partial = shape.fit == Fit::Partial;
            let is_required = |name: &&Text| shape.required().any(|other| other == *name);
            if !is_partial && !query.required.iter().all(is_required) {
                continue;
            }
            let sets = sets_along(query.case, shape);
            let could_lie_inside = |bounds: &[Span], core: &[Span]| {
                let mut sides = sets.iter().zip(bounds.iter().zip(core)).rev();
                steps.take(1)
                    && sides.all(|(set, (bound, core))| {
                        set.is_none_or(|set| has_room(set, bound, core))
                    })
                    && (is_partial || query.tests_fit_in(shape, bounds))
            };
            tree.search_by_core(&could_lie_inside, &mut |posting| visit(posting.slot));
        }
    }
}

/// Searches that give up after so many steps, as [`Filter::cost`] counts them. Some kinds of filter, such as
/// `n <> 5`, are all candidates for one another, and a full search for each would take quadratic time. This
/// is plumbing between Eddy's own crates.
#[doc(hidden)]
impl<K: Copy + Eq + Hash> FilterIndex<K> {
    /// As [`find_covering`](Self::find_covering). Takes its steps off `left`.
    pub fn find_covering_within(&self, narrow: &Filter, left: &mut usize) -> Option<K> {
        let steps = Steps::up_to(*left);
        let found = self.search_covering(narrow, &steps);
        *left = steps.left();
        found
    }

    /// Up to `most` of what [`covered_by`](Self::covered_by) gives. Only near misses count toward `left`.
    pub fn covered_within(&self, wide: &Filter, most: usize, left: &mut usize) -> Vec<K> {
        let (steps, mut asked, mut found) = (Steps::up_to(*left), BTreeSet::new(), Vec::new());
        let mut ask = |slot| {
            if !steps.is_over()
                && asked.insert(slot)
                && counted_covers(wide, self.filter_in(slot), &steps)
            {
                found.push(slot);
                // This ends the search.
                steps.take(if found.len() == most { usize::MAX } else { 0 });
            }
        };
        self.impossible.iter().take(most).for_each(|&slot| ask(slot));
        for case in wide.cases().iter().take_while(|_| !steps.is_over()) {
            self.propose_inside(&Query::of(case), wide.cases().len() == 1, &steps, &mut ask);
        }
        *left = steps.left();
        found.sort_unstable();
        found.into_iter().map(|slot| self.key_in(slot)).collect()
    }

    /// As [`any_overlapping_where`](Self::any_overlapping_where), and yes if it gives up.
    pub fn may_overlap_where(
        &self,
        other: &Filter,
        most_steps: usize,
        test: impl Fn(&Filter) -> bool,
    ) -> bool {
        let visit = |slot| if test(self.filter_in(slot)) { Break(()) } else { Continue(()) };
        self.visit_overlapping(other, &Steps::up_to(most_steps), visit).is_break()
    }
}

/// Whether one filter covers another. Only a no is counted, since a yes is progress.
fn counted_covers(wide: &Filter, narrow: &Filter, steps: &Steps) -> bool {
    let mut budget = covering::Budget::default();
    budget.0 = budget.0.min(steps.left());
    let before = budget.0;
    let covers = wide.covers_within(narrow, &mut budget);
    steps.take(if covers { 0 } else { MISS_STEPS + before - budget.0 });
    covers
}

/// A case of the filter that is asked about.
struct Query<'a> {
    case: &'a Condition,
    /// The attributes that have to be present.
    required: Vec<&'a Text>,
    /// The axis and span of each of its tests.
    test_spans: Vec<(Axis, Span)>,
}

impl<'a> Query<'a> {
    fn of(case: &'a Condition) -> Self {
        let required = case.terms().iter().filter_map(|term| match term {
            Condition::Within(name, set) if !set.allows_absent() => Some(name),
            _ => None,
        });
        Self {
            case,
            required: required.collect(),
            test_spans: case.terms().iter().flat_map(test_span).collect(),
        }
    }

    /// What a row of `shape` needs along `axis`, if its filter is to cover this case.
    fn need(&self, shape: &Shape, axis: &Axis) -> Need<'_> {
        let Some(name) = axis.attribute() else {
            let along = self.test_spans.iter().filter(|(other, _)| other == axis);
            return Need::OneOf(along.map(|(_, test_span)| test_span).collect());
        };
        let hull = self.case.set_on(name).map_or(Span::EVERYTHING, ValueSet::hull);
        Need::All(if shape.is_only_row { hull } else { Span::only(hull.start) })
    }

    /// Whether a box has room for every test of this case.
    fn tests_fit_in(&self, shape: &Shape, spans: &[Span]) -> bool {
        self.test_spans.iter().all(|(axis, test_span)| {
            let mut sides = shape.axes.iter().zip(spans);
            sides.any(|(other, span)| other == axis && span.encloses(test_span))
        })
    }
}

/// What a span has to hold.
enum Need<'a> {
    All(Span),
    OneOf(Vec<&'a Span>),
}

impl Need<'_> {
    fn is_met_by(&self, span: &Span) -> bool {
        match self {
            Self::All(needed) => span.encloses(needed),
            Self::OneOf(choices) => choices.iter().any(|choice| span.encloses(choice)),
        }
    }
}

/// For each axis of `shape`, the set to which `case` confines it.
fn sets_along<'a>(case: &'a Condition, shape: &Shape) -> Vec<Option<&'a ValueSet>> {
    shape.axes.iter().map(|axis| case.set_on(axis.attribute()?)).collect()
}

fn meets(sets: &[Option<&ValueSet>], spans: &[Span]) -> bool {
    spans.iter().zip(sets).rev().all(|(span, set)| set.is_none_or(|set| set.meets(span)))
}
