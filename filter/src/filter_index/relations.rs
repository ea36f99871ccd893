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
use crate::condition::Condition;
use crate::domain::{Span, Text, ValueSet};
use crate::{Filter, covering};

/// Once candidates have been proposed this many times over, asking every filter is quicker.
const PROPOSALS_PER_FILTER: usize = 8;

impl<K: Copy + Eq + Hash> FilterIndex<K> {
    /// The key of some filter that [covers](Filter::covers) `narrow`, if there is one.
    pub fn find_covering(&self, narrow: &Filter) -> Option<K> {
        let Some(case) = narrow.cases().first() else {
            return self.iter().next().map(|(key, _)| key);
        };
        let query = Query::of(case);
        let names = query.required.iter().filter_map(|name| self.forest.id_of(name.as_bytes()));
        let mut asked = BTreeSet::new();
        let search = self.forest.satisfied_by(names, |ShapeTree { shape, tree, .. }| {
            let needs: Vec<_> = shape.axes.iter().map(|axis| query.need(shape, axis)).collect();
            let could_cover = |spans: &[Span]| {
                spans.iter().zip(&needs).rev().all(|(span, need)| need.is_met_by(span))
            };
            tree.search(&could_cover, &mut |_, posting| {
                let covers =
                    asked.insert(posting.slot) && self.filter_in(posting.slot).covers(narrow);
                if covers { Break(self.key_in(posting.slot)) } else { Continue(()) }
            })
        });
        search.break_value()
    }

    /// The keys of all the filters that `wide` [covers](Filter::covers), once each.
    pub fn covered_by(&self, wide: &Filter) -> Vec<K> {
        let mut slots: Vec<_> = self.impossible.iter().copied().collect();
        for case in wide.cases() {
            self.propose_inside(&Query::of(case), wide.cases().len() == 1, &mut slots);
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
        self.visit_overlapping(other, visit).is_break()
    }

    /// The keys of all the filters that overlap `other` in that sense, once each.
    pub fn overlapping(&self, other: &Filter) -> Vec<K> {
        let mut slots = BTreeSet::new();
        _ = self.visit_overlapping(other, |slot| Continue(_ = slots.insert(slot)));
        slots.into_iter().map(|slot| self.key_in(slot)).collect()
    }

    fn visit_overlapping(
        &self,
        other: &Filter,
        mut visit: impl FnMut(u32) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        other.cases().iter().try_for_each(|case| {
            self.forest.all().try_for_each(|ShapeTree { shape, tree, .. }| {
                let sets = sets_along(case, shape);
                tree.search(&|spans| meets(&sets, spans), &mut |_, posting| {
                    let overlaps = covering::meet(case, self.case_of(posting));
                    if overlaps { visit(posting.slot) } else { Continue(()) }
                })
            })
        })
    }

    /// Adds the slots of the rows whose lowest corner lies in the case. If it is the filter's only
    /// case, the whole row has to.
    fn propose_inside(&self, query: &Query<'_>, is_only_case: bool, slots: &mut Vec<u32>) {
        let has_room = |set: &ValueSet, bound: &Span, core: &Span| {
            set.has_any_between(&bound.start, &core.start)
                && !(is_only_case && set.ends_before(&core.end))
        };
        for ShapeTree { shape, tree, .. } in self.forest.requiring(&query.required) {
            // A partial shape may have left out the very terms that the case asks for.
            let is_partial = shape.fit == Fit::Partial;
            let is_required = |name: &&Text| shape.required().any(|other| other == *name);
            if !is_partial && !query.required.iter().all(is_required) {
                continue;
            }
            let sets = sets_along(query.case, shape);
            let could_lie_inside = |bounds: &[Span], core: &[Span]| {
                let mut sides = sets.iter().zip(bounds.iter().zip(core)).rev();
                sides.all(|(set, (bound, core))| set.is_none_or(|set| has_room(set, bound, core)))
                    && (is_partial || query.tests_fit_in(shape, bounds))
            };
            tree.search_by_core(&could_lie_inside, &mut |posting| slots.push(posting.slot));
        }
    }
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
