//! GML: pairs of a key and a value, where a value is a word, a string or a list of more pairs.

use std::borrow::Cow;
use std::iter;

use super::properties::{Element, Property};
use super::{DEEPEST_NESTING, TOO_DEEP, entities};
use crate::topology::draft::Draft;
use crate::topology::error::{TopologyError, TopologyErrorKind, excerpt};
use crate::topology::names::is_blank;

/// Whether `graph [` comes near the start, where only a few pairs such as `Creator` precede it.
pub(super) fn is_likely(text: &str) -> bool {
    const MOST_TOKENS: usize = 64;
    let mut scanner = Scanner::new(text);
    let tokens: Vec<_> = iter::from_fn(|| scanner.token().ok()?).take(MOST_TOKENS).collect();
    tokens.windows(2).any(
        |pair| matches!(pair, [Token::Word(key), Token::Open] if key.eq_ignore_ascii_case("graph")),
    )
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    let mut scanner = Scanner::new(text);
    let mut has_graph = false;
    while let Some(Pair { key, value, line }) = scanner.pair()? {
        match (key.to_lowercase().as_str(), value) {
            ("graph", Value::List) if !has_graph => {
                has_graph = true;
                read_graph(&mut scanner, draft)?;
            }
            ("graph", Value::List) => {
                draft.warn("the file has several graphs, and only the first is read");
                scanner.skip_list()?;
            }
            ("node" | "edge", Value::List) => {
                let cause = format!("this {key} is outside of \"graph [ ]\"; check the brackets");
                return Err(malformed(cause, line));
            }
            (_, Value::List) => scanner.skip_list()?,
            (_, Value::Plain(_)) => {}
        }
    }
    if has_graph { Ok(()) } else { Err(malformed("there is no \"graph [\"".to_owned(), 1)) }
}

fn read_graph(scanner: &mut Scanner, draft: &mut Draft) -> Result<(), TopologyError> {
    let mut is_directed = false;
    while let Some(Pair { key, value, line }) = scanner.pair()? {
        match (key.to_lowercase().as_str(), value) {
            ("node", Value::List) => {
                let node = read_element(scanner, line)?;
                node.add_as_node(node.value(&["id"])?, draft)?;
            }
            ("edge", Value::List) => {
                let edge = read_element(scanner, line)?;
                let ends = [edge.value(&["source"])?, edge.value(&["target"])?];
                edge.add_as_edge(ends, false, draft)?;
            }
            ("directed", Value::Plain(value)) => is_directed = value == "1",
            (_, Value::List) => scanner.skip_list()?,
            (_, Value::Plain(_)) => {}
        }
    }
    if is_directed {
        draft.direct_edges();
    }
    Ok(())
}

fn read_element<'a>(scanner: &mut Scanner<'a>, line: usize) -> Result<Element<'a>, TopologyError> {
    let mut properties = Vec::new();
    while let Some(Pair { key, value, line }) = scanner.pair()? {
        match value {
            Value::Plain(value) => properties.push(Property { name: key, value, line }),
            Value::List if matches!(key, "node" | "edge") => {
                return Err(malformed(format!("a \"]\" is missing before this {key}"), line));
            }
            Value::List => scanner.skip_list()?,
        }
    }
    Ok(Element { properties, line })
}

fn malformed(cause: String, line: usize) -> TopologyError {
    TopologyErrorKind::Malformed { format: "GML", cause }.on_line(line)
}

enum Token<'a> {
    Open,
    Close,
    Word(&'a str),
    Quoted(&'a str),
}

struct Pair<'a> {
    key: &'a str,
    value: Value<'a>,
    line: usize,
}

enum Value<'a> {
    Plain(Cow<'a, str>),
    /// The scanner is now inside the list.
    List,
}

struct Scanner<'a> {
    rest: &'a str,
    line: usize,
    depth: usize,
}

impl<'a> Scanner<'a> {
    fn new(text: &'a str) -> Self {
        Self { rest: text, line: 1, depth: 0 }
    }

    /// The next pair, or `None` at the end of the current list or of the file.
    fn pair(&mut self) -> Result<Option<Pair<'a>>, TopologyError> {
        let truncated = |line| TopologyErrorKind::Truncated("every bracket").on_line(line);
        let starts_key = |first: char| first.is_alphabetic() || first == '_';
        let key = match self.token()? {
            None if self.depth == 0 => return Ok(None),
            None => return Err(truncated(self.line)),
            Some(Token::Close) if self.depth > 0 => {
                self.depth -= 1;
                return Ok(None);
            }
            Some(Token::Word(key)) if key.starts_with(starts_key) => key,
            Some(Token::Word(found) | Token::Quoted(found)) => return Err(self.not_a_key(found)),
            Some(Token::Open) => return Err(self.not_a_key("[")),
            Some(Token::Close) => return Err(self.not_a_key("]")),
        };
        let line = self.line;
        let value = match self.token()? {
            Some(Token::Quoted(text)) => Value::Plain(entities::decode(text)),
            // A bare word on a later line is the next key, and taking it would shift every pair.
            Some(Token::Word(word)) if self.line == line || !word.starts_with(starts_key) => {
                Value::Plain(word.into())
            }
            Some(Token::Open) if self.depth == DEEPEST_NESTING => {
                return Err(TOO_DEEP.on_line(line));
            }
            Some(Token::Open) => {
                self.depth += 1;
                Value::List
            }
            None if self.depth > 0 => return Err(truncated(line)),
            _ => {
                let cause = format!("{:?} has no value; text needs double quotes", excerpt(key));
                return Err(malformed(cause, line));
            }
        };
        Ok(Some(Pair { key, value, line }))
    }

    fn not_a_key(&self, found: &str) -> TopologyError {
        let found = excerpt(found);
        let cause = format!("expected a key but found {found:?}; check the quotes and brackets");
        malformed(cause, self.line)
    }

    fn skip_list(&mut self) -> Result<(), TopologyError> {
        let depth = self.depth;
        while self.depth >= depth {
            self.pair()?;
        }
        Ok(())
    }

    fn token(&mut self) -> Result<Option<Token<'a>>, TopologyError> {
        self.take_until(|next| !is_blank(next));
        while self.rest.starts_with('#') {
            self.take_until(|next| next == '\n');
            self.take_until(|next| !is_blank(next));
        }
        let mut characters = self.rest.chars();
        let Some(first) = characters.next() else { return Ok(None) };
        if !matches!(first, '[' | ']' | '"') {
            let ends_word = |next| is_blank(next) || matches!(next, '[' | ']' | '"' | '#');
            return Ok(Some(Token::Word(self.take_until(ends_word))));
        }
        self.rest = characters.as_str();
        Ok(Some(match first {
            '[' => Token::Open,
            ']' => Token::Close,
            _ => {
                let line = self.line;
                let text = self.take_until(|next| next == '"');
                let unclosed = || TopologyErrorKind::Truncated("this quote").on_line(line);
                self.rest = self.rest.strip_prefix('"').ok_or_else(unclosed)?;
                Token::Quoted(text)
            }
        }))
    }

    fn take_until(&mut self, is_end: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self.rest.split_at(self.rest.find(is_end).unwrap_or(self.rest.len()));
        self.rest = rest;
        self.line += taken.matches('\n').count();
        taken
    }
}
