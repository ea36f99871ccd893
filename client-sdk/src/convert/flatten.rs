//! From a `serde` value to attributes, by way of its JSON form.

use eddy_filter::flatten::Flattener;
use eddy_filter::{Attributes, AttributesError, Value};
use serde::Serialize;
use serde_json::{Map, Value as Json};

use super::check::check;
use crate::{Error, Result};

pub(crate) fn flatten(value: &impl Serialize) -> Result<Attributes> {
    let json = check(value)
        .and_then(|()| serde_json::to_value(value))
        .map_err(|error| Error::Convert(error.to_string()))?;
    if !json.is_object() {
        return Err(Error::Convert("attributes need names; give a struct or a map".into()));
    }
    let mut flattener = Flattener::default();
    add(&mut flattener, json).map(|()| flattener.finish())
}

fn add(flattener: &mut Flattener, json: Json) -> Result<()> {
    let refusal = |problem| Err(Error::Convert(format!("{:?} {problem}", flattener.name())));
    let value = match json {
        Json::Null => None,
        Json::Bool(value) => Some(value.into()),
        Json::String(text) => Some(text.into()),
        Json::Number(number) if number.is_f64() => number.as_f64().map(Value::Float),
        Json::Number(number) if number.is_i64() => number.as_i64().map(Value::Int),
        Json::Number(_) => return refusal("is too large for 64 signed bits"),
        Json::Array(elements) if elements.last().is_some_and(Json::is_null) => {
            return refusal("ends with None, which would be lost");
        }
        Json::Array(elements) => {
            flattener.open_array().map_err(repeated)?;
            elements.into_iter().try_for_each(|element| add(flattener, element))?;
            return flattener.close().map_err(repeated);
        }
        Json::Object(fields) => {
            if flattener.depth() > 0 && needs_mark(&fields) {
                flattener.mark_object().map_err(repeated)?;
            }
            flattener.open_object().map_err(repeated)?;
            for (key, field) in fields {
                flattener.key(&key);
                add(flattener, field)?;
            }
            return flattener.close().map_err(repeated);
        }
    };
    flattener.value(value).map_err(repeated)
}

/// Whether an object's attributes would look like those of a sequence, or there would be none.
fn needs_mark(fields: &Map<String, Json>) -> bool {
    fields.iter().all(|(key, field)| field.is_null() || key.parse::<usize>().is_ok())
}

fn repeated(error: AttributesError) -> Error {
    Error::Convert(match error {
        AttributesError::Repeated { name } => format!("two fields flatten to the name {name:?}"),
        other => other.to_string(),
    })
}
