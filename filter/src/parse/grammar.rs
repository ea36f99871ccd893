//! The grammar, a function for each rule.
//!
//! ```text
//! filter    = [or]
//! or        = and {OR and}
//! and       = not {AND not}
//! not       = {NOT} predicate
//! predicate = sum [comparison sum | IS [NOT] NULL | [NOT] (between | in | like)]
//! between   = BETWEEN sum AND sum
//! in        = IN ("(" sum {"," sum} ")" | name | path)
//! like      = (LIKE | ILIKE) string [ESCAPE string]
//! sum       = product {("+" | "-") product}
//! product   = signed {("*" | "/" | "%") signed}
//! signed    = {"+" | "-"} (call | name | string | number | TRUE | FALSE | "(" or ")")
//! ```
//!
//! Only parentheses recurse, so their limit bounds the depth of every tree made from a filter.

use super::cursor::Cursor;
use super::lexer::{Keyword, Token};
use super::{ParseError, Syntax, calls, hints};
use crate::condition::{Comparison, Operand, Operator, Pattern, array};
use crate::domain::{Point, Span, Text};
use crate::function::{Function, Unary, fold};

pub(super) type Parse<T> = Result<T, ParseError>;
type Rule = fn(&mut Cursor<'_>) -> Parse<Phrase>;

/// What a rule has read. Parentheses may hold either, and only what follows them tells which is due.
pub(super) enum Phrase {
    Condition(Syntax),
    Value(Operand),
}

impl Phrase {
    /// This phrase, just read, as a condition. A bare attribute asks whether it is true.
    fn condition(self, cursor: &Cursor<'_>) -> Parse<Syntax> {
        match self {
            Self::Condition(syntax) => Ok(syntax),
            // A call is no flag, even if it is a derived attribute or a constant.
            Self::Value(flag @ (Operand::Attribute(_) | Operand::Bool(_)))
                if !cursor.newer.is_in_term =>
            {
                Ok(Syntax::Compare(flag, Comparison::Equal, Operand::Bool(true)))
            }
            Self::Value(_) => Err(cursor.unexpected("a comparison such as =, <, IN or LIKE")),
        }
    }

    /// This phrase, just read from `start`, as a value.
    fn value(self, cursor: &Cursor<'_>, start: usize) -> Parse<Operand> {
        match self {
            Self::Value(operand) => Ok(operand),
            Self::Condition(_) => {
                Err(cursor.unexpected_since(start, "a value rather than a condition"))
            }
        }
    }

    /// This phrase, just read from `start`, as something to do arithmetic on.
    fn number(self, cursor: &Cursor<'_>, start: usize) -> Parse<Operand> {
        match self.value(cursor, start)? {
            Operand::Bool(_) | Operand::String(_) => {
                Err(cursor.unexpected_since(start, "a number to do arithmetic on"))
            }
            operand => Ok(operand),
        }
    }
}

pub(super) fn filter(cursor: &mut Cursor<'_>) -> Parse<Syntax> {
    if *cursor.token() == Token::End {
        return Ok(Syntax::And(Vec::new()));
    }
    let phrase = or(cursor)?;
    let expected = match phrase {
        Phrase::Condition(_) => "AND, OR or the end of the filter",
        Phrase::Value(_) => "a comparison, AND, OR or the end of the filter",
    };
    let syntax = phrase.condition(cursor)?;
    cursor.expect(&Token::End, expected)?;
    Ok(syntax)
}

pub(super) fn condition(cursor: &mut Cursor<'_>) -> Parse<Syntax> {
    let is_in_newer = std::mem::take(&mut cursor.newer.is_in_term);
    let syntax = or(cursor)?.condition(cursor);
    cursor.newer.is_in_term = is_in_newer;
    syntax
}

fn or(cursor: &mut Cursor<'_>) -> Parse<Phrase> {
    junction(cursor, Keyword::Or, and, Syntax::Or)
}

fn and(cursor: &mut Cursor<'_>) -> Parse<Phrase> {
    junction(cursor, Keyword::And, not, Syntax::And)
}

fn junction(
    cursor: &mut Cursor<'_>,
    keyword: Keyword,
    part: Rule,
    join: fn(Vec<Syntax>) -> Syntax,
) -> Parse<Phrase> {
    let first = part(cursor)?;
    if *cursor.token() != Token::Keyword(keyword) {
        return Ok(first);
    }
    let mut parts = vec![first.condition(cursor)?];
    while cursor.take_keyword(keyword)? {
        parts.push(part(cursor)?.condition(cursor)?);
    }
    Ok(Phrase::Condition(join(parts)))
}

fn not(cursor: &mut Cursor<'_>) -> Parse<Phrase> {
    let mut count = 0_usize;
    while cursor.take_keyword(Keyword::Not)? {
        count += 1;
    }
    let (start, is_in_newer) = (cursor.offset(), std::mem::take(&mut cursor.newer.is_in_term));
    cursor.newer.is_negated ^= count % 2 == 1;
    let phrase = predicate(cursor)?;
    if let Phrase::Condition(term) = &phrase
        && std::mem::take(&mut cursor.newer.is_in_term)
    {
        let place = start..cursor.previous_end();
        cursor.newer.replace(place, term);
    }
    cursor.newer.is_negated ^= count % 2 == 1;
    cursor.newer.is_in_term |= is_in_newer;
    if count == 0 {
        return Ok(phrase);
    }
    Ok(Phrase::Condition(negated_if(count % 2 == 1, phrase.condition(cursor)?)))
}

fn negated_if(negated: bool, syntax: Syntax) -> Syntax {
    if negated { Syntax::Not(Box::new(syntax)) } else { syntax }
}

fn predicate(cursor: &mut Cursor<'_>) -> Parse<Phrase> {
    use Keyword::{Between, In, Is, Like, Not};

    let start = cursor.offset();
    let left = sum(cursor)?;
    let rest: fn(&mut Cursor<'_>, Operand) -> Parse<Syntax> = match *cursor.token() {
        Token::Comparison(comparison) => {
            let left = left.value(cursor, start)?;
            cursor.advance()?;
            return Ok(Phrase::Condition(Syntax::Compare(left, comparison, value(cursor)?)));
        }
        Token::Keyword(Is) => is_null,
        Token::Keyword(Not | Between | In | Like) => negatable,
        _ if cursor.is_word("ILIKE") => negatable,
        _ => return Ok(left),
    };
    let left = left.value(cursor, start)?;
    rest(cursor, left).map(Phrase::Condition)
}

fn is_null(cursor: &mut Cursor<'_>, left: Operand) -> Parse<Syntax> {
    cursor.advance()?;
    let negated = cursor.take_keyword(Keyword::Not)?;
    cursor.expect(&Token::Keyword(Keyword::Null), "NULL")?;
    Ok(negated_if(negated, Syntax::IsNull(left)))
}

fn negatable(cursor: &mut Cursor<'_>, left: Operand) -> Parse<Syntax> {
    let negated = cursor.take_keyword(Keyword::Not)?;
    let rest: fn(&mut Cursor<'_>, Operand) -> Parse<Syntax> = match cursor.token() {
        Token::Keyword(Keyword::Between) => between,
        Token::Keyword(Keyword::In) => is_in,
        Token::Keyword(Keyword::Like) => {
            |cursor: &mut Cursor<'_>, left| like(cursor, left, |plain| plain)
        }
        _ if cursor.is_word("ILIKE") => {
            cursor.note_newer();
            |cursor: &mut Cursor<'_>, left| {
                like(cursor, Operand::call(Function::Unary(Unary::Fold), vec![left]), fold)
            }
        }
        _ => return Err(cursor.unexpected("BETWEEN, IN or LIKE")),
    };
    cursor.advance()?;
    Ok(negated_if(negated, rest(cursor, left)?))
}

fn between(cursor: &mut Cursor<'_>, left: Operand) -> Parse<Syntax> {
    let low = Syntax::Compare(left.clone(), Comparison::GreaterOrEqual, value(cursor)?);
    cursor.expect(&Token::Keyword(Keyword::And), "AND and the upper bound")?;
    Ok(Syntax::And(vec![low, Syntax::Compare(left, Comparison::LessOrEqual, value(cursor)?)]))
}

fn is_in(cursor: &mut Cursor<'_>, left: Operand) -> Parse<Syntax> {
    const EXPECTED: &str = "`(` or the name of a list";
    if let Some(path) = cursor.extend_to_path() {
        let path = array::path(path)
            .ok_or_else(|| cursor.unexpected("a path").with_hint(hints::PATH_WILDCARDS))?;
        cursor.note_newer();
        return cursor.advance().map(|()| Syntax::InList(left, path));
    }
    let list = match cursor.token() {
        Token::Open => return constants(cursor, left),
        // `net IN ['ci', 'nc']` would otherwise read as a list with a very odd name.
        Token::BracketedName(name) if !left.is_constant() && looks_like_values(name) => {
            return Err(cursor.unexpected(EXPECTED).with_hint(hints::VALUES_IN_PARENTHESES));
        }
        Token::BracketedName(name) => Text::new(name.as_bytes()),
        Token::Name(name) => Text::new(name),
        _ => return Err(cursor.unexpected(EXPECTED)),
    };
    cursor.advance()?;
    Ok(Syntax::InList(left, list))
}

fn looks_like_values(name: &str) -> bool {
    name.contains(',') || name.starts_with(['\'', '"']) || name.parse::<f64>().is_ok()
}

fn constants(cursor: &mut Cursor<'_>, left: Operand) -> Parse<Syntax> {
    cursor.advance()?;
    let mut values = Vec::new();
    while values.is_empty() || cursor.take(&Token::Comma)? {
        let start = cursor.offset();
        match value(cursor)?.constant() {
            None | Some(Point::Absent) => {
                return Err(
                    cursor.unexpected_since(start, "a number, a quoted string, TRUE or FALSE")
                );
            }
            Some(constant) => values.push(Span::only(constant)),
        }
    }
    cursor.expect(&Token::Close, "`,` or `)`")?;
    Ok(Syntax::In(left, values.into_iter().collect()))
}

fn like(cursor: &mut Cursor<'_>, left: Operand, convert: fn(char) -> char) -> Parse<Syntax> {
    let start = cursor.offset();
    let Token::String(pattern) = cursor.token().clone() else {
        return Err(cursor.unexpected("a quoted pattern"));
    };
    cursor.advance()?;
    let escape = if cursor.take_keyword(Keyword::Escape)? { Some(escape(cursor)?) } else { None };
    let pattern = Pattern::new(&pattern, escape, convert).ok_or_else(|| {
        let expected = "a pattern that does not end in its escape character";
        cursor.unexpected_since(start, expected).with_hint(hints::DANGLING_ESCAPE)
    })?;
    if pattern.is_too_slow() {
        let most = Pattern::MOST_GAPPED_CHARACTERS;
        let expected =
            format!("a pattern with at most {most} characters from % to % where _ is one");
        return Err(cursor.unexpected_since(start, &expected));
    }
    Ok(Syntax::Like(left, Box::new(pattern)))
}

fn escape(cursor: &mut Cursor<'_>) -> Parse<char> {
    if let Token::String(text) = cursor.token()
        && let Ok(character) = text.parse()
    {
        return cursor.advance().map(|()| character);
    }
    Err(cursor.unexpected("one character in quotes"))
}

pub(super) fn value(cursor: &mut Cursor<'_>) -> Parse<Operand> {
    let start = cursor.offset();
    sum(cursor)?.value(cursor, start)
}

fn sum(cursor: &mut Cursor<'_>) -> Parse<Phrase> {
    arithmetic(cursor, &[Operator::Add, Operator::Subtract], product)
}

fn product(cursor: &mut Cursor<'_>) -> Parse<Phrase> {
    arithmetic(cursor, &[Operator::Multiply, Operator::Divide, Operator::Remainder], signed)
}

fn arithmetic(cursor: &mut Cursor<'_>, operators: &[Operator], part: Rule) -> Parse<Phrase> {
    let operator_at = |cursor: &Cursor<'_>| {
        operators.iter().copied().find(|operator| *cursor.token() == Token::Operator(*operator))
    };
    let start = cursor.offset();
    let first = part(cursor)?;
    if operator_at(cursor).is_none() {
        return Ok(first);
    }
    let (first, mut steps) = (first.number(cursor, start)?, Vec::new());
    while let Some(operator) = operator_at(cursor) {
        if operator == Operator::Remainder {
            cursor.note_newer();
        }
        cursor.advance()?;
        let start = cursor.offset();
        steps.push((operator, part(cursor)?.number(cursor, start)?));
    }
    Ok(Phrase::Value(Operand::arithmetic(first, steps)))
}

fn signed(cursor: &mut Cursor<'_>) -> Parse<Phrase> {
    let sign = sign(cursor)?;
    let start = cursor.offset();
    let phrase = match *cursor.token() {
        Token::Number(digits) => {
            return number(cursor, sign.unwrap_or(1), digits).map(Phrase::Value);
        }
        Token::Open => parenthesised(cursor)?,
        Token::Name(name) if cursor.is_before_open() => calls::call(cursor, name)?,
        _ => Phrase::Value(word(cursor)?),
    };
    let Some(sign) = sign else { return Ok(phrase) };
    let steps = vec![(Operator::Multiply, Operand::Int(sign))];
    Ok(Phrase::Value(Operand::arithmetic(phrase.number(cursor, start)?, steps)))
}

/// What a run of signs comes to, 1 or -1, if there is one.
fn sign(cursor: &mut Cursor<'_>) -> Parse<Option<i64>> {
    let mut sign = None;
    loop {
        match cursor.token() {
            Token::Operator(Operator::Add) => sign = Some(sign.unwrap_or(1)),
            Token::Operator(Operator::Subtract) => sign = Some(-sign.unwrap_or(1)),
            _ => return Ok(sign),
        }
        cursor.advance()?;
    }
}

fn parenthesised(cursor: &mut Cursor<'_>) -> Parse<Phrase> {
    cursor.open()?;
    let phrase = or(cursor)?;
    cursor.close(match phrase {
        Phrase::Condition(_) => "AND, OR or `)`",
        Phrase::Value(_) => "an operator or `)`",
    })?;
    Ok(phrase)
}

fn word(cursor: &mut Cursor<'_>) -> Parse<Operand> {
    let operand = match cursor.token() {
        Token::Name(name) => Operand::Attribute(Text::new(name)),
        Token::BracketedName(name) => Operand::Attribute(Text::new(name.as_bytes())),
        Token::String(text) => Operand::String(Text::new(text.as_bytes())),
        Token::Keyword(Keyword::True) => Operand::Bool(true),
        Token::Keyword(Keyword::False) => Operand::Bool(false),
        _ => return Err(cursor.unexpected("a name or a value")),
    };
    cursor.advance().map(|()| operand)
}

fn number(cursor: &mut Cursor<'_>, sign: i64, digits: &str) -> Parse<Operand> {
    let is_made_of = |radix| {
        move |digits: &&str| !digits.is_empty() && digits.chars().all(|one| one.is_digit(radix))
    };
    let bare = digits.strip_suffix(['L', 'l']).unwrap_or(digits);
    let hexadecimal = bare
        .strip_prefix("0x")
        .or(bare.strip_prefix("0X"))
        .filter(is_made_of(16))
        .map(|hex| (hex, 16));
    let integer = hexadecimal.or(Some(bare).filter(is_made_of(10)).map(|decimal| (decimal, 10)));
    if integer.is_some_and(|(own, _)| own != digits) {
        cursor.note_newer();
    }
    let refusal = |expected, hint| cursor.unexpected(expected).with_hint(hint);
    let operand = if let Some((digits, radix)) = integer {
        // Rounding to a float would quietly equate different ids.
        let value = i128::from_str_radix(digits, radix).ok().map(|size| size * i128::from(sign));
        let value = value.and_then(|value| i64::try_from(value).ok());
        let too_large = || refusal("an integer that fits 64 bits", Some(hints::LARGE_INTEGER));
        Operand::Int(value.ok_or_else(too_large)?)
    } else {
        match digits.parse::<f64>() {
            Ok(size) if size.is_finite() => Operand::Float((size * sign as f64).to_bits()),
            Ok(_) => return Err(refusal("a number that fits a 64-bit float", None)),
            Err(_) => return Err(refusal("a number", Some(hints::NOT_A_NUMBER))),
        }
    };
    cursor.advance().map(|()| operand)
}
