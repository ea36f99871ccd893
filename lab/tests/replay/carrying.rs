//! Requests, answers and items that are carried over links which are never up together.

use eddy_lab::{Measure, Summary};

use crate::{Folder, assert_measures, replay};

/// A client at `a` makes a request that waits, and the only store is at `z`.
fn waiting(contacts: &str, lines: &str) -> Summary {
    let folder = Folder::new();
    folder.write("meetings", contacts);
    folder.replay(format!(
        "topology contacts meetings\nstore z\n0s feed attach z\n0s feed publish n=1\n0s app attach a
         1s app request --first --wait 900s n = 1\n1000s end\n{lines}"
    ))
}

#[test]
fn each_algorithm_uses_the_contacts_that_it_should() {
    // The asker meets a dead end first, and then a mule that goes to the store and back.
    let contacts = "a dead 10 12\na mule 20 22\nmule z 30 32\nmule a 40 42";
    // A request that is declined or has nowhere to go crosses no link.
    for (settings, answered, traffic) in [
        ("shortest", 1.0, 5.0),
        ("epidemic", 1.0, 5.0),
        ("first-contact", 0.0, 1.0),
        ("spray\nset routing.copies 4", 1.0, 5.0),
        ("spray\nset routing.copies 2", 0.0, 1.0),
    ] {
        let summary = waiting(contacts, &format!("set routing.algorithm {settings}"));
        assert_measures(
            &summary,
            &[(Measure::AnsweredRatio, answered), (Measure::RequestTraffic, traffic)],
        );
    }
}

#[test]
fn spray_makes_no_more_copies_than_it_is_given() {
    let summary = replay(
        "topology grid 6x6\nset routing.algorithm spray\nset routing.copies 8
         0s app attach b14\n1s app request --first --wait 10s n = 1\n20s end",
    );
    assert_eq!(summary.by_broker.values().filter(|broker| broker.lookups > 0).count(), 8);
}

#[test]
fn a_bundle_does_not_outlive_its_wait_or_its_item() {
    let late = waiting("a mule 20 22\nmule z 30 32\nmule a 950 952", "");
    assert_measures(&late, &[(Measure::AnsweredRatio, 0.0), (Measure::RequestTraffic, 3.0)]);
    let lines = "0s feed publish n=2 ttl 100s\n1s app request --first --wait 900s n = 2";
    let expired = waiting("a mule 20 22\nmule z 30 32\nmule a 200 202", lines);
    assert_eq!((expired.clients["app"].received, expired.incomplete_requests), (1, 1));
}

#[test]
fn a_request_that_is_held_finds_an_item_that_is_published_later() {
    let lines = "1s app request --first --wait 900s n = 2\n100s feed publish n=2";
    let summary = waiting("a mule 20 22\nmule z 30 32\nmule z 200 202\nmule a 300 302", lines);
    assert_measures(&summary, &[(Measure::AnsweredRatio, 1.0)]);
}

#[test]
fn a_full_carrier_leaves_the_rest_with_the_sender_for_its_next_visit() {
    let asks = String::from_iter(
        (1..=3).map(|n| format!("1s app request --first --wait 900s topic = {n}\n")),
    );
    let visits =
        String::from_iter((1..=9).map(|n| format!("a mule {n}00 {n}02\nmule z {n}50 {n}52\n")));
    let lines =
        format!("set routing.buffer 15kB at mule\n0s feed publish topics 3 size 10kB\n{asks}");
    assert_measures(&waiting(&visits, &lines), &[(Measure::AnsweredRatio, 1.0)]);
}

/// A publisher at `a`, a subscriber at `z`, and stores everywhere.
fn subscribed(contacts: &str, lines: &str) -> Summary {
    let folder = Folder::new();
    folder.write("meetings", contacts);
    folder.replay(format!(
        "topology contacts meetings\nstore *\n0s feed attach a\n0s app attach z\n0s app subscribe
         1s feed publish count 100 rate 0.01\n{lines}"
    ))
}

#[test]
fn a_contact_of_one_second_carries_all_that_has_a_way() {
    let visits = (1..=9).map(|n| format!("a mule {n}030 {n}031\nmule z {n}550 {n}551\n"));
    let summary =
        subscribed(&String::from_iter(visits), "links delay 10ms\nset overlay.forget_after 1d");
    // Items go on being published after the mule's last visit to their broker.
    assert_measures(
        &summary,
        &[(Measure::DeliveryRatio, 0.91), (Measure::ReachableDeliveryRatio, 1.0)],
    );
    assert_eq!(summary.verdict.gaps, 0);
}

#[test]
fn only_the_first_parting_is_a_gap_whether_the_two_meet_or_a_mule_goes_between() {
    let meetings = String::from_iter((1..=9).map(|n| format!("a z {n}030 {n}035\n")));
    let visits =
        String::from_iter((1..=9).map(|n| format!("a mule {n}030 {n}035\nmule z {n}550 {n}555\n")));
    for contacts in [meetings, visits] {
        let summary = subscribed(&contacts, "");
        assert_eq!((summary.delivered, summary.verdict.gaps), (91, 1), "{contacts}");
        // A broker that stays away for `overlay.remember` is given up all the same.
        assert_eq!(subscribed(&contacts, "set overlay.remember 1h\n5h end").verdict.gaps, 2);
    }
}

#[test]
fn a_carrier_that_restarts_on_the_way_still_delivers_to_those_who_never_met_the_publisher() {
    for crashes in [&[1032][..], &[1200], &[1200, 1300]] {
        let restart =
            |time| format!("{time}s broker mule crash\n{}s broker mule start\n", time + 20);
        let lines =
            String::from_iter(crashes.iter().map(restart)) + "durable\nset overlay.forget_after 1d";
        let summary = subscribed("a mule 1030 1035\nmule z 1550 1555", &lines);
        assert_eq!((summary.delivered, summary.verdict.gaps), (11, 0), "{crashes:?}");
    }
}

#[test]
fn an_answer_too_large_for_one_contact_crosses_in_several_and_holds_nothing_else_up() {
    let visits = (1..=9).map(|n| format!("a mule {n}00 {n}08\nmule z {n}50 {n}58\n"));
    let lines =
        "links rate 400kbit\nlinks delay 150ms\nstore mule n > 1\nset overlay.forget_after 1d
        0s app subscribe n > 1\n0s feed publish name=map size 600kB\n2s feed publish count 500
        0.5s app request --first --wait 900s name = 'map'";
    let summary = waiting(&String::from_iter(visits), lines);
    assert_measures(&summary, &[(Measure::AnsweredRatio, 1.0), (Measure::DeliveryRatio, 1.0)]);
    // The first round trip ends at 208 s, and brings the small answer and the items.
    assert!(summary.measures[&Measure::DelayMax].unwrap() < 210.0, "{summary:#?}");
    assert!(summary.measures[&Measure::RequestLatencyP50].unwrap() < 210_000.0);
    assert!(summary.measures[&Measure::RequestLatencyP99].unwrap() > 300_000.0);
}

#[test]
fn asking_again_sends_again_if_the_earlier_request_is_short_lived_or_has_left() {
    let contacts = "a dead 10 12\na mule 20 22\nmule z 30 32\nmule a 40 42";
    let longer = "0s other attach a\n2s other request --first --wait 20s n > 0\n3s other request --first --wait 900s n > 0
        4s other detach\n45s other attach a\n46s other request --first --wait 1s n>0";
    assert_eq!(waiting(contacts, longer).clients["other"].received, 1);
    let again = "set routing.algorithm first-contact\n15s app request --first --wait 800s n = 1";
    assert_measures(&waiting(contacts, again), &[(Measure::AnsweredRatio, 1.0)]);
}
