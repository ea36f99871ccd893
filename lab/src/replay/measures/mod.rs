//! What a replay measures. `docs/lab.md` defines each measure.

mod absorption;
mod counters;
mod deliveries;
mod files;
mod journeys;
mod measure;
mod nearest;

use std::ops::Range;
use std::time::Duration;

use eddy_client::Source;
use eddy_deploy::Layout;
use eddy_deploy::topology::Topology;
use eddy_protocol::Frame;
use eddy_protocol::frame::{AnyFrame, Extension, Peer, Request};
use indexmap::IndexMap;

use self::absorption::Absorption;
use self::counters::Counters;
use self::deliveries::{
    delays, delivered_and_wanted, hand_overs, latencies, path_stretch, request_latencies,
};
use self::files::{FileCounters, FileTotals};
use self::journeys::Journeys;
pub use self::measure::Measure;
use self::nearest::Nearest;
use super::connectivity::Connectivity;
use super::summary::Control;
use crate::client::{Record, Requested};

/// What is gathered while a replay runs, beside its record.
pub(super) struct Meters {
    pub absorption: Absorption,
    pub counters: Counters,
    pub files: FileCounters,
    pub control: Control,
    nearest: Nearest,
    /// The times that count: from the end of the warm-up to the end of the script.
    window: Range<Duration>,
}

impl Meters {
    pub fn new(layout: &Layout) -> Self {
        let topology = layout.topology();
        Self {
            absorption: Absorption::new(topology.nodes().len()),
            counters: Counters::new(topology),
            files: FileCounters::new(layout),
            control: Control::default(),
            nearest: Nearest::default(),
            window: Duration::MAX..Duration::MAX,
        }
    }

    /// The warm-up is over.
    pub fn begin(&mut self, window: Range<Duration>) {
        self.absorption.begin(window.clone());
        self.counters.begin();
        self.files.totals = FileTotals::default();
        self.window = window;
    }

    /// A frame about a request is sent across a link.
    pub fn note_request(&mut self, from: usize, to: usize, request: &Request, time: Duration) {
        if time >= self.window.start {
            self.nearest.note(from, to, request);
        }
    }

    /// A frame is sent across a link. It counts if it is a control frame.
    pub fn note_control(&mut self, frame: &AnyFrame, time: Duration) {
        use Extension::{CacheSignal, Summary, WantSummaries};
        let is_control = matches!(frame.base(), Frame::Peer(_)) && frame.cost() == 0
            || matches!(
                frame,
                AnyFrame::Extension(Summary(..) | WantSummaries(_) | CacheSignal(_))
            );
        if is_control && self.window.contains(&time) {
            self.control.frames += 1;
            self.control.tree_changes +=
                u64::from(*frame.base() == Frame::Peer(Peer::ClearFilters));
            self.control.bytes += frame.wire_bytes() as u64;
        }
    }

    pub fn note_end(&mut self, broker: usize, time: Duration) {
        self.absorption.empty(broker, time);
        self.counters.restart(broker);
        self.files.restart(broker);
    }

    pub fn measure(
        &mut self,
        record: &Record,
        (topology, connectivity): (&Topology, &Connectivity<'_>),
    ) -> IndexMap<Measure, Option<f64>> {
        let since = self.window.start;
        let requests = || record.requests.iter().filter(|request| request.began >= since);
        let count = |test: fn(&&Requested) -> bool| requests().filter(test).count() as u64;
        let responses = || requests().flat_map(Requested::responses);
        let hops: u64 = responses().map(|response| u64::from(response.hops)).sum();
        let (answers, asked) = (responses().count() as u64, count(|_| true));
        let answered = count(|request| request.responses().next().is_some());
        let answered_at_edge = count(|request| {
            request
                .responses()
                .any(|response| (response.source, response.hops) == (Source::Cache, 0))
        });
        let answered_by_store =
            count(|request| request.responses().any(|response| response.source == Source::Store));
        let published =
            || record.items.iter().filter(|item| item.at >= since && item.accepted.is_some());
        let cached = published().filter(|item| self.absorption.was_cached(item.id)).count() as u64;

        let (tally, seconds) = (self.counters.requests, (self.window.end - since).as_secs_f64());
        let loads = self.counters.links.iter().filter(|_| seconds > 0.0);
        let loads = sorted(loads.map(|link| link.iter().sum::<u64>() as f64 / seconds));
        let (latencies, hand_overs) =
            (sorted(latencies(record, since)), sorted(hand_overs(record, since)));
        let (absorption_time, still_cached) = self.absorption.finish();
        let detours = self.nearest.finish();
        let (delays, request_latencies) =
            (sorted(delays(record, since)), sorted(request_latencies(record, since)));
        let (delivered, wanted) = delivered_and_wanted(record, since, |_, _| true);
        let journeys = Journeys::of(record, connectivity, self.window.end);
        let (arrived, reachable) =
            delivered_and_wanted(record, since, |item, number| journeys.exists(item, number));
        let answers_sent: u64 = self.counters.links.iter().map(|[_, responses, _]| responses).sum();
        let answered_by_cache =
            count(|request| request.responses().any(|response| response.source == Source::Cache));
        let shared = self.counters.brokers.iter().map(|broker| broker.shared).sum();
        let FileTotals {
            bytes_between_zones,
            bytes_within_zones,
            requests: [pieces, hits, zone_hits],
        } = self.files.totals;
        let downloads =
            || record.transfers.iter().filter(|one| one.began >= since && one.content().is_none());
        let download_times =
            Vec::from_iter(downloads().filter_map(|one| Some(one.download_time()?.as_secs_f64())));
        let value = |measure| match measure {
            Measure::DownloadTime => mean(&download_times),
            Measure::BytesBetweenZones => (pieces > 0).then_some(bytes_between_zones as f64),
            Measure::BytesWithinZones => (pieces > 0).then_some(bytes_within_zones as f64),
            Measure::PieceHitRatio => ratio(hits, pieces),
            Measure::ZoneHitRatio => ratio(zone_hits, pieces),
            Measure::PieceHops => ratio(
                bytes_between_zones + bytes_within_zones,
                downloads().map(|one| one.bytes).sum(),
            ),
            Measure::AbsorptionTime => absorption_time,
            Measure::StillCached => Some(still_cached as f64),
            Measure::CachedShare => ratio(cached, published().count() as u64),
            Measure::HopDistance => ratio(hops.saturating_sub(detours), answers),
            Measure::TrafficOverhead => ratio(tally.dropped_hops, answered),
            Measure::Satisfaction => ratio(answers, asked),
            Measure::CacheHitRatio => ratio(tally.hits, tally.lookups),
            Measure::EdgeHitRatio => ratio(answered_at_edge, asked),
            Measure::DuplicateDroppingRatio => {
                ratio(tally.skipped + tally.dropped, tally.skipped + tally.responses)
            }
            Measure::LatencyMeanMs => mean(&latencies),
            Measure::LatencyP50 => percentile(&latencies, 0.5),
            Measure::LatencyP90 => percentile(&latencies, 0.9),
            Measure::LatencyP99 => percentile(&latencies, 0.99),
            Measure::LatencyMax => latencies.last().copied(),
            Measure::HandOverMean => mean(&hand_overs),
            Measure::HandOverMax => hand_overs.last().copied(),
            Measure::LinkLoadMean => mean(&loads),
            Measure::LinkLoadMax => loads.last().copied(),
            Measure::StoreHitRatio => ratio(answered_by_store, asked),
            Measure::CopiesFetched => self.counters.copies_fetched.map(|copies| copies as f64),
            Measure::PathStretch => mean(&path_stretch(record, since, topology)),
            Measure::DeliveryRatio => ratio(delivered, wanted),
            Measure::ReachableDeliveryRatio => ratio(arrived, reachable),
            Measure::RequestTraffic => ratio(self.counters.requests_sent + answers_sent, asked),
            Measure::DelayMean => mean(&delays),
            Measure::DelayP50 => percentile(&delays, 0.5),
            Measure::DelayP90 => percentile(&delays, 0.9),
            Measure::DelayP99 => percentile(&delays, 0.99),
            Measure::DelayMax => delays.last().copied(),
            Measure::RequestLatencyP50 => percentile(&request_latencies, 0.5),
            Measure::RequestLatencyP99 => percentile(&request_latencies, 0.99),
            Measure::AnsweredRatio => ratio(request_latencies.len() as u64, asked),
            Measure::AggregationRatio => ratio(shared, asked),
            Measure::NetworkHitRatio => ratio(answered_by_cache, asked),
            Measure::SurvivalTime => self.absorption.over_all(published().count() as u64),
        };
        Measure::ALL.iter().map(|&measure| (measure, value(measure))).collect()
    }
}

/// Each distribution that a report plots: its file's name, its title, its unit, and its values in order.
pub(super) fn distributions(
    record: &Record,
    since: Duration,
) -> [(&'static str, &'static str, &'static str, Vec<f64>); 4] {
    [
        ("latency", "Latency of live deliveries", "ms", sorted(latencies(record, since))),
        ("delay", "Delay of all deliveries", "s", sorted(delays(record, since))),
        ("request_latency", "Request latency", "ms", sorted(request_latencies(record, since))),
        ("hand_over", "Hand-over time", "ms", sorted(hand_overs(record, since))),
    ]
}

impl Requested {
    /// What came from caches and stores. Journals stay out of the cache measures.
    fn responses(&self) -> impl Iterator<Item = &crate::client::Arrival> {
        self.arrivals.iter().filter(|arrival| arrival.source != Source::Journal)
    }
}

fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_unstable_by(f64::total_cmp);
    values
}

/// The least value that a share of all are no greater than.
fn percentile(sorted: &[f64], share: f64) -> Option<f64> {
    sorted.get(((sorted.len() as f64 * share).ceil() as usize).checked_sub(1)?).copied()
}
