//! Gathering every broker's report for a dashboard. Nothing is sent while nobody is looking.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::frame::Message;
use eddy_protocol::{BrokerId, Moment};

use super::Overlay;
use crate::core::transport::Transport;

/// However many people look, a broker is asked no more often than this.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(500);

/// A broker is asked again only after this many times as long as its last report took to come. So reports take a
/// small share of a thin link, and of a busy broker's time.
const INTERVAL_FACTOR: u32 = 8;

/// A broker that has not answered is asked again after this long, which is also the longest interval. All reports are
/// dropped once nobody has looked for this long.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Survey {
    last_look: Option<Moment>,
    brokers: BTreeMap<BrokerId, Surveyed>,
}

struct Surveyed {
    /// When it was asked, if it has yet to answer.
    asked: Option<Moment>,
    next_ask: Moment,
    /// Its latest report as JSON, and when that came.
    report: Option<(Moment, Arc<str>)>,
}

impl Survey {
    pub fn forget(&mut self, now: Moment) {
        if self.last_look.take_if(|look| now.since(*look) > TIMEOUT).is_some() {
            self.brokers.clear();
        }
    }

    /// A question or its answer may have been lost in the change.
    pub fn overlay_changed(&mut self) {
        for broker in self.brokers.values_mut() {
            broker.next_ask =
                broker.asked.map_or(broker.next_ask, |asked| asked + SHORTEST_INTERVAL);
        }
    }
}

impl Overlay {
    pub fn begin_survey(&mut self, transport: &mut Transport, now: Moment) {
        let (survey, tree) = (&mut self.survey, self.states.tree());
        survey.last_look = Some(now);
        survey.brokers.retain(|&id, _| tree.contains(id));
        for id in Vec::from_iter(tree.members()) {
            let new = Surveyed { asked: None, next_ask: now, report: None };
            let broker = self.survey.brokers.entry(id).or_insert(new);
            if now >= broker.next_ask {
                (broker.asked, broker.next_ask) = (Some(now), now + TIMEOUT);
                self.unicast(transport, id, Message::Survey);
            }
        }
    }

    pub fn receive_report(&mut self, from: BrokerId, json: Arc<str>, now: Moment) {
        let Some(broker) = self.survey.brokers.get_mut(&from) else { return };
        if let Some(asked) = broker.asked.take() {
            let interval = now.since(asked).saturating_mul(INTERVAL_FACTOR);
            broker.next_ask = asked + interval.clamp(SHORTEST_INTERVAL, TIMEOUT);
        }
        broker.report = Some((now, json));
    }

    pub fn is_survey_done(&self) -> bool {
        let has_answered = |id| self.survey.brokers.get(&id).is_none_or(|one| one.asked.is_none());
        self.tree().members().all(has_answered)
    }

    /// The latest report of each broker within reach, and when it came.
    pub fn survey_reports(&self) -> impl Iterator<Item = &(Moment, Arc<str>)> {
        self.tree().members().filter_map(|id| self.survey.brokers.get(&id)?.report.as_ref())
    }
}
