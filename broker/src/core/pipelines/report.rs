//! Reports for dashboards: asking every broker for one, and making this broker's own.

use std::sync::Arc;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::Message;
use eddy_protocol::report::{Covering, Detached, Report};
use eddy_protocol::status::Status;
use eddy_protocol::{BrokerId, Now};
use serde::Serialize;
use serde_json::value::RawValue;

use crate::core::Core;

/// How many filters of each list go into a report, and how much of each.
const SAMPLE: usize = 12;
const FILTER_CHARACTERS: usize = 160;

/// About how many clients all the reports of a survey name together, and the bounds on one broker's share.
const SURVEY_CLIENTS: usize = 2000;
const FEWEST_CLIENTS: usize = 20;
const MOST_CLIENTS: usize = 200;

/// A [`Report`] with its status's details, and its clients. That struct can get no new fields.
#[derive(Serialize)]
struct FullReport {
    status: Box<RawValue>,
    uptime_millis: u64,
    covering: Vec<Covering>,
    detached: Vec<Detached>,
    /// Those that are furthest behind.
    clients: Vec<eddy_protocol::status::ClientStatus>,
}

impl Core {
    /// Asks every broker within reach for its report, unless that was done a moment ago.
    pub fn begin_survey(&mut self, now: Now) {
        self.begin(now);
        self.overlay.begin_survey(&mut self.transport, now.moment);
    }

    /// Whether every broker within reach has answered the last survey.
    pub fn is_survey_done(&self) -> bool {
        self.overlay.is_survey_done()
    }

    /// The latest report of each broker within reach.
    pub fn reports(&self) -> Vec<Report> {
        self.overlay
            .survey_reports()
            .filter_map(|(_, json)| serde_json::from_str(json).ok())
            .collect()
    }

    /// The same as JSON, each with the time since it came.
    pub(crate) fn reports_as_json(&self) -> Vec<(Duration, Arc<str>)> {
        let now = self.context.now.moment;
        self.overlay.survey_reports().map(|(came, json)| (now.since(*came), json.clone())).collect()
    }

    pub(in crate::core) fn answer_survey(&mut self, asker: BrokerId) {
        let json = serde_json::to_string(&self.report()).expect("a report is plain data");
        self.overlay.unicast(&mut self.transport, asker, Message::Report(json));
    }

    fn report(&self) -> FullReport {
        let now = self.context.now.moment;
        let covering = self.overlay.links().filter_map(|(link, peer)| {
            let (before, after) = self.subscriptions.asked_of(link)?;
            Some(Covering { peer: peer.into(), before: sample(before), after: sample(after) })
        });
        let detached =
            self.delivery.detached().map(|(record, session, deadline, queued_batches)| {
                let filters =
                    sample(self.subscriptions.local().of(record).map(|(_, filter, _)| filter));
                let expires_in_seconds = deadline.since(now).as_secs();
                Detached { expires_in_seconds, session, filters, queued_batches }
            });
        let share =
            (SURVEY_CLIENTS / self.overlay.tree().len()).clamp(FEWEST_CLIENTS, MOST_CLIENTS);
        // These are the same at every broker, and the one that asks has them.
        let (brokers, tree, advertisements) = Default::default();
        let mut details = self.details();
        details.absent.clear();
        FullReport {
            status: details.merged_with(&Status { brokers, tree, advertisements, ..self.status() }),
            uptime_millis: now.since(self.context.started).as_millis() as u64,
            covering: covering.collect(),
            detached: detached.take(SAMPLE).collect(),
            clients: self.describe_clients(self.delivery.furthest_behind(&self.transport, share)),
        }
    }
}

pub(super) fn sample<'a>(filters: impl Iterator<Item = &'a Filter>) -> Vec<String> {
    let abridged = |filter: &Filter| match filter.text().char_indices().nth(FILTER_CHARACTERS) {
        Some((cut, _)) => format!("{}…", &filter.text()[..cut]),
        None => filter.text().into(),
    };
    let mut texts: Vec<_> = filters.take(SAMPLE).map(abridged).collect();
    texts.sort();
    texts
}
