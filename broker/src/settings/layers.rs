//! Laying a TOML file, the environment and flags over the defaults.

use eddy_protocol::frame::StoreSpec;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::keys::KEYS;
use super::values::nearest;
use super::{Settings, User, Users, stores};

/// Why settings cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SettingsError {
    /// There is no such key.
    #[error("there is no setting {key:?}; the nearest is {nearest}")]
    UnknownKey {
        /// The key as given.
        key: String,
        /// The known key that is most like it.
        nearest: String,
    },
    /// The key cannot have this value.
    #[error("{key} cannot be {value:?}: {expected}")]
    BadValue {
        /// The key.
        key: String,
        /// The value as given.
        value: String,
        /// What it can be.
        expected: String,
    },
    /// An entry of `stores` is not a store.
    #[error("stores: {0}")]
    BadStore(String),
    /// An entry of `users` is not a user.
    #[error("users: {0}")]
    BadUser(String),
    /// A key of no section stands within a table, as happens when it is added at the end of a file.
    #[error("{0} must go above the first [table] of the file")]
    Misplaced(String),
    /// Some keys do not go together.
    #[error("{0}")]
    Conflict(&'static str),
    /// A manager has no room for a copy that comes before another goes.
    #[error(
        "limits.stores is {limit}, and must be above manager.capacity ({capacity}) and the pinned \
         stores ({pinned}) together, since a new copy comes before an old one goes"
    )]
    NoRoomToMove {
        /// `limits.stores`.
        limit: usize,
        /// `manager.capacity`.
        capacity: usize,
        /// The stores in the settings, unless `manager.pin` is false.
        pinned: usize,
    },
    /// The file is not TOML.
    #[error("this is not valid TOML: {0}")]
    Syntax(String),
    /// One of the above, on a line of a file.
    #[error("line {line}: {error}")]
    OnLine {
        /// The line, from 1.
        line: usize,
        /// What is wrong there.
        error: Box<SettingsError>,
    },
}

impl Settings {
    /// Sets one key, such as `cache.size`, from its text.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), SettingsError> {
        if key == "users" {
            return Err(SettingsError::BadUser("they are set only in a settings file".into()));
        }
        let (_, set) = KEYS.iter().find(|(known, _)| *known == key).ok_or_else(|| {
            SettingsError::UnknownKey {
                key: key.into(),
                nearest: nearest(key, Self::keys()).into(),
            }
        })?;
        set(self, value).map_err(|expected| bad_value(key, value, expected))
    }

    /// Sets each key that a TOML document gives.
    pub fn apply_toml(&mut self, document: &str) -> Result<(), SettingsError> {
        let table = DeTable::parse(document).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            on_line(document, offset, SettingsError::Syntax(explain_toml(document, offset, &error)))
        })?;
        self.apply_table(document, "", table.get_ref())
    }

    fn apply_table(
        &mut self,
        document: &str,
        prefix: &str,
        table: &DeTable<'_>,
    ) -> Result<(), SettingsError> {
        for (name, value) in table {
            let key = format!("{prefix}{}", name.get_ref());
            if let ("stores", DeValue::Array(stores)) = (key.as_str(), value.get_ref()) {
                self.stores = stores
                    .iter()
                    .map(|store| read_store(document, store))
                    .collect::<Result<_, _>>()?;
                continue;
            }
            if key == "users" {
                self.users = Some(read_users(document, value)?);
                continue;
            }
            if let DeValue::Table(section) = value.get_ref() {
                self.apply_table(document, &format!("{key}."), section)?;
                continue;
            }
            let text = text_of(document, value);
            let result = match value.get_ref() {
                _ if !is_key(&key) && is_key(name.get_ref()) => {
                    Err(SettingsError::Misplaced(name.get_ref().to_string()))
                }
                DeValue::Array(_) if key != "peers" && is_key(&key) => {
                    Err(bad_value(&key, &text, "expected one value, not a list".into()))
                }
                _ => self.set(&key, &text),
            };
            result.map_err(|error| on_line(document, name.span().start, error))?;
        }
        Ok(())
    }

    /// Sets each key that has an `EDDY_*` variable: `EDDY_CACHE_SIZE` sets `cache.size`.
    ///
    /// Other programs use the prefix too, so an unknown variable is an error only if it starts
    /// with the name of a section or is one slip away from a key.
    pub fn apply_environment(
        &mut self,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Result<(), SettingsError> {
        let variable_of = |key: &str| format!("EDDY_{}", key.replace('.', "_").to_uppercase());
        for (variable, value) in variables {
            let Some(name) = variable.strip_prefix("EDDY_") else { continue };
            if let Some((_, set)) = KEYS.iter().find(|(key, _)| variable_of(key) == variable) {
                set(self, &value).map_err(|expected| bad_value(&variable, &value, expected))?;
                continue;
            }
            let guess = name.to_lowercase().replacen('_', ".", 1);
            let nearest = variable_of(nearest(&guess, Self::keys()));
            let section = |key: &str| key.split_once('.').map(|(section, _)| section.to_owned());
            let in_section = Self::keys().filter_map(section).any(|s| Some(s) == section(&guess));
            if in_section || strsim::damerau_levenshtein(&variable, &nearest) <= 1 {
                return Err(SettingsError::UnknownKey { key: variable, nearest });
            }
        }
        Ok(())
    }
}

fn is_key(key: &str) -> bool {
    Settings::keys().any(|known| known == key)
}

fn read_store(document: &str, store: &Spanned<DeValue<'_>>) -> Result<StoreSpec, SettingsError> {
    let spec = match store.get_ref() {
        DeValue::Table(fields) => stores::of_table(&fields_of(document, fields)),
        _ => stores::of_filter(&text_of(document, store)),
    };
    spec.map_err(|cause| on_line(document, store.span().start, SettingsError::BadStore(cause)))
}

fn read_users(document: &str, list: &Spanned<DeValue<'_>>) -> Result<Users, SettingsError> {
    const SHAPE: &str = "expected a [[users]] table for each, as `eddy user` prints them";
    let at = |place: &Spanned<_>, cause| {
        on_line(document, place.span().start, SettingsError::BadUser(cause))
    };
    let DeValue::Array(entries) = list.get_ref() else { return Err(at(list, SHAPE.into())) };
    let mut users = Users::default();
    for entry in entries.iter() {
        let DeValue::Table(fields) = entry.get_ref() else { return Err(at(entry, SHAPE.into())) };
        let is_stray = |key: &str| is_key(key) && !User::KEYS.contains(&key);
        if let Some(key) = fields.keys().find(|key| is_stray(key.get_ref())) {
            let error = SettingsError::Misplaced(key.get_ref().to_string());
            return Err(on_line(document, key.span().start, error));
        }
        let is_list = |value: &&Spanned<_>| matches!(value.get_ref(), DeValue::Array(_));
        if let Some(list) = fields.values().find(is_list) {
            return Err(at(list, "expected one value, not a list; join filters with OR".into()));
        }
        let user = User::of_table(&fields_of(document, fields));
        user.and_then(|user| users.add(user)).map_err(|cause| at(entry, cause))?;
    }
    Ok(users)
}

fn fields_of(document: &str, table: &DeTable<'_>) -> Vec<(String, String)> {
    table.iter().map(|(key, value)| (key.get_ref().to_string(), text_of(document, value))).collect()
}

fn text_of(document: &str, value: &Spanned<DeValue<'_>>) -> String {
    toml_text(value.get_ref()).unwrap_or_else(|| document[value.span()].into())
}

/// The parser's message, unless the line shows a usual slip that the message would not point to.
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

fn bad_value(key: &str, value: &str, expected: String) -> SettingsError {
    // A key that was pasted in place of its path must not be shown.
    let value = value.split_inclusive("-----BEGIN").next().unwrap_or_default();
    SettingsError::BadValue { key: key.into(), value: value.into(), expected }
}

fn on_line(document: &str, offset: usize, error: SettingsError) -> SettingsError {
    let line = 1 + document.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    SettingsError::OnLine { line, error: Box::new(error) }
}
