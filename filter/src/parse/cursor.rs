//! The parser's place in the text: the current token, the depth, and errors that point there.

use std::ops::Range;

use super::error::{ParseError, ParseErrorKind, abridged};
use super::hints;
use super::lexer::{Keyword, Token, path, token_at};
use super::newer::NewerTerms;

pub(super) struct Cursor<'a> {
    text: &'a str,
    token: Token<'a>,
    place: Range<usize>,
    /// The token before, which hints go by. It is `End` at the start.
    previous: Token<'a>,
    previous_end: usize,
    depth: usize,
    depth_limit: usize,
    pub(super) newer: NewerTerms,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(text: &'a str, depth_limit: usize) -> Result<Self, ParseError> {
        let (token, place) = token_at(text, 0)?;
        Ok(Self {
            text,
            token,
            place,
            previous: Token::End,
            previous_end: 0,
            depth: 0,
            depth_limit,
            newer: NewerTerms::default(),
        })
    }

    pub(super) fn token(&self) -> &Token<'a> {
        &self.token
    }

    /// Where the current token starts.
    pub(super) fn offset(&self) -> usize {
        self.place.start
    }

    /// Where the token before it ends.
    pub(super) fn previous_end(&self) -> usize {
        self.previous_end
    }

    /// Whether the current token is a word that is a keyword only in some places, and otherwise a name.
    pub(super) fn is_word(&self, word: &str) -> bool {
        matches!(self.token, Token::Name(name) if name.eq_ignore_ascii_case(word))
    }

    pub(super) fn is_before_open(&self) -> bool {
        self.text[self.place.end..].trim_start().starts_with('(')
    }

    /// Extends the current token to a path such as `lines.*.sku`, if it starts one, and returns that.
    pub(super) fn extend_to_path(&mut self) -> Option<&'a str> {
        let path = path(&self.text[self.place.start..])
            .filter(|_| matches!(self.token, Token::Name(_)))?;
        self.place.end = self.place.start + path.len();
        Some(path)
    }

    /// Notes that the first release cannot read the current token.
    pub(super) fn note_newer(&mut self) {
        self.newer.note_word(self.place.clone());
    }

    pub(super) fn advance(&mut self) -> Result<(), ParseError> {
        let (token, place) = token_at(self.text, self.place.end)?;
        self.previous = std::mem::replace(&mut self.token, token);
        self.previous_end = std::mem::replace(&mut self.place, place).end;
        Ok(())
    }

    /// Moves past `token` if it is the current token.
    pub(super) fn take(&mut self, token: &Token<'_>) -> Result<bool, ParseError> {
        if self.token != *token {
            return Ok(false);
        }
        self.advance().map(|()| true)
    }

    pub(super) fn take_keyword(&mut self, keyword: Keyword) -> Result<bool, ParseError> {
        self.take(&Token::Keyword(keyword))
    }

    pub(super) fn expect(&mut self, token: &Token<'_>, expected: &str) -> Result<(), ParseError> {
        if self.take(token)? { Ok(()) } else { Err(self.unexpected(expected)) }
    }

    /// Moves past the current token, which is an opening parenthesis.
    pub(super) fn open(&mut self) -> Result<(), ParseError> {
        if self.depth == self.depth_limit {
            let message = format!("the filter nests too deeply: the limit is {}", self.depth_limit);
            let error = ParseError::new(ParseErrorKind::TooDeep, self.text, self.offset(), message);
            return Err(error.with_hint(hints::FLATTEN));
        }
        self.depth += 1;
        self.advance()
    }

    /// Moves past the current token, which must be a closing parenthesis.
    pub(super) fn close(&mut self, expected: &str) -> Result<(), ParseError> {
        self.depth -= 1;
        self.expect(&Token::Close, expected)
    }

    /// An error at the current token.
    pub(super) fn unexpected(&self, expected: &str) -> ParseError {
        let error = if self.token == Token::End {
            // Just after the last token, since a caret past trailing line breaks points at nothing.
            let message = format!("expected {expected}, found the end of the filter");
            ParseError::new(ParseErrorKind::Syntax, self.text, self.previous_end, message)
        } else {
            self.error(self.place.clone(), expected)
        };
        error.with_hint(hints::between(&self.previous, &self.token))
    }

    /// An error at what has been read since `start`.
    pub(super) fn unexpected_since(&self, start: usize, expected: &str) -> ParseError {
        self.error(start..self.previous_end, expected)
    }

    fn error(&self, place: Range<usize>, expected: &str) -> ParseError {
        let message =
            format!("expected {expected}, found `{}`", abridged(&self.text[place.clone()]));
        ParseError::new(ParseErrorKind::Syntax, self.text, place.start, message)
    }
}
