//! A column: its name, its type, and the values of its cells.

use eddy_filter::Value;

use super::number;
use super::row::trim;
use super::tally::{Convention, Doubt, Tally, Type, boolean};
use crate::message::excerpt;
use crate::options::DecimalMark;
use crate::warning::{WarningKind, Warnings};

pub(super) struct Column {
    pub(super) name: String,
    /// Whether the name is made up, and the user has yet to be told.
    pub(super) is_renamed: bool,
    cell_type: Type,
    tally: Tally,
    had_misfit: bool,
}

impl Column {
    pub(super) fn new(name: String, is_renamed: bool) -> Self {
        let (cell_type, tally) = (Type::Unknown, Tally::default());
        Self { name, is_renamed, cell_type, tally, had_misfit: false }
    }

    pub(super) fn keep_as_text(&mut self) {
        self.cell_type = Type::Text;
    }

    /// Adds a cell to those that the column is judged by.
    pub(super) fn survey(&mut self, cell: &str, line: u64) {
        let cell = trim(cell);
        if !cell.is_empty() && self.cell_type != Type::Text {
            self.tally.add(cell, line);
        }
    }

    pub(super) fn proven_mark(&self) -> Option<DecimalMark> {
        self.tally.proven_mark()
    }

    /// Gives the column the type that the surveyed cells call for.
    pub(super) fn judge(&mut self, convention: Convention, warnings: &mut Warnings) {
        if self.cell_type == Type::Text {
            return;
        }
        let (cell_type, doubt) = self.tally.verdict(convention);
        self.cell_type = cell_type;
        let column = excerpt(&self.name);
        match doubt {
            None => {}
            Some(Doubt::NotNumber(example)) => {
                let cell = example.cell;
                warnings.raise(example.line, WarningKind::NumbersAsText { column, cell });
            }
            Some(Doubt::Mark(example, mark)) => {
                let number = number::parse(&example.cell, mark).and_then(|value| value.as_f64());
                let (cell, read_as) = (example.cell, number.unwrap_or_default().to_string());
                let warning = WarningKind::GuessedDecimalMark { column, cell, read_as, mark };
                warnings.raise(example.line, warning);
            }
        }
    }

    /// What a cell that is not empty is read as.
    pub(super) fn read(
        &mut self,
        cell: &str,
        line: u64,
        convention: Convention,
        warnings: &mut Warnings,
    ) -> Reading {
        let cell = trim(cell);
        if cell.is_empty() && self.cell_type != Type::Text {
            return Reading::Absent;
        }
        if self.tells_more(cell, line, convention) {
            self.survey(cell, line);
            self.judge(convention, warnings);
        }
        let (value, expected) = match self.cell_type {
            Type::Unknown | Type::Text => return Reading::Text,
            Type::Boolean => (boolean(cell).map(Value::Bool), "true or false"),
            Type::Unmarked if cell.contains(['.', ',']) => (None, "numbers"),
            Type::Unmarked => (number::parse(cell, DecimalMark::Point), "numbers"),
            Type::Number(mark) => (number::parse(cell, mark), "numbers"),
        };
        if value.is_none() && !self.had_misfit {
            self.had_misfit = true;
            let (column, cell) = (excerpt(&self.name), excerpt(cell));
            warnings.raise(line, WarningKind::Misfit { column, cell, expected });
        }
        value.map_or(Reading::Text, Reading::Typed)
    }

    /// Whether a cell settles what the first rows of a stream left open: the type of a column that
    /// was empty in them, or the decimal mark of one that held only integers.
    fn tells_more(&self, cell: &str, line: u64, convention: Convention) -> bool {
        match self.cell_type {
            Type::Unknown => true,
            Type::Unmarked if cell.contains(['.', ',']) => {
                let mut tally = self.tally.clone();
                tally.add(cell, line);
                matches!(tally.verdict(convention), (Type::Number(_), _))
            }
            _ => false,
        }
    }
}

/// What becomes of a cell.
pub(super) enum Reading {
    Absent,
    /// It stays as it is written.
    Text,
    Typed(Value),
}
