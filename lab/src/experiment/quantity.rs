//! The numbers of a replay's summary that an experiment can plot: its measures and its counts.

use eddy_broker::settings::nearest;
use serde::de::{Deserialize, Deserializer, Error};

use crate::replay::{Measure, Summary};

#[derive(Clone, Copy, Debug)]
pub(super) enum Quantity {
    Measure(Measure),
    Count(&'static Count),
}

/// A number of the summary that is no measure.
#[derive(Debug)]
pub(super) struct Count {
    key: &'static str,
    title: &'static str,
    unit: &'static str,
    read: fn(&Summary) -> Option<f64>,
}

macro_rules! counts {
    ($($key:literal, $title:literal, $unit:literal, |$run:ident| $value:expr;)+) => {
        &[$(Count { key: $key, title: $title, unit: $unit, read: |$run| Some($value as f64) }),+]
    };
}

const COUNTS: &[Count] = counts! {
    "brokers", "Brokers", "brokers", |run| run.brokers;
    "duration_s", "Length of the script", "s", |run| run.duration_s;
    "published", "Published", "items", |run| run.published;
    "delivered", "Delivered", "items", |run| run.delivered;
    "requests", "Requests", "requests", |run| run.requests;
    "incomplete_requests", "Incomplete requests", "requests", |run| run.incomplete_requests;
    "downloads", "Downloads", "downloads", |run| run.downloads;
    "failed_downloads", "Failed downloads", "downloads", |run| run.failed_downloads;
    "duplicates", "Duplicates", "items", |run| run.verdict.duplicates;
    "out_of_order", "Out of order", "items", |run| run.verdict.out_of_order;
    "unwanted", "Unwanted", "items", |run| run.verdict.unwanted;
    "gaps", "Gaps", "gaps", |run| run.verdict.gaps;
    "false_gaps", "Gaps with no cause", "gaps", |run| run.verdict.false_gaps;
    "missing_in_gaps", "Missing within gaps", "items", |run| run.verdict.missing_in_gaps;
    "lost", "Lost with no gap", "items", |run| run.verdict.lost;
    "unsettled", "With no time or way to come", "items", |run| run.verdict.unsettled;
    "unanswered", "Unanswered calls", "calls", |run| run.verdict.unanswered;
    "broker_events", "Events that brokers handled", "events", |run| run.broker_events?;
    "control.frames", "Control frames", "frames", |run| run.control?.frames;
    "control.bytes", "Control traffic", "bytes", |run| run.control?.bytes;
    "control.tree_changes", "Changes of the tree", "changes", |run| run.control?.tree_changes;
};

impl Quantity {
    pub fn measures() -> impl Iterator<Item = Self> {
        Measure::ALL.iter().copied().map(Self::Measure)
    }

    fn all() -> impl Iterator<Item = Self> {
        Self::measures().chain(COUNTS.iter().map(Self::Count))
    }

    fn names(self) -> [&'static str; 3] {
        match self {
            Self::Measure(measure) => [measure.key(), measure.title(), measure.unit()],
            Self::Count(count) => [count.key, count.title, count.unit],
        }
    }

    pub fn key(self) -> &'static str {
        self.names()[0]
    }

    pub fn title(self) -> &'static str {
        self.names()[1]
    }

    pub fn unit(self) -> &'static str {
        self.names()[2]
    }

    pub fn label(self) -> String {
        format!("{} ({})", self.title(), self.unit())
    }

    pub fn of(self, run: &Summary) -> Option<f64> {
        match self {
            Self::Measure(measure) => run.measures[&measure],
            Self::Count(count) => (count.read)(run),
        }
    }
}

impl<'de> Deserialize<'de> for Quantity {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let key = String::deserialize(deserializer)?;
        Self::all().find(|quantity| quantity.key() == key).ok_or_else(|| {
            let longer = Self::all().map(Self::key).find(|known| known.contains(&key));
            let nearest = longer.unwrap_or_else(|| nearest(&key, Self::all().map(Self::key)));
            D::Error::custom(format!("a summary has no number {key:?}; the nearest is {nearest}"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::script::Script;

    #[test]
    fn every_number_of_a_summary_can_be_plotted() {
        let script =
            Script::of("topology line 2\n0s a attach b0\n0s a subscribe\n0s a publish count 3");
        let summary = script.simulate(&mut |_| {}).unwrap().summary;
        let json = serde_json::to_value(&summary).unwrap();
        for (prefix, object) in
            [("", &json), ("", &json["measures"]), ("control.", &json["control"])]
        {
            let numbers = object
                .as_object()
                .unwrap()
                .iter()
                .filter(|(key, value)| value.is_number() && *key != "seed");
            for (key, value) in numbers {
                let quantity =
                    Quantity::all().find(|quantity| quantity.key() == format!("{prefix}{key}"));
                assert_eq!(quantity.expect(key).of(&summary), value.as_f64(), "{key}");
            }
        }
    }
}
