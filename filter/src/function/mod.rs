//! The language's functions. Each gives no value where an argument is absent, or will not convert.

pub(crate) mod derived;
pub(crate) mod place;
pub(crate) mod time;

use std::borrow::Cow;

use crate::domain::{Point, PointRef};
use crate::value::Raw;

/// The longest text that `CONCAT` makes. Without a bound, one filter could take all memory.
const LONGEST_CONCAT_BYTES: usize = 64 << 10;

/// A value that is read in place, or text that a function has made.
pub(crate) enum Evaluated<'a> {
    Raw(Raw<'a>),
    Text(String),
}

impl Evaluated<'_> {
    #[inline]
    pub(crate) fn raw(&self) -> Raw<'_> {
        match self {
            Self::Raw(raw) => *raw,
            Self::Text(text) => Raw::String(text.as_bytes()),
        }
    }
}

#[inline]
pub(crate) fn point_of<'a>(value: &'a Option<Evaluated<'_>>) -> PointRef<'a> {
    Point::of(value.as_ref().map(Evaluated::raw))
}

/// A function of one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Unary {
    Lower,
    Upper,
    /// What `ILIKE` compares. It has no name in the language.
    Fold,
    Trim,
    Length,
    Abs,
    Timestamp,
    ToInteger,
    ToFloat,
    ToText,
    ToBoolean,
}

impl Unary {
    /// In the order of the variants.
    pub(crate) const ALL: [Self; 11] = {
        use Unary::*;
        [Lower, Upper, Fold, Trim, Length, Abs, Timestamp, ToInteger, ToFloat, ToText, ToBoolean]
    };

    pub(crate) fn apply(self, value: Raw<'_>) -> Option<Evaluated<'static>> {
        let text = match self {
            Self::Lower => value.as_str()?.to_lowercase(),
            Self::Upper => value.as_str()?.to_uppercase(),
            // `ILIKE` is false for a value that is not a string, as `LIKE` is. An absent result would make it unknown.
            Self::Fold if value.as_str().is_none() => {
                return Some(Evaluated::Raw(Raw::Bool(false)));
            }
            Self::Fold => value.as_str()?.chars().map(fold).collect(),
            Self::Trim => value.as_str()?.trim().into(),
            Self::ToText => as_text(value)?.into(),
            _ => return self.apply_for_no_text(value).map(Evaluated::Raw),
        };
        Some(Evaluated::Text(text))
    }

    fn apply_for_no_text(self, value: Raw<'_>) -> Option<Raw<'static>> {
        Some(match (self, value) {
            (Self::Length, Raw::List(elements)) => Raw::Int(elements.count() as i64),
            (Self::Length, _) => Raw::Int(value.as_str()?.chars().count() as i64),
            (Self::Abs, Raw::Int(value)) if value != i64::MIN => Raw::Int(value.abs()),
            (Self::Abs, _) => Raw::Float(value.as_float()?.abs()),
            (Self::Timestamp, Raw::Int(seconds)) => {
                time::is_seconds(seconds as f64).then_some(Raw::Int(seconds))?
            }
            (Self::Timestamp, Raw::Float(seconds)) => {
                time::is_seconds(seconds).then_some(Raw::Float(seconds))?
            }
            (Self::Timestamp, _) => Raw::Float(time::parse(value.as_str()?)?),
            (Self::ToInteger, _) => match as_number(value)? {
                Raw::Int(value) => Raw::Int(value),
                float => Raw::Int(i64::try_from(float.as_float()? as i128).ok()?),
            },
            (Self::ToFloat, _) => Raw::Float(as_number(value)?.as_float()?),
            (_, _) => Raw::Bool(match &*as_text(value)?.trim().to_ascii_lowercase() {
                "true" | "1" => true,
                "false" | "0" => false,
                _ => return None,
            }),
        })
    }
}

/// One character for all the cases of a letter, such as `σ` for `Σ` and `ς` too.
pub(crate) fn fold(character: char) -> char {
    fn only(mut characters: impl ExactSizeIterator<Item = char>) -> Option<char> {
        (characters.len() == 1).then(|| characters.next())?
    }
    if character.is_ascii() {
        return character.to_ascii_lowercase();
    }
    let upper = only(character.to_uppercase()).unwrap_or(character);
    only(upper.to_lowercase()).unwrap_or(upper)
}

fn as_text(value: Raw<'_>) -> Option<Cow<'_, str>> {
    Some(match value {
        Raw::Bool(value) => value.to_string().into(),
        Raw::Int(value) => value.to_string().into(),
        // Adding zero turns -0.0 into 0.0.
        Raw::Float(value) => (value + 0.0).to_string().into(),
        _ => value.as_str()?.into(),
    })
}

fn as_number(value: Raw<'_>) -> Option<Raw<'static>> {
    match value {
        Raw::Bool(value) => Some(Raw::Int(value.into())),
        Raw::Int(value) => Some(Raw::Int(value)),
        Raw::Float(value) => Some(Raw::Float(value)),
        _ => {
            let text = value.as_str()?.trim();
            let float =
                || text.parse().ok().filter(|float: &f64| float.is_finite()).map(Raw::Float);
            text.parse().ok().map(Raw::Int).or_else(float)
        }
    }
}

/// Any function that takes arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Function {
    Unary(Unary),
    Substring,
    Concat,
    Round,
    Coalesce,
    Distance,
}

impl Function {
    /// The arguments are evaluated only as they are needed.
    pub(crate) fn apply<'a>(
        self,
        mut arguments: impl Iterator<Item = Option<Evaluated<'a>>>,
    ) -> Option<Evaluated<'a>> {
        // An argument that is not given has its default, and one that is absent gives no result.
        let whole_number = |given: Option<Option<Evaluated<'_>>>, default| match given {
            None => Some(default),
            Some(value) => value?
                .raw()
                .as_float()
                .filter(|number| number.fract() == 0.0)
                .map(|number| number as i64),
        };
        let raw = match self {
            Self::Unary(function) => return function.apply(arguments.next()??.raw()),
            Self::Coalesce => return arguments.flatten().next(),
            Self::Concat => {
                let joined = arguments.try_fold(String::new(), |joined, next| {
                    Some(joined + &as_text(next?.raw())?)
                        .filter(|joined| joined.len() <= LONGEST_CONCAT_BYTES)
                });
                return joined.map(Evaluated::Text);
            }
            Self::Substring => {
                let text = arguments.next()??;
                let (first, length) =
                    (whole_number(arguments.next(), 1)?, whole_number(arguments.next(), i64::MAX)?);
                return substring(text.raw().as_str()?, first, length).map(Evaluated::Text);
            }
            Self::Round => round(arguments.next()??.raw(), whole_number(arguments.next(), 0)?)?,
            Self::Distance => {
                let mut degrees = || arguments.next()??.raw().as_float();
                let (from, to) = (
                    place::Place::new(degrees()?, degrees()?)?,
                    place::Place::new(degrees()?, degrees()?)?,
                );
                Raw::Float(from.metres_to(to))
            }
        };
        Some(Evaluated::Raw(raw))
    }
}

/// As in SQL, the first character is number 1. A start before that uses up some of the length: from 0 for 2 is one character.
fn substring(text: &str, first: i64, length: i64) -> Option<String> {
    let end = if length == i64::MAX { length } else { first.saturating_add(length) };
    let inside = text.chars().zip(1..end).filter(|&(_, place)| place >= first);
    (length >= 0).then(|| inside.map(|(character, _)| character).collect())
}

/// Halves go away from zero.
fn round(value: Raw<'_>, digits: i64) -> Option<Raw<'static>> {
    if let (Raw::Int(value), 0..) = (value, digits) {
        return Some(Raw::Int(value));
    }
    let (value, scale) = (value.as_float()?, 10_f64.powi(digits.unsigned_abs().min(308) as i32));
    let rounded =
        if digits >= 0 { (value * scale).round() / scale } else { (value / scale).round() * scale };
    // A number that overflows when it is scaled has no digits that far to the right.
    [rounded]
        .into_iter()
        .chain((digits >= 0).then_some(value))
        .find(|one| one.is_finite())
        .map(Raw::Float)
}
