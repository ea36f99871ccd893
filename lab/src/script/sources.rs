//! Reading a script's lines, and those of the scripts that it includes.
//!
//! Lines are numbered in the order in which they are read, across all files.

use std::mem;
use std::path::{Path, PathBuf};

use eddy_deploy::InputError;
use eddy_deploy::internal::read_text;

use super::variables::Variables;
use super::words::Words;
use super::{Draft, Outcome, options};

/// If each script in a chain includes the next one twice, the number of files grows exponentially.
const MOST_FILES: usize = 1_000;

#[derive(Default)]
pub(super) struct Sources {
    /// The script itself, and then each that is included.
    files: Vec<PathBuf>,
    /// The file of each line, and the line's number there.
    lines: Vec<(usize, usize)>,
    /// The files that are being read, the outermost first.
    open: Vec<PathBuf>,
    /// All lines as they ran: with what is included, and with the values that overrule a `let`.
    pub listing: String,
}

impl Sources {
    /// An error about a line, or about the script as a whole.
    pub fn error(&self, line: Option<usize>, cause: String) -> InputError {
        let (file, number) = line.map(|line| self.lines[line]).unzip();
        InputError::new(&self.files[file.unwrap_or(0)], number, cause)
    }

    /// What a message calls a line.
    pub fn name(&self, line: usize) -> String {
        match self.lines[line] {
            (0, number) => format!("line {number}"),
            (file, number) => format!("line {number} of {}", self.files[file].display()),
        }
    }
}

impl Draft {
    pub(super) fn read_script(
        &mut self,
        path: &Path,
        variables: &mut Variables<'_>,
    ) -> Result<(), InputError> {
        let text = read_text(path, &mut self.warnings)
            .map_err(|cause| InputError::new(path, None, cause))?;
        let outer_folder =
            mem::replace(&mut self.folder, path.parent().unwrap_or(Path::new("")).into());
        let (file, indent) = (self.sources.files.len(), "    ".repeat(self.sources.open.len()));
        self.sources.files.push(path.into());
        self.sources.open.push(path.canonicalize().unwrap_or_else(|_| path.into()));
        for (text, number) in text.lines().zip(1..) {
            let line = self.sources.lines.len();
            self.line = line;
            self.sources.lines.push((file, number));
            let read = self
                .read_line(text, variables)
                .map_err(|cause| self.sources.error(Some(line), cause))?;
            self.lines.resize(self.timeline.steps.len(), line);
            self.sources.listing += &match &read {
                Read::Overruled(instead) => format!("{indent}{instead}\n"),
                _ => format!("{indent}{text}\n"),
            };
            if let Read::Include(included) = read {
                self.read_script(&included, variables)?;
            }
        }
        self.sources.open.pop();
        self.folder = outer_folder;
        Ok(())
    }

    fn read_line(&mut self, line: &str, variables: &mut Variables<'_>) -> Outcome<Read> {
        let line = variables.substitute(line)?;
        let (mut words, mut read) = (Words::new(&line), Read::Done);
        let Some(first) = words.next()? else { return Ok(read) };
        match first.as_str() {
            "let" => read = variables.define(&mut words)?.map_or(Read::Done, Read::Overruled),
            "include" => read = Read::Include(self.included(&words.need("a script")?)?),
            "links" => self.read_links(Default::default(), &mut words)?,
            _ if first.starts_with(|c: char| c.is_ascii_digit() || c == '-' || c == '.') => {
                self.read_step(options::time(&first)?, &mut words)?;
            }
            _ => self.read_header(&first, &mut words)?,
        }
        words.finish().map(|()| read)
    }

    fn included(&self, file: &str) -> Outcome<PathBuf> {
        let path = self.folder.join(file);
        match path.canonicalize() {
            Err(error) => Err(format!("{}: {error}", path.display())),
            Ok(real) if self.sources.open.contains(&real) => {
                Err(format!("{file:?} would include itself"))
            }
            Ok(_) if self.sources.files.len() == MOST_FILES => {
                Err(format!("a script may include at most {MOST_FILES} files in all"))
            }
            Ok(_) => Ok(path),
        }
    }

    /// Adds a warning about the line that is being read.
    pub(super) fn warn(&mut self, warning: impl std::fmt::Display) {
        self.warnings.push(format!("{}: {warning}", self.sources.name(self.line)));
    }
}

/// What is left to do for a line that has been read.
enum Read {
    Done,
    /// It is a `let` whose value was overruled. The listing shows this text instead.
    Overruled(String),
    Include(PathBuf),
}
