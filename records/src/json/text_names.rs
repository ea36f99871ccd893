//! The names whose JSON values are to stay text, and whether any record has had them.
//!
//! JSON has no header to check a name against, so a mistyped one is known only at the end.

use eddy_filter::Attributes;

use crate::message::{excerpt, nearest};
use crate::options::Options;
use crate::warning::{WarningKind, Warnings};

pub(super) struct TextNames {
    names: Vec<String>,
    unused: Vec<String>,
    /// Where suggestions come from.
    first_record: Option<Attributes>,
}

impl TextNames {
    pub(super) fn new(options: &Options) -> Self {
        let names: Vec<_> =
            options.text_columns.iter().map(|name| options.normalize(name).into_owned()).collect();
        Self { unused: names.clone(), names, first_record: None }
    }

    pub(super) fn contains(&self, name: &str) -> bool {
        self.names.iter().any(|text_name| text_name == name)
    }

    pub(super) fn observe(&mut self, record: &Attributes) {
        self.unused.retain(|name| record.get(name).is_none());
        self.first_record.get_or_insert_with(|| record.clone());
    }

    pub(super) fn warn_of_unused(&self, warnings: &mut Warnings) {
        let Some(record) = &self.first_record else { return };
        for name in &self.unused {
            let nearest = nearest(name, record.view().iter().map(|(name, _)| name));
            warnings.raise(None, WarningKind::UnusedTextName { name: excerpt(name), nearest });
        }
    }
}
