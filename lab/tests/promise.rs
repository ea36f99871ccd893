//! The promise under seeded faults, and the checker under planted ones.

use eddy_lab::{Plan, PlantedFault, Point, Tally};

fn sweep(seeds: std::ops::Range<u64>) {
    let mut tally = Tally::default();
    for seed in seeds {
        let report = Plan::from_seed(seed).run();
        assert!(report.breaches.is_empty(), "{report}");
        tally = tally + report.tally;
    }
    let exercised =
        [tally.resumes, tally.from_buffers, tally.from_journals, tally.missing, tally.stored];
    assert!(exercised.iter().all(|&count| count > 0), "{tally:#?}");
}

#[test]
fn the_promise_holds_for_the_first_seeds() {
    sweep(0..150);
}

#[test]
fn the_promise_holds_for_the_next_seeds() {
    sweep(150..300);
}

#[test]
fn one_seed_gives_one_run() {
    let trace = || {
        let mut lines = Vec::new();
        Plan::from_seed(3).trace(&mut |line| lines.push(line.to_string()));
        lines
    };
    let lines = trace();
    assert!(lines.len() > 1000 && lines == trace());
}

#[test]
fn each_planted_fault_is_caught_as_a_breach_of_its_own_point() {
    let cases = [
        (PlantedFault::DeliverTwice, Point::Live),
        (PlantedFault::SkipRepair, Point::NoSilentLoss),
        (PlantedFault::WithdrawEarly, Point::NoSilentLoss),
        (PlantedFault::HideGap, Point::NoSilentLoss),
        (PlantedFault::DropResponses, Point::Past),
        (PlantedFault::EmptyStore, Point::Past),
        (PlantedFault::NeverWithdraw, Point::Economy),
        (PlantedFault::NeverWithdraw, Point::Bounds),
    ];
    for (fault, point) in cases {
        let mut reports = (0..24).map(|seed| Plan::from_seed(seed).with_planted_fault(fault).run());
        let caught = reports.find(|report| report.breaches.iter().any(|b| b.point == point));
        let report = caught.unwrap_or_else(|| panic!("{fault:?} went unnoticed"));
        assert!(report.to_string().contains(&format!("simulate --seed {}", report.seed)));
    }
}

/// Each of these needs a rare coincidence, which a few hundred seeds do not bring about.
#[test]
fn the_promise_holds_in_rare_corners() {
    let corners = [
        (599, "a resume while a durable origin is stopped"),
        (2931, "items that fill the buffer before their subscription is confirmed"),
        (3545, "a subscription that an earlier broker hears of late"),
        (3815, "a subscription that an earlier broker confirms late"),
        (3575, "a store whose broker stopped as an origin with no items"),
        (8909, "the same, and it then accepts some"),
    ];
    for (seed, corner) in corners {
        let report = Plan::from_seed(seed).run();
        assert!(report.breaches.is_empty(), "{corner}: {report}");
    }
}
