//! From attributes to a `serde` value. Flat names alone cannot tell a sequence from a map with
//! numbers for keys, or a dot in a field's name from nesting, so the type that is wanted decides.

use std::collections::{BTreeMap, BTreeSet};

use eddy_filter::{AttributesRef, Value};
use serde::de::value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, Deserializer, IntoDeserializer, Visitor};
use serde_json::Error as JsonError;

use crate::{Error, Result};

/// A sequence may skip this many indexes, which stand for `None`. The bound keeps one attribute
/// with a huge index from taking all memory.
const MOST_SKIPPED: usize = 1024;

pub(crate) fn restore<T: DeserializeOwned>(attributes: AttributesRef<'_>) -> Result<T> {
    let all = attributes.iter().map(|(name, value)| (name.into_owned(), value)).collect();
    T::deserialize(Node { all: &all, name: String::new(), depth: 0 })
        .map_err(|error| Error::Convert(error.to_string()))
}

/// The attribute of one name, and those whose names go on from it with a dot.
struct Node<'a> {
    all: &'a BTreeMap<String, Value>,
    name: String,
    depth: usize,
}

impl<'a> Node<'a> {
    /// Attribute names are untrusted input, so the recursion that they cause is limited.
    const DEEPEST: usize = 128;

    fn value(&self) -> Option<&'a Value> {
        self.all.get(&self.name).filter(|_| self.depth > 0)
    }

    fn child(&self, part: &str) -> Self {
        let name = if self.depth == 0 { part.into() } else { format!("{}.{part}", self.name) };
        Self { all: self.all, name, depth: self.depth + 1 }
    }

    /// What follows this node's name in each name below it.
    fn below(&self) -> impl Iterator<Item = &'a str> {
        let prefix = if self.depth == 0 { String::new() } else { format!("{}.", self.name) };
        let names = self.all.range(prefix.clone()..).map(|(name, _)| name);
        names.map_while(move |name| name.strip_prefix(&prefix))
    }

    fn is_absent(&self) -> bool {
        self.depth > 0 && self.value().is_none() && self.below().next().is_none()
    }

    /// The names of the children. One of `fields` may have dots in it.
    fn parts(&self, fields: &[&'static str]) -> Result<BTreeSet<&'a str>, JsonError> {
        if self.depth >= Self::DEEPEST {
            return Err(de::Error::custom("the attributes' names nest too deeply"));
        }
        let part = |rest: &'a str| {
            let is_start = |field: &&str| {
                rest.strip_prefix(field)
                    .is_some_and(|tail| tail.is_empty() || tail.starts_with('.'))
            };
            let field = fields.iter().copied().filter(is_start).max_by_key(|field| field.len());
            field.unwrap_or_else(|| rest.split('.').next().unwrap_or(rest))
        };
        Ok(self.below().map(part).collect())
    }

    /// How long a sequence the children make, if their names are all indexes.
    fn length(&self) -> Result<Option<usize>, JsonError> {
        let parts = self.parts(&[])?;
        let indexes: Option<Vec<usize>> = parts.iter().map(|part| part.parse().ok()).collect();
        let last = indexes.and_then(|indexes| indexes.into_iter().max());
        Ok(last.filter(|&last| last < parts.len() + MOST_SKIPPED).map(|last| last + 1))
    }

    fn entries(
        &self,
        fields: &[&'static str],
    ) -> Result<MapDeserializer<'a, impl Iterator<Item = (Key<'a>, Self)>, JsonError>, JsonError>
    {
        let parts = self.parts(fields)?.into_iter();
        Ok(MapDeserializer::new(parts.map(|part| (Key(part), self.child(part)))))
    }

    /// The value, unless it is the empty list that marks a struct or a map.
    fn leaf(&self) -> Option<&'a Value> {
        self.value().filter(|value| !matches!(value, Value::List(list) if list.is_empty()))
    }

    fn with_name(&self, error: JsonError) -> JsonError {
        de::Error::custom(format_args!("{:?}: {error}", self.name))
    }
}

impl<'a> Deserializer<'a> for Node<'a> {
    type Error = JsonError;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, JsonError> {
        if self.value().is_some() && self.leaf().is_none() && self.below().next().is_some() {
            return visitor.visit_map(self.entries(&[])?);
        } else if let Some(value) = self.value() {
            return serde_json::to_value(value)?
                .deserialize_any(visitor)
                .map_err(|f| self.with_name(f));
        }
        match self.length()? {
            Some(length) if self.depth > 0 => {
                let elements = (0..length).map(|index| self.child(&index.to_string()));
                SeqDeserializer::new(elements).deserialize_any(visitor)
            }
            _ if self.is_absent() => visitor.visit_unit(),
            _ => visitor.visit_map(self.entries(&[])?),
        }
    }

    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, JsonError> {
        if self.is_absent() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_map<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, JsonError> {
        self.deserialize_struct("", &[], visitor)
    }

    fn deserialize_struct<V: Visitor<'a>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, JsonError> {
        match self.leaf() {
            Some(_) => self.deserialize_any(visitor),
            None => visitor.visit_map(self.entries(fields)?),
        }
    }

    fn deserialize_enum<V: Visitor<'a>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, JsonError> {
        match self.leaf() {
            Some(value) => serde_json::to_value(value)?
                .deserialize_enum(name, variants, visitor)
                .map_err(|error| self.with_name(error)),
            None => visitor.visit_enum(MapAccessDeserializer::new(self.entries(variants)?)),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'a>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, JsonError> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_ignored_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, JsonError> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        <V: Visitor<'a>>
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf
        unit unit_struct seq tuple tuple_struct identifier
    }
}

/// A part of a name, as a map's key: text, or the number that it spells if one is wanted.
struct Key<'a>(&'a str);

macro_rules! parse_key {
    ($($method:ident)+) => {$(
        fn $method<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, JsonError> {
            serde_json::from_str::<serde_json::Value>(self.0)?.$method(visitor)
        }
    )+};
}

impl<'a> Deserializer<'a> for Key<'a> {
    type Error = JsonError;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, JsonError> {
        visitor.visit_borrowed_str(self.0)
    }

    fn deserialize_enum<V: Visitor<'a>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, JsonError> {
        visitor.visit_enum(self.0.into_deserializer())
    }

    fn deserialize_newtype_struct<V: Visitor<'a>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, JsonError> {
        visitor.visit_newtype_struct(self)
    }

    parse_key! {
        deserialize_bool deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
    }

    serde::forward_to_deserialize_any! {
        <V: Visitor<'a>>
        i128 u128 f32 f64 char str string bytes byte_buf option unit unit_struct seq tuple
        tuple_struct map struct identifier ignored_any
    }
}

macro_rules! own_deserializer {
    ($($name:ident),+) => {$(
        impl<'a> IntoDeserializer<'a, JsonError> for $name<'a> {
            type Deserializer = Self;

            fn into_deserializer(self) -> Self {
                self
            }
        }
    )+};
}
own_deserializer!(Node, Key);
