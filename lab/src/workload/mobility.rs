//! Clients that come and go: at random, or as a trace says.

use std::time::Duration;

use rand::seq::IteratorRandom;

use super::{Demand, Expansion, Outcome, Trace};
use crate::client::Call;
use crate::step::Step;

pub(crate) struct Roaming {
    pub client: usize,
    /// The mean time that it stays at a broker.
    pub every: Duration,
    /// The mean time that it then has none. Without this, it moves straight to the next.
    pub away: Option<Duration>,
    pub departure: Call,
    /// Whether it goes only to a neighbour of its last broker.
    pub is_nearby: bool,
    pub places: Vec<usize>,
}

impl Expansion<'_> {
    pub(super) fn roam(&mut self, roaming: &Roaming) -> Outcome {
        let client = roaming.client;
        let (mut time, mut here) = (self.span.start, self.last_broker(client));
        let leaving = self.time_of_leaving(client);
        self.span.end = leaving.unwrap_or(self.span.end);
        loop {
            let leaves = self.after(time, roaming.every.as_secs_f64());
            if leaves == self.span.end {
                return Ok(());
            }
            time = roaming.away.map_or(leaves, |away| self.after(leaves, away.as_secs_f64()));
            let is_next = |&broker: &usize| match roaming.is_nearby {
                true => self.topology.link_between(here, broker).is_some(),
                false => broker != here,
            };
            let next: Vec<_> = roaming.places.iter().copied().filter(is_next).collect();
            here = self.any_that_is_up(&next, time).unwrap_or(here);
            if roaming.away.is_some() {
                self.timeline.push(leaves, Step::Client(client, roaming.departure.clone()))?;
            }
            if leaving != Some(time) {
                self.timeline.push(time, Step::Client(client, Call::Attach(vec![here])))?;
            }
        }
    }

    /// Each node of the trace is a client with one topic. It comes to a random broker each time.
    pub(super) fn churn_clients(
        &mut self,
        trace: &Trace,
        demand: &Demand,
        departure: &Call,
        has_home: bool,
    ) -> Outcome {
        let mut popularity = demand.draw(self.topology, &mut self.random);
        for node in &trace.nodes {
            let mut last_broker = None;
            for up in node.within(&self.span.clone()) {
                let anywhere = self.any_that_is_up(&demand.places, up.start);
                let home = last_broker.filter(|_| has_home);
                let broker = home.or(anywhere).unwrap_or(demand.places[0]);
                let (client, is_new) = self.timeline.client(node.name.clone());
                self.timeline.push(up.start, Step::Client(client, Call::Attach(vec![broker])))?;
                if last_broker.replace(broker).is_none() {
                    if !is_new {
                        return Err(format!("the trace's {:?} is a client already", node.name));
                    }
                    let filter = popularity.filter(popularity.pick(broker, &mut self.random));
                    self.timeline.push(up.start, Step::Client(client, Call::Subscribe(filter)))?;
                }
                if up.end < self.span.end {
                    self.timeline.push(up.end, Step::Client(client, departure.clone()))?;
                }
            }
        }
        Ok(())
    }

    fn any_that_is_up(&mut self, brokers: &[usize], time: Duration) -> Option<usize> {
        let up = brokers.iter().copied().filter(|&broker| self.outages.is_up(broker, time));
        up.choose(&mut self.random)
    }

    fn calls_of(&self, client: usize) -> impl Iterator<Item = (Duration, &Call)> {
        self.timeline.steps.iter().filter_map(move |(time, step)| match step {
            Step::Client(caller, call) if *caller == client => Some((*time, call)),
            _ => None,
        })
    }

    /// Where a client has last attached by the start of the span.
    fn last_broker(&self, client: usize) -> usize {
        let attachments = self.calls_of(client).filter_map(|(time, call)| match call {
            Call::Attach(brokers) if time <= self.span.start => Some((time, brokers[0])),
            _ => None,
        });
        attachments.max_by_key(|(time, _)| *time).map_or(0, |(_, broker)| broker)
    }

    fn time_of_leaving(&self, client: usize) -> Option<Duration> {
        let leavings = self.calls_of(client).filter(|(_, call)| matches!(call, Call::Leave));
        leavings
            .map(|(time, _)| time)
            .filter(|time| (self.span.start..=self.span.end).contains(time))
            .min()
    }
}
