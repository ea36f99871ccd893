//! Finds the filters that match an item: those with a box in which the item lies.

use std::hash::Hash;
use std::ops::ControlFlow::{self, Break, Continue};

use smallvec::SmallVec;

use super::FilterIndex;
use super::forest::{Derived, ShapeTree};
use super::names::NameId;
use super::parts::Parts;
use super::shape::{Axis, Fit, MOST_AXES, Shape};
use super::steps::{MATCH_STEPS, Steps, TREE_STEPS};
use super::tree::Posting;
use crate::AttributesRef;
use crate::domain::{Point, Probe, Span};

/// Up to this many cases, asking each filter is quicker than searching.
const FEW_CASES: usize = 4;
/// How many matches of filters with several rows fit on the stack, while repeats are weeded out.
const STACK_MATCHES: usize = 64;
/// How many values of an item fit on the stack. Only those that some filter reads count.
const STACK_VALUES: usize = 16;

impl<K: Copy + Eq + Hash> FilterIndex<K> {
    /// Appends to `found` the key of each filter that matches, once each.
    pub fn matching(&self, attributes: AttributesRef<'_>, found: &mut Vec<K>) {
        self.matching_counted(attributes, found);
    }

    /// Whether any filter matches. It stops at the first.
    pub fn any_matching(&self, attributes: AttributesRef<'_>) -> bool {
        self.may_match(attributes, &mut { usize::MAX })
    }

    /// Whether asking each filter in turn is quicker than a search.
    #[inline]
    pub fn is_tiny(&self) -> bool {
        // The capacity counts too, since walking a slab also steps over its vacant places.
        self.cases.max(self.filters.capacity()) <= FEW_CASES
    }

    /// Whether an item that lies in a row meets its case. Says yes without asking once `steps` run out.
    #[inline]
    fn meets(
        &self,
        attributes: AttributesRef<'_>,
        shape: &Shape,
        posting: Posting,
        steps: &Steps,
    ) -> bool {
        shape.fit == Fit::Exact
            || !steps.take(self.filter_in(posting.slot).case_cost())
            || self.case_of(posting).holds(attributes)
    }

    /// Visits each tree that is searched with `None`, and then with each row in which the item lies. It
    /// breaks once `steps` run out.
    #[inline]
    fn for_each_row(
        &self,
        attributes: AttributesRef<'_>,
        steps: &Steps,
        mut visit: impl FnMut(&ShapeTree, Option<Posting>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let derived = if self.forest.has_derived() {
            self.forest.derive(attributes, steps)
        } else {
            Vec::new()
        };
        if steps.is_over() {
            return Break(());
        }
        let mut values = SmallVec::<[(NameId, Probe<'_>); STACK_VALUES]>::new();
        for (name, value) in &derived {
            values.extend(
                self.forest
                    .id_of(name.as_bytes())
                    .map(|id| (id, Probe::new(Point::of(Some(value.raw()))))),
            );
        }
        let mut entries = attributes.entries();
        while values.len() < self.forest.attribute_count()
            && let Some((name, value)) = entries.next()
        {
            if let Some(id) = self.forest.id_of(name) {
                values.push((id, Probe::new(Point::of(Some(value)))));
            }
        }
        let values = values.as_slice();
        self.forest.satisfied_by(values.iter().map(|(id, _)| *id), |shape_tree| {
            visit(shape_tree, None)?;
            search(shape_tree, (attributes, &derived), values, steps, &mut |posting| {
                visit(shape_tree, Some(posting))
            })?;
            if steps.take(TREE_STEPS) { Continue(()) } else { Break(()) }
        })
    }
}

/// Matching with a count of its work, in the steps of [`Filter::cost`](crate::Filter::cost). This is
/// plumbing between Eddy's own crates.
#[doc(hidden)]
impl<K: Copy + Eq + Hash> FilterIndex<K> {
    /// As [`matching`](Self::matching). Returns the steps that it took.
    pub fn matching_counted(&self, attributes: AttributesRef<'_>, found: &mut Vec<K>) -> usize {
        let (steps, before) = (Steps::unlimited(), found.len());
        if self.is_tiny() {
            let matches = self
                .iter()
                .filter(|(_, filter)| steps.take(filter.cost()) && filter.matches(attributes));
            matches.for_each(|(key, _)| found.push(key));
            return steps.taken() + MATCH_STEPS * (found.len() - before);
        }
        let mut may_repeat = SmallVec::<[u32; STACK_MATCHES]>::new();
        _ = self.for_each_row(attributes, &steps, |ShapeTree { shape, .. }, row| {
            match row.filter(|&posting| self.meets(attributes, shape, posting, &steps)) {
                Some(posting) if shape.is_only_row => found.push(self.key_in(posting.slot)),
                Some(posting) => may_repeat.push(posting.slot),
                None => {}
            }
            Continue(())
        });
        steps.take(MATCH_STEPS * (found.len() - before + may_repeat.len()));
        if !may_repeat.is_empty() {
            may_repeat.sort_unstable();
            found.extend(may_repeat.chunk_by(u32::eq).map(|same| self.key_in(same[0])));
        }
        steps.taken()
    }

    /// Tells `charge` what each filter adds to the work of matching an item, as far as that is its own.
    pub fn attribute_steps(&self, attributes: AttributesRef<'_>, mut charge: impl FnMut(K, usize)) {
        _ = self.for_each_row(
            attributes,
            &Steps::unlimited(),
            |ShapeTree { shape, tree, .. }, row| {
                let (posting, own) =
                    (row.unwrap_or_else(|| tree.first_posting()), Steps::unlimited());
                own.take(match row {
                    Some(posting) => {
                        MATCH_STEPS * usize::from(self.meets(attributes, shape, posting, &own))
                    }
                    None => TREE_STEPS,
                });
                charge(self.key_in(posting.slot), own.taken());
                Continue(())
            },
        );
    }

    /// Whether any filter matches, or finding out would take more than `left` steps. Takes the steps off that.
    #[inline]
    pub fn may_match(&self, attributes: AttributesRef<'_>, left: &mut usize) -> bool {
        let steps = Steps::up_to(*left);
        let may_match = match self.is_tiny() {
            true => self
                .iter()
                .any(|(_, filter)| !steps.take(filter.cost()) || filter.matches(attributes)),
            false => self.any_row(attributes, &steps, |shape, posting| {
                self.meets(attributes, shape, posting, &steps)
            }),
        };
        *left = steps.left();
        may_match
    }

    /// As [`may_match`](Self::may_match), but it takes whatever the index cannot decide to be true, such as
    /// arithmetic. So each filter counts as a wider one that costs next to nothing.
    pub fn may_match_by_index(&self, attributes: AttributesRef<'_>, most_steps: usize) -> bool {
        self.any_row(attributes, &Steps::up_to(most_steps), |_, _| true)
    }

    fn any_row(
        &self,
        attributes: AttributesRef<'_>,
        steps: &Steps,
        test: impl Fn(&Shape, Posting) -> bool,
    ) -> bool {
        let search = self.for_each_row(attributes, steps, |tree, row| match row {
            Some(posting) if test(&tree.shape, posting) => Break(()),
            _ => Continue(()),
        });
        search.is_break()
    }
}

/// Visits the rows of a tree in which an item lies.
#[inline]
fn search(
    shape_tree: &ShapeTree,
    item: (AttributesRef<'_>, &Derived<'_>),
    values: &[(NameId, Probe<'_>)],
    steps: &Steps,
    visit: &mut impl FnMut(Posting) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let mut probes = [&Probe::ABSENT; MOST_AXES];
    let mut has_tests = false;
    for ((axis, name), probe) in
        shape_tree.shape.axes.iter().zip(&shape_tree.attributes).zip(&mut probes)
    {
        match values.iter().find(|(id, _)| Some(*id) == *name) {
            Some((_, value)) => *probe = value,
            None if matches!(axis, Axis::Required(_)) => return Continue(()),
            None => has_tests |= name.is_none(),
        }
    }
    if has_tests {
        return search_with_tests(shape_tree, item, &probes, steps, visit);
    }
    let (point, single_axes) =
        (&probes[..shape_tree.attributes.len()], shape_tree.shape.single_axes);
    if single_axes > 0 {
        return shape_tree.tree.search_sorted(point, (0, single_axes), steps, visit);
    }
    // Boxes of two numeric ranges overlap much, so a search of them tests many rows, and a quicker test pays.
    if let [first, second] = point
        && let Some((first, second)) = first.as_number().zip(second.as_number())
    {
        let enter = |entries| if steps.take(entries) { Continue(()) } else { Break(()) };
        let lies_in = |spans: &[Span]| first.lies_in(&spans[0]) & second.lies_in(&spans[1]);
        return shape_tree.tree.search_point(&enter, &lies_in, visit);
    }
    // Backwards, since among sorted neighbours the last axis differs most.
    let lies_in = |spans: &[Span]| {
        steps.take(1) && spans.iter().zip(&probes).rev().all(|(span, probe)| probe.lies_in(span))
    };
    shape_tree.tree.search(&lies_in, &mut |_, posting| visit(posting))
}

/// The rest of `search`, for a shape with axes that are not plain values. It is a separate function
/// to keep the usual search small.
#[inline(never)]
fn search_with_tests(
    shape_tree: &ShapeTree,
    (attributes, derived): (AttributesRef<'_>, &Derived<'_>),
    probes: &[&Probe<'_>],
    steps: &Steps,
    visit: &mut impl FnMut(Posting) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let mut parts = Parts::default();
    parts.gather(attributes, derived, shape_tree);
    let lies_in = |spans: &[Span]| {
        let mut sides = spans.iter().zip(&shape_tree.attributes).zip(probes).enumerate();
        steps.take(2)
            && sides.all(|(axis, ((span, name), probe))| match name {
                Some(_) => probe.lies_in(span),
                None => parts.may_lie_in(axis, span),
            })
    };
    shape_tree.tree.search(&lies_in, &mut |_, posting| visit(posting))
}
