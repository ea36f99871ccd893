//! Gathering every broker's report for a dashboard. Nothing is sent while nobody is looking.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::frame::Message;
use eddy_protocol::report::Report;
use eddy_protocol::{BrokerId, Moment};

use super::Overlay;
use crate::core::transport::Transport;

/// However many people look, brokers are asked no more often than this.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(500);

/// A report that is older than this is dropped.
const LIFETIME: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Survey {
    asked: Option<Moment>,
    /// Each broker's latest report, and when it came.
    reports: BTreeMap<BrokerId, (Moment, Report)>,
}

impl Survey {
    pub fn forget(&mut self, now: Moment) {
        let horizon = now - LIFETIME;
        self.asked.take_if(|asked| *asked < horizon);
        self.reports.retain(|_, (at, _)| *at >= horizon);
    }
}

impl Overlay {
    pub fn begin_survey(&mut self, transport: &mut Transport, now: Moment) {
        if self.survey.asked.is_none_or(|asked| now.since(asked) >= SHORTEST_INTERVAL) {
            self.survey.asked = Some(now);
            for broker in Vec::from_iter(self.tree().members()) {
                self.unicast(transport, broker, Message::Survey);
            }
        }
    }

    pub fn receive_report(&mut self, from: BrokerId, json: &str, now: Moment) {
        let is_wanted = self.survey.asked.is_some() && self.tree().contains(from);
        if is_wanted && let Ok(report) = serde_json::from_str(json) {
            self.survey.reports.insert(from, (now, report));
        }
    }

    pub fn is_survey_done(&self) -> bool {
        let answered = |broker| self.survey.reports.get(&broker).map(|(at, _)| *at);
        self.tree().members().all(|broker| answered(broker) >= self.survey.asked)
    }

    pub fn survey_reports(&self) -> Vec<Report> {
        let members = self.tree().members();
        members.filter_map(|broker| Some(self.survey.reports.get(&broker)?.1.clone())).collect()
    }
}
