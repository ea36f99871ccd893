//! The grammar of calls. A name is a function only before `(`, so none is kept from attributes.
//!
//! ```text
//! call = CAST "(" sum AS type ")" | ANY "(" name "," or ")" | TOPIC "(" sum "," string ")"
//!      | function "(" [sum {"," sum}] ")"
//! ```

use std::ops::RangeInclusive;

use super::cursor::Cursor;
use super::grammar::{Parse, Phrase, condition, value};
use super::lexer::Token;
use super::{Syntax, hints};
use crate::condition::{Operand, TopicFilter};
use crate::domain::Text;
use crate::function::{Function, Unary, derived};

/// Each with how many arguments it takes, and a call that shows them.
const FUNCTIONS: [(Function, RangeInclusive<usize>, &str); 11] = [
    (Function::Unary(Unary::Lower), 1..=1, "LOWER(text)"),
    (Function::Unary(Unary::Upper), 1..=1, "UPPER(text)"),
    (Function::Unary(Unary::Trim), 1..=1, "TRIM(text)"),
    (Function::Unary(Unary::Length), 1..=1, "LENGTH(text)"),
    (Function::Unary(Unary::Abs), 1..=1, "ABS(number)"),
    (Function::Unary(Unary::Timestamp), 1..=1, "TIMESTAMP(time)"),
    (Function::Substring, 2..=3, "SUBSTRING(text, first, length)"),
    (Function::Concat, 1..=usize::MAX, "CONCAT(a, b)"),
    (Function::Round, 1..=2, "ROUND(number, digits)"),
    (Function::Coalesce, 1..=usize::MAX, "COALESCE(a, b)"),
    (Function::Distance, 4..=4, "DISTANCE(lat, lon, 47.3, 8.5)"),
];

const TYPES: [(&str, Unary); 4] = [
    ("INTEGER", Unary::ToInteger),
    ("FLOAT", Unary::ToFloat),
    ("TEXT", Unary::ToText),
    ("BOOLEAN", Unary::ToBoolean),
];

/// Reads a call, from its name on.
#[inline(never)]
pub(super) fn call(cursor: &mut Cursor<'_>, name: &str) -> Parse<Phrase> {
    let (start, name) = (cursor.offset(), name.to_ascii_uppercase());
    let function = FUNCTIONS.iter().find(|(.., usage)| usage.split('(').next() == Some(&name));
    if function.is_none() && !matches!(&*name, "CAST" | "ANY" | "TOPIC" | "PUBLISHED") {
        return Err(cursor.unexpected("a function").with_hint(hints::for_function(&name)));
    }
    cursor.note_newer();
    cursor.advance()?;
    cursor.open()?;
    let phrase = match (function, &*name) {
        (Some((function, counts, usage)), _) => {
            let arguments = arguments(cursor)?;
            cursor.close("`,` or `)`")?;
            return match counts.contains(&arguments.len()) {
                true => Ok(Phrase::Value(Operand::call(*function, arguments))),
                false => Err(cursor.unexpected_since(start, &format!("arguments as in {usage}"))),
            };
        }
        (_, "CAST") => cast(cursor)?,
        (_, "ANY") => any_element(cursor)?,
        (_, "TOPIC") => topic(cursor)?,
        _ => Phrase::Value(Operand::Attribute(Text::new(derived::PUBLISHED))),
    };
    cursor.close("`)`").map(|()| phrase)
}

fn arguments(cursor: &mut Cursor<'_>) -> Parse<Vec<Operand>> {
    let mut arguments = Vec::new();
    while arguments.is_empty() && *cursor.token() != Token::Close || cursor.take(&Token::Comma)? {
        arguments.push(value(cursor)?);
    }
    Ok(arguments)
}

fn cast(cursor: &mut Cursor<'_>) -> Parse<Phrase> {
    let operand = value(cursor)?;
    if !cursor.is_word("AS") {
        return Err(cursor.unexpected("AS and a type"));
    }
    cursor.advance()?;
    let found = TYPES.iter().find(|(name, _)| cursor.is_word(name));
    let (_, function) =
        found.ok_or_else(|| cursor.unexpected("INTEGER, FLOAT, TEXT or BOOLEAN"))?;
    cursor.advance()?;
    Ok(Phrase::Value(Operand::call(Function::Unary(*function), vec![operand])))
}

fn any_element(cursor: &mut Cursor<'_>) -> Parse<Phrase> {
    let array = match cursor.token() {
        Token::Name(name) => Text::new(name),
        Token::BracketedName(name) => Text::new(name.as_bytes()),
        _ => return Err(cursor.unexpected("the name of an array")),
    };
    cursor.advance()?;
    cursor.expect(&Token::Comma, "`,` and a condition")?;
    Ok(Phrase::Condition(Syntax::AnyElement(array, Box::new(condition(cursor)?))))
}

fn topic(cursor: &mut Cursor<'_>) -> Parse<Phrase> {
    let operand = value(cursor)?;
    cursor.expect(&Token::Comma, "`,` and a topic filter")?;
    let filter =
        if let Token::String(text) = cursor.token() { TopicFilter::new(text) } else { None };
    let filter = filter.ok_or_else(|| {
        cursor.unexpected("a topic filter in quotes").with_hint(hints::TOPIC_WILDCARDS)
    })?;
    cursor.advance()?;
    Ok(Phrase::Condition(Syntax::Topic(operand, filter)))
}
