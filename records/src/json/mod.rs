//! Finds the records in JSON, and has them parsed one at a time so that their container never is.
//!
//! The input is a run of values, each an object, an array of objects or a GeoJSON collection. That
//! covers a JSON file, JSON Lines, and the indented objects that `jq` prints.

mod flatten;
mod syntax;
mod text_names;

use eddy_filter::flatten::Flattener;
use serde::de::{DeserializeOwned, IgnoredAny};

pub(crate) use syntax::{may_start_comment, skip_filler};

use crate::error::{Error, ErrorKind};
use crate::options::Options;
use crate::record::Record;
use crate::text::Input;
use crate::warning::WarningKind;
use flatten::{Flattened, Stop};
use text_names::TextNames;

pub(crate) struct JsonReader {
    place: Place,
    /// Whether a record or member has just ended, so that a comma is due before another.
    after_value: bool,
    /// The line of the collection being read, until its `type` confirms that it is one.
    unconfirmed_collection: Option<u64>,
    text_names: TextNames,
    flattener: Flattener,
    /// The last record as it was written, if that is wanted.
    pub(crate) last_text: Option<String>,
}

/// What the reader is inside of.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Outside,
    Array,
    Collection { had_features: bool },
    Features,
}

impl JsonReader {
    pub(crate) fn new(options: &Options, keeps_text: bool) -> Self {
        Self {
            place: Place::Outside,
            after_value: false,
            unconfirmed_collection: None,
            text_names: TextNames::new(options),
            flattener: Flattener::default(),
            last_text: keeps_text.then(String::new),
        }
    }

    pub(crate) fn read(
        &mut self,
        input: &mut Input,
        options: &Options,
    ) -> Result<Option<Record>, Error> {
        use Place::{Array, Collection, Features, Outside};
        let mut last_line = input.line();
        while let Some(token) = peek(input)? {
            last_line = input.line();
            match (self.place, token) {
                (_, b',') if self.after_value => self.step(input, self.place),
                (Outside, b'[') => self.step(input, Array),
                (Array, b']') => self.close(input, Outside),
                (Collection { had_features: true }, b'}') => {
                    if let Some(line) = self.unconfirmed_collection.take() {
                        input.warnings.raise(line, WarningKind::GuessedCollection);
                    }
                    self.close(input, Outside);
                }
                (Features, b']') => self.close(input, Collection { had_features: true }),
                (Collection { .. }, b'}') => return Err(ErrorKind::NoFeatures.at(input.line())),
                (Array | Features | Collection { .. }, _) if self.after_value => {
                    return Err(syntax::expected("a comma or a closing bracket", input));
                }
                (Collection { .. }, _) => self.read_member(input)?,
                (_, b'{') => match self.read_object(input, options)? {
                    Some(record) => return Ok(Some(record)),
                    None => {
                        self.unconfirmed_collection = Some(input.line());
                        self.step(input, Collection { had_features: false });
                    }
                },
                _ => return Err(syntax::not_an_object(input)),
            }
        }
        if self.place != Outside {
            return Err(ErrorKind::Truncated.at(last_line));
        }
        self.text_names.warn_of_unused(&mut input.warnings);
        Ok(None)
    }

    /// Consumes an opening bracket or a comma.
    fn step(&mut self, input: &mut Input, place: Place) {
        input.consume(1);
        (self.place, self.after_value) = (place, false);
    }

    /// Consumes a closing bracket.
    fn close(&mut self, input: &mut Input, place: Place) {
        input.consume(1);
        (self.place, self.after_value) = (place, true);
    }

    /// Reads a record. `None`, with nothing consumed, if the object is a GeoJSON collection.
    fn read_object(
        &mut self,
        input: &mut Input,
        options: &Options,
    ) -> Result<Option<Record>, Error> {
        let rules = flatten::Rules {
            options,
            text_names: &self.text_names,
            may_be_collection: self.place == Place::Outside,
        };
        let Flattened { attributes, length, warning } = loop {
            match flatten::object(input.text(), &rules, &mut self.flattener) {
                Ok(flattened) => break flattened,
                Err(Stop::Collection) => return Ok(None),
                Err(Stop::Refused(kind)) => return Err(kind.at(input.line())),
                Err(Stop::Syntax(error)) => read_on_or_fail(&error, input)?,
            }
        };
        self.last_text.iter_mut().for_each(|text| input.text()[..length].clone_into(text));
        let line = input.consume_record(length)?;
        if let Some(warning) = warning {
            input.warnings.raise(line, warning);
        }
        self.text_names.observe(&attributes);
        self.after_value = true;
        Ok(Some(Record { attributes, line }))
    }

    /// Enters a collection's features, or skips any other member of it.
    fn read_member(&mut self, input: &mut Input) -> Result<(), Error> {
        if peek(input)? != Some(b'"') {
            return Err(syntax::expected("a name in double quotes", input));
        }
        let name: String = read_value(input)?;
        if peek(input)? != Some(b':') {
            return Err(syntax::expected("a colon", input));
        }
        input.consume(1);
        if peek(input)? == Some(b'[') && name == "features" {
            self.step(input, Place::Features);
            return Ok(());
        }
        if name != "type" {
            read_value::<IgnoredAny>(input)?;
        } else if read_value::<serde_json::Value>(input)? == "FeatureCollection" {
            self.unconfirmed_collection = None;
        }
        self.after_value = true;
        Ok(())
    }
}

/// Consumes filler, and returns the first byte after it. `None` at the end of the input.
fn peek(input: &mut Input) -> Result<Option<u8>, Error> {
    loop {
        let filler = input.text().len() - skip_filler(input.text()).len();
        input.consume(filler);
        let text = input.text();
        if (!text.is_empty() && !may_start_comment(text)) || !input.read_more_of_record()? {
            return Ok(input.text().bytes().next());
        }
    }
}

fn read_value<T: DeserializeOwned>(input: &mut Input) -> Result<T, Error> {
    loop {
        let mut values = serde_json::Deserializer::from_str(input.text()).into_iter();
        match values.next() {
            Some(Err(error)) => read_on_or_fail(&error, input)?,
            // A number that reaches the end of the text may have more digits to come.
            Some(Ok(value)) if values.byte_offset() < input.text().len() => {
                input.consume_record(values.byte_offset())?;
                return Ok(value);
            }
            _ => read_rest(input)?,
        }
    }
}

/// Reads more if a value failed to parse only because it has not all arrived.
fn read_on_or_fail(error: &serde_json::Error, input: &mut Input) -> Result<(), Error> {
    if syntax::ran_out(error, input) {
        read_rest(input)
    } else {
        Err(syntax::explain(error, input))
    }
}

fn read_rest(input: &mut Input) -> Result<(), Error> {
    if input.read_more_of_record()? { Ok(()) } else { Err(ErrorKind::Truncated.at(input.line())) }
}

/// The attributes of one JSON object, flattened as a record's are.
///
/// ```
/// let attributes = eddy_records::read_object(r#"{"at": {"x": 1}}"#, &Default::default());
/// assert_eq!(attributes, Ok(eddy_filter::Attributes::new().with("at.x", 1)));
/// ```
pub fn read_object(text: &str, options: &Options) -> Result<eddy_filter::Attributes, String> {
    let text_names = &TextNames::new(options);
    let rules = flatten::Rules { options, text_names, may_be_collection: false };
    match flatten::object(text, &rules, &mut Flattener::default()) {
        Ok(Flattened { attributes, .. }) => Ok(attributes),
        Err(Stop::Refused(kind)) => Err(kind.to_string()),
        Err(Stop::Syntax(error)) => Err(error.to_string()),
        Err(Stop::Collection) => unreachable!("the rules do not look for one"),
    }
}
