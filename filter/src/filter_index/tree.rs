//! A B-tree of boxes, in which each branch knows the bounds of what lies under each child.
//!
//! A *row* is a box, with one span for each axis, and a posting. Rows sort by their first axis,
//! then by the second, and so on. Neighbours therefore have tight bounds, and a search skips every
//! child whose bounds rule it out. Sorting, unlike an R-tree's areas, works for strings too.
//!
//! Ranges of numbers rarely tie, so the second axis would never get its turn. Such a first axis is rounded to a [`band`].

use std::cmp::Ordering;
use std::ops::ControlFlow;

use super::steps::Steps;
use crate::domain::{Probe, Span};

/// The most entries in a node. Fewer make searches tighter; more make the tree smaller.
const MOST_ENTRIES: usize = 24;
/// A node with fewer entries is joined with a neighbour.
const FEWEST_ENTRIES: usize = MOST_ENTRIES / 3;

/// Which case of which filter a row stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Posting {
    pub(super) slot: u32,
    pub(super) case: u32,
}

type Row<'a> = (&'a [Span], Posting);

/// A tree, or any node of one.
pub(super) struct Tree {
    axes: usize,
    /// A box for each entry, end to end: a row's own, or the bounds of a child.
    boxes: Vec<Span>,
    /// The *core*: along each axis, the latest start and the earliest end of any row here. They may
    /// cross. A root does not keep it up to date.
    core: Box<[Span]>,
    entries: Entries,
}

enum Entries {
    Rows(Vec<Posting>),
    Children(Vec<Tree>),
}

impl Tree {
    pub(super) fn new(axes: usize) -> Self {
        Self { axes, boxes: Vec::new(), core: Box::default(), entries: Entries::Rows(Vec::new()) }
    }

    /// Visits, in order, each row that passes `test`. A box that encloses one that passes has to
    /// pass too.
    #[inline]
    pub(super) fn search<B>(
        &self,
        test: &impl Fn(&[Span]) -> bool,
        visit: &mut impl FnMut(&[Span], Posting) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        match &self.entries {
            Entries::Rows(postings) => {
                for (position, posting) in postings.iter().enumerate() {
                    let spans = self.box_at(position);
                    if test(spans) {
                        visit(spans, *posting)?;
                    }
                }
                ControlFlow::Continue(())
            }
            Entries::Children(children) => self.search_children(children, test, visit),
        }
    }

    /// Kept out of `search`, so that a tree of one node is searched without a call.
    #[inline(never)]
    fn search_children<B>(
        &self,
        children: &[Self],
        test: &impl Fn(&[Span]) -> bool,
        visit: &mut impl FnMut(&[Span], Posting) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        for (position, child) in children.iter().enumerate() {
            if test(self.box_at(position)) {
                child.search(test, visit)?;
            }
        }
        ControlFlow::Continue(())
    }

    /// Visits the rows that contain a point, in a tree whose first `single_axes` have only single values. Entries are then sorted
    /// along the first axis on which they differ, and are found by bisection. All rows here are known to contain the point along
    /// the axes before `axis`.
    pub(super) fn search_sorted(
        &self,
        point: &[&Probe<'_>],
        (axis, single_axes): (usize, usize),
        steps: &Steps,
        visit: &mut impl FnMut(Posting) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let is_sorted = axis < single_axes;
        let first = match is_sorted {
            true => self.partition_point(|at| {
                steps.take(1) && !point[axis].is_before(&self.box_at(at)[axis].end)
            }),
            false => 0,
        };
        let rest = axis + usize::from(is_sorted);
        for position in first..self.len() {
            let spans = self.box_at(position);
            if !steps.take(1) {
                return ControlFlow::Break(());
            } else if is_sorted && point[axis].is_before(&spans[axis].start) {
                break;
            } else if !spans[rest..]
                .iter()
                .zip(&point[rest..])
                .rev()
                .all(|(span, probe)| probe.lies_in(span))
            {
                continue;
            }
            match &self.entries {
                Entries::Rows(postings) => visit(postings[position])?,
                Entries::Children(children) => {
                    let child = &children[position];
                    let differs =
                        (axis..single_axes).find(|&axis| !point[axis].lies_in(&child.core[axis]));
                    child.search_sorted(
                        point,
                        (differs.unwrap_or(single_axes), single_axes),
                        steps,
                        visit,
                    )?;
                }
            }
        }
        ControlFlow::Continue(())
    }

    /// Like [`search`](Self::search), for the rows that contain a point, which is what `contains` asks of a box. A point
    /// in a child's core lies in all of the child's rows, so those are visited without a test. `enter` is told the
    /// number of entries of each node that is reached, and may end the search.
    #[inline]
    pub(super) fn search_point<B>(
        &self,
        enter: &impl Fn(usize) -> ControlFlow<B>,
        contains: &impl Fn(&[Span]) -> bool,
        visit: &mut impl FnMut(Posting) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        enter(self.len())?;
        // Testing all entries before following any spares the processor a branch on each that it cannot predict.
        const { assert!(MOST_ENTRIES <= u32::BITS as usize) };
        let mut passed = 0_u32;
        for position in 0..self.len() {
            passed |= u32::from(contains(self.box_at(position))) << position;
        }
        while passed != 0 {
            let position = passed.trailing_zeros() as usize;
            passed &= passed - 1;
            match &self.entries {
                Entries::Rows(postings) => visit(postings[position])?,
                Entries::Children(children) => match &children[position] {
                    child if contains(&child.core) => child.visit_all(enter, visit)?,
                    child => child.search_point(enter, contains, visit)?,
                },
            }
        }
        ControlFlow::Continue(())
    }

    fn visit_all<B>(
        &self,
        enter: &impl Fn(usize) -> ControlFlow<B>,
        visit: &mut impl FnMut(Posting) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        enter(self.len())?;
        match &self.entries {
            Entries::Rows(postings) => postings.iter().copied().try_for_each(visit),
            Entries::Children(children) => {
                children.iter().try_for_each(|child| child.visit_all(enter, visit))
            }
        }
    }

    /// Like [`search`](Self::search), for rows that have to be narrow enough, which bounds alone
    /// cannot rule out. `test` gets the bounds and the core of a child, or a row's box as both.
    pub(super) fn search_by_core(
        &self,
        test: &impl Fn(&[Span], &[Span]) -> bool,
        visit: &mut impl FnMut(Posting),
    ) {
        for position in (0..self.len()).filter(|at| test(self.box_at(*at), self.core_at(*at))) {
            match &self.entries {
                Entries::Rows(postings) => visit(postings[position]),
                Entries::Children(children) => children[position].search_by_core(test, visit),
            }
        }
    }

    pub(super) fn insert(&mut self, spans: &[Span], posting: Posting) {
        self.insert_below((spans, posting));
        if self.len() > MOST_ENTRIES {
            let mut root = Self { entries: Entries::Children(Vec::new()), ..Self::new(self.axes) };
            std::mem::swap(self, &mut root);
            self.insert_child(0, root);
        }
    }

    /// Removes a row that was inserted.
    pub(super) fn remove(&mut self, spans: &[Span], posting: Posting) {
        self.remove_below((spans, posting));
        if matches!(&self.entries, Entries::Children(children) if children.len() == 1) {
            *self = self.remove_child(0);
        }
    }

    fn insert_below(&mut self, row: Row<'_>) {
        let position = self.count_up_to(row);
        match &mut self.entries {
            Entries::Rows(postings) => {
                // Rows are nearly all of the index's memory, so they get no room to spare.
                postings.reserve_exact(1);
                postings.insert(position, row.1);
                self.insert_box(position, row.0.iter().cloned());
            }
            Entries::Children(children) => {
                let position = position.saturating_sub(1);
                children[position].insert_below(row);
                if children[position].len() > MOST_ENTRIES {
                    let child = self.remove_child(position);
                    self.insert_child(position, child);
                } else {
                    narrow(&mut children[position].core, row.0);
                    widen(self.box_at_mut(position), row.0);
                }
            }
        }
    }

    fn remove_below(&mut self, row: Row<'_>) {
        let position = self.count_up_to(row) - 1;
        match &mut self.entries {
            Entries::Rows(postings) => {
                let removed = postings.remove(position);
                debug_assert_eq!(removed, row.1, "only rows that were inserted are removed");
                self.remove_box(position);
            }
            Entries::Children(children) => {
                let child = &mut children[position];
                child.remove_below(row);
                if child.len() >= FEWEST_ENTRIES {
                    let bounds = child.recompute_bounds();
                    self.box_at_mut(position).clone_from_slice(&bounds);
                } else {
                    let left = position.saturating_sub(1);
                    let mut joined = self.remove_child(left);
                    joined.append(self.remove_child(left));
                    self.insert_child(left, joined);
                }
            }
        }
    }

    /// How many entries start at or before `row`.
    fn count_up_to(&self, row: Row<'_>) -> usize {
        self.partition_point(|position| compare(self.first_row_at(position), row).is_le())
    }

    /// How many entries pass a test, given that those which do come first.
    #[inline]
    fn partition_point(&self, test: impl Fn(usize) -> bool) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            if test(middle) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    fn first_row_at(&self, position: usize) -> Row<'_> {
        match &self.entries {
            Entries::Rows(postings) => (self.box_at(position), postings[position]),
            Entries::Children(children) => children[position].first_row_at(0),
        }
    }

    /// The posting of the first row, of which a tree always has one.
    pub(super) fn first_posting(&self) -> Posting {
        self.first_row_at(0).1
    }

    /// Inserts a child, split in two if it is too full.
    fn insert_child(&mut self, position: usize, mut child: Self) {
        if child.len() > MOST_ENTRIES {
            self.insert_child(position, child.split_off(child.len() / 2));
        }
        self.insert_box(position, child.recompute_bounds());
        self.children().insert(position, child);
    }

    fn remove_child(&mut self, position: usize) -> Self {
        self.remove_box(position);
        self.children().remove(position)
    }

    fn split_off(&mut self, position: usize) -> Self {
        fn split<T>(entries: &mut Vec<T>, position: usize) -> Vec<T> {
            let rest = entries.split_off(position);
            entries.shrink_to_fit();
            rest
        }
        let entries = match &mut self.entries {
            Entries::Rows(postings) => Entries::Rows(split(postings, position)),
            Entries::Children(children) => Entries::Children(split(children, position)),
        };
        Self {
            boxes: split(&mut self.boxes, position * self.axes),
            entries,
            ..Self::new(self.axes)
        }
    }

    fn append(&mut self, mut next: Self) {
        self.boxes.reserve_exact(next.boxes.len());
        self.boxes.append(&mut next.boxes);
        match (&mut self.entries, &mut next.entries) {
            (Entries::Rows(postings), Entries::Rows(more)) => postings.append(more),
            _ => self.children().append(next.children()),
        }
    }

    /// Works out the core anew, and returns the least box that encloses all entries.
    fn recompute_bounds(&mut self) -> Vec<Span> {
        let (mut bounds, mut core) = (self.box_at(0).to_vec(), Box::from(self.core_at(0)));
        for position in 1..self.len() {
            widen(&mut bounds, self.box_at(position));
            narrow(&mut core, self.core_at(position));
        }
        self.core = core;
        bounds
    }

    fn len(&self) -> usize {
        match &self.entries {
            Entries::Rows(postings) => postings.len(),
            Entries::Children(children) => children.len(),
        }
    }

    fn children(&mut self) -> &mut Vec<Self> {
        match &mut self.entries {
            Entries::Children(children) => children,
            Entries::Rows(_) => unreachable!("all rows lie at one depth"),
        }
    }

    #[inline]
    fn box_at(&self, position: usize) -> &[Span] {
        &self.boxes[position * self.axes..][..self.axes]
    }

    fn core_at(&self, position: usize) -> &[Span] {
        match &self.entries {
            Entries::Rows(_) => self.box_at(position),
            Entries::Children(children) => &children[position].core,
        }
    }

    fn box_at_mut(&mut self, position: usize) -> &mut [Span] {
        &mut self.boxes[position * self.axes..][..self.axes]
    }

    fn insert_box(&mut self, position: usize, spans: impl IntoIterator<Item = Span>) {
        let start = position * self.axes;
        self.boxes.reserve_exact(self.axes);
        self.boxes.splice(start..start, spans);
    }

    fn remove_box(&mut self, position: usize) {
        self.boxes.drain(position * self.axes..(position + 1) * self.axes);
    }
}

/// For a box whose first side is a range of numbers: the width of that, rounded up to a power of 4, and where it starts in
/// units of that width. Both are the bits of floats, since any fixed order of bands will do.
fn band(spans: &[Span]) -> Option<(u64, u64)> {
    const EXPONENT_STEP: u64 = 2 << (f64::MANTISSA_DIGITS - 1);
    let [first, _, ..] = spans else { return None };
    let (start, end) = (first.start.as_float()?, first.end.as_float()?);
    let width = Some(end - start)
        .filter(|width| width.is_normal() && *width > 0.0 && !first.is_single())?;
    let unit = (width.to_bits() + 1).next_multiple_of(EXPONENT_STEP);
    Some((unit, (start / f64::from_bits(unit)).floor().to_bits()))
}

fn compare(left: Row<'_>, right: Row<'_>) -> Ordering {
    match (band(left.0), band(right.0)) {
        (Some(own), Some(other)) => (own, &left.0[1..], left).cmp(&(other, &right.0[1..], right)),
        (own, other) => (own, left).cmp(&(other, right)),
    }
}

fn narrow(core: &mut [Span], spans: &[Span]) {
    core.iter_mut().zip(spans).for_each(|(side, span)| side.narrow(span));
}

fn widen(bounds: &mut [Span], spans: &[Span]) {
    bounds.iter_mut().zip(spans).for_each(|(bound, span)| bound.widen(span));
}
