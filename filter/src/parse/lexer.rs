//! Cuts a filter's text into tokens, one at a time.

use std::borrow::Cow;
use std::ops::Range;

use super::error::{ParseError, ParseErrorKind};
use super::hints;
use crate::condition::{Comparison, Operator};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token<'a> {
    Name(&'a str),
    BracketedName(Cow<'a, str>),
    String(Cow<'a, str>),
    /// Still text, since whether an integer fits depends on the sign before it.
    Number(&'a str),
    Keyword(Keyword),
    Comparison(Comparison),
    Operator(Operator),
    Open,
    Close,
    Comma,
    /// A character that starts no token. The parser reports it, knowing what it wanted there.
    Stray(char),
    End,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Keyword {
    And,
    Between,
    Escape,
    False,
    In,
    Is,
    Like,
    Not,
    Null,
    Or,
    True,
}

const KEYWORDS: [(&str, Keyword); 11] = [
    ("AND", Keyword::And),
    ("BETWEEN", Keyword::Between),
    ("ESCAPE", Keyword::Escape),
    ("FALSE", Keyword::False),
    ("IN", Keyword::In),
    ("IS", Keyword::Is),
    ("LIKE", Keyword::Like),
    ("NOT", Keyword::Not),
    ("NULL", Keyword::Null),
    ("OR", Keyword::Or),
    ("TRUE", Keyword::True),
];

/// Longer symbols come before those that they start with.
const SYMBOLS: [(&str, Token<'static>); 16] = [
    ("==", Token::Comparison(Comparison::Equal)),
    ("=", Token::Comparison(Comparison::Equal)),
    ("<>", Token::Comparison(Comparison::NotEqual)),
    ("!=", Token::Comparison(Comparison::NotEqual)),
    ("<=", Token::Comparison(Comparison::LessOrEqual)),
    ("<", Token::Comparison(Comparison::Less)),
    (">=", Token::Comparison(Comparison::GreaterOrEqual)),
    (">", Token::Comparison(Comparison::Greater)),
    ("+", Token::Operator(Operator::Add)),
    ("-", Token::Operator(Operator::Subtract)),
    ("*", Token::Operator(Operator::Multiply)),
    ("/", Token::Operator(Operator::Divide)),
    ("%", Token::Operator(Operator::Remainder)),
    ("(", Token::Open),
    (")", Token::Close),
    (",", Token::Comma),
];

/// Whether a name can be written without brackets.
fn is_plain_name(name: &str) -> bool {
    name.starts_with(starts_name) && name.chars().all(continues_name) && keyword(name).is_none()
}

/// A name as it is written in a filter.
pub(crate) fn written_name(name: &str) -> String {
    if is_plain_name(name) { name.to_owned() } else { format!("[{}]", name.replace(']', "]]")) }
}

/// The runs of names in a filter that are joined by `-` with no space, such as `retry-count`.
pub(crate) fn hyphenated_names(text: &str) -> Vec<&str> {
    let (mut found, mut offset) = (Vec::new(), 0);
    while let Some((token, place)) =
        token_at(text, offset).ok().filter(|(token, _)| *token != Token::End)
    {
        offset = place.end;
        while let (Token::Name(_), Some(next)) =
            (&token, text[offset..].strip_prefix('-').filter(|next| next.starts_with(starts_name)))
        {
            offset += 1 + word(next).len();
        }
        found.extend(
            (offset > place.end && !text[offset..].starts_with('('))
                .then(|| &text[place.start..offset]),
        );
    }
    found
}

/// The path at the start of `text`, if there is a name with a `*` in it.
pub(super) fn path(text: &str) -> Option<&str> {
    let rest = text.trim_start_matches(|character| continues_name(character) || character == '*');
    Some(&text[..text.len() - rest.len()]).filter(|path| path.contains('*'))
}

/// The first token at or after `offset`, and where it lies.
pub(super) fn token_at(text: &str, offset: usize) -> Result<(Token<'_>, Range<usize>), ParseError> {
    let rest = text[offset..].trim_start();
    let start = text.len() - rest.len();
    let unclosed = |what, closer, hint| {
        let message = format!("expected a closing `{closer}` for this {what}, found the end");
        ParseError::new(ParseErrorKind::Syntax, text, start, message).with_hint(hint)
    };
    let (token, length) = match rest.chars().next() {
        None => (Token::End, 0),
        Some(quote @ ('\'' | '"')) => {
            let (string, length) = enclosed(rest, quote)
                .ok_or_else(|| unclosed("string", quote, hints::QUOTE_IN_STRING))?;
            (Token::String(string), length)
        }
        Some('[') => {
            let (name, length) =
                enclosed(rest, ']').ok_or_else(|| unclosed("name", ']', hints::BRACKET_IN_NAME))?;
            (Token::BracketedName(name), length)
        }
        Some(first) if starts_name(first) => {
            let word = word(rest);
            (keyword(word).map_or(Token::Name(word), Token::Keyword), word.len())
        }
        Some(_) if rest.strip_prefix('.').unwrap_or(rest).starts_with(is_digit) => {
            let number = number(rest);
            (Token::Number(number), number.len())
        }
        Some(other) => match SYMBOLS.iter().find(|(symbol, _)| rest.starts_with(symbol)) {
            Some((symbol, token)) => (token.clone(), symbol.len()),
            None => (Token::Stray(other), other.len_utf8()),
        },
    };
    Ok((token, start..start + length))
}

fn keyword(word: &str) -> Option<Keyword> {
    KEYWORDS.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, keyword)| *keyword)
}

fn is_digit(character: char) -> bool {
    character.is_ascii_digit()
}

fn starts_name(character: char) -> bool {
    character.is_alphabetic() || matches!(character, '_' | '$')
}

fn continues_name(character: char) -> bool {
    character.is_alphanumeric() || matches!(character, '_' | '$' | '.')
}

fn word(text: &str) -> &str {
    &text[..text.len() - text.trim_start_matches(continues_name).len()]
}

/// All that belongs to the number at the start of `text`, so that `10s`, `1.2.3` and an unquoted
/// date are each refused whole. The date would otherwise pass for a subtraction.
fn number(text: &str) -> &str {
    const DATE: &str = "0000-00-00";
    let fits = |(byte, shape): (u8, u8)| byte == shape || (shape == b'0' && byte.is_ascii_digit());
    if text.len() >= DATE.len() && text.bytes().zip(DATE.bytes()).all(fits) {
        return &text[..DATE.len()];
    }
    let digits = word(text);
    match text[digits.len()..].strip_prefix(['+', '-']) {
        Some(exponent) if digits.ends_with(['e', 'E']) && !digits.contains(['x', 'X']) => {
            &text[..digits.len() + 1 + word(exponent).len()]
        }
        _ => digits,
    }
}

/// What lies between the first byte of `text` and `closer`, in which a doubled closer stands for
/// itself, and the length of the whole.
fn enclosed(text: &str, closer: char) -> Option<(Cow<'_, str>, usize)> {
    let mut content = Cow::Borrowed("");
    let mut rest = &text[1..];
    loop {
        let (piece, after) = rest.split_once(closer)?;
        content += piece;
        match after.strip_prefix(closer) {
            Some(after) => rest = after,
            None => return Some((content, text.len() - after.len())),
        }
        content.to_mut().push(closer);
    }
}
