//! Printing items: readable lines on a terminal, JSON Lines anywhere else.

use std::io::{self, IsTerminal, Write};
use std::path::Path;

use eddy_client::{Delivery, Event, Gap, PageCursor};
use humantime::format_rfc3339_millis;
use serde::Serialize;

use crate::outcome::{Outcome, Stop};
use crate::terminal::{Escaped, count, is_terminal_control, table};

/// A pipe frees space a page at a time. Writing less than a page, and only whole lines, lets a slow
/// reader's progress show, and leaves no half line if the command is killed.
const WRITE_BYTES: usize = 3 << 10;

pub struct Printer {
    /// Lines that are yet to be written.
    out: Vec<u8>,
    is_json: bool,
}

impl Printer {
    pub fn new(wants_json: bool) -> Self {
        Self { out: Vec::new(), is_json: wants_json || !io::stdout().is_terminal() }
    }

    pub fn is_json(&self) -> bool {
        self.is_json
    }

    pub fn item(&mut self, item: &Delivery, cursor: Option<PageCursor>) -> io::Result<()> {
        if self.is_json {
            self.json_line(&item.with_cursor(cursor))
        } else {
            self.readable_item(item)
        }
    }

    fn readable_item(&mut self, item: &Delivery) -> io::Result<()> {
        write!(self.out, "{} ", format_rfc3339_millis(item.published()))?;
        for (name, value) in item.attributes().iter() {
            write!(self.out, " {}=", Escaped(&name))?;
            self.json(&value)?;
        }
        match str::from_utf8(item.body()) {
            Ok("") => {}
            Ok(text) => write!(self.out, "  {}", Escaped(text))?,
            Err(_) => write!(self.out, "  <{}>", count(item.body().len(), "byte"))?,
        }
        write!(self.out, "  ({}, {})", item.source(), count(item.hops(), "hop"))?;
        self.end_line()
    }

    pub fn gap(&mut self, gap: &Gap) -> io::Result<()> {
        match self.is_json {
            true => self.json_line(&Event::Gap(gap.clone())),
            false => writeln!(self.out, "-- gap: {}", Escaped(&gap.to_string())),
        }
    }

    pub fn json_line(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.json(value)?;
        self.end_line()
    }

    fn end_line(&mut self) -> io::Result<()> {
        self.out.push(b'\n');
        if self.out.len() >= WRITE_BYTES { self.flush() } else { Ok(()) }
    }

    /// Prints values as JSON Lines, or else as a table with a heading.
    pub fn list<T: Serialize, const N: usize>(
        &mut self,
        values: &[T],
        heading: [&str; N],
        row: impl Fn(&T) -> [String; N],
    ) -> io::Result<()> {
        if self.is_json {
            values.iter().try_for_each(|value| self.json_line(value))?;
        } else if !values.is_empty() {
            table(
                &mut self.out,
                &Vec::from_iter(
                    [heading.map(String::from)].into_iter().chain(values.iter().map(row)),
                ),
            )?;
        }
        self.flush()
    }

    fn json(&mut self, value: &impl Serialize) -> io::Result<()> {
        let mut serializer = serde_json::Serializer::with_formatter(&mut self.out, TerminalSafe);
        Ok(value.serialize(&mut serializer)?)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        io::stdout().write_all(self.out.drain(..).as_slice())
    }
}

impl Drop for Printer {
    /// A command that ends with an error still shows what came before it.
    fn drop(&mut self) {
        let _ = self.flush();
    }
}

/// JSON must escape only the ASCII controls. This escapes the others that a terminal obeys too.
struct TerminalSafe;

impl serde_json::ser::Formatter for TerminalSafe {
    fn write_string_fragment<W>(&mut self, out: &mut W, fragment: &str) -> io::Result<()>
    where
        W: Write + ?Sized,
    {
        let mut written = 0;
        for (at, found) in fragment.char_indices().filter(|(_, c)| is_terminal_control(*c)) {
            write!(out, "{}\\u{:04x}", &fragment[written..at], u32::from(found))?;
            written = at + found.len_utf8();
        }
        out.write_all(&fragment.as_bytes()[written..])
    }
}

/// Makes the folder for a run's files and checks that it is writable, so that a mistyped name fails
/// before the run.
pub fn make_folder(folder: &Path) -> Outcome {
    let made = std::fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
    made.map(drop).map_err(|error| {
        Stop::bad_input(format_args!("cannot write into {}: {error}", folder.display()))
    })
}
