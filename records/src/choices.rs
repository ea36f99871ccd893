//! Which fields a record has, where the file does not say or has too many.

use eddy_filter::Attributes;

use crate::builder::Builder;
use crate::message::{excerpt, nearest};
use crate::warning::{WarningKind, Warnings};

/// Further [`Options`](crate::Options). Messages refer to each by the command-line flag that is given with it here.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Choices {
    /// `--columns`: the names for a CSV file that has no header. With a `header_line`, they replace that line's.
    pub columns: Vec<String>,
    /// `--attributes`: the only fields that become attributes, each with all that is nested in it. The whole record is then
    /// [kept as JSON](crate::Records::take_whole).
    pub attributes: Vec<String>,
}

/// Picks the chosen attributes out of records.
pub(crate) struct Picker {
    /// Each name, and whether any record has had it.
    names: Vec<(String, bool)>,
    /// Where suggestions come from.
    first_record: Option<Attributes>,
}

impl Picker {
    pub(crate) fn new(names: impl Iterator<Item = String>) -> Self {
        Self { names: names.map(|name| (name, false)).collect(), first_record: None }
    }

    pub(crate) fn pick(&mut self, all: Attributes) -> Attributes {
        let mut picked = Builder::default();
        for (name, value) in all.view().iter() {
            let is_within = |chosen: &str| {
                name.strip_prefix(chosen)
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
            };
            let uses = self
                .names
                .iter_mut()
                .filter(|(chosen, _)| is_within(chosen))
                .map(|(_, is_used)| *is_used = true);
            if uses.count() > 0 {
                picked.push(&name, value);
            }
        }
        self.first_record.get_or_insert(all);
        picked.finish()
    }

    pub(crate) fn warn_of_unused(&mut self, warnings: &mut Warnings) {
        let Some(record) = self.first_record.take() else { return };
        for (name, _) in self.names.iter().filter(|(_, is_used)| !is_used) {
            let nearest = nearest(name, record.view().iter().map(|(name, _)| name));
            warnings.raise(None, WarningKind::UnusedAttribute { name: excerpt(name), nearest });
        }
    }
}
