//! Derived attributes: `PUBLISHED()`, and a function of one attribute, such as `LOWER(name)`.
//!
//! Each has a name as if it were an attribute, so covering and the index of filters treat it as one more. That name is a
//! byte that UTF-8 never has, a byte for the function, and the name of its argument. So no real attribute has it.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use super::{Evaluated, Unary, fold, time};
use crate::AttributesRef;
use crate::domain::{Point, Span, Text, ValueSet};
use crate::value::Raw;

const MARK: u8 = 0xff;

/// The name of `PUBLISHED()`.
pub(crate) const PUBLISHED: &[u8] = &[MARK];

/// The most spellings of a prefix that are looked up for a term that ignores case.
const MOST_SPELLINGS: usize = 64;

pub(crate) fn name(function: Unary, argument: &Text) -> Text {
    Text::new([&[MARK, function as u8], argument.as_bytes()].concat())
}

#[inline]
pub(crate) fn is_derived(name: &[u8]) -> bool {
    name.first() == Some(&MARK)
}

/// The outermost function of a name, and its argument.
pub(crate) fn split(name: &[u8]) -> Option<(Unary, &[u8])> {
    let [MARK, function, argument @ ..] = name else { return None };
    Some((*Unary::ALL.get(usize::from(*function))?, argument))
}

/// The name that is left without any functions.
pub(crate) fn source(name: &[u8]) -> &[u8] {
    split(name).map_or(name, |(_, argument)| source(argument))
}

/// The work that its functions add to reading a name, as [`Filter::cost`](crate::Filter::cost) counts it.
pub(crate) fn cost(name: &[u8]) -> usize {
    /// Converting a short string.
    const FUNCTION_STEPS: usize = 12;
    (name.len() - source(name).len()) / 2 * FUNCTION_STEPS
}

/// The value of an attribute, derived or not.
pub(crate) fn read<'a>(attributes: AttributesRef<'a>, name: &[u8]) -> Option<Evaluated<'a>> {
    match split(name) {
        Some((function, argument)) => function.apply(read(attributes, argument)?.raw()),
        None if name == PUBLISHED => {
            Some(Evaluated::Raw(Raw::Float(time::from_micros(attributes.published?.get()))))
        }
        None => attributes.raw(name).map(Evaluated::Raw),
    }
}

/// Which values to look up in an index of a derived attribute's [`source`], to find the items whose derived value is in `set`.
/// It may include more than those. `set` must not allow absence.
pub(crate) fn source_values(name: &[u8], set: &ValueSet) -> ValueSet {
    match split(name).filter(|(_, argument)| !is_derived(argument)) {
        Some((Unary::Timestamp, _)) => {
            set.spans().iter().flat_map(|span| [span.clone(), time::texts_within(span)]).collect()
        }
        Some((Unary::Lower | Unary::Fold, _)) if matches!(set.hull().start, Point::String(_)) => {
            let most = (MOST_SPELLINGS / set.spans().len()).max(4);
            set.spans()
                .iter()
                .flat_map(|span| spellings(shared_prefix(span), most))
                .map(|one| Span::starting_with(&one))
                .collect()
        }
        _ => Span::PRESENT.into(),
    }
}

/// What every string in a span starts with, if the span is one string or one prefix.
fn shared_prefix(span: &Span) -> &str {
    let Point::String(start) = &span.start else { return "" };
    let start = str::from_utf8(start.as_bytes()).unwrap_or_default();
    if span.end <= Point::after_prefix(start) { start } else { "" }
}

/// The starts of all the strings whose lower case, or folded case, starts with a prefix.
fn spellings(prefix: &str, most: usize) -> Vec<String> {
    /// No letter beyond this has cases.
    const LAST_CASED: char = '\u{1ffff}';
    static CASES: LazyLock<BTreeMap<char, Vec<char>>> = LazyLock::new(|| {
        let mut cases = BTreeMap::<_, Vec<_>>::new();
        ('\0'..=LAST_CASED)
            .filter(|&one| fold(one) != one)
            .for_each(|one| cases.entry(fold(one)).or_default().push(one));
        cases
    });
    let (mut starts, mut ended) = (vec![String::new()], Vec::new());
    for folded in prefix.chars().map(fold) {
        let cases =
            Vec::from_iter(CASES.get(&folded).into_iter().flatten().copied().chain([folded]));
        if starts.len() * cases.len() > most {
            break;
        }
        // The lower case of `İ` is `i` and a combining dot, so a value with it can match a prefix that ends in `i`.
        ended.extend(starts.iter().filter(|_| folded == 'i').map(|start| format!("{start}İ")));
        starts = starts
            .iter()
            .flat_map(|start| cases.iter().map(move |case| format!("{start}{case}")))
            .collect();
    }
    starts.append(&mut ended);
    starts
}
