//! The checker. It holds a run's log against the five points of the promise, and shares no code with
//! routing or matching: it knows only what was published, seen and sent.

mod bounds;
mod economy;
mod gaps;
mod live;
mod past;
mod stores;

use eddy_client::Source;

use crate::chaos::log::{Log, Seen};
use crate::chaos::plan::Plan;
use crate::{Breach, Point, Report, Tally};

struct Checker<'a> {
    plan: &'a Plan,
    log: &'a Log,
    report: Report,
}

impl Checker<'_> {
    fn breach(&mut self, point: Point, what: String) {
        self.report.breaches.push(Breach { point, what });
    }
}

pub(crate) fn check(plan: &Plan, log: &Log) -> Report {
    let report = Report { seed: plan.seed, tally: tally(plan, log), breaches: Vec::new() };
    let mut checker = Checker { plan, log, report };
    checker.live();
    checker.past();
    checker.stores();
    checker.economy();
    checker.bounds();
    checker.report
}

fn tally(plan: &Plan, log: &Log) -> Tally {
    let events = || log.subscriptions.iter().flat_map(|subscription| &subscription.events);
    let count = |test: fn(&&Seen) -> bool| events().filter(test).count() as u64;
    Tally {
        runs: 1,
        brokers: plan.brokers.len() as u64,
        faults: log.faults,
        resumes: log.resumes,
        frames: log.frames,
        published: log.items.len() as u64,
        delivered: count(|seen| matches!(seen, Seen::Item(..))),
        from_buffers: count(|seen| matches!(seen, Seen::Item(_, Source::Buffer))),
        from_journals: count(|seen| matches!(seen, Seen::Item(_, Source::Journal))),
        gaps: count(|seen| matches!(seen, Seen::Gap(..))),
        requests: log.requests.len() as u64,
        ..Tally::default()
    }
}
