//! A column: its name, its type, and the values of its cells.

use eddy_filter::Value;

use super::inference::{ColumnStats, Convention, Type, TypeWarning, boolean};
use super::number;
use super::row::trim;
use crate::message::excerpt;
use crate::options::DecimalMark;
use crate::warning::{WarningKind, Warnings};

pub(super) struct Column {
    pub(super) name: String,
    /// Whether the name is made up, and the user has yet to be told.
    pub(super) is_renamed: bool,
    cell_type: Type,
    stats: ColumnStats,
    had_mismatch: bool,
}

impl Column {
    pub(super) fn new(name: String, is_renamed: bool) -> Self {
        let (cell_type, stats) = (Type::Unknown, ColumnStats::default());
        Self { name, is_renamed, cell_type, stats, had_mismatch: false }
    }

    pub(super) fn keep_as_text(&mut self) {
        self.cell_type = Type::Text;
    }

    /// Adds a cell to those from which the column's type is inferred.
    pub(super) fn observe(&mut self, cell: &str, line: u64) {
        let cell = trim(cell);
        if !cell.is_empty() && self.cell_type != Type::Text {
            self.stats.add(cell, line);
        }
    }

    pub(super) fn proven_mark(&self) -> Option<DecimalMark> {
        self.stats.proven_mark()
    }

    /// Gives the column the type that the observed cells call for.
    pub(super) fn infer_type(&mut self, convention: Convention, warnings: &mut Warnings) {
        if self.cell_type == Type::Text {
            return;
        }
        let (cell_type, type_warning) = self.stats.infer_type(convention);
        self.cell_type = cell_type;
        let column = excerpt(&self.name);
        match type_warning {
            None => {}
            Some(TypeWarning::NotNumber(example)) => {
                let cell = example.cell;
                warnings.raise(example.line, WarningKind::NumbersAsText { column, cell });
            }
            Some(TypeWarning::Mark(example, mark)) => {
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
    ) -> CellValue {
        let cell = trim(cell);
        if cell.is_empty() && self.cell_type != Type::Text {
            return CellValue::Absent;
        }
        if self.refines_type(cell, line, convention) {
            self.observe(cell, line);
            self.infer_type(convention, warnings);
        }
        let (value, expected) = match self.cell_type {
            Type::Unknown | Type::Text => return CellValue::Text,
            Type::Boolean => (boolean(cell).map(Value::Bool), "true or false"),
            Type::Unmarked if cell.contains(['.', ',']) => (None, "numbers"),
            Type::Unmarked => (number::parse(cell, DecimalMark::Point), "numbers"),
            Type::Number(mark) => (number::parse(cell, mark), "numbers"),
        };
        if value.is_none() && !self.had_mismatch {
            self.had_mismatch = true;
            let (column, cell) = (excerpt(&self.name), excerpt(cell));
            warnings.raise(line, WarningKind::Misfit { column, cell, expected });
        }
        value.map_or(CellValue::Text, CellValue::Typed)
    }

    /// Whether a cell settles what the first rows of a stream left open: the type of a column that
    /// was empty in them, or the decimal mark of one that held only integers.
    fn refines_type(&self, cell: &str, line: u64, convention: Convention) -> bool {
        match self.cell_type {
            Type::Unknown => true,
            Type::Unmarked if cell.contains(['.', ',']) => {
                let mut stats = self.stats.clone();
                stats.add(cell, line);
                matches!(stats.infer_type(convention), (Type::Number(_), _))
            }
            _ => false,
        }
    }
}

/// What becomes of a cell.
pub(super) enum CellValue {
    Absent,
    /// It stays as it is written.
    Text,
    Typed(Value),
}
