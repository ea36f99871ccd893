//! Gathering every broker's report for a dashboard. Nothing is sent while nobody is looking.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::Message;
use eddy_protocol::report::{Covering, Detached, Report};
use eddy_protocol::status::Status;
use eddy_protocol::{BrokerId, Moment, Now};

use crate::core::Core;

/// However many people look, brokers are asked no more often than this.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(500);

/// A report that is older than this is dropped.
const LIFETIME: Duration = Duration::from_secs(5);

/// How many of each list go into a report, and how much of each filter.
const SAMPLE: usize = 12;
const FILTER_CHARACTERS: usize = 160;

#[derive(Default)]
pub(in crate::core) struct Survey {
    asked: Option<Moment>,
    reports: BTreeMap<BrokerId, (Moment, Report)>,
}

impl Core {
    /// Asks every broker within reach for its report, unless that was done a moment ago.
    pub fn begin_survey(&mut self, now: Now) {
        self.begin(now);
        if self.survey.asked.is_none_or(|asked| now.moment.since(asked) >= SHORTEST_INTERVAL) {
            self.survey.asked = Some(now.moment);
            let members: Vec<_> = self.overlay.tree().members().collect();
            members.into_iter().for_each(|broker| self.post(broker, Message::Survey));
        }
    }

    /// Whether they have all answered.
    pub fn is_survey_done(&self) -> bool {
        let answered = |broker| self.survey.reports.get(&broker).map(|(at, _)| *at);
        self.overlay.tree().members().all(|broker| answered(broker) >= self.survey.asked)
    }

    /// The latest report of each broker within reach.
    pub fn reports(&self) -> Vec<Report> {
        let members = self.overlay.tree().members();
        members.filter_map(|broker| Some(self.survey.reports.get(&broker)?.1.clone())).collect()
    }

    pub(super) fn answer_survey(&mut self, asker: BrokerId) {
        let json = serde_json::to_string(&self.report()).expect("a report is plain data");
        self.post(asker, Message::Report(json));
    }

    pub(super) fn receive_report(&mut self, from: BrokerId, json: &str) {
        let is_wanted = self.survey.asked.is_some() && self.overlay.tree().contains(from);
        if is_wanted && let Ok(report) = serde_json::from_str(json) {
            self.survey.reports.insert(from, (self.now.moment, report));
        }
    }

    pub(super) fn forget_reports(&mut self) {
        let horizon = self.now.moment - LIFETIME;
        self.survey.asked.take_if(|asked| *asked < horizon);
        self.survey.reports.retain(|_, (at, _)| *at >= horizon);
    }

    fn report(&self) -> Report {
        let covering = self.links.up().filter_map(|(connection, link)| {
            let (before, after) = self.subscriptions.asked_of(connection)?;
            Some(Covering { peer: link.name.clone(), before: sample(before), after: sample(after) })
        });
        let detached = self.sessions.iter().filter(|(_, session)| session.is_listening());
        let detached = detached.filter_map(|(record, session)| {
            Some(Detached {
                expires_in_seconds: session.deadline()?.since(self.now.moment).as_secs(),
                session: session.id.to_string()[..8].into(),
                filters: sample(self.subscriptions.local.of(record).map(|(_, filter, _)| filter)),
                queued_batches: session.backlog.piece_count(),
            })
        });
        let (brokers, tree, advertisements) = Default::default();
        Report {
            status: Status { brokers, tree, advertisements, ..self.status() },
            uptime_millis: self.now.moment.since(self.started).as_millis() as u64,
            covering: covering.collect(),
            detached: detached.take(SAMPLE).collect(),
        }
    }
}

fn sample<'a>(filters: impl Iterator<Item = &'a Filter>) -> Vec<String> {
    let abridged = |filter: &Filter| match filter.text().char_indices().nth(FILTER_CHARACTERS) {
        Some((cut, _)) => format!("{}…", &filter.text()[..cut]),
        None => filter.text().into(),
    };
    let mut texts: Vec<_> = filters.take(SAMPLE).map(abridged).collect();
    texts.sort();
    texts
}
