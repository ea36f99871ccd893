//! Filters built in code. The builder writes the filter's text with every name and value quoted,
//! so nothing that a user supplies can change its structure.

use std::cmp::Ordering;
use std::ops::Not;

use crate::condition::Comparison;
use crate::parse::written_name;
use crate::{Filter, Limits, ParseError, Value};

/// Starts a filter on the attribute with this name, whatever characters it holds.
///
/// ```
/// use eddy_filter::attr;
///
/// let typed_by_a_user = "Hawai'i";
/// let filter = attr("mag").ge(4.5).and(attr("place").starts_with(typed_by_a_user));
/// assert_eq!(filter.text(), "mag >= 4.5 AND place LIKE 'Hawai''i%'");
/// ```
pub fn attr(name: &str) -> Attr {
    Attr(written_name(name))
}

/// `PUBLISHED()`: when the item was published, in seconds since 1970.
///
/// ```
/// assert_eq!(eddy_filter::published().ge(1_772_359_200).text(), "PUBLISHED() >= 1772359200");
/// ```
pub fn published() -> Attr {
    Attr("PUBLISHED()".into())
}

/// `DISTANCE(...)`: the metres from the item's place to another, which is a latitude and a longitude in degrees.
///
/// ```
/// use eddy_filter::{attr, distance};
///
/// let nearby = distance(&attr("lat"), &attr("lon"), (47.3, 8.5)).lt(500);
/// assert_eq!(nearby.text(), "DISTANCE(lat, lon, 47.3, 8.5) < 500");
/// ```
pub fn distance(latitude: &Attr, longitude: &Attr, to: (f64, f64)) -> Attr {
    latitude.called("DISTANCE", [longitude.0.clone(), argument(to.0), argument(to.1)])
}

/// A type for [`Attr::cast`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cast {
    /// A number without its fraction.
    Integer,
    /// A number.
    Float,
    /// A string.
    Text,
    /// True or false.
    Boolean,
}

/// Functions. Each gives something that can be compared, or be passed to another function.
impl Attr {
    /// `LOWER(name)`
    pub fn lower(&self) -> Self {
        self.called("LOWER", [])
    }

    /// `UPPER(name)`
    pub fn upper(&self) -> Self {
        self.called("UPPER", [])
    }

    /// `TRIM(name)`
    pub fn trim(&self) -> Self {
        self.called("TRIM", [])
    }

    /// `LENGTH(name)`: the characters of a string, or the elements of a list.
    pub fn length(&self) -> Self {
        self.called("LENGTH", [])
    }

    /// `SUBSTRING(name, first, length)`, in characters that are counted from 1.
    pub fn substring(&self, first: u32, length: u32) -> Self {
        self.called("SUBSTRING", [argument(first), argument(length)])
    }

    /// `CONCAT(name, separator, other)`
    pub fn concat(&self, separator: &str, other: &Self) -> Self {
        self.called("CONCAT", [quoted(separator), other.0.clone()])
    }

    /// `ABS(name)`
    pub fn abs(&self) -> Self {
        self.called("ABS", [])
    }

    /// `ROUND(name, digits)`
    pub fn round(&self, digits: i32) -> Self {
        self.called("ROUND", [argument(digits)])
    }

    /// `name % divisor`
    pub fn remainder(&self, divisor: impl Into<Value>) -> Self {
        Self(format!("({} % {})", self.0, argument(divisor)))
    }

    /// `COALESCE(name, default)`
    pub fn coalesce(&self, default: impl Into<Value>) -> Self {
        self.called("COALESCE", [argument(default)])
    }

    /// `CAST(name AS type)`
    pub fn cast(&self, to: Cast) -> Self {
        Self(format!("CAST({} AS {})", self.0, format!("{to:?}").to_uppercase()))
    }

    /// `TIMESTAMP(name)`: seconds since 1970, from RFC 3339 text or a number.
    pub fn timestamp(&self) -> Self {
        self.called("TIMESTAMP", [])
    }

    fn called<const N: usize>(&self, function: &str, others: [String; N]) -> Self {
        Self(format!("{function}({}{})", self.0, others.map(|other| format!(", {other}")).concat()))
    }
}

/// A value that the language cannot write is absent.
fn argument(value: impl Into<Value>) -> String {
    literal(&value.into()).unwrap_or("(1 / 0)".into())
}

/// An attribute to build a filter on. See [`attr`].
///
/// NaN and lists are unlike every value, so a comparison with one is false. An infinity lies beyond
/// every number.
#[derive(Clone, Debug)]
#[must_use]
pub struct Attr(String);

impl Attr {
    /// `name = value`
    pub fn eq(&self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::Equal, &value.into())
    }

    /// `name <> value`
    pub fn ne(&self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::NotEqual, &value.into())
    }

    /// `name < value`
    pub fn lt(&self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::Less, &value.into())
    }

    /// `name <= value`
    pub fn le(&self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::LessOrEqual, &value.into())
    }

    /// `name > value`
    pub fn gt(&self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::Greater, &value.into())
    }

    /// `name >= value`
    pub fn ge(&self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::GreaterOrEqual, &value.into())
    }

    /// `name BETWEEN low AND high`, which includes both ends.
    pub fn between(&self, low: impl Into<Value>, high: impl Into<Value>) -> Filter {
        let (low, high) = (low.into(), high.into());
        match (literal(&low), literal(&high)) {
            (Some(low), Some(high)) => self.followed_by(&format!("BETWEEN {low} AND {high}")),
            _ => self.ge(low).and(self.le(high)),
        }
    }

    /// `name IN (values)`. With no values, nothing matches.
    pub fn is_in<V: Into<Value>>(&self, values: impl IntoIterator<Item = V>) -> Filter {
        let values: Vec<_> =
            values.into_iter().filter_map(|value| literal(&value.into())).collect();
        if values.is_empty() {
            return self.never();
        }
        self.followed_by(&format!("IN ({})", values.join(", ")))
    }

    /// `element IN name`: the attribute is a list that holds `element`. For part of a string, see
    /// [`contains_text`](Self::contains_text).
    pub fn contains(&self, element: impl Into<Value>) -> Filter {
        match literal(&element.into()).filter(|_| self.is_name()) {
            Some(element) => Filter::from_built(format!("{element} IN {}", self.0), false),
            None => self.never(),
        }
    }

    /// `name LIKE pattern`, in which `%` and `_` are wildcards.
    pub fn like(&self, pattern: &str) -> Filter {
        self.followed_by(&format!("LIKE {}", quoted(pattern)))
    }

    /// `name ILIKE pattern`, which ignores case.
    pub fn ilike(&self, pattern: &str) -> Filter {
        self.followed_by(&format!("ILIKE {}", quoted(pattern)))
    }

    /// `TOPIC(name, filter)`, by MQTT's rules.
    ///
    /// # Errors
    ///
    /// If that is not a topic filter.
    pub fn topic(&self, filter: &str) -> Result<Filter, ParseError> {
        Filter::parse_with(&self.called("TOPIC", [quoted(filter)]).0, Limits::WIDEST)
    }

    /// `ANY(name, condition)`: one element of the array meets a filter on its own fields.
    pub fn any(&self, condition: &Filter) -> Filter {
        if self.is_name() {
            Filter::from_built(self.called("ANY", [condition.spelled_out().into()]).0, false)
        } else {
            self.never()
        }
    }

    /// Only an attribute can be a list or an array, and no function gives one.
    fn is_name(&self) -> bool {
        !self.0.ends_with(')')
    }

    /// The attribute is a string that starts with `text`, in which nothing is a wildcard.
    pub fn starts_with(&self, text: &str) -> Filter {
        self.like_literally("", text, "%")
    }

    /// The attribute is a string that ends with `text`, in which nothing is a wildcard.
    pub fn ends_with(&self, text: &str) -> Filter {
        self.like_literally("%", text, "")
    }

    /// The attribute is a string with `text` somewhere in it, in which nothing is a wildcard.
    pub fn contains_text(&self, text: &str) -> Filter {
        self.like_literally("%", text, "%")
    }

    /// `name IS NULL`: the attribute is absent.
    pub fn is_null(&self) -> Filter {
        self.followed_by("IS NULL")
    }

    /// `name IS NOT NULL`: the attribute is present.
    pub fn is_not_null(&self) -> Filter {
        self.followed_by("IS NOT NULL")
    }

    fn compare(&self, comparison: Comparison, value: &Value) -> Filter {
        let every_number_is = match (literal(value), value.as_f64()) {
            (Some(value), _) => {
                return self.followed_by(&format!("{} {value}", comparison.symbol()));
            }
            (None, Some(f64::INFINITY)) => Ordering::Less,
            (None, Some(f64::NEG_INFINITY)) => Ordering::Greater,
            (None, _) => return self.never(),
        };
        if comparison.accepts(every_number_is) { self.le(f64::MAX) } else { self.never() }
    }

    /// A filter that is false for every value. Unlike `FALSE`, it is unknown for an absent
    /// attribute, as a comparison is.
    fn never(&self) -> Filter {
        self.gt(f64::MAX)
    }

    fn like_literally(&self, before: &str, text: &str, after: &str) -> Filter {
        if !text.contains(['%', '_']) {
            return self.like(&format!("{before}{text}{after}"));
        }
        let text = text.replace('!', "!!").replace('%', "!%").replace('_', "!_");
        self.followed_by(&format!("LIKE {} ESCAPE '!'", quoted(&format!("{before}{text}{after}"))))
    }

    fn followed_by(&self, rest: &str) -> Filter {
        Filter::from_built(format!("{} {rest}", self.0), false)
    }
}

/// Joining filters. The result is held to no [`Limits`](crate::Limits) until a broker reads its
/// text. One that nests deeper than any limits allow is refused there, and matches nothing here.
impl Filter {
    /// `self AND other`
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self::all([self, other])
    }

    /// `self OR other`
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self::any([self, other])
    }

    /// `NOT (self)`, also written `!filter`. Where this filter is unknown, neither of them matches.
    #[must_use]
    #[expect(clippy::should_implement_trait, reason = "it does; this spares chains the import")]
    pub fn not(self) -> Self {
        Self::from_built(format!("NOT ({})", self.spelled_out()), false)
    }

    /// All of `filters` joined by `AND`. With none, everything matches.
    pub fn all(filters: impl IntoIterator<Item = Self>) -> Self {
        let mut text = String::new();
        for filter in filters.into_iter().filter(|filter| !filter.is_blank()) {
            let separator = if text.is_empty() { "" } else { " AND " };
            let (open, close) = if filter.has_top_level_or() { ("(", ")") } else { ("", "") };
            text.extend([separator, open, filter.text(), close]);
        }
        Self::from_built(text, false)
    }

    /// All of `filters` joined by `OR`. With none, nothing matches.
    pub fn any(filters: impl IntoIterator<Item = Self>) -> Self {
        let filters: Vec<_> = filters.into_iter().collect();
        if filters.is_empty() {
            return Self::from_built("FALSE".to_owned(), false);
        }
        Self::from_built(
            filters.iter().map(Self::spelled_out).collect::<Vec<_>>().join(" OR "),
            true,
        )
    }

    fn is_blank(&self) -> bool {
        self.text().trim_start().is_empty()
    }

    fn spelled_out(&self) -> &str {
        if self.is_blank() { "TRUE" } else { self.text() }
    }
}

impl Not for Filter {
    type Output = Self;

    fn not(self) -> Self {
        Self::not(self)
    }
}

/// A value as the language writes it, if the language can.
fn literal(value: &Value) -> Option<String> {
    match value {
        Value::Bool(value) => Some(if *value { "TRUE" } else { "FALSE" }.to_owned()),
        Value::Int(value) => Some(value.to_string()),
        // `Debug` writes a point or an exponent, and the fewest digits that read back the same.
        Value::Float(value) => value.is_finite().then(|| format!("{value:?}")),
        Value::String(text) => Some(quoted(text)),
        Value::List(_) => None,
    }
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
