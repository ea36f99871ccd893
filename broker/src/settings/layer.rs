//! The values that one file, the environment or the flags give, as a source for `config`.

use config::{ConfigError, Map, Source, Value};

use super::values::Fields;
use super::{Settings, SettingsError};

/// Checked values, by their dotted keys.
///
/// They are checked as they come in, since a bad value is an error even if a later layer overrules
/// it. They stay text, so that the conversions of `config`, which take `yes` for `true`, never apply.
#[derive(Clone, Debug, Default)]
pub(super) struct Layer(Map<String, Value>);

impl Layer {
    pub(super) fn set(&mut self, key: &str, text: &str) -> Result<(), SettingsError> {
        Settings::default().set(key, text)?;
        self.0.insert(key.into(), text.into());
        Ok(())
    }

    /// Sets `stores` or `users` to a list of tables, which the caller has checked.
    pub(super) fn set_tables(&mut self, key: &str, tables: Vec<Fields>) {
        let tables: Vec<Map<String, String>> = tables.into_iter().map(Map::from_iter).collect();
        self.0.insert(key.into(), tables.into());
    }
}

impl Source for Layer {
    fn clone_into_box(&self) -> Box<dyn Source + Send + Sync> {
        Box::new(self.clone())
    }

    fn collect(&self) -> Result<Map<String, Value>, ConfigError> {
        Ok(self.0.clone())
    }
}
