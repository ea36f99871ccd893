//! Why there is no topology or no such broker, where the fault is, and what to do about it.
//!
//! Messages print users' text with `{:?}`, so that no control character reaches a terminal.

use std::fmt;
use std::path::{Path, PathBuf};

/// Why a topology cannot be loaded, or a broker cannot be found in it. It prints as one line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TopologyError {
    file: Option<PathBuf>,
    line: Option<usize>,
    kind: Box<TopologyErrorKind>,
}

impl TopologyError {
    /// The line of the fault, counted from 1, if it has a place.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    /// The cause.
    pub fn kind(&self) -> &TopologyErrorKind {
        &self.kind
    }

    pub(super) fn in_file(self, path: &Path) -> Self {
        Self { file: Some(path.to_owned()), ..self }
    }
}

impl fmt::Display for TopologyError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(formatter, "{}: ", printable(&file.to_string_lossy()))?;
        }
        if let Some(line) = self.line {
            write!(formatter, "line {line}: ")?;
        }
        self.kind.fmt(formatter)
    }
}

impl std::error::Error for TopologyError {}

impl From<TopologyErrorKind> for TopologyError {
    fn from(kind: TopologyErrorKind) -> Self {
        Self { file: None, line: None, kind: Box::new(kind) }
    }
}

/// The cause of a [`TopologyError`]. Text from the input is cut to a length that can be quoted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TopologyErrorKind {
    /// Neither a file nor a generator has this name.
    #[error(
        "there is no such file; give a file, or a generator: line N, ring N, star N, grid WxH, \
         torus WxH, tree BxD, waxman N, geometric N RANGE or rings R K"
    )]
    NotFound,
    /// The file cannot be opened, or is not text.
    #[error("cannot be read: {0}")]
    Unreadable(String),
    /// The file is of a kind that is not read here.
    #[error("this is {0}; save the network as GraphML, GML or a list of edges in plain text")]
    Unsupported(String),
    /// The file could be read in several ways, and the text says how to choose.
    #[error("{0}")]
    Ambiguous(&'static str),
    /// An option after the file's name is missing, or has no usable value.
    #[error("{0}")]
    BadOption(String),
    /// No draw of a random generator gave a connected network.
    #[error("none of {0} random networks was connected; give more nodes or a longer range")]
    NeverConnected(usize),
    /// A generator lacks its size, or has one that makes no network.
    #[error("{given:?} has no usable size; write it like {example:?}")]
    BadGenerator {
        /// What was given.
        given: String,
        /// A right use of the same generator.
        example: &'static str,
    },
    /// A limit is passed.
    #[error("the topology has more than {limit} {what}, which is the limit")]
    TooLarge {
        /// The most that are allowed.
        limit: usize,
        /// What is counted.
        what: &'static str,
    },
    /// The text breaks the rules of its format.
    #[error("invalid {format}: {cause}")]
    Malformed {
        /// The format that the file was taken to have.
        format: &'static str,
        /// What is wrong.
        cause: String,
    },
    /// The file ends with something still open.
    #[error("the file ends before {0} is closed; it may have been cut short")]
    Truncated(&'static str),
    /// The file describes no node.
    #[error("there are no nodes; a topology needs at least one")]
    NoNodes,
    /// A node lacks its id, or an edge one of its ends.
    #[error("the {element} has no {property}; give it one")]
    Missing {
        /// `node` or `edge`.
        element: &'static str,
        /// What it lacks.
        property: &'static str,
    },
    /// A node or an edge says two things about one property.
    #[error("{0:?} is given twice, with different values; remove one")]
    RepeatedProperty(String),
    /// A node has the id of an earlier one.
    #[error("two nodes have the id {0:?}; give each its own")]
    RepeatedId(String),
    /// An edge names a node that the file does not have.
    #[error("the edge leads to {0:?}, but no node has that id; add the node or correct the edge")]
    UnknownEnd(String),
    /// A delay is not a time, or is out of range.
    #[error(
        "{0:?} is not a delay; give milliseconds or a time with its unit, such as 2.5 or 800us, \
         from 0 to 60s"
    )]
    BadDelay(String),
    /// No broker has this name, label or id.
    #[error("there is no broker {given:?}; did you mean {nearest:?}?")]
    UnknownBroker {
        /// What was given.
        given: String,
        /// The most similar name.
        nearest: String,
    },
    /// Several brokers have this label.
    #[error("{label:?} is the label of the brokers with the ids {ids}; use a name like {name:?}")]
    AmbiguousLabel {
        /// The label.
        label: String,
        /// The first of their ids, as a list in words.
        ids: String,
        /// The name of the first.
        name: String,
    },
}

impl TopologyErrorKind {
    pub(super) fn on_line(self, line: usize) -> TopologyError {
        TopologyError { line: Some(line), ..self.into() }
    }
}

/// The start of a text, short enough to quote.
pub(super) fn excerpt(text: &str) -> String {
    const LONGEST_CHARACTERS: usize = 60;
    match text.char_indices().nth(LONGEST_CHARACTERS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// The text with a space for each control character.
pub(super) fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// The first few of some words, in quotes, and how many more there are.
pub(super) fn first_few<'a>(words: impl ExactSizeIterator<Item = &'a str>, most: usize) -> String {
    let more = words.len().saturating_sub(most);
    let shown: Vec<_> = words.take(most).map(|word| format!("{:?}", excerpt(word))).collect();
    let shown = shown.join(", ");
    if more == 0 { shown } else { format!("{shown} and {more} more") }
}
