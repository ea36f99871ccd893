//! MQTT's topic filters (MQTT 5.0, section 4.7).

/// A valid topic filter, in which `+` is any one level, and a last `#` any number of levels.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TopicFilter(Box<str>);

impl TopicFilter {
    /// `None` if it is empty, a wildcard is not a whole level, or `#` is not the last.
    pub(crate) fn new(text: &str) -> Option<Self> {
        let before_last = if text == "#" { "" } else { text.strip_suffix("/#").unwrap_or(text) };
        let is_valid =
            before_last.split('/').all(|level| level == "+" || !level.contains(['+', '#']));
        (is_valid && !text.is_empty()).then(|| Self(text.into()))
    }

    /// What comes before the first wildcard.
    pub(crate) fn prefix(&self) -> &str {
        self.0.split(['+', '#']).next().unwrap_or_default()
    }

    /// What follows that, up to the end.
    pub(crate) fn rest(&self) -> &str {
        &self.0[self.prefix().len()..]
    }

    /// A `LIKE` pattern, with the escape `!`, that every matching topic fits.
    pub(crate) fn as_pattern(&self) -> String {
        let escaped = self.0.replace('!', "!!").replace('%', "!%").replace('_', "!_");
        escaped.replace("/#", "%").replace(['+', '#'], "%")
    }

    pub(super) fn matches(&self, topic: &str) -> bool {
        if topic.starts_with('$') && self.prefix().is_empty() {
            return false;
        }
        let mut levels = topic.split('/');
        for wanted in self.0.split('/') {
            match (wanted, levels.next()) {
                ("#", _) => return true,
                (_, Some(level)) if wanted == "+" || wanted == level => {}
                _ => return false,
            }
        }
        levels.next().is_none()
    }

    pub(super) fn weight(&self) -> usize {
        1 + self.0.len() / 16
    }
}
