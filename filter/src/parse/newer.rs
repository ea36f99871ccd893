//! Where a filter has terms that the first release cannot read, so that a broker of that release can be given a wider
//! filter. Each such term is replaced by one that is true at least as often, or under a `NOT` by `FALSE`.

use std::ops::Range;

use super::{Syntax, written_name};
use crate::Limits;
use crate::condition::Circle;
use crate::domain::Text;
use crate::function::derived;

#[derive(Default)]
pub(crate) struct NewerTerms {
    /// The first word that is new.
    first: Option<Range<usize>>,
    /// Whether there is such a word in the term being read.
    pub(super) is_in_term: bool,
    /// Whether an odd number of `NOT`s applies to that term.
    pub(super) is_negated: bool,
    /// In the order of the text.
    replacements: Vec<(Range<usize>, String)>,
}

impl NewerTerms {
    pub(super) fn note_word(&mut self, place: Range<usize>) {
        self.first.get_or_insert(place);
        self.is_in_term = true;
    }

    /// Replaces a term, with any others inside it.
    pub(super) fn replace(&mut self, place: Range<usize>, term: &Syntax) {
        while self.replacements.pop_if(|(inner, _)| inner.start >= place.start).is_some() {}
        let wider =
            if self.is_negated { "FALSE".into() } else { implied(term).unwrap_or("TRUE".into()) };
        self.replacements.push((place, wider));
    }

    /// The first new word and the wider filter, if there is any.
    pub(crate) fn widen(self, text: &str) -> Option<(String, String)> {
        let (word, mut wider, mut copied) = (&text[self.first?], String::new(), 0);
        for (place, replacement) in &self.replacements {
            wider.extend([&text[copied..place.start], " ", replacement, " "]);
            copied = place.end;
        }
        wider.push_str(&text[copied..]);
        Some((word.into(), if wider.len() <= Limits::WIDEST.bytes { wider } else { String::new() }))
    }
}

/// What follows from a circle or a topic filter.
fn implied(term: &Syntax) -> Option<String> {
    let plain = |name: &Text| {
        str::from_utf8(name.as_bytes())
            .ok()
            .filter(|_| !derived::is_derived(name.as_bytes()))
            .map(written_name)
    };
    match term {
        Syntax::Compare(left, comparison, right) => {
            let circle = Circle::of(left, &comparison.values_against(right.constant()?))?;
            let (latitudes, longitudes) = circle.centre().bounds(circle.metres());
            let (south, north) = latitudes.into_inner();
            let (west, east) = (longitudes.first()?.start(), longitudes.last()?.end());
            let (latitude, longitude) = (plain(&circle.names[0])?, plain(&circle.names[1])?);
            Some(format!(
                "({latitude} BETWEEN {south:?} AND {north:?} AND {longitude} BETWEEN {west:?} AND {east:?})"
            ))
        }
        Syntax::Topic(crate::condition::Operand::Attribute(name), filter) => Some(format!(
            "{} LIKE '{}' ESCAPE '!'",
            plain(name)?,
            filter.as_pattern().replace('\'', "''")
        )),
        _ => None,
    }
}
