//! Giving the evidence of a replay to the checker. A replay has no tap, so the brokers' runs and
//! paths are worked out from the script, and where each item went from the clients' record.

use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use super::connectivity::Connectivity;
use crate::check::{Allowed, Evidence, Intake, Kind, Reachability, Run, check};
use crate::client::{Published, Record, Subscribed};
use crate::script::Script;

const MOST_BREACHES_DESCRIBED: usize = 10;

/// Two brokers that can reach each other have a link within this time.
const DIALLED_WITHIN: Duration = Duration::from_secs(2);

/// How a replay stands with the promise. An item counts once for each subscription or request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// Items that came a second time.
    pub duplicates: u64,
    /// Items that came after a later one, from a publisher that had stayed at one broker.
    pub out_of_order: u64,
    /// Items that did not match, or that nobody had published.
    pub unwanted: u64,
    /// Gap events.
    pub gaps: u64,
    /// Those for which nothing in the script gave cause.
    pub false_gaps: u64,
    /// Items that never came, and that a gap owned up to.
    pub missing_in_gaps: u64,
    /// Items that never came, with no gap, though there was time and a way.
    pub lost: u64,
    /// Items that had no time or no way to come before their subscription or the script ended, and
    /// those under the promise's one exception.
    pub unsettled: u64,
    /// Calls that were never answered, though their broker was up.
    pub unanswered: u64,
    /// The first few ways in which the promise broke.
    pub breaches: Vec<String>,
}

impl Verdict {
    /// Whether the promise was kept.
    pub fn is_kept(&self) -> bool {
        self.breaches.is_empty()
    }
}

/// How long a connected overlay may take to deliver: to find a dead link, to dial, to repair, and to
/// carry the items.
pub(super) fn settling_time(script: &Script) -> Duration {
    let timeouts = script.layout.all_settings().map(|settings| settings.overlay.link_timeout);
    let topology = script.topology();
    let slowest = topology.links().iter().map(|link| link.delay).chain(script.delays()).max();
    let round_trips = slowest.unwrap_or_default() * 8 * topology.diameter();
    timeouts.max().unwrap_or_default().min(Duration::from_secs(60))
        + DIALLED_WITHIN
        + round_trips
        + script.carrying_time(slowest.unwrap_or_default())
}

pub(super) fn verdict(
    script: &Script,
    record: &Record,
    connectivity: &Connectivity<'_>,
) -> Verdict {
    let intakes =
        Vec::from_iter(record.items.iter().map(|item| intake(item, record, connectivity)));
    let (settling_time, is_durable) = (settling_time(script), script.layout.is_durable);
    let timeouts = script.layout.all_settings().map(|settings| settings.overlay.link_timeout);
    // A silent link holds items up until it times out, and a path may have one after another.
    let silences = timeouts.max().unwrap_or_default().saturating_mul(script.topology().diameter());
    let evidence = Evidence {
        record,
        client_names: &script.clients,
        brokers: script.layout.all_settings().collect(),
        is_durable,
        runs: &runs(&intakes, connectivity),
        intakes: &intakes,
        allowed: Allowed {
            lost_origins: !is_durable,
            refused_calls: true,
            early_items: settling_time.saturating_add(silences),
        },
        reachability: &Scripted { script, record, connectivity, settling_time },
        interests: Default::default(),
        ended: script.end,
        tap: None,
    };
    let findings = check(&evidence, MOST_BREACHES_DESCRIBED);
    Verdict {
        duplicates: findings.count(Kind::Duplicate),
        out_of_order: findings.count(Kind::OutOfOrder),
        unwanted: findings.count(Kind::Unwanted),
        gaps: record.subscriptions.iter().map(|subscription| subscription.gaps.len() as u64).sum(),
        false_gaps: findings.count(Kind::FalseGap),
        missing_in_gaps: findings.excused.due_in_gaps + findings.excused.not_due_in_gaps,
        lost: findings.count(Kind::Lost),
        unsettled: findings.excused.not_due + findings.excused.untraceable,
        unanswered: findings.count(Kind::Unanswered),
        breaches: findings.breaches.into_iter().map(|breach| breach.what).collect(),
    }
}

/// An item went to the broker that its client had at the call, and to the one that acknowledged it.
fn intake(item: &Published, record: &Record, connectivity: &Connectivity<'_>) -> Intake {
    let connections = &record.clients[item.client].connections;
    let first = item.connection.map(|index| &connections[index]);
    let first = first.map(|first| connectivity.run_at(first.broker, first.from));
    let accepted = item.accepted.map(|(broker, at)| {
        // An acknowledgement may arrive after its broker has restarted, so go by its connection.
        let open = connections[..connections.partition_point(|one| one.from <= at)].last();
        let open = open.filter(|open| open.broker == broker && open.to >= at);
        (connectivity.run_at(broker, open.map_or(at, |open| open.from)), at)
    });
    let last = accepted.map(|(run, _)| run).filter(|&run| Some(run) != first);
    let sent_to = first.into_iter().chain(last).map(|run| (run, item.at)).collect();
    Intake { sent_to, may_have_gone_elsewhere: !item.was_sent_once, accepted }
}

/// The brokers' runs. Only for those that have ended does it matter who knew of them.
fn runs(intakes: &[Intake], connectivity: &Connectivity<'_>) -> Vec<Run> {
    let mut runs = connectivity.runs.clone();
    let mut first_accepted = vec![Duration::MAX; runs.len()];
    for (run, at) in intakes.iter().filter_map(|intake| intake.accepted) {
        first_accepted[run] = at.min(first_accepted[run]);
    }
    for (run, at) in runs.iter_mut().zip(first_accepted) {
        if run.ended.is_some() && at < Duration::MAX {
            let joined = connectivity.joined_to(run.broker, at.saturating_sub(DIALLED_WITHIN)..at);
            run.known_to = Some(joined.map(|broker| connectivity.run_at(broker, at)).collect());
        }
    }
    runs
}

/// Reachability, from the script's faults. A path counts once it has lasted for `settling_time`.
struct Scripted<'a> {
    script: &'a Script,
    record: &'a Record,
    connectivity: &'a Connectivity<'a>,
    settling_time: Duration,
}

impl Reachability for Scripted<'_> {
    fn was_given_up(&self, run: &Run, before: Duration) -> bool {
        self.connectivity.component_of(run.broker).any(|other| {
            let outage =
                self.connectivity.longest_outage([run.broker, other], before, self.settling_time);
            outage >= self.script.layout.settings(other).overlay.forget_after
        })
    }

    fn were_joined(&self, [one, other]: [usize; 2], times: Range<Duration>) -> bool {
        let times = times.start.saturating_sub(self.settling_time)..times.end;
        self.connectivity.joined_to(one, times).any(|joined| joined == other)
    }

    fn due_before(&self, subscription: &Subscribed, origin: usize) -> Option<Duration> {
        let ended = subscription.ended.unwrap_or(Duration::MAX);
        let latest_first = self.record.clients[subscription.client].connections.iter().rev();
        let end = latest_first
            .filter(|connection| connection.from < ended)
            .take_while(|connection| connection.to > subscription.called)
            .find_map(|connection| {
                let times = connection.from..connection.to.min(ended);
                self.connectivity.last_joined(
                    [origin, connection.broker],
                    times,
                    self.settling_time,
                )
            });
        Some(end? - self.settling_time)
    }
}
