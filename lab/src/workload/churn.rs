//! Links and brokers that fail and come back. All are back by the end of the workload.

use std::ops::Range;
use std::time::Duration;

use eddy_deploy::topology::Topology;
use rand::seq::IteratorRandom;

use super::{Expansion, Outcome, Trace};
use crate::step::{BrokerChange, LinkChange, Step, Timeline};

pub(crate) enum Failures {
    /// The mean time between two failures anywhere, and the mean length of one.
    Random { every: Duration, down: Duration },
    /// Each follows one node of a trace, in order.
    Traced(Trace),
}

/// Each broker's changes, in the order of their times.
pub(super) struct Outages(Vec<Vec<(Duration, BrokerChange)>>);

impl Outages {
    pub fn of(timeline: &Timeline, topology: &Topology) -> Self {
        let mut changes = vec![Vec::new(); topology.nodes().len()];
        for (time, step) in &timeline.steps {
            if let Step::Broker(broker, change) = *step {
                changes[broker].push((*time, change));
            }
        }
        changes.iter_mut().for_each(|changes| changes.sort_by_key(|(time, _)| *time));
        Self(changes)
    }

    /// When any broker next fails or starts.
    pub fn next_change(&self, after: Duration) -> Duration {
        let next = self
            .0
            .iter()
            .filter_map(|changes| changes.get(changes.partition_point(|(at, _)| *at <= after)));
        next.map(|(at, _)| *at).min().unwrap_or(Duration::MAX)
    }

    pub fn is_up(&self, broker: usize, time: Duration) -> bool {
        let changes = &self.0[broker];
        let earlier = &changes[..changes.partition_point(|(at, _)| *at <= time)];
        earlier.last().is_none_or(|(_, change)| *change == BrokerChange::Start)
    }
}

impl Expansion<'_> {
    pub(super) fn churn_links(&mut self, failures: &Failures, fault: LinkChange) -> Outcome {
        for (link, downtime) in self.downtimes(failures, self.topology.links().len())? {
            self.timeline.push(downtime.start, Step::Link(link, fault))?;
            self.timeline.push(downtime.end, Step::Link(link, LinkChange::Up))?;
        }
        Ok(())
    }

    pub(super) fn churn_brokers(
        &mut self,
        failures: &Failures,
        fault: BrokerChange,
        among: &[usize],
    ) -> Outcome {
        for (place, downtime) in self.downtimes(failures, among.len())? {
            self.timeline.push(downtime.start, Step::Broker(among[place], fault))?;
            self.timeline.push(downtime.end, Step::Broker(among[place], BrokerChange::Start))?;
        }
        Ok(())
    }

    /// The periods in which links or brokers are down, each after a number below `count`.
    fn downtimes(
        &mut self,
        failures: &Failures,
        count: usize,
    ) -> Outcome<Vec<(usize, Range<Duration>)>> {
        let mut downtimes = Vec::new();
        match failures {
            Failures::Random { every, down } => {
                let mut back_at = vec![Duration::ZERO; count];
                for time in self.poisson(1.0 / every.as_secs_f64())? {
                    let working = (0..count).filter(|&one| back_at[one] <= time);
                    let Some(one) = working.choose(&mut self.random) else { continue };
                    back_at[one] = self.after(time, down.as_secs_f64());
                    downtimes.push((one, time..back_at[one]));
                }
            }
            Failures::Traced(trace) => {
                for (one, node) in trace.nodes.iter().take(count).enumerate() {
                    let mut since = self.span.start;
                    for up in node.within(&self.span).chain([self.span.end..self.span.end]) {
                        downtimes.extend((since < up.start).then_some((one, since..up.start)));
                        since = up.end;
                    }
                }
            }
        }
        Ok(downtimes)
    }
}
