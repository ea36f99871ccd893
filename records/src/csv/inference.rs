//! Infers a column's type from its cells.

use super::number;
use crate::message::excerpt;
use crate::options::DecimalMark::{self, Comma, Point};
use crate::options::Delimiter;

/// What the cells of a column are read as.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Type {
    /// There has been no value to judge by.
    Unknown,
    Boolean,
    /// Numbers, none of which has shown a decimal mark.
    Unmarked,
    Number(DecimalMark),
    Text,
}

/// A cell to quote in a warning.
#[derive(Clone)]
pub(super) struct Example {
    pub(super) line: u64,
    pub(super) cell: String,
}

/// A reason to warn the user about an inferred type.
pub(super) enum TypeWarning {
    /// This cell keeps a column from being numbers.
    NotNumber(Example),
    /// The decimal mark of this cell is a guess.
    Mark(Example, DecimalMark),
}

/// What the table as a whole says about how its numbers are written.
#[derive(Clone, Copy)]
pub(super) struct Convention {
    pub(super) delimiter: Delimiter,
    /// The decimal mark that the user gave.
    pub(super) declared: Option<DecimalMark>,
    /// The decimal mark on which the columns that leave no doubt agree.
    pub(super) shown: Option<DecimalMark>,
}

#[derive(Clone, Default)]
pub(super) struct ColumnStats {
    values: u64,
    booleans: u64,
    numbers: u64,
    has_sure_number: bool,
    /// Whether any cell is neither a number nor one with a unit or the like.
    has_words: bool,
    has_comma: bool,
    first_spaced: Option<Example>,
    first_marked: Option<Example>,
    first_not_number: Option<Example>,
    first_against_point: Option<Example>,
    first_against_comma: Option<Example>,
}

impl ColumnStats {
    /// Takes note of a cell that is trimmed and not empty.
    pub(super) fn add(&mut self, cell: &str, line: u64) {
        let note = |slot: &mut Option<Example>| {
            slot.get_or_insert_with(|| Example { line, cell: excerpt(cell) });
        };
        self.values += 1;
        let is_marked = cell.bytes().any(|byte| matches!(byte, b'.' | b','));
        let fits_point = number::parse(cell, Point).is_some();
        // The second reading is skipped wherever it could change nothing.
        let fits_comma = match (is_marked, fits_point, &self.first_against_comma) {
            (false, ..) => fits_point,
            (true, true, Some(_)) => false,
            (true, ..) => number::parse(cell, Comma).is_some(),
        };
        if !fits_point && !fits_comma {
            note(&mut self.first_not_number);
            self.booleans += u64::from(boolean(cell).is_some());
            self.has_words = self.has_words || !number::is_decorated(cell);
            return;
        }
        self.numbers += 1;
        if !self.has_sure_number {
            self.has_sure_number = !number::may_be_code(cell);
            if cell.contains(' ') {
                note(&mut self.first_spaced);
            }
        }
        if is_marked {
            self.has_comma = self.has_comma || cell.contains(',');
            note(&mut self.first_marked);
        }
        if !fits_point {
            note(&mut self.first_against_point);
        }
        if !fits_comma {
            note(&mut self.first_against_comma);
        }
    }

    /// The decimal mark, if the column is all numbers and only one mark can be theirs.
    pub(super) fn proven_mark(&self) -> Option<DecimalMark> {
        match (&self.first_not_number, self.against(Point), self.against(Comma)) {
            (None, None, Some(_)) => Some(Point),
            (None, Some(_), None) if self.has_comma => Some(Comma),
            _ => None,
        }
    }

    pub(super) fn infer_type(&self, convention: Convention) -> (Type, Option<TypeWarning>) {
        if self.values == 0 {
            return (Type::Unknown, None);
        }
        if self.booleans == self.values {
            return (Type::Boolean, None);
        }
        if let Some(example) = &self.first_not_number {
            let meant_for_numbers = self.numbers * 2 >= self.values || !self.has_words;
            let is_surprise = meant_for_numbers && !number::is_padded_code(&example.cell);
            return (Type::Text, is_surprise.then(|| TypeWarning::NotNumber(example.clone())));
        }
        if !self.has_sure_number {
            return (Type::Text, self.first_spaced.clone().map(TypeWarning::NotNumber));
        }
        let Some(marked) = &self.first_marked else { return (Type::Unmarked, None) };
        let (mark, is_guess) = self.choose_mark(convention);
        match self.against(mark) {
            Some(example) => (Type::Text, Some(TypeWarning::NotNumber(example.clone()))),
            None => (Type::Number(mark), is_guess.then(|| TypeWarning::Mark(marked.clone(), mark))),
        }
    }

    /// The likeliest decimal mark, and whether it is a guess that the user should check.
    fn choose_mark(&self, convention: Convention) -> (DecimalMark, bool) {
        let Convention { delimiter, declared, shown } = convention;
        // Spreadsheets use semicolons where the comma is taken, and commas where it is not.
        let (by_semicolons, by_commas) =
            (delimiter == Delimiter::SEMICOLON, delimiter == Delimiter::COMMA);
        if let Some(mark) = declared {
            return (mark, false);
        }
        match (self.proven_mark(), shown) {
            (Some(Point), _) => (Point, false),
            // Between commas, `"1,2"` may as well be a list, and surely is beside `4.5`.
            (Some(Comma), Some(Comma)) | (None, Some(Comma)) => (Comma, by_commas),
            (Some(Comma), _) if by_commas => (Point, false),
            (Some(Comma), _) => (Comma, false),
            (None, Some(Point)) => (Point, false),
            (None, None) if by_semicolons && (self.has_comma || self.against(Point).is_some()) => {
                (Comma, true)
            }
            (None, None) => (Point, by_semicolons || self.has_comma),
        }
    }

    /// The first number that cannot be read with this decimal mark.
    fn against(&self, mark: DecimalMark) -> Option<&Example> {
        match mark {
            Point => self.first_against_point.as_ref(),
            Comma => self.first_against_comma.as_ref(),
        }
    }
}

pub(super) fn boolean(cell: &str) -> Option<bool> {
    [("true", true), ("false", false)]
        .into_iter()
        .find_map(|(word, value)| cell.eq_ignore_ascii_case(word).then_some(value))
}
