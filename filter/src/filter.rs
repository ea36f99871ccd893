//! The filter that users hold: its text, and the condition compiled from it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::compile::compile;
use crate::condition::Condition;
use crate::domain::{Point, Span, Text, ValueSet};
use crate::function::derived;
use crate::parse::{Syntax, parse};
use crate::{AttributesRef, Limits, ParseError, covering};

/// A condition on an item's attributes, in the SQL subset that JMS selectors use.
///
/// Clones share one allocation. Two filters are equal when their texts are, and serde sees a string.
///
/// ```
/// use eddy_filter::{Attributes, Filter};
///
/// let strong = Filter::parse("mag >= 4.5 AND place LIKE '%Alaska'")?;
/// assert!(strong.matches(&Attributes::new().with("mag", 5).with("place", "Adak, Alaska")));
/// assert!(!strong.matches(&Attributes::new().with("mag", 5)));
///
/// assert!(Filter::parse("mag > 4")?.covers(&strong));
/// assert!(!Filter::parse("mag < 2")?.overlaps(&strong));
/// # Ok::<(), eddy_filter::ParseError>(())
/// ```
#[derive(Clone)]
pub struct Filter(Arc<Shared>);

struct Shared {
    text: Box<str>,
    /// Whether an `OR` may stand outside all parentheses, so that `AND` has to add a pair.
    has_top_level_or: bool,
    /// A filter built in code is compiled on first use, not again at each step of building it.
    compiled: OnceLock<Compiled>,
}

struct Compiled {
    condition: Condition,
    /// The condition as a list of cases, unless it is one as it stands.
    expanded: Option<Box<Condition>>,
    /// The cost of the condition, and the mean cost of its cases.
    cost: u32,
    case_cost: u32,
}

impl From<Condition> for Compiled {
    fn from(condition: Condition) -> Self {
        let expanded = condition.expanded().map(Box::new);
        let as_cases = expanded.as_deref().unwrap_or(&condition);
        let costs = [condition.cost(), as_cases.cost() / as_cases.cases().len().max(1)];
        let [cost, case_cost] = costs.map(|cost| u32::try_from(cost).unwrap_or(u32::MAX));
        Self { expanded, condition, cost, case_cost }
    }
}

impl Filter {
    /// Reads a filter, within the default [`Limits`].
    pub fn parse(text: &str) -> Result<Self, ParseError> {
        Self::parse_with(text, Limits::default())
    }

    /// Reads a filter, within `limits` and within [`Limits::WIDEST`].
    pub fn parse_with(text: &str, limits: Limits) -> Result<Self, ParseError> {
        let syntax = parse(text, limits.clamped())?.syntax;
        let has_top_level_or = matches!(syntax, Syntax::Or(_));
        let compiled = Compiled::from(compile(syntax, true)).into();
        Ok(Self(Arc::new(Shared { text: text.into(), has_top_level_or, compiled })))
    }

    /// The empty filter, which matches every item.
    pub fn everything() -> Self {
        Self::from_built(String::new(), false)
    }

    /// Takes text that the builder wrote, and that is therefore well formed.
    pub(crate) fn from_built(text: String, has_top_level_or: bool) -> Self {
        Self(Arc::new(Shared { text: text.into(), has_top_level_or, compiled: OnceLock::new() }))
    }

    /// The text as it was given, which is what travels between brokers.
    #[inline]
    pub fn text(&self) -> &str {
        &self.0.text
    }

    /// Whether the filter is true of these attributes. Unknown does not match.
    #[inline]
    pub fn matches<'a>(&self, attributes: impl Into<AttributesRef<'a>>) -> bool {
        self.compiled().condition.holds(attributes.into())
    }

    /// Whether this matches every item that `other` matches.
    ///
    /// A yes is always right. A no is right for comparisons, ranges, sets and prefixes, joined in
    /// any way up to a bound on size; beyond those it may mean "cannot tell". A filter always
    /// covers one with the same text.
    pub fn covers(&self, other: &Self) -> bool {
        self.covers_within(other, &mut covering::Budget::default())
    }

    /// Whether each [covers](Self::covers) the other: one filter, perhaps in two spellings.
    pub fn is_equivalent(&self, other: &Self) -> bool {
        self.covers(other) && other.covers(self)
    }

    /// Whether some item could match both filters.
    ///
    /// A no is always right. A yes is exact where [`covers`](Self::covers) is.
    pub fn overlaps(&self, other: &Self) -> bool {
        covering::overlaps(self.cases(), other.cases())
    }

    /// The most that matching a small item takes, in steps of about 5 ns. This is plumbing between Eddy's
    /// own crates.
    #[doc(hidden)]
    #[inline]
    pub fn cost(&self) -> usize {
        self.compiled().cost as usize
    }

    /// If a filter has anything that the first release cannot read: the first such word, and a filter without any that
    /// matches at least the same items. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn widen_for_first_release(text: &str) -> Option<(String, String)> {
        parse(text, Limits::WIDEST).ok()?.newer.widen(text)
    }

    /// The microseconds since 1970 within which every match was published. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn publication_times(&self) -> (Option<u64>, Option<u64>) {
        let name = Text::new(derived::PUBLISHED);
        let sets =
            self.cases().iter().map(|case| case.set_on(&name).filter(|set| !set.allows_absent()));
        let Some(sets) = sets.collect::<Option<Vec<_>>>() else { return (None, None) };
        let Span { start, end } = ValueSet::union(sets.into_iter()).hull();
        let micros = |point: Point, margin: f64| {
            point.as_float().map(|seconds| (seconds * 1e6 + margin) as u64)
        };
        (
            micros(start, -2.0).filter(|&start| start > 0),
            micros(end, 2.0).filter(|&end| end < u64::MAX),
        )
    }

    #[inline]
    pub(crate) fn case_cost(&self) -> usize {
        self.compiled().case_cost as usize
    }

    /// As [`covers`](Self::covers), with a budget that several calls share.
    pub(crate) fn covers_within(&self, other: &Self, budget: &mut covering::Budget) -> bool {
        self == other || covering::covers(self.cases(), other.cases(), budget)
    }

    pub(crate) fn has_top_level_or(&self) -> bool {
        self.0.has_top_level_or
    }

    /// The conjunctions of terms of which an item has to meet one.
    #[inline]
    pub(crate) fn cases(&self) -> &[Condition] {
        let Compiled { condition, expanded, .. } = self.compiled();
        expanded.as_deref().unwrap_or(condition).cases()
    }

    #[inline]
    fn compiled(&self) -> &Compiled {
        self.0.compiled.get_or_init(|| {
            // Built text fails only by its depth, and then no broker accepts it either.
            let syntax = parse(self.text(), Limits { bytes: usize::MAX, ..Limits::WIDEST });
            syntax.map_or(Condition::constant(false), |parsed| compile(parsed.syntax, true)).into()
        })
    }
}

/// The same as [`Filter::everything`].
impl Default for Filter {
    fn default() -> Self {
        Self::everything()
    }
}

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.text() == other.text()
    }
}

impl Eq for Filter {}

impl Hash for Filter {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.text().hash(hasher);
    }
}

impl FromStr for Filter {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Self::parse(text)
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.text())
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Filter").field(&self.text()).finish()
    }
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.text())
    }
}

/// Reads within [`Limits::WIDEST`], so that whatever was once accepted can be read back.
impl<'de> Deserialize<'de> for Filter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        Self::parse_with(&text, Limits::WIDEST).map_err(de::Error::custom)
    }
}
