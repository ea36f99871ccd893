//! Hints on filters that parse, and are unlikely to be what was meant.

mod uses;

use std::collections::{BTreeMap, BTreeSet};

use self::uses::{Kind, Use, Uses};
use crate::function::time;
use crate::parse::{abridged, hyphenated_names, parse, written_name};
use crate::{AttributesRef, Filter, Limits, Value};

/// How many names of the sample are kept, to suggest one from.
const MOST_NAMES: usize = 4096;
const MOST_HINTS: usize = 8;

/// Finds likely slips in a filter, from its text and from any sample of items. A hint never changes what matches.
///
/// ```
/// use eddy_filter::{Attributes, Filter, Hints};
///
/// let mut hints = Hints::new(&Filter::parse("qty > 10")?);
/// assert!(hints.list().is_empty());
/// hints.observe(&Attributes::new().with("qty", "25"));
/// assert!(hints.list()[0].contains("CAST(qty AS FLOAT)"));
/// # Ok::<(), eddy_filter::ParseError>(())
/// ```
#[derive(Debug)]
pub struct Hints {
    uses: Uses,
    hyphenated: Vec<String>,
    is_impossible: bool,
    /// For each attribute that the filter reads and the sample has: its first value, and which of the filter's uses of it
    /// any value was of the right type for.
    suited: BTreeMap<String, (Value, BTreeSet<Use>)>,
    /// `None` until there is a sample.
    names: Option<BTreeSet<String>>,
}

impl Hints {
    /// Starts with what the text alone shows.
    pub fn new(filter: &Filter) -> Self {
        let (text, mut uses) = (filter.text(), Uses::default());
        parse(text, Limits::WIDEST).into_iter().for_each(|parsed| uses.gather(&parsed.syntax));
        Self {
            uses,
            hyphenated: hyphenated_names(text).into_iter().map(Into::into).collect(),
            is_impossible: filter.cases().is_empty() && !text.trim().eq_ignore_ascii_case("FALSE"),
            suited: BTreeMap::new(),
            names: None,
        }
    }

    /// Adds an item to the sample, whether it matches or not.
    pub fn observe<'a>(&mut self, attributes: impl Into<AttributesRef<'a>>) {
        let names = self.names.get_or_insert_default();
        for (name, value) in attributes.into().entries() {
            let name = String::from_utf8_lossy(name);
            if names.len() < MOST_NAMES && !names.contains(&*name) {
                names.insert(name.to_string());
            }
            if let Some(uses) = self.uses.by_name.get(&*name) {
                let (_, suited) = self
                    .suited
                    .entry(name.into())
                    .or_insert_with(|| (value.to_value(), BTreeSet::new()));
                suited.extend(uses.iter().filter(|one| one.suits(value)));
            }
        }
    }

    /// The hints so far, each a line that is safe to print to a terminal.
    pub fn list(&self) -> Vec<String> {
        let is_seen = |name: &str| self.suited.contains_key(name);
        let slips =
            Vec::from_iter(self.hyphenated.iter().filter(|whole| !whole.split('-').all(is_seen)));
        let mut hints = Vec::from_iter(slips.iter().map(|whole| {
            format!(
                "`{0}` is a subtraction; an attribute of that name is written [{0}]",
                abridged(whole)
            )
        }));
        hints.extend(self.uses.hints.iter().cloned());
        for (name, uses) in &self.uses.by_name {
            match self.suited.get(name) {
                Some((example, suited)) => hints
                    .extend(uses.difference(suited).map(|one| misuse(name, *one, example)).take(1)),
                None if slips.iter().any(|whole| whole.split('-').any(|part| part == name)) => {}
                None => hints.extend(self.for_unseen(name, uses)),
            }
        }
        if self.is_impossible && hints.is_empty() {
            hints.push(
                "no item can match this filter, since its conditions rule each other out".into(),
            );
        }
        hints.truncate(MOST_HINTS);
        hints
    }

    fn for_unseen(&self, name: &str, uses: &BTreeSet<Use>) -> Option<String> {
        let shown = shown(name);
        if uses.contains(&Use::MaybeText) {
            return Some(format!(
                "`{shown}` is read as an attribute; text goes in quotes, as in '{}'",
                abridged(name)
            ));
        }
        let names =
            self.names.as_ref().filter(|_| uses.iter().any(|one| *one != Use::MayBeAbsent))?;
        if names
            .iter()
            .any(|other| other.strip_prefix(name).is_some_and(|rest| rest.starts_with('.')))
        {
            return (!uses.contains(&Use::Array)).then(|| {
                format!("`{shown}` has parts, and no value of its own; name one of those, or for an array write x IN {shown}.* or ANY({shown}, ...)")
            });
        }
        let likeness = |other: &String| match other
            .strip_suffix(name)
            .is_some_and(|parent| parent.ends_with('.'))
        {
            true => 0.95,
            false => strsim::jaro(&name.to_lowercase(), &other.to_lowercase()),
        };
        let nearest = names
            .iter()
            .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
            .filter(|best| likeness(best) >= 0.75);
        let suggestion = nearest
            .map_or(String::new(), |nearest| format!("; did you mean `{}`?", self::shown(nearest)));
        Some(format!("none of the items seen has `{shown}`{suggestion}"))
    }
}

/// The hint on an attribute that never has a value which suits its use.
fn misuse(name: &str, usage: Use, example: &Value) -> String {
    let (name, text) = (shown(name), example.as_str().unwrap_or_default());
    let (found, advice) = match (example, usage) {
        (Value::Int(_) | Value::Float(_), Use::Time) => (
            "too large for seconds since 1970",
            format!("if it counts milliseconds, write TIMESTAMP({name} / 1000.0)"),
        ),
        (_, Use::Time) => (
            "no RFC 3339 time",
            "TIMESTAMP needs a zone, as in 2026-03-01T10:00:00Z, or seconds since 1970".into(),
        ),
        (Value::Int(_) | Value::Float(_), Use::Degrees(most)) => {
            ("out of range", format!("DISTANCE takes it within ±{most}, and the latitude first"))
        }
        (Value::List(_), _) => ("a list", format!("write 'x' IN {name}")),
        (_, Use::Value(Kind::List) | Use::Array) => ("no list", "compare it with =".into()),
        (Value::String(_), Use::Value(Kind::Boolean)) => {
            ("text", format!("write CAST({name} AS BOOLEAN)"))
        }
        (Value::String(_), _) if time::parse(text).is_some() => {
            ("text", format!("write TIMESTAMP({name})"))
        }
        (Value::String(_), _) => {
            ("text", format!("write CAST({name} AS FLOAT) to compare it with a number"))
        }
        (Value::Bool(_), _) => {
            ("true or false", "compare it with TRUE or FALSE, without quotes".into())
        }
        (_, _) => (
            "a number",
            format!("compare it with a number without quotes, or write CAST({name} AS TEXT)"),
        ),
    };
    format!("`{name}` is {found} in the items seen, so this comparison is always false; {advice}")
}

fn shown(name: &str) -> String {
    abridged(&written_name(name))
}
