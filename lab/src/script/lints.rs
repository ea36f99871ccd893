//! The checks that a well-formed script will do what its author most likely means.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_client::{Filter, Item};
use eddy_deploy::Layout;

use super::sources::Sources;
use super::{Draft, Outcome};
use crate::client::{Call, FileCall};
use crate::step::{LinkChange, Step, Timeline};

impl Draft {
    /// A link that is too slow to come up would look like a broken promise.
    pub(super) fn check_delays(&self, layout: &Layout) -> Result<(), (Option<usize>, String)> {
        let links = layout.topology().links().iter().enumerate();
        let given = links.map(|(link, own)| (None, link, own.delay));
        let steps = self.timeline.steps.iter().zip(&self.lines);
        let changed = steps.filter_map(|((_, step), &line)| match *step {
            Step::Link(link, LinkChange::Delay(delay)) => Some((Some(line), link, delay)),
            _ => None,
        });
        given.chain(changed).try_for_each(|(line, link, delay)| {
            check_delay(layout, link, delay).map_err(|cause| (line, cause))
        })
    }
}

fn check_delay(layout: &Layout, link: usize, delay: Duration) -> Outcome {
    let ends = layout.topology().links()[link].ends;
    let limits = ends.iter().map(|&end| layout.settings(end)).flat_map(|own| {
        [
            ("overlay.link_timeout", own.overlay.link_timeout),
            ("limits.handshake", own.limits.handshake),
        ]
    });
    let [a, b] = ends.map(|end| layout.name(end));
    match limits.min_by_key(|(_, limit)| *limit) {
        Some((key, limit)) if 2 * delay >= limit => Err(format!(
            "a round trip between {a:?} and {b:?} takes {:?}, and {key} is {limit:?}; `set` it higher",
            2 * delay
        )),
        _ => Ok(()),
    }
}

/// A warning for each of these filters, given with its line, that no item of the script matches.
pub(super) fn unmatched_filters(
    filters: &[(usize, Filter)],
    timeline: &Timeline,
    sources: &Sources,
) -> Vec<String> {
    let items = timeline.steps.iter().filter_map(|(_, step)| match step {
        Step::Client(_, Call::Publish(publication)) => Some(publication.item.attributes()),
        _ => None,
    });
    let files = Vec::from_iter(timeline.steps.iter().filter_map(|(_, step)| match step {
        Step::Client(_, Call::File(FileCall::Put(content))) => Some(content.item()),
        _ => None,
    }));
    let mut unmatched = BTreeMap::new();
    let is_unmatched = |(_, filter): &&(usize, Filter)| {
        let matches_none = || {
            !items
                .clone()
                .chain(files.iter().map(Item::attributes))
                .any(|item| filter.matches(item))
        };
        items.clone().next().is_some()
            && *unmatched.entry(filter.text().to_owned()).or_insert_with(matches_none)
    };
    let warn = |(line, _): &(usize, Filter)| {
        format!("{}: nothing that is published matches this", sources.name(*line))
    };
    filters.iter().filter(is_unmatched).map(warn).collect()
}
