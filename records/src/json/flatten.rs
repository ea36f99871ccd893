//! Flattens one JSON object into attributes while `serde_json` parses it, with no tree in between.

use std::fmt;

use eddy_filter::flatten::Flattener;
use eddy_filter::{Attributes, AttributesError, Value};
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::syntax::NumberTexts;
use super::text_names::TextNames;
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
pub(super) fn object(
    text: &str,
    rules: &Rules,
    flattener: &mut Flattener,
) -> Result<Flattened, Stop> {
    let mut reader = Reader {
        rules,
        flattener,
        number_texts: NumberTexts::new(text),
        warning: None,
        stop: None,
    };
    let mut parser = serde_json::Deserializer::from_str(text);
    let (parsed, attributes) = (parser.deserialize_map(&mut reader), reader.flattener.finish());
    match parsed {
        Ok(()) => Ok(Flattened {
            attributes,
            length: parser.into_iter::<IgnoredAny>().byte_offset(),
            warning: reader.warning,
        }),
        Err(error) => Err(reader.stop.unwrap_or(Stop::Syntax(error))),
    }
}

struct Reader<'a> {
    rules: &'a Rules<'a>,
    flattener: &'a mut Flattener,
    number_texts: NumberTexts<'a>,
    warning: Option<WarningKind>,
    /// The real reason behind an error that was handed to the parser to make it stop.
    stop: Option<Stop>,
}

impl Reader<'_> {
    fn stays_text(&self) -> bool {
        let names = self.rules.text_names;
        names.contains(self.flattener.name())
            || self.flattener.array_name().is_some_and(|array| names.contains(array))
    }

    /// Takes a step of the flattener, within the limits.
    fn step<E: de::Error>(
        &mut self,
        step: impl FnOnce(&mut Flattener) -> Result<(), AttributesError>,
    ) -> Result<(), E> {
        let Options { max_nesting, max_record_bytes, .. } = *self.rules.options;
        let deepest = max_nesting.min(DEEPEST_NESTING);
        let refusal = match step(self.flattener) {
            Err(AttributesError::Repeated { name }) => {
                ErrorKind::RepeatedName { name: excerpt(&name) }
            }
            Err(_) => ErrorKind::TooLarge { limit: max_record_bytes },
            Ok(()) if self.flattener.depth() > deepest => ErrorKind::TooDeep { limit: deepest },
            // Each value repeats the names above it, so a small text can flatten to a vast record.
            Ok(()) if self.flattener.size_bytes() > max_record_bytes => {
                ErrorKind::TooLarge { limit: max_record_bytes }
            }
            Ok(()) => return Ok(()),
        };
        self.stop(Stop::Refused(refusal))
    }

    fn scalar<E: de::Error>(&mut self, value: Value) -> Result<(), E> {
        self.step(|flattener| flattener.value(Some(value)))
    }

    /// A number. One that is beyond 64-bit integers arrives rounded to a float.
    fn number<E: de::Error>(&mut self, value: Value) -> Result<(), E> {
        self.number_texts.pass_one();
        let is_huge = matches!(value, Value::Float(float) if float.abs() >= i64::MAX as f64);
        let value = if self.stays_text() {
            self.number_texts.latest().into()
        } else if is_huge && !self.number_texts.latest().contains(['.', 'e', 'E']) {
            let (name, digits) = (excerpt(self.flattener.name()), self.number_texts.latest());
            self.warning.get_or_insert(WarningKind::HugeInteger { name, digits: excerpt(digits) });
            digits.into()
        } else {
            value
        };
        self.scalar(value)
    }

    fn stop<E: de::Error>(&mut self, stop: Stop) -> Result<(), E> {
        self.stop = Some(stop);
        Err(E::custom("stopped"))
    }
}

/// A collection's `type` may come after its features, so the first feature's counts too.
fn marks_collection(name: &str, text: &str) -> bool {
    matches!((name, text), ("type", "FeatureCollection") | ("features.0.type", "Feature"))
}

impl<'de> DeserializeSeed<'de> for &mut Reader<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Reader<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a JSON value")
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        if self.flattener.is_in_list() {
            self.warning
                .get_or_insert(WarningKind::NullInList { name: excerpt(self.flattener.name()) });
        }
        self.step(|flattener| flattener.value(None))
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.scalar(if self.stays_text() { value.to_string().into() } else { value.into() })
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
        if self.rules.may_be_collection
            && !self.flattener.is_in_list()
            && marks_collection(self.flattener.name(), text)
        {
            return self.stop(Stop::Collection);
        }
        self.scalar(self.rules.options.normalize(text).into_owned().into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        self.step(Flattener::open_object)?;
        while members
            .next_key_seed(Key { flattener: self.flattener, options: self.rules.options })?
            .is_some()
        {
            members.next_value_seed(&mut *self)?;
        }
        self.step(Flattener::close)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        self.step(Flattener::open_array)?;
        while elements.next_element_seed(&mut *self)?.is_some() {}
        self.step(Flattener::close)
    }
}

/// Passes a member's key to the flattener.
struct Key<'a> {
    flattener: &'a mut Flattener,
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
        self.flattener.key(&self.options.normalize(key));
        Ok(())
    }
}
