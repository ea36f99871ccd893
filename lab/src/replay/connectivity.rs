//! Which brokers were up, and which could reach each other, at each time of a replay. It follows
//! from the script alone.

use std::ops::Range;
use std::time::Duration;

use eddy_deploy::topology::Topology;

use crate::step::{BrokerChange, LinkChange};

/// Each broker's part of the overlay, named by its first broker. One that is down has none.
type Parts = Vec<Option<u32>>;

pub(super) struct Connectivity<'a> {
    topology: &'a Topology,
    is_link_up: Vec<bool>,
    is_broker_up: Vec<bool>,
    /// The parts from each time on. The first are those of the whole topology.
    epochs: Vec<(Duration, Parts)>,
}

impl<'a> Connectivity<'a> {
    pub fn new(topology: &'a Topology) -> Self {
        let is_link_up = vec![true; topology.links().len()];
        let is_broker_up = vec![true; topology.nodes().len()];
        let mut all = Self { topology, is_link_up, is_broker_up, epochs: Vec::new() };
        all.begin_epoch(Duration::ZERO);
        all
    }

    pub fn change_link(&mut self, link: usize, change: LinkChange, time: Duration) {
        if !matches!(change, LinkChange::Delay(_)) {
            self.is_link_up[link] = change == LinkChange::Up;
            self.begin_epoch(time);
        }
    }

    pub fn change_broker(&mut self, broker: usize, change: BrokerChange, time: Duration) {
        self.is_broker_up[broker] = change == BrokerChange::Start;
        self.begin_epoch(time);
    }

    fn begin_epoch(&mut self, time: Duration) {
        let mut parts: Parts = vec![None; self.is_broker_up.len()];
        for first in 0..parts.len() {
            let mut frontier = vec![first];
            while let Some(broker) = frontier.pop() {
                if self.is_broker_up[broker] && parts[broker].is_none() {
                    parts[broker] = Some(first as u32);
                    let link_to = |next| self.topology.link_between(broker, next);
                    let is_linked =
                        |&next: &usize| link_to(next).is_some_and(|link| self.is_link_up[link]);
                    frontier
                        .extend(self.topology.neighbours(broker).iter().copied().filter(is_linked));
                }
            }
        }
        if self.epochs.last().is_none_or(|(_, before)| *before != parts) {
            self.epochs.push((time, parts));
        }
    }

    /// The epochs that touch a stretch of time, each with its own stretch.
    fn during(
        &self,
        times: Range<Duration>,
    ) -> impl DoubleEndedIterator<Item = (Range<Duration>, &Parts)> {
        let after = |time| self.epochs.partition_point(|(start, _)| *start <= time);
        (after(times.start) - 1..after(times.end)).map(|number| {
            let end = self.epochs.get(number + 1).map_or(Duration::MAX, |(start, _)| *start);
            (self.epochs[number].0..end, &self.epochs[number].1)
        })
    }

    /// The end of the last stretch within `times`, at least so long, in which two brokers were joined.
    pub fn last_joined(
        &self,
        [a, b]: [usize; 2],
        times: Range<Duration>,
        at_least: Duration,
    ) -> Option<Duration> {
        let mut end = None;
        for (epoch, parts) in self.during(times.clone()).rev() {
            if parts[a].is_none() || parts[a] != parts[b] {
                end = None;
                continue;
            }
            let end = *end.get_or_insert(epoch.end.min(times.end));
            if end.saturating_sub(epoch.start.max(times.start)) >= at_least {
                return Some(end);
            }
        }
        None
    }

    /// When the run of a broker began that was under way, or had last been, at a time.
    pub fn run_began(&self, broker: usize, time: Duration) -> Duration {
        let back = self.during(Duration::ZERO..time).rev();
        let run = back.skip_while(|(_, parts)| parts[broker].is_none());
        run.map_while(|(epoch, parts)| parts[broker].map(|_| epoch.start))
            .last()
            .unwrap_or_default()
    }

    pub fn was_down(&self, broker: usize, times: Range<Duration>) -> bool {
        self.during(times).any(|(_, parts)| parts[broker].is_none())
    }

    /// Whether a broker, or with none any, had been down or cut off from another by a time.
    pub fn was_apart(&self, broker: Option<usize>, by: Duration) -> bool {
        let whole = &self.epochs[0].1;
        let is_concerned = |other: usize| broker.is_none_or(|broker| whole[broker] == whole[other]);
        self.during(Duration::ZERO..by).any(|(_, parts)| {
            let mut others = (0..whole.len()).filter(|&other| is_concerned(other));
            others.any(|other| parts[other] != whole[other])
        })
    }

    /// The brokers that were joined to one all through a stretch of time.
    pub fn joined_to(&self, broker: usize, times: Range<Duration>) -> impl Iterator<Item = usize> {
        (0..self.is_broker_up.len()).filter(move |&other| {
            self.during(times.clone())
                .all(|(_, parts)| parts[other].is_some() && parts[other] == parts[broker])
        })
    }
}
