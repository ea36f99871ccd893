//! Merging files, the environment and flags over the defaults, with the `config` crate.

use config::{Config, Map};

use super::layer::Layer;
use super::values::Fields;
use super::{Settings, SettingsError, Users, environment, file, stores};

const CHECKED: &str = "a layer holds only values that were checked";

/// The sources of a broker's settings. Flags overrule the environment, which overrules files, which
/// overrule the defaults. A list replaces the whole list of a lower layer.
///
/// ```
/// let mut layers = eddy_broker::settings::Layers::default();
/// layers.add_flag("cache.items", "3")?;
/// layers.add_toml("name = 'a'\ncache.items = 1")?;
/// let settings = layers.merge();
/// assert_eq!((settings.name.as_str(), settings.cache.items), ("a", Some(3)));
/// # Ok::<(), eddy_broker::SettingsError>(())
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Layers {
    files: Vec<Layer>,
    environment: Layer,
    flags: Layer,
}

impl Layers {
    /// Adds a TOML document, which overrules those that were added before it.
    pub fn add_toml(&mut self, document: &str) -> Result<(), SettingsError> {
        file::read(document, self.files.push_mut(Layer::default()))
    }

    /// Adds each key that has an `EDDY_*` variable: `EDDY_CACHE_SIZE` gives `cache.size`.
    ///
    /// Other programs use the prefix too, so an unknown variable is an error only if it starts
    /// with the name of a section or is one typo away from a key.
    pub fn add_environment(
        &mut self,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Result<(), SettingsError> {
        environment::read(variables, &mut self.environment)
    }

    /// Adds one key from the command line. If a key is given twice, the later value holds.
    pub fn add_flag(&mut self, key: &str, value: &str) -> Result<(), SettingsError> {
        self.flags.set(key, value)
    }

    /// The settings that result. [`Settings::check`] tells whether their keys go together.
    pub fn merge(self) -> Settings {
        let mut settings = Settings::default();
        self.merge_into(&mut settings);
        settings
    }

    fn merge_into(self, settings: &mut Settings) {
        let merged = Config::builder()
            .add_source(self.files)
            .add_source(self.environment)
            .add_source(self.flags)
            .build()
            .expect("collecting a layer cannot fail");
        for key in Settings::keys() {
            if let Ok(text) = merged.get_string(key) {
                settings.set(key, &text).expect(CHECKED);
            }
        }
        if let Some(tables) = tables(&merged, "stores") {
            settings.stores =
                tables.map(|table| stores::of_table(&table).expect(CHECKED)).collect();
        }
        if let Some(tables) = tables(&merged, "users") {
            let users = settings.users.insert(Users::default());
            tables.for_each(|table| users.add_table(&table).expect(CHECKED));
        }
    }
}

/// The key's value, if that is a list of tables.
fn tables(merged: &Config, key: &str) -> Option<impl Iterator<Item = Fields>> {
    let tables: Vec<Map<String, String>> = merged.get(key).ok()?;
    Some(tables.into_iter().map(Fields::from_iter))
}

impl Settings {
    /// Sets each key that a TOML document gives.
    pub fn apply_toml(&mut self, document: &str) -> Result<(), SettingsError> {
        let mut layers = Layers::default();
        let result = layers.add_toml(document);
        layers.merge_into(self);
        result
    }

    /// Sets each key that has an `EDDY_*` variable, as [`Layers::add_environment`] reads them.
    pub fn apply_environment(
        &mut self,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Result<(), SettingsError> {
        let mut layers = Layers::default();
        let result = layers.add_environment(variables);
        layers.merge_into(self);
        result
    }
}
