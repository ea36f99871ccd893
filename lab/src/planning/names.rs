//! What a demand file calls an item: a name, or else a filter.

use eddy_filter::{Filter, FilterIndex, attr};

/// An item is read as a filter only if it has one of these. Otherwise `War and Peace` would be one.
const FILTER_CHARACTERS: [char; 5] = ['=', '<', '>', '\'', '('];

pub(super) fn filter_of(item: &str) -> Filter {
    let filter = item.contains(FILTER_CHARACTERS).then(|| Filter::parse(item).ok()).flatten();
    filter.unwrap_or_else(|| attr("name").eq(item))
}

/// The inverse of `filter_of`, in a form that no spreadsheet takes for a formula.
pub(super) fn item_of(filter: &str) -> String {
    match filter.trim() {
        "" => "(TRUE)".into(),
        text if text.contains(FILTER_CHARACTERS) && !text.starts_with(['+', '-', '\'']) => {
            text.into()
        }
        text => format!("({text})"),
    }
}

/// Numbers filters in the order in which they are first seen. Equivalent filters get one number,
/// and keep the first spelling.
#[derive(Default)]
pub(super) struct Spellings(FilterIndex<usize>);

impl Spellings {
    pub fn number(&mut self, filter: &Filter) -> usize {
        let is_same = |&known: &usize| self.0.get(known).is_some_and(|known| known.covers(filter));
        self.0.covered_by(filter).into_iter().find(is_same).unwrap_or_else(|| {
            self.0.insert(self.0.len(), filter.clone());
            self.0.len() - 1
        })
    }

    pub fn first(&mut self, filter: &Filter) -> Filter {
        let number = self.number(filter);
        self.0.get(number).unwrap_or(filter).clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_names_and_filters_come_back_as_they_were() {
        for name in ["007", "War and Peace", "O'Brien", "Song (live)", "a=", "é"] {
            assert_eq!(filter_of(name), attr("name").eq(name));
        }
        for text in ["", "a IS NULL", "-a > 1", "'x' IN tags", "name = 'a'"] {
            let (before, after) = (Filter::parse(text).unwrap(), filter_of(&item_of(text)));
            assert!(before.is_equivalent(&after), "{text}");
        }
    }
}
