//! The filter language said again as plainly as possible: a tree that prints as a filter's text and
//! is evaluated by the book. It shares nothing with the crate but [`Value`].

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::fmt;

use eddy_filter::{Attributes, Filter, Value};

use crate::oracle_functions::{call, elements, fold, topic_matches};

pub type Item = BTreeMap<&'static str, Value>;

pub fn encoded(item: &Item) -> Attributes {
    item.clone().into_iter().collect()
}

/// `None` is unknown.
type Truth = Option<bool>;

#[derive(Clone, Debug)]
pub enum Term {
    Name(&'static str),
    Constant(Value),
    Arithmetic(Box<Term>, char, Box<Term>),
    /// A cast is named by its type.
    Call(&'static str, Vec<Term>),
}

#[derive(Clone)]
pub enum Expression {
    Compare(Term, &'static str, Term),
    Between(Term, Term, Term),
    In(Term, Vec<Value>),
    InList(Term, &'static str),
    /// The escape character is `!`.
    Like(Term, String),
    ILike(Term, String),
    Topic(Term, String),
    /// `term IN array.*.field`
    InPath(Term, &'static str, &'static str),
    Any(&'static str, Box<Expression>),
    IsNull(Term),
    Flag(&'static str),
    Not(Box<Expression>),
    And(Vec<Expression>),
    Or(Vec<Expression>),
}

impl Expression {
    pub fn parsed(&self) -> Filter {
        crate::filter(&self.to_string())
    }

    pub fn matches(&self, item: &Item) -> bool {
        self.truth(item) == Some(true)
    }

    fn truth(&self, item: &Item) -> Truth {
        let compared = |left: &Term, symbol, right: &Term| {
            Some(compare(&left.value(item)?, symbol, &right.value(item)?))
        };
        let is_among = |value, values: &[Value]| values.iter().any(|it| compare(&value, "=", it));
        match self {
            Self::Compare(left, symbol, right) => compared(left, *symbol, right),
            Self::Between(term, low, high) => {
                decided_by(false, &[compared(term, ">=", low), compared(term, "<=", high)])
            }
            Self::In(term, values) => Some(is_among(term.value(item)?, values)),
            Self::InList(term, list) => match (term.value(item)?, item.get(list)?) {
                (value, Value::List(values)) => Some(is_among(value, values)),
                _ => Some(false),
            },
            Self::Like(term, pattern) => {
                Some(term.value(item)?.as_str().is_some_and(|text| like(pattern, text)))
            }
            Self::ILike(term, pattern) => Some(
                term.value(item)?.as_str().is_some_and(|text| like(&fold(pattern), &fold(text))),
            ),
            Self::Topic(term, filter) => {
                Some(term.value(item)?.as_str().is_some_and(|topic| topic_matches(filter, topic)))
            }
            Self::InPath(term, array, field) => {
                let (value, fields) = (
                    term.value(item)?,
                    elements(item, array).into_iter().filter_map(|mut one| one.remove(field)),
                );
                let values = fields
                    .flat_map(|one| if let Value::List(list) = one { list } else { vec![one] });
                Some(is_among(value, &Vec::from_iter(values)))
            }
            Self::Any(array, inner) => {
                Some(elements(item, array).iter().any(|element| inner.matches(element)))
            }
            Self::IsNull(term) => Some(term.value(item).is_none()),
            Self::Flag(name) => Some(*item.get(name)? == Value::Bool(true)),
            Self::Not(inner) => Some(!inner.truth(item)?),
            Self::And(parts) | Self::Or(parts) => {
                let truths: Vec<_> = parts.iter().map(|part| part.truth(item)).collect();
                decided_by(matches!(self, Self::Or(_)), &truths)
            }
        }
    }
}

/// `AND` is decided by a false part, and `OR` by a true one.
fn decided_by(decisive: bool, truths: &[Truth]) -> Truth {
    if truths.contains(&Some(decisive)) {
        return Some(decisive);
    }
    (!truths.contains(&None)).then_some(!decisive)
}

fn compare(left: &Value, symbol: &str, right: &Value) -> bool {
    order(left, right).is_some_and(|ordering| match symbol {
        "=" | "==" => ordering.is_eq(),
        "<>" | "!=" => ordering.is_ne(),
        "<" => ordering.is_lt(),
        "<=" => ordering.is_le(),
        ">" => ordering.is_gt(),
        _ => ordering.is_ge(),
    })
}

fn order(left: &Value, right: &Value) -> Option<Ordering> {
    match (left, right) {
        (Value::Bool(left), Value::Bool(right)) => Some(left.cmp(right)),
        (Value::Int(left), Value::Int(right)) => Some(left.cmp(right)),
        (Value::Float(left), Value::Float(right)) => left.partial_cmp(right),
        (Value::Int(left), Value::Float(right)) => {
            let by_whole_part = i128::from(*left).cmp(&(right.trunc() as i128));
            Some(by_whole_part.then(0.0.partial_cmp(&right.fract())?))
        }
        (Value::Float(_), Value::Int(_)) => order(right, left).map(Ordering::reverse),
        (Value::String(left), Value::String(right)) => Some(left.chars().cmp(right.chars())),
        _ => None,
    }
}

fn like(pattern: &str, text: &str) -> bool {
    let (mut symbols, mut characters) = (pattern.chars(), text.chars());
    let fits = match (symbols.next(), characters.next()) {
        (None, next) => return next.is_none(),
        (Some('%'), next) => {
            return like(symbols.as_str(), text)
                || (next.is_some() && like(pattern, characters.as_str()));
        }
        (Some('_'), next) => next.is_some(),
        (Some('!'), next) => symbols.next() == next,
        (symbol, next) => symbol == next,
    };
    fits && like(symbols.as_str(), characters.as_str())
}

impl Term {
    fn value(&self, item: &Item) -> Option<Value> {
        match self {
            Self::Name(name) => item.get(name).cloned(),
            Self::Constant(value) => Some(value.clone()),
            Self::Call("PUBLISHED", _) => {
                Some(Value::Float(item.get("published")?.as_f64()? / 1e6))
            }
            Self::Call(name, arguments) => {
                call(name, Vec::from_iter(arguments.iter().map(|one| one.value(item))))
            }
            Self::Arithmetic(left, operator, right) => {
                calculate(&left.value(item)?, *operator, &right.value(item)?)
            }
        }
    }
}

fn calculate(left: &Value, operator: char, right: &Value) -> Option<Value> {
    let integers = left.as_i64().map(i128::from).zip(right.as_i64().map(i128::from));
    let exact = integers.and_then(|(left, right)| match operator {
        '+' => Some(left + right),
        '-' => Some(left - right),
        '*' => Some(left * right),
        '%' => left.checked_rem(right),
        _ => (right != 0 && left % right == 0).then(|| left / right),
    });
    if let Some(Ok(exact)) = exact.map(i64::try_from) {
        return Some(Value::Int(exact));
    }
    let (left, right) = (left.as_f64()?, right.as_f64()?);
    let rounded = match operator {
        '+' => left + right,
        '-' => left - right,
        '*' => left * right,
        '%' => left % right,
        _ => left / right,
    };
    rounded.is_finite().then_some(Value::Float(rounded))
}

fn literal(value: &Value) -> String {
    match value {
        Value::Bool(value) => value.to_string(),
        Value::Int(value) => value.to_string(),
        Value::Float(value) => format!("{value:e}"),
        Value::String(text) => format!("\"{}\"", text.replace('"', "\"\"")),
        Value::List(_) => unreachable!("the language has no list constants"),
    }
}

impl fmt::Display for Term {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => write!(out, "[{name}]"),
            Self::Constant(value) => out.write_str(&literal(value)),
            Self::Call(to @ ("INTEGER" | "FLOAT" | "TEXT" | "BOOLEAN"), from) => {
                write!(out, "CAST({} AS {to})", from[0])
            }
            Self::Call(name, arguments) => write!(
                out,
                "{name}({})",
                Vec::from_iter(arguments.iter().map(Self::to_string)).join(", ")
            ),
            Self::Arithmetic(left, operator, right) => write!(out, "({left} {operator} {right})"),
        }
    }
}

impl fmt::Display for Expression {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let joined = |parts: &[Self], separator| {
            parts.iter().map(Self::to_string).collect::<Vec<_>>().join(separator)
        };
        match self {
            Self::Compare(left, symbol, right) => write!(out, "{left} {symbol} {right}"),
            Self::Between(term, low, high) => write!(out, "{term} BETWEEN {low} AND {high}"),
            Self::In(term, values) => {
                let values: Vec<_> = values.iter().map(literal).collect();
                write!(out, "{term} IN ({})", values.join(", "))
            }
            Self::InList(term, list) => write!(out, "{term} IN [{list}]"),
            Self::Like(term, pattern) => {
                write!(out, "{term} LIKE {} ESCAPE '!'", literal(&pattern.into()))
            }
            Self::ILike(term, pattern) => {
                write!(out, "{term} ILIKE {} ESCAPE '!'", literal(&pattern.into()))
            }
            Self::Topic(term, filter) => write!(out, "TOPIC({term}, {})", literal(&filter.into())),
            Self::InPath(term, array, "$") => write!(out, "{term} IN {array}.*"),
            Self::InPath(term, array, field) => write!(out, "{term} IN {array}.*.{field}"),
            Self::Any(array, inner) => write!(out, "ANY({array}, {inner})"),
            Self::IsNull(term) => write!(out, "{term} IS NULL"),
            Self::Flag(name) => write!(out, "[{name}]"),
            Self::Not(inner) => write!(out, "NOT {inner}"),
            Self::And(parts) => write!(out, "({})", joined(parts, " AND ")),
            Self::Or(parts) => write!(out, "({})", joined(parts, " OR ")),
        }
    }
}

/// As text, so that a failing case can be pasted into a test.
impl fmt::Debug for Expression {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?}", self.to_string())
    }
}
