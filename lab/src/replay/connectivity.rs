//! Which brokers were up, and which could reach each other, at each time of a replay. It follows
//! from the script alone.

use std::ops::Range;
use std::time::Duration;

use eddy_deploy::topology::Topology;

use crate::check::{Run, RunId};
use crate::step::{BrokerChange, LinkChange};

/// For each broker, the partition that it is in, numbered by that partition's first broker. A
/// broker that is down has none.
type Partitions = Vec<Option<u32>>;

pub(super) struct Connectivity<'a> {
    topology: &'a Topology,
    is_link_up: Vec<bool>,
    is_broker_up: Vec<bool>,
    pub runs: Vec<Run>,
    /// Each broker's runs, in order.
    runs_by_broker: Vec<Vec<RunId>>,
    /// An epoch is a period in which the partitions do not change. Each is listed with its start.
    epochs: Vec<(Duration, Partitions)>,
    /// The partitions while every link and broker is up.
    whole: Partitions,
}

impl<'a> Connectivity<'a> {
    pub fn new(topology: &'a Topology) -> Self {
        let is_link_up = vec![true; topology.links().len()];
        let is_broker_up = vec![true; topology.nodes().len()];
        let brokers = 0..topology.nodes().len();
        let runs = brokers.clone().map(|broker| Run::new(broker, Duration::ZERO)).collect();
        let runs_by_broker = brokers.map(|run| vec![run]).collect();
        let mut all = Self {
            topology,
            is_link_up,
            is_broker_up,
            runs,
            runs_by_broker,
            epochs: Vec::new(),
            whole: Vec::new(),
        };
        all.whole = all.partitions();
        LinkChange::down_at_start(topology)
            .into_iter()
            .for_each(|link| all.is_link_up[link] = false);
        all.begin_epoch(Duration::ZERO);
        all
    }

    pub fn change_link(&mut self, link: usize, change: LinkChange, time: Duration) {
        if matches!(change, LinkChange::Down | LinkChange::Silent | LinkChange::Up) {
            self.is_link_up[link] = change == LinkChange::Up;
            self.begin_epoch(time);
        }
    }

    pub fn change_broker(&mut self, broker: usize, change: BrokerChange, time: Duration) {
        let is_up = change == BrokerChange::Start;
        match (std::mem::replace(&mut self.is_broker_up[broker], is_up), is_up) {
            (false, true) => {
                self.runs_by_broker[broker].push(self.runs.len());
                self.runs.push(Run::new(broker, time));
            }
            (true, false) => {
                let run = self.run_at(broker, time);
                self.runs[run].ended = Some(time);
            }
            _ => {}
        }
        self.begin_epoch(time);
    }

    /// The neighbours to which a broker's links are up now.
    pub fn linked_to(&self, broker: usize) -> impl Iterator<Item = usize> {
        let is_linked = move |&next: &usize| {
            self.topology.link_between(broker, next).is_some_and(|link| self.is_link_up[link])
        };
        self.topology.neighbours(broker).iter().copied().filter(is_linked)
    }

    fn partitions(&self) -> Partitions {
        let mut partitions: Partitions = vec![None; self.is_broker_up.len()];
        for first in 0..partitions.len() {
            let mut frontier = vec![first];
            while let Some(broker) = frontier.pop() {
                if self.is_broker_up[broker] && partitions[broker].is_none() {
                    partitions[broker] = Some(first as u32);
                    frontier.extend(self.linked_to(broker));
                }
            }
        }
        partitions
    }

    fn begin_epoch(&mut self, time: Duration) {
        let partitions = self.partitions();
        if self.epochs.last().is_none_or(|(_, before)| *before != partitions) {
            self.epochs.push((time, partitions));
        }
    }

    /// The epochs that touch a stretch of time, each with its own stretch.
    pub fn during(
        &self,
        times: Range<Duration>,
    ) -> impl DoubleEndedIterator<Item = (Range<Duration>, &Partitions)> {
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
        for (epoch, partitions) in self.during(times.clone()).rev() {
            if partitions[a].is_none() || partitions[a] != partitions[b] {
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

    /// The longest that two brokers were apart, before a time. An outage ends only when they have
    /// been joined again for `recovery`, and includes that time.
    pub fn longest_outage(
        &self,
        [a, b]: [usize; 2],
        before: Duration,
        recovery: Duration,
    ) -> Duration {
        let (mut longest, mut apart_since, mut joined_since) = (Duration::ZERO, None, None);
        for (epoch, partitions) in self.during(Duration::ZERO..before) {
            let (end, mut recovered) = (epoch.end.min(before), Duration::MAX);
            if partitions[a].is_some() && partitions[a] == partitions[b] {
                recovered = *joined_since.get_or_insert(epoch.start) + recovery;
            } else {
                (apart_since, joined_since) = (apart_since.or(Some(epoch.start)), None);
            }
            longest = apart_since.map_or(longest, |since| longest.max(end.min(recovered) - since));
            apart_since.take_if(|_| recovered <= end);
        }
        longest
    }

    /// The run of a broker that was under way at a time, or else the last one before.
    pub fn run_at(&self, broker: usize, time: Duration) -> RunId {
        let runs = &self.runs_by_broker[broker];
        runs[runs.partition_point(|&run| self.runs[run].started <= time) - 1]
    }

    /// The brokers that the topology joins to one, and that one itself.
    pub fn component_of(&self, broker: usize) -> impl Iterator<Item = usize> {
        let whole = &self.whole;
        (0..whole.len()).filter(move |&other| whole[other] == whole[broker])
    }

    /// The brokers that were joined to one all through a stretch of time.
    pub fn joined_to(&self, broker: usize, times: Range<Duration>) -> impl Iterator<Item = usize> {
        (0..self.is_broker_up.len()).filter(move |&other| {
            self.during(times.clone()).all(|(_, partitions)| {
                partitions[other].is_some() && partitions[other] == partitions[broker]
            })
        })
    }
}
