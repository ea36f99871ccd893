//! From a `serde` value to attributes, by way of its JSON form.

use eddy_filter::{Attributes, Value};
use serde::Serialize;
use serde_json::Value as Json;

use super::join;
use crate::{Error, Result};

pub(crate) fn flatten(value: &impl Serialize) -> Result<Attributes> {
    let json = serde_json::to_value(value).map_err(|error| Error::Convert(error.to_string()))?;
    let Json::Object(fields) = json else {
        return Err(Error::Convert("attributes need names; give a struct or a map".into()));
    };
    let mut attributes = Attributes::new();
    fields.into_iter().try_for_each(|(name, field)| add(&mut attributes, &name, field))?;
    Ok(attributes)
}

fn add(attributes: &mut Attributes, name: &str, json: Json) -> Result<()> {
    let is_single = |json: &Json| matches!(json, Json::Bool(_) | Json::Number(_) | Json::String(_));
    let value = match json {
        Json::Null => return Ok(()),
        Json::Object(fields) if !fields.values().all(Json::is_null) => {
            let mut fields = fields.into_iter();
            return fields.try_for_each(|(part, field)| add(attributes, &join(name, &part), field));
        }
        Json::Array(elements) if !elements.iter().all(is_single) => {
            if elements.last().is_some_and(Json::is_null) {
                let problem = format!("{name:?} ends with None, which would be lost");
                return Err(Error::Convert(problem));
            }
            return elements.into_iter().enumerate().try_for_each(|(index, element)| {
                add(attributes, &join(name, &index.to_string()), element)
            });
        }
        other => leaf(name, other)?,
    };
    if attributes.get(name).is_some() {
        return Err(Error::Convert(format!("two fields flatten to the name {name:?}")));
    }
    attributes.set(name, value);
    Ok(())
}

fn leaf(name: &str, json: Json) -> Result<Value> {
    Ok(match json {
        Json::Bool(value) => value.into(),
        Json::String(text) => text.into(),
        Json::Number(number) => match (number.as_i64(), number.as_f64()) {
            (Some(integer), _) => integer.into(),
            (None, Some(float)) if number.is_f64() => float.into(),
            _ => return Err(Error::Convert(format!("{name:?} is too large for 64 signed bits"))),
        },
        Json::Array(elements) => {
            Value::List(elements.into_iter().map(|json| leaf(name, json)).collect::<Result<_>>()?)
        }
        // A struct or map with nothing in it is an empty list, so that it is there to be restored.
        Json::Object(_) | Json::Null => Value::List(Vec::new()),
    })
}
