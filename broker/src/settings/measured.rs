//! The settings that take either a figure, or a word that has the broker measure one.

use super::values::{number, size, word_or};
use super::{FlowSettings, OverlaySettings};

impl FlowSettings {
    pub(super) const FIRST_WINDOW_BYTES: usize = 1 << 20;

    pub(super) fn with_window(&self, text: &str) -> Result<Self, String> {
        let bytes = word_or(text, "auto", |text| size(text, 1 << 10..=1 << 30))?;
        let window_bytes = bytes.unwrap_or(Self::FIRST_WINDOW_BYTES);
        Ok(Self { window_bytes, is_window_set: bytes.is_some(), ..self.clone() })
    }

    /// Whether an operator has chosen the window, by its key or by assigning to its field.
    pub(crate) fn is_window_fixed(&self) -> bool {
        self.is_window_set || self.window_bytes != Self::FIRST_WINDOW_BYTES
    }
}

impl OverlaySettings {
    pub(super) fn with_priority(&self, text: &str) -> Result<Self, String> {
        let priority = word_or(text, "central", |text| number(text, i64::MIN..=i64::MAX))?;
        Ok(Self { priority: priority.unwrap_or(0), is_central: priority.is_none(), ..self.clone() })
    }

    pub(super) fn with_link_cost(&self, text: &str) -> Result<Self, String> {
        let cost = word_or(text, "delay", |text| number(text, 1..=u32::MAX))?;
        Ok(Self { link_cost: cost.unwrap_or(1), is_cost_by_delay: cost.is_none(), ..self.clone() })
    }
}
