//! What stands below a plot, where it hides no point: the names of its series, and any notes.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::chart::{Area, Drawn, FONT};
use super::printable;
use super::style::{SHADE, mark};

const ROW_HEIGHT: i32 = 22;
const LEFT: i32 = 82;
const WIDTH: i32 = 470;

/// About how many letters fit into a row.
const ROW_LETTERS: usize = 54;
const MOST_ROWS_OF_ENTRY: usize = 6;

#[derive(Clone, Copy)]
pub(super) enum Symbol {
    /// The mark of the series with this style.
    Mark(usize),
    Shade,
    /// A note has none.
    None,
}

/// Entries in as many columns as the longest allows. One that is longer than a row takes several.
pub(super) struct Legend {
    /// Each row of text, with its column, its row and its symbol.
    cells: Vec<(usize, usize, Symbol, String)>,
    columns: usize,
}

impl Legend {
    pub fn new(entries: Vec<(Symbol, &str)>, notes: &[String]) -> Self {
        let longest = entries.iter().map(|(_, name)| letters(name)).max().unwrap_or(0);
        let columns = (ROW_LETTERS / (longest + 2)).clamp(1, 3);
        let mut cells = Vec::new();
        for (symbol, name) in entries {
            for (part, text) in wrapped(name).into_iter().enumerate() {
                let symbol = if part == 0 { symbol } else { Symbol::None };
                cells.push((cells.len() % columns, cells.len() / columns, symbol, text));
            }
        }
        let first_row = cells.len().div_ceil(columns);
        let notes = notes.iter().flat_map(|note| wrapped(note)).zip(first_row..);
        cells.extend(notes.map(|(text, row)| (0, row, Symbol::None, text)));
        Self { cells, columns }
    }

    pub fn height(&self) -> u32 {
        self.cells.last().map_or(0, |(_, row, ..)| *row as u32 + 1) * ROW_HEIGHT as u32 + 6
    }

    pub fn draw(&self, area: &Area<'_>) -> Drawn {
        let style = TextStyle::from((FONT, 16)).pos(Pos::new(HPos::Left, VPos::Center));
        for (column, row, symbol, text) in &self.cells {
            let at = (
                LEFT + *column as i32 * WIDTH / self.columns as i32,
                10 + *row as i32 * ROW_HEIGHT,
            );
            match *symbol {
                Symbol::Mark(style) => area.draw(&(EmptyElement::at(at) + mark(style, 0)))?,
                Symbol::Shade => {
                    area.draw(
                        &(EmptyElement::at(at)
                            + Rectangle::new([(-6, -6), (6, 6)], SHADE.filled())),
                    )?;
                }
                Symbol::None => {}
            }
            area.draw(&Text::new(text.clone(), (at.0 + 12, at.1), style.clone()))?;
        }
        Ok(())
    }
}

/// About how wide a text is, in Latin letters. Those of East Asian scripts count twice.
pub(super) fn letters(text: &str) -> usize {
    text.chars().map(|letter| if letter >= '\u{2e80}' { 2 } else { 1 }).sum()
}

/// Breaks a text into rows, at spaces where it can. Of a very long text, the middle is left out.
fn wrapped(text: &str) -> Vec<String> {
    let mut rows = vec![String::new()];
    for word in printable(text).split_inclusive(' ') {
        for (offset, letter) in word.char_indices() {
            let needed = if offset == 0 && letters(word) < ROW_LETTERS {
                letters(word.trim_end())
            } else {
                1
            };
            if letter != ' ' && rows.last().is_some_and(|row| letters(row) + needed > ROW_LETTERS) {
                rows.push(String::new());
            }
            rows.last_mut().into_iter().for_each(|row| row.push(letter));
        }
    }
    if rows.len() > MOST_ROWS_OF_ENTRY {
        rows.splice(MOST_ROWS_OF_ENTRY - 3..rows.len() - 2, ["…".to_owned()]);
    }
    rows
}
