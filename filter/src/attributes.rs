//! An item's named values, kept in their wire encoding so that matching never decodes or copies.
//!
//! The encoding is a run of entries in the order given: the name's length, the name, the value.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;
use std::num::NonZeroU64;

use serde::{Serialize, Serializer};

use crate::value::{Elements, Raw, Value};
use crate::varint;

/// Named values, in the order in which they were set.
///
/// ```
/// use eddy_filter::{Attributes, Value};
///
/// let attributes = Attributes::new().with("mag", 4.6).with("place", "Crete");
/// assert_eq!(attributes.get("mag"), Some(Value::Float(4.6)));
/// assert_eq!(attributes.get("depth"), None);
/// ```
#[derive(Clone, Default)]
pub struct Attributes {
    encoded: Vec<u8>,
    /// A bit for each name that was set. A clear bit spares `set` the search for an old value.
    names_seen: u64,
    /// How many times `set` was called, or `usize::MAX` once a value may be one that cannot be
    /// published. It lets `check` skip reading the attributes.
    plain_sets: usize,
}

impl Attributes {
    /// Room for a handful of short attributes, so that the usual item allocates once.
    const FIRST_CAPACITY_BYTES: usize = 96;

    /// No attributes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets an attribute, and hands the attributes back for chaining.
    #[must_use]
    #[inline(always)]
    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.set(name, value);
        self
    }

    /// Sets an attribute. One of the same name is removed first.
    // When this is inlined, a constant name costs a few stores, and the compiler works out its bit.
    #[inline(always)]
    pub fn set(&mut self, name: &str, value: impl Into<Value>) {
        let bit = name_bit(name.as_bytes());
        if self.names_seen & bit != 0 {
            self.remove(name);
        }
        self.names_seen |= bit;
        if self.encoded.capacity() == 0 {
            self.encoded = Vec::with_capacity(Self::FIRST_CAPACITY_BYTES);
        }
        varint::put_slice(&mut self.encoded, name.as_bytes());
        let value = value.into();
        self.plain_sets =
            if value.is_plain() { self.plain_sets.saturating_add(1) } else { usize::MAX };
        value.encode(&mut self.encoded);
    }

    /// Removes an attribute, and returns the value that it had.
    pub fn remove(&mut self, name: &str) -> Option<Value> {
        let mut entries = self.view().entries();
        loop {
            let start = self.encoded.len() - entries.0.len();
            let (found, raw) = entries.next()?;
            if found == name.as_bytes() {
                let (value, end) = (raw.to_value(), self.encoded.len() - entries.0.len());
                self.encoded.drain(start..end);
                return Some(value);
            }
        }
    }

    /// The value of an attribute, or `None` if it is absent.
    pub fn get(&self, name: &str) -> Option<Value> {
        self.view().get(name)
    }

    /// Like [`AttributesRef::check`], but without reading them again where that is not needed.
    #[inline]
    pub fn check(&self, limit: usize) -> Result<(), AttributesError> {
        if self.plain_sets < limit { Ok(()) } else { self.view().check(limit) }
    }

    /// The borrowed form, which filters match against.
    #[inline]
    pub fn view(&self) -> AttributesRef<'_> {
        AttributesRef::from_bytes(&self.encoded)
    }
}

impl PartialEq for Attributes {
    fn eq(&self, other: &Self) -> bool {
        self.encoded == other.encoded
    }
}

impl Eq for Attributes {}

impl<N: AsRef<str>, V: Into<Value>> FromIterator<(N, V)> for Attributes {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        pairs.into_iter().fold(Self::new(), |all, (name, value)| all.with(name.as_ref(), value))
    }
}

impl From<AttributesRef<'_>> for Attributes {
    fn from(view: AttributesRef<'_>) -> Self {
        let names_seen = view.entries().fold(0, |seen, (name, _)| seen | name_bit(name));
        Self { encoded: view.encoded.to_vec(), names_seen, plain_sets: usize::MAX }
    }
}

/// Attributes read in place from their encoding.
///
/// Those of an item that has been published also know when that was, for `PUBLISHED()`. Equality ignores it.
#[derive(Clone, Copy, Default, Eq)]
pub struct AttributesRef<'a> {
    encoded: &'a [u8],
    /// In microseconds since 1970.
    pub(crate) published: Option<NonZeroU64>,
}

impl PartialEq for AttributesRef<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.encoded == other.encoded
    }
}

impl<'a> AttributesRef<'a> {
    /// Views encoded attributes without checking them. Reading stops at the first malformed entry
    /// and never panics; [`check`](Self::check) tells whether there is one.
    #[inline]
    pub fn from_bytes(encoded: &'a [u8]) -> Self {
        Self { encoded, published: None }
    }

    /// The same attributes, of an item that was published so many microseconds after 1970.
    #[inline]
    #[must_use]
    pub fn published_at(self, micros: u64) -> Self {
        Self { published: NonZeroU64::new(micros), ..self }
    }

    /// The encoding.
    #[inline]
    pub fn as_bytes(self) -> &'a [u8] {
        self.encoded
    }

    /// The value of an attribute, or `None` if it is absent.
    #[inline]
    pub fn get(self, name: &str) -> Option<Value> {
        self.raw(name.as_bytes()).map(Raw::to_value)
    }

    /// The value of an attribute that is a string, without a copy. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    #[inline]
    pub fn get_text(self, name: &str) -> Option<&'a [u8]> {
        if let Raw::String(text) = self.raw(name.as_bytes())? { Some(text) } else { None }
    }

    /// Each name and value, in order.
    pub fn iter(self) -> impl Iterator<Item = (Cow<'a, str>, Value)> {
        self.entries().map(|(name, raw)| (String::from_utf8_lossy(name), raw.to_value()))
    }

    /// How many attributes there are.
    pub fn len(self) -> usize {
        self.entries().count()
    }

    /// Whether there are none.
    pub fn is_empty(self) -> bool {
        self.encoded.is_empty()
    }

    /// Checks that these can be published: at most `limit` well-formed entries with distinct
    /// names, UTF-8 text, finite floats and flat lists. Indexes and covering rely on all of it.
    pub fn check(self, limit: usize) -> Result<(), AttributesError> {
        let mut entries = self.entries();
        let (mut count, mut names_seen, mut may_repeat) = (0, 0, false);
        while !entries.0.is_empty() {
            let (name, raw) = entries.next().ok_or(AttributesError::Malformed)?;
            count += 1;
            if count > limit {
                return Err(AttributesError::TooMany { limit });
            }
            check_text(name)?;
            match raw {
                Raw::List(elements) => check_list(name, elements)?,
                _ => check_scalar(name, raw)?,
            }
            let bit = name_bit(name);
            may_repeat |= names_seen & bit != 0;
            names_seen |= bit;
        }
        match may_repeat.then(|| self.repeated_name(count)).flatten() {
            Some(name) => Err(AttributesError::Repeated { name: lossy(name) }),
            None => Ok(()),
        }
    }

    fn repeated_name(self, count: usize) -> Option<&'a [u8]> {
        /// Up to this many names, comparing all pairs is quicker than hashing.
        const FEW: usize = 32;
        let mut names = self.entries().map(|(name, _)| name);
        if count > FEW {
            let mut seen = HashSet::with_capacity(count);
            return names.find(|name| !seen.insert(*name));
        }
        let mut seen = [&[][..]; FEW];
        names.enumerate().find_map(|(position, name)| {
            seen[position] = name;
            seen[..position].contains(&name).then_some(name)
        })
    }

    #[inline(always)]
    pub(crate) fn raw(self, name: &[u8]) -> Option<Raw<'a>> {
        for (found, raw) in self.entries() {
            // Names are short, so a loop is quicker than the call that `==` makes.
            if found.len() == name.len() && found.iter().zip(name).all(|(a, b)| a == b) {
                return Some(raw);
            }
        }
        None
    }

    #[inline]
    pub(crate) fn entries(self) -> Entries<'a> {
        Entries(self.encoded)
    }
}

impl<'a> From<&'a Attributes> for AttributesRef<'a> {
    #[inline]
    fn from(attributes: &'a Attributes) -> Self {
        attributes.view()
    }
}

/// The entries not yet read.
pub(crate) struct Entries<'a>(&'a [u8]);

impl<'a> Iterator for Entries<'a> {
    type Item = (&'a [u8], Raw<'a>);

    // Without inlining, the value is returned through memory, which costs a third of a broker's
    // time.
    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        Some((varint::take_slice(&mut self.0)?, Raw::take(&mut self.0)?))
    }
}

/// Why attributes cannot be published.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AttributesError {
    /// The bytes are not an encoding of attributes.
    #[error("the attributes are not validly encoded")]
    Malformed,
    /// There are more attributes than allowed.
    #[error("the item has more than {limit} attributes; move some into its body")]
    TooMany {
        /// The most that are allowed.
        limit: usize,
    },
    /// Two attributes share a name.
    #[error("the attribute {name:?} is given twice")]
    Repeated {
        /// The name.
        name: String,
    },
    /// A float is NaN or infinite.
    #[error("the attribute {name:?} is not a finite number; leave it out or make it a string")]
    NotFinite {
        /// The attribute.
        name: String,
    },
    /// A list holds a list.
    #[error("the attribute {name:?} has a list inside a list; lists hold only single values")]
    NestedList {
        /// The attribute.
        name: String,
    },
}

fn check_list(name: &[u8], mut elements: Elements<'_>) -> Result<(), AttributesError> {
    while !elements.0.is_empty() {
        check_scalar(name, elements.next().ok_or(AttributesError::Malformed)?)?;
    }
    Ok(())
}

#[inline(always)]
fn check_scalar(name: &[u8], raw: Raw<'_>) -> Result<(), AttributesError> {
    match raw {
        Raw::Float(value) if !value.is_finite() => {
            Err(AttributesError::NotFinite { name: lossy(name) })
        }
        Raw::String(text) => check_text(text),
        Raw::List(_) => Err(AttributesError::NestedList { name: lossy(name) }),
        Raw::Bool(_) | Raw::Int(_) | Raw::Float(_) => Ok(()),
    }
}

#[inline(always)]
fn check_text(text: &[u8]) -> Result<(), AttributesError> {
    let valid = is_short_ascii(text) || text.is_ascii() || str::from_utf8(text).is_ok();
    if valid { Ok(()) } else { Err(AttributesError::Malformed) }
}

/// Whether `text` is ASCII of up to 8 bytes, as most names and many values are. It reads the two
/// ends, which may overlap, and so needs no loop.
#[inline(always)]
fn is_short_ascii(text: &[u8]) -> bool {
    if let (Some(first), Some(last)) = (text.first_chunk(), text.last_chunk()) {
        text.len() <= 8
            && (u32::from_ne_bytes(*first) | u32::from_ne_bytes(*last)) & 0x8080_8080 == 0
    } else {
        text.is_empty() || (text[0] | text[text.len() / 2] | text[text.len() - 1]).is_ascii()
    }
}

#[cold]
fn lossy(name: &[u8]) -> String {
    String::from_utf8_lossy(name).into_owned()
}

/// One of 64 bits, chosen by a name's length and its first and last bytes.
#[inline]
pub(crate) fn name_bit(name: &[u8]) -> u64 {
    let byte = |byte: Option<&u8>| byte.copied().map_or(0, usize::from);
    1 << ((name.len() * 11 + byte(name.first()) * 5 + byte(name.last())) % 64)
}

impl fmt::Debug for AttributesRef<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_map().entries(self.iter()).finish()
    }
}

impl fmt::Debug for Attributes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(formatter)
    }
}

impl Serialize for AttributesRef<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl Serialize for Attributes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.view().serialize(serializer)
    }
}
