//! What a filter expects of each attribute, and the slips that its syntax shows without any item.

use std::collections::{BTreeMap, BTreeSet};

use super::shown;
use crate::condition::{Comparison, Operand, array};
use crate::domain::Point;
use crate::function::{Function, Unary, derived, time};
use crate::parse::{Syntax, abridged};
use crate::value::Raw;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Boolean,
    Number,
    Text,
    List,
}

impl Kind {
    fn of<S>(point: &Point<S>) -> Option<Self> {
        match point {
            Point::Bool(_) => Some(Self::Boolean),
            Point::Number { .. } => Some(Self::Number),
            Point::String(_) => Some(Self::Text),
            Point::List => Some(Self::List),
            Point::Absent | Point::End => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Use {
    Value(Kind),
    Time,
    /// A latitude or a longitude, of at most this size.
    Degrees(u8),
    Array,
    AnyValue,
    /// To the right of `=`, where text without its quotes would stand.
    MaybeText,
    MayBeAbsent,
}

impl Use {
    pub(super) fn suits(self, value: Raw<'_>) -> bool {
        match self {
            Self::Value(kind) => Kind::of(&Point::of(Some(value))) == Some(kind),
            Self::Time => Unary::Timestamp.apply(value).is_some(),
            Self::Degrees(most) => {
                value.as_float().is_some_and(|degrees| degrees.abs() <= most.into())
            }
            Self::Array => matches!(value, Raw::List(_)),
            Self::AnyValue | Self::MaybeText | Self::MayBeAbsent => true,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Uses {
    pub(super) by_name: BTreeMap<String, BTreeSet<Use>>,
    pub(super) hints: BTreeSet<String>,
}

impl Uses {
    pub(super) fn gather(&mut self, syntax: &Syntax) {
        match syntax {
            Syntax::Or(parts) | Syntax::And(parts) => {
                parts.iter().for_each(|part| self.gather(part))
            }
            Syntax::Not(inner) => self.gather(inner),
            Syntax::Compare(left, comparison, right)
                if left.is_constant() && !right.is_constant() =>
            {
                self.compare(right, *comparison, left)
            }
            Syntax::Compare(left, comparison, right) => self.compare(left, *comparison, right),
            Syntax::In(operand, set) => {
                let kinds = BTreeSet::from_iter(
                    set.spans().iter().filter_map(|span| Kind::of(&span.start)),
                );
                self.note(
                    operand,
                    kinds
                        .first()
                        .filter(|_| kinds.len() == 1)
                        .map_or(Use::AnyValue, |kind| Use::Value(*kind)),
                );
            }
            Syntax::InList(element, list) => {
                self.note(
                    element,
                    if matches!(element, Operand::Attribute(_)) {
                        Use::MaybeText
                    } else {
                        Use::AnyValue
                    },
                );
                let (array, is_path) = array::start_of(list.as_bytes());
                self.note_name(array, if is_path { Use::Array } else { Use::Value(Kind::List) });
            }
            Syntax::Like(operand, pattern) => {
                if pattern.as_span().is_some_and(|span| span.is_single())
                    && pattern.prefix().contains('*')
                {
                    self.hints.insert(
                        "in a pattern, any run of characters is %, and * stands for itself".into(),
                    );
                }
                self.note(operand, Use::Value(Kind::Text));
            }
            Syntax::Topic(operand, _) => self.note(operand, Use::Value(Kind::Text)),
            Syntax::IsNull(operand) => self.note(operand, Use::MayBeAbsent),
            Syntax::AnyElement(array, condition) => {
                let (mut inner, array_name) =
                    (Self::default(), String::from_utf8_lossy(array.as_bytes()));
                inner.gather(condition);
                if let Some(field) = inner
                    .by_name
                    .keys()
                    .find_map(|name| name.strip_prefix(&*array_name)?.strip_prefix('.'))
                {
                    self.hints.insert(format!(
                        "inside ANY, names are those of one element; write `{}` alone",
                        shown(field)
                    ));
                }
                self.note_name(array.as_bytes(), Use::Array);
            }
        }
    }

    /// Notes what a comparison expects of each side, and any slip in it. If one side is a constant, that must be `right`.
    fn compare(&mut self, left: &Operand, comparison: Comparison, right: &Operand) {
        let is_for_equality = matches!(comparison, Comparison::Equal | Comparison::NotEqual);
        self.note(
            left,
            right.constant().as_ref().and_then(Kind::of).map_or(Use::AnyValue, Use::Value),
        );
        self.note(right, if is_for_equality { Use::MaybeText } else { Use::AnyValue });
        let is_time = |name: &[u8]| {
            name == derived::PUBLISHED
                || derived::split(name).is_some_and(|(function, _)| function == Unary::Timestamp)
        };
        if matches!(left, Operand::Attribute(name) if is_time(name.as_bytes()))
            && right
                .constant()
                .and_then(|point| point.as_float())
                .is_some_and(|number| !time::is_seconds(number))
        {
            self.hints.insert(
                "times are in seconds since 1970, and this one is after the year 9999".into(),
            );
        }
        let (Operand::Attribute(name), Operand::String(text)) = (left, right) else { return };
        let (name, text) = (name.as_bytes(), String::from_utf8_lossy(text.as_bytes()));
        let quoted = format!("'{}'", abridged(&text));
        let hint = match derived::split(name).map(|(function, _)| function) {
            _ if is_time(name) => {
                format!(
                    "a time is a number, and never compares with text; write TIMESTAMP({quoted})"
                )
            }
            Some(Unary::Lower) if is_for_equality && text.to_lowercase() != text => {
                format!("LOWER never gives {quoted}; write that in lower case")
            }
            Some(Unary::Upper) if is_for_equality && text.to_uppercase() != text => {
                format!("UPPER never gives {quoted}; write that in capitals")
            }
            None if time::parse(&text).is_some() && (text.contains(':') || !is_for_equality) => {
                let (name, symbol) = (shown(&String::from_utf8_lossy(name)), comparison.symbol());
                format!(
                    "`{name}` is compared as text, which ignores time zones; write TIMESTAMP({name}) {symbol} TIMESTAMP({quoted})"
                )
            }
            _ => return,
        };
        self.hints.insert(hint);
    }

    fn note(&mut self, operand: &Operand, usage: Use) {
        match operand {
            Operand::Attribute(name) => self.note_name(name.as_bytes(), usage),
            Operand::Undefined => {
                let hint = "a constant has no value, so its comparison never matches; a time reads '2026-03-01T10:00:00Z', with its zone";
                self.hints.insert(hint.into());
            }
            Operand::Call(call) if call.0 == Function::Distance => {
                for (argument, most) in call.1.iter().zip([90, 180].into_iter().cycle()) {
                    if argument.constant().is_some_and(|point| {
                        !point.as_float().is_some_and(|degrees| degrees.abs() <= most.into())
                    }) {
                        self.hints.insert("DISTANCE takes a latitude within ±90, and then a longitude within ±180".into());
                    }
                    self.note(argument, Use::Degrees(most));
                }
            }
            Operand::Call(call) if call.0 == Function::Coalesce => {
                call.1.iter().for_each(|one| self.note(one, Use::MayBeAbsent))
            }
            Operand::Arithmetic(_) => operand
                .parts()
                .into_iter()
                .for_each(|part| self.note(part, Use::Value(Kind::Number))),
            _ => operand.parts().into_iter().for_each(|part| self.note(part, Use::AnyValue)),
        }
    }

    fn note_name(&mut self, name: &[u8], usage: Use) {
        match derived::split(name) {
            Some((_, argument)) if usage == Use::MayBeAbsent => self.note_name(argument, usage),
            Some((Unary::Lower | Unary::Upper | Unary::Fold | Unary::Trim, argument)) => {
                self.note_name(argument, Use::Value(Kind::Text))
            }
            Some((Unary::Abs, argument)) => self.note_name(argument, Use::Value(Kind::Number)),
            Some((Unary::Timestamp, argument)) => self.note_name(argument, Use::Time),
            Some((_, argument)) => self.note_name(argument, Use::AnyValue),
            None if name == derived::PUBLISHED => {}
            None => {
                _ = self
                    .by_name
                    .entry(String::from_utf8_lossy(name).into())
                    .or_default()
                    .insert(usage)
            }
        }
    }
}
