//! Attributes that are typed in as keys and values.

use std::io::Cursor;

use eddy_filter::Attributes;
use serde::de::IgnoredAny;

use crate::{Error, Format, Options, Records};

/// The attributes of keys and values, with any warnings. A value is JSON if it reads as JSON, and
/// means what it would in a file. Otherwise it is text.
///
/// ```
/// let (attributes, _) = eddy_records::read_pairs([("n", "5"), ("zip", "00501")])?;
/// assert_eq!(attributes, eddy_filter::Attributes::new().with("n", 5).with("zip", "00501"));
/// # Ok::<(), String>(())
/// ```
pub fn read_pairs<T: AsRef<str>>(
    pairs: impl IntoIterator<Item = (T, T)>,
) -> Result<(Attributes, Vec<String>), String> {
    let (mut attributes, mut warnings) = (Attributes::new(), Vec::new());
    for (key, text) in pairs {
        let key =
            Some(key.as_ref()).filter(|key| !key.is_empty()).ok_or("a key cannot be empty")?;
        let read = read_value(key, text.as_ref(), &mut warnings);
        for (name, value) in read.map_err(|error| format!("{key}: {}", error.kind()))?.view().iter()
        {
            if attributes.get(&name).is_some() {
                return Err(format!("the attribute {name:?} is given twice"));
            }
            attributes.set(&name, value);
        }
    }
    Ok((attributes, warnings))
}

fn read_value(key: &str, text: &str, warnings: &mut Vec<String>) -> Result<Attributes, Error> {
    if serde_json::from_str::<IgnoredAny>(text).is_err() {
        return Ok(Attributes::new().with(key, text));
    }
    // Under its own key, `type` or `features` could be taken for GeoJSON.
    const STAND_IN: &str = "value";
    let record = format!("{{\"{STAND_IN}\": {text}}}");
    let options = Options { format: Some(Format::Json), keep_accents: true, ..Options::default() };
    let mut records = Records::from_reader(Cursor::new(record), &options)?;
    let attributes =
        records.next().transpose()?.map(|record| record.attributes).unwrap_or_default();
    warnings
        .extend(records.take_warnings().iter().map(|warning| format!("{key}: {}", warning.kind())));
    Ok(attributes.view().iter().map(|(name, v)| (name.replacen(STAND_IN, key, 1), v)).collect())
}
