//! A line, a word at a time. Double quotes hold a word together, and `#` starts a comment.

use eddy_broker::settings::nearest;
use eddy_client::Filter;
use eddy_deploy::internal::{split_word, unquote};

use super::Outcome;

#[derive(Clone)]
pub(super) struct Words<'a> {
    rest: &'a str,
}

impl<'a> Words<'a> {
    pub fn new(line: &'a str) -> Self {
        Self { rest: line }
    }

    /// The next word as it is written. A value after `=` may be in single quotes, as in a shell.
    pub fn next_raw(&mut self) -> Outcome<Option<&'a str>> {
        let Some((word, rest)) = split_word(self.rest)? else { return Ok(None) };
        self.rest = rest;
        Ok(Some(word))
    }

    pub fn next(&mut self) -> Outcome<Option<String>> {
        Ok(self.next_raw()?.map(unquote))
    }

    pub fn peek(&self) -> Option<&'a str> {
        self.clone().next_raw().ok().flatten()
    }

    /// Takes the next word, if it is this one.
    pub fn take(&mut self, word: &str) -> bool {
        self.peek() == Some(word) && self.next_raw().is_ok()
    }

    pub fn skip(&mut self, prefix: &str) {
        self.rest = self.rest.trim_start().strip_prefix(prefix).unwrap_or(self.rest);
    }

    /// Whether a comment has begun by the end of the text.
    pub fn has_comment(mut self) -> bool {
        while let Ok(Some(_)) = self.next_raw() {}
        self.rest.trim_start().starts_with('#')
    }

    pub fn need(&mut self, what: &str) -> Outcome<String> {
        self.next()?.ok_or_else(|| format!("expected {what} at the end of the line"))
    }

    pub fn choose<T: Copy>(&mut self, choices: &[(&str, T)]) -> Outcome<T> {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        let word = self.need(&format!("one of {}", names.join(", ")))?;
        let found = choices.iter().find(|(name, _)| *name == word);
        found.map(|(_, choice)| *choice).ok_or_else(|| unknown(&word, &names))
    }

    /// All that is left, as words with a space between them.
    pub fn remainder(&mut self, what: &str) -> Outcome<String> {
        let mut text = self.need(what)?;
        while let Some(word) = self.next()? {
            text = format!("{text} {word}");
        }
        Ok(text)
    }

    /// All that is left, as a filter. Its own quotes and brackets may hold a `#`.
    pub fn filter(&mut self) -> Outcome<Filter> {
        let (text, mut closer) = (std::mem::take(&mut self.rest), None);
        let is_comment = |character| {
            closer = match (closer, character) {
                (None, '\'' | '"') => Some(character),
                (None, '[') => Some(']'),
                _ => closer.filter(|&closer| closer != character),
            };
            closer.is_none() && character == '#'
        };
        let text = &text[..text.find(is_comment).unwrap_or(text.len())];
        Filter::parse(text.trim()).map_err(|error| error.to_string())
    }

    pub fn finish(&mut self) -> Outcome {
        match self.next()? {
            Some(word) => {
                Err(format!("{word:?} is one word too many; quote a name that has spaces"))
            }
            None => Ok(()),
        }
    }
}

pub(super) fn unknown(word: &str, known: &[&str]) -> String {
    let (all, nearest) = (known.join(", "), nearest(word, known.iter().copied()));
    let is_near = 2 * strsim::damerau_levenshtein(&word.to_lowercase(), nearest) <= nearest.len();
    let hint = if is_near { format!("; the nearest is {nearest}") } else { String::new() };
    format!("expected one of {all}, not {word:?}{hint}")
}
