//! Flattens one JSON object into attributes while `serde_json` parses it, with no tree in between.

use std::fmt::{self, Write};
use std::hash::BuildHasher;

use eddy_filter::{Attributes, Value};
use foldhash::HashSet;
use foldhash::quality::RandomState;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::syntax::NumberTexts;
use super::text_names::TextNames;
use crate::builder::Builder;
use crate::error::ErrorKind;
use crate::message::excerpt;
use crate::options::Options;
use crate::warning::WarningKind;

/// `serde_json` protects the stack with a less helpful error two levels below this.
const DEEPEST_NESTING: usize = 126;

pub(super) struct Rules<'a> {
    pub(super) options: &'a Options,
    pub(super) text_names: &'a TextNames,
    /// Whether to look out for the signs of a GeoJSON collection.
    pub(super) may_be_collection: bool,
}

/// Buffers that one record leaves for the next.
#[derive(Default)]
pub(super) struct Scratch {
    /// The flattened name of the attribute that the value being parsed goes into.
    name: String,
    /// The names so far, as 64-bit hashes under a random key, which spares copying them.
    names_used: HashSet<u64>,
    name_hasher: RandomState,
}

pub(super) struct Flattened {
    pub(super) attributes: Attributes,
    /// How many bytes of text the object took.
    pub(super) length: usize,
    /// The first warning about the object, if there is one.
    pub(super) warning: Option<WarningKind>,
}

/// Why there are no attributes.
pub(super) enum Stop {
    /// The object holds records, and is not one.
    Collection,
    Refused(ErrorKind),
    Syntax(serde_json::Error),
}

/// Flattens the object with which `text` starts.
pub(super) fn object(text: &str, rules: &Rules, scratch: &mut Scratch) -> Result<Flattened, Stop> {
    /// Clearing a set costs as much as its capacity, so one huge record must not set that.
    const USUAL_NAMES: usize = 256;
    scratch.name.clear();
    scratch.names_used.clear();
    scratch.names_used.shrink_to(USUAL_NAMES);
    let mut flattener = Flattener {
        rules,
        scratch,
        attributes: Builder::default(),
        depth: 0,
        list: None,
        number_texts: NumberTexts::new(text),
        warning: None,
        stop: None,
    };
    let mut parser = serde_json::Deserializer::from_str(text);
    match parser.deserialize_map(&mut flattener) {
        Ok(()) => Ok(Flattened {
            attributes: flattener.attributes.finish(),
            length: parser.into_iter::<IgnoredAny>().byte_offset(),
            warning: flattener.warning,
        }),
        Err(error) => Err(flattener.stop.unwrap_or(Stop::Syntax(error))),
    }
}

struct Flattener<'a> {
    rules: &'a Rules<'a>,
    scratch: &'a mut Scratch,
    attributes: Builder,
    depth: usize,
    /// The elements of the array being parsed, for as long as they are all scalars or null.
    list: Option<Vec<Option<Value>>>,
    number_texts: NumberTexts<'a>,
    warning: Option<WarningKind>,
    /// The real reason behind an error that was handed to the parser to make it stop.
    stop: Option<Stop>,
}

impl Flattener<'_> {
    fn stays_text(&self) -> bool {
        self.rules.text_names.contains(&self.scratch.name)
    }

    fn scalar<E: de::Error>(&mut self, value: Option<Value>) -> Result<(), E> {
        match (&mut self.list, value) {
            (Some(list), value) => list.push(value),
            (None, Some(value)) => self.set(value)?,
            (None, None) => {}
        }
        Ok(())
    }

    /// A number. One that is beyond 64-bit integers arrives rounded to a float.
    fn number<E: de::Error>(&mut self, value: Value) -> Result<(), E> {
        self.number_texts.pass_one();
        let is_huge = matches!(value, Value::Float(float) if float.abs() >= i64::MAX as f64);
        let value = if self.stays_text() {
            self.number_texts.latest().into()
        } else if is_huge && !self.number_texts.latest().contains(['.', 'e', 'E']) {
            let (name, digits) = (excerpt(&self.scratch.name), self.number_texts.latest());
            self.warning.get_or_insert(WarningKind::HugeInteger { name, digits: excerpt(digits) });
            digits.into()
        } else {
            value
        };
        self.scalar(Some(value))
    }

    fn set<E: de::Error>(&mut self, value: Value) -> Result<(), E> {
        let Scratch { name, names_used, name_hasher } = &mut *self.scratch;
        if self.rules.may_be_collection && marks_collection(name, &value) {
            return self.stop(Stop::Collection);
        }
        if !names_used.insert(name_hasher.hash_one(&name)) {
            let name = excerpt(name);
            return self.stop(Stop::Refused(ErrorKind::RepeatedName { name }));
        }
        self.attributes.push(name, value);
        // Each value repeats the names above it, so a small text can flatten to a vast record.
        let limit = self.rules.options.max_record_bytes;
        if self.attributes.size_bytes() > limit {
            return self.stop(Stop::Refused(ErrorKind::TooLarge { limit }));
        }
        Ok(())
    }

    /// Goes into an object or array. An array around it is no list then, and flattens by index.
    fn descend<E: de::Error>(&mut self) -> Result<(), E> {
        self.depth += 1;
        let limit = self.rules.options.max_nesting.min(DEEPEST_NESTING);
        if self.depth > limit {
            return self.stop(Stop::Refused(ErrorKind::TooDeep { limit }));
        }
        if let Some(elements) = self.list.take() {
            let (name_length, own_index) = (self.scratch.name.len(), elements.len());
            for (index, element) in elements.into_iter().enumerate() {
                self.name_element(name_length, index);
                self.scalar(element)?;
            }
            self.name_element(name_length, own_index);
        }
        Ok(())
    }

    fn name_element(&mut self, array_name_length: usize, index: usize) {
        self.scratch.name.truncate(array_name_length);
        write!(self.scratch.name, ".{index}").expect("writing to a string cannot fail");
    }

    fn stop<E: de::Error>(&mut self, stop: Stop) -> Result<(), E> {
        self.stop = Some(stop);
        Err(E::custom("stopped"))
    }
}

/// A collection's `type` may come after its features, so the first feature's counts too.
fn marks_collection(name: &str, value: &Value) -> bool {
    matches!(
        (name, value.as_str()),
        ("type", Some("FeatureCollection")) | ("features.0.type", Some("Feature"))
    )
}

impl<'de> DeserializeSeed<'de> for &mut Flattener<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Flattener<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a JSON value")
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.scalar(None)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.scalar(Some(if self.stays_text() { value.to_string().into() } else { value.into() }))
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.number(value.into())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.number(i64::try_from(value).map_or(Value::Float(value as f64), Value::Int))
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        self.number(value.into())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.scalar(Some(self.rules.options.normalize(text).into_owned().into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        self.descend()?;
        if self.depth > 1 {
            self.scratch.name.push('.');
        }
        let (prefix_length, options) = (self.scratch.name.len(), self.rules.options);
        while members.next_key_seed(Key { name: &mut self.scratch.name, options })?.is_some() {
            members.next_value_seed(&mut *self)?;
            self.scratch.name.truncate(prefix_length);
        }
        self.depth -= 1;
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        self.descend()?;
        let name_length = self.scratch.name.len();
        self.list = Some(Vec::new());
        for index in 0.. {
            if self.list.is_none() {
                self.name_element(name_length, index);
            }
            if elements.next_element_seed(&mut *self)?.is_none() {
                break;
            }
        }
        self.depth -= 1;
        let Some(elements) = self.list.take() else { return Ok(()) };
        if elements.contains(&None) {
            let name = excerpt(&self.scratch.name);
            self.warning.get_or_insert(WarningKind::NullInList { name });
        }
        self.set(Value::List(elements.into_iter().flatten().collect()))
    }
}

/// Appends a member's key to the flattened name.
struct Key<'a> {
    name: &'a mut String,
    options: &'a Options,
}

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_str(self)
    }
}

impl Visitor<'_> for Key<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<(), E> {
        self.name.push_str(&self.options.normalize(key));
        Ok(())
    }
}
