//! Reading a TOML settings file into a layer.
//!
//! `config::File` is not used for this, since it drops the positions that give errors their lines.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::layer::Layer;
use super::values::Fields;
use super::{Settings, SettingsError, User, Users, stores};

/// Adds each key of the document to the layer, up to the first error.
pub(super) fn read(document: &str, layer: &mut Layer) -> Result<(), SettingsError> {
    let table = DeTable::parse(document).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        on_line(document, offset, SettingsError::Syntax(explain_toml(document, offset, &error)))
    })?;
    read_table(document, "", table.get_ref(), layer)
}

fn read_table(
    document: &str,
    prefix: &str,
    table: &DeTable<'_>,
    layer: &mut Layer,
) -> Result<(), SettingsError> {
    for (name, value) in table {
        let key = format!("{prefix}{}", name.get_ref());
        match (key.as_str(), value.get_ref()) {
            ("stores", DeValue::Array(stores)) => {
                let stores = stores.iter().map(|store| read_store(document, store));
                layer.set_tables(&key, stores.collect::<Result<_, _>>()?);
            }
            ("users", _) => layer.set_tables(&key, read_users(document, value)?),
            (_, DeValue::Table(section)) => {
                read_table(document, &format!("{key}."), section, layer)?;
            }
            _ => read_value(document, &key, name.get_ref(), value, layer)
                .map_err(|error| on_line(document, name.span().start, error))?,
        }
    }
    Ok(())
}

/// `key` is the whole dotted key, and `name` is its last part.
fn read_value(
    document: &str,
    key: &str,
    name: &str,
    value: &Spanned<DeValue<'_>>,
    layer: &mut Layer,
) -> Result<(), SettingsError> {
    if !is_key(key) && is_key(name) {
        return Err(SettingsError::Misplaced(name.into()));
    }
    let text = text_of(document, value);
    if matches!(value.get_ref(), DeValue::Array(_))
        && !matches!(key, "peers" | "http_origins")
        && is_key(key)
    {
        return Err(SettingsError::bad_value(key, &text, "expected one value, not a list".into()));
    }
    layer.set(key, &text)
}

fn is_key(key: &str) -> bool {
    Settings::keys().any(|known| known == key)
}

/// A store is a table, or just its filter.
fn read_store(document: &str, store: &Spanned<DeValue<'_>>) -> Result<Fields, SettingsError> {
    let fields = match store.get_ref() {
        DeValue::Table(fields) => fields_of(document, fields),
        _ => vec![("filter".into(), text_of(document, store))],
    };
    stores::of_table(&fields)
        .map_err(|cause| on_line(document, store.span().start, SettingsError::BadStore(cause)))?;
    Ok(fields)
}

fn read_users(document: &str, list: &Spanned<DeValue<'_>>) -> Result<Vec<Fields>, SettingsError> {
    const SHAPE: &str = "expected a [[users]] table for each, as `eddy user` prints them";
    let at = |place: &Spanned<_>, cause| {
        on_line(document, place.span().start, SettingsError::BadUser(cause))
    };
    let DeValue::Array(entries) = list.get_ref() else { return Err(at(list, SHAPE.into())) };
    let (mut users, mut tables) = (Users::default(), Vec::new());
    for entry in entries.iter() {
        let DeValue::Table(fields) = entry.get_ref() else { return Err(at(entry, SHAPE.into())) };
        let is_misplaced = |key: &str| is_key(key) && !User::KEYS.contains(&key);
        if let Some(key) = fields.keys().find(|key| is_misplaced(key.get_ref())) {
            let error = SettingsError::Misplaced(key.get_ref().to_string());
            return Err(on_line(document, key.span().start, error));
        }
        let is_list = |value: &&Spanned<_>| matches!(value.get_ref(), DeValue::Array(_));
        if let Some(list) = fields.values().find(is_list) {
            return Err(at(list, "expected one value, not a list; join filters with OR".into()));
        }
        let fields = fields_of(document, fields);
        users.add_table(&fields).map_err(|cause| at(entry, cause))?;
        tables.push(fields);
    }
    Ok(tables)
}

fn fields_of(document: &str, table: &DeTable<'_>) -> Fields {
    table.iter().map(|(key, value)| (key.get_ref().to_string(), text_of(document, value))).collect()
}

fn text_of(document: &str, value: &Spanned<DeValue<'_>>) -> String {
    toml_text(value.get_ref()).unwrap_or_else(|| document[value.span()].into())
}

/// Says why a document is not TOML: a common mistake if the line at `offset` shows one, or else
/// the parser's own message.
pub fn explain_toml(document: &str, offset: usize, error: &toml::de::Error) -> String {
    let start = document.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |at| at + 1);
    let line = document[start..].lines().next().unwrap_or_default();
    let value = line.split_once('=').map(|(_, value)| value.trim()).unwrap_or_default();
    if let Some(space) = line.chars().find(|c| c.is_whitespace() && !c.is_ascii()) {
        format!("replace the special space U+{:04X} with a plain one", u32::from(space))
    } else if line.trim_start().starts_with("```") {
        "remove the ``` lines around the settings".into()
    } else if error.message() == "duplicate key" {
        format!("{:?} is given twice", line.split('=').next().unwrap_or_default().trim())
    } else if value.starts_with(char::is_alphabetic) && !value.contains(['"', '\'']) {
        "text must be in quotes".into()
    } else {
        error.message().into()
    }
}

/// A TOML value as it would be typed after `--set KEY=`.
fn toml_text(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).ok().map(|n| n.to_string())
        }
        DeValue::Array(elements) => {
            let texts: Option<Vec<_>> = elements.iter().map(|e| toml_text(e.get_ref())).collect();
            Some(texts?.join(","))
        }
        _ => None,
    }
}

fn on_line(document: &str, offset: usize, error: SettingsError) -> SettingsError {
    let line = 1 + document.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    SettingsError::OnLine { line, error: Box::new(error) }
}
