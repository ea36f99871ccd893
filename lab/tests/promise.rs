//! The promise under seeded faults, and the checker under planted ones.

use eddy_lab::{AnyFault, Plan, PlantedFault, Point, Tally};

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
fn a_history_that_resumes_at_a_restarted_broker_does_not_skip_an_absent_journal() {
    let report = Plan::from_seed(8351).run();
    assert!(report.breaches.is_empty(), "{report}");
}

#[test]
fn an_answer_counts_items_that_were_heard_of_only_off_the_tree() {
    for seed in [10664, 13522] {
        let report = Plan::from_seed(seed).run();
        assert!(report.breaches.is_empty(), "{report}");
    }
}

#[test]
fn a_store_offers_what_it_copied_from_one_whose_statement_it_lacked() {
    let report = Plan::from_seed(10941).run();
    assert!(report.breaches.is_empty(), "{report}");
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

#[test]
fn false_summaries_and_lost_answers_are_caught() {
    let cases = [
        (AnyFault::EmptySummaries, "which a cache had"),
        (AnyFault::LoseCarriedAnswers, "while it waited"),
    ];
    for (fault, words) in cases {
        let seeds = (0..300).filter(|seed| matches!(seed % 7, 1 | 2));
        let mut breaches =
            seeds.flat_map(|seed| Plan::from_seed(seed).with_any_fault(fault).run().breaches);
        assert!(breaches.any(|breach| breach.what.contains(words)), "{fault:?} went unnoticed");
    }
}

#[test]
fn wrong_files_and_files_that_cannot_be_fetched_are_caught() {
    for (fault, words) in [
        (AnyFault::SwapFiles, "bytes that nobody put"),
        (AnyFault::HideRemovals, "which had been removed"),
        (AnyFault::HidePieces, "no broker within reach has"),
    ] {
        let seeds = (4..3000).step_by(11);
        let mut breaches =
            seeds.flat_map(|seed| Plan::from_seed(seed).with_any_fault(fault).run().breaches);
        assert!(breaches.any(|breach| breach.what.contains(words)), "{fault:?} went unnoticed");
    }
}

#[test]
fn each_fault_that_is_planted_in_the_past_is_caught_by_its_own_rule() {
    let cases = [
        (AnyFault::SkipAtHistoryStart, "never came, nor a gap"),
        (AnyFault::ClaimComplete, "which a known store is meant to keep"),
        (AnyFault::StopReplicaShort, "its store of"),
    ];
    for (fault, words) in cases {
        let seeds = (0..120).filter(|seed| seed % 12 >= 6);
        let reports = seeds.map(|seed| Plan::from_seed(seed).with_any_fault(fault).run());
        let mut breaches = reports.flat_map(|report| report.breaches);
        assert!(breaches.any(|breach| breach.what.contains(words)), "{fault:?} went unnoticed");
    }
}

#[test]
fn a_broker_that_floods_a_thin_link_is_caught() {
    let seeds = (1..300).step_by(5);
    let reports =
        seeds.map(|seed| Plan::from_seed(seed).with_any_fault(AnyFault::FloodLinks).run());
    assert!(
        reports
            .flat_map(|report| report.breaches)
            .any(|breach| breach.what.contains("behind a queue"))
    );
}

/// Each of these needs a rare coincidence, which the first seeds do not bring about.
#[test]
fn the_promise_holds_in_rare_corners_of_the_past() {
    let corners = [
        (443, "a gap that begins at a history's start, and that a narrower store partly fills"),
        (488, "a store that has a lost broker's items for one of a session's two subscriptions"),
        (1267, "a move before a history has its start, away from a broker that is cut off"),
        (1617, "a small store that has evicted an item which a larger one has without a place"),
        (2935, "a history from a new store that has never met the origin"),
        (4902, "a history in a session that has had those items under an earlier subscription"),
    ];
    for (seed, corner) in corners {
        let report = Plan::from_seed(seed).run();
        assert!(report.breaches.is_empty(), "{corner}: {report}");
    }
}
