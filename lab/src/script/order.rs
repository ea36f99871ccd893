//! The checks that need the whole script: that it ends, and that each client's steps can follow
//! each other.

use std::time::Duration;

use eddy_client::Filter;
use eddy_deploy::topology::Topology;

use super::options::LONGEST;
use super::{Draft, Outcome};
use crate::client::Call;
use crate::step::Step;
use crate::workload::Process;

/// An error, after its line number.
type LineError = (usize, String);

#[derive(Clone, Default)]
struct Client {
    has_session: bool,
    is_away: bool,
    has_left: bool,
    /// Whether it has begun to roam. From then on, when it is away depends on chance.
    roams: bool,
    filters: Vec<Filter>,
}

impl Draft {
    /// The time of `end`, or else of the last thing to happen.
    pub(super) fn resolve_end(&mut self, topology: &Topology) -> Result<Duration, LineError> {
        let mut latest =
            self.timeline.steps.iter().map(|(time, _)| *time).max().unwrap_or_default();
        latest = latest.max(topology.trace().map_or(Duration::ZERO, |trace| trace.length));
        for (line, workload) in self.workloads.iter().filter(|_| self.end.is_none()) {
            let endless =
                || (*line, "this never ends; give it `until`, or the script an `end`".into());
            latest = latest.max(workload.natural_end().ok_or_else(endless)?);
        }
        let end = self.end.map_or(latest, |(_, end)| end);
        if end > LONGEST {
            return Err((0, "a trace makes the script last over a year; give it a `scale`, or the script an `end`".into()));
        }
        let too_late = |line| (line, format!("this comes after the end, which is at {end:?}"));
        if let Some((line, _)) = self.workloads.iter().find(|(_, workload)| workload.start > end) {
            return Err(too_late(*line));
        }
        let mut steps = self.timeline.steps.iter();
        for same_line in self.lines.chunk_by(|a, b| a == b) {
            let (line, count) = (same_line[0], same_line.len());
            match steps.by_ref().take(count).filter(|(time, _)| *time > end).count() {
                0 => {}
                late if late == count => return Err(too_late(line)),
                late => self.warnings.push(format!(
                    "{}: the script ends before the last {late} of {count} items are published",
                    self.sources.name(line)
                )),
            }
        }
        match self.warmup {
            Some((line, warmup)) if warmup >= end && !warmup.is_zero() => {
                Err((line, format!("the script ends at {end:?}, so nothing would be measured")))
            }
            _ => Ok(end),
        }
    }

    pub(super) fn check_order(&self) -> Result<(), LineError> {
        let steps = self.timeline.steps.iter().zip(&self.lines);
        let calls = steps.filter_map(|((time, step), &line)| match step {
            Step::Client(client, call) => Some((*time, line, *client, Some(call))),
            _ => None,
        });
        let roams = self.workloads.iter().filter_map(|(line, workload)| match &workload.process {
            Process::Roaming(roaming) => Some((workload.start, *line, roaming.client, None)),
            _ => None,
        });
        let mut calls: Vec<_> = calls.chain(roams).collect();
        calls.sort_by_key(|&(time, line, ..)| (time, line));
        let mut clients = vec![Client::default(); self.timeline.clients.len()];
        calls.into_iter().try_for_each(|(_, line, client, call)| {
            let name = &self.timeline.clients[client];
            clients[client].follow(call).map_err(|cause| (line, format!("{name:?} {cause}")))
        })
    }
}

impl Client {
    /// Checks the client's next call and applies it. `None` means that it starts to roam.
    fn follow(&mut self, call: Option<&Call>) -> Outcome {
        match call {
            Some(Call::Attach(_)) => {
                (self.has_session, self.is_away, self.has_left) = (true, false, false)
            }
            Some(Call::Publish(_)) if self.has_left => {
                Err("has left before all of this is published; it comes back with `attach`")?
            }
            _ if !self.has_session => {
                Err("is not attached by then; a client starts with `attach`")?
            }
            None => self.roams = true,
            Some(Call::Detach | Call::Drop) if self.is_away && !self.roams => {
                Err("is away already")?
            }
            Some(Call::Detach | Call::Drop) => self.is_away = true,
            Some(Call::Leave) => *self = Self { has_left: true, ..Self::default() },
            Some(Call::Subscribe(filter)) => self.filters.push(filter.clone()),
            Some(Call::Unsubscribe(None)) => self.filters.clear(),
            Some(Call::Unsubscribe(Some(filter))) => {
                let place = self.filters.iter().position(|own| own.text() == filter.text());
                let own = Vec::from_iter(self.filters.iter().take(5).map(Filter::text));
                let absent = format!("has no subscription that is written so; it has {own:?}");
                self.filters.remove(place.ok_or(absent)?);
            }
            Some(_) => {}
        }
        Ok(())
    }
}
