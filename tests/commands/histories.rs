//! Histories and resumed sessions, when the items that they are owed are far away, late or many.

use crate::link::{Link, Speed};
use crate::process::{file, numbers, records};
use crate::sites::{STORE, broker, cut, settled, until_it_stores};
use crate::support::status_when;

#[tokio::test]
async fn a_history_that_begins_in_a_partition_gets_the_other_sides_items_when_it_heals() {
    // With no earlier items, the subscriber's broker does not know that the other is an origin.
    for earlier in [0, 10] {
        let b = broker("b", &[], STORE).await;
        let link = Link::to(&b.address).await;
        let a = broker("a", &[&link.address], &[]).await;
        settled(&[&a, &b], 1).await;
        a.publish(0..earlier).await;
        until_it_stores(&b, earlier as u64).await;

        cut(&link, [&a, &b]).await;
        a.publish(earlier..1000).await;
        let mut history = b.subscribe(&["--history", "--count", "1100"]).await;
        a.publish(1000..1100).await;
        link.heal();
        history.expect_items(0..1100).await;
        history.finish().await.expect(0, "");
    }
}

#[tokio::test]
async fn a_history_has_a_gap_for_an_absent_journal_that_no_store_has_read() {
    let b = broker("b", &[], &["--set", "overlay.forget_after=200ms"]).await;
    let link = Link::to(&b.address).await;
    let a = broker("a", &[&link.address], &[]).await;
    settled(&[&a, &b], 1).await;
    let mut live = b.subscribe(&["--count", "10"]).await;
    a.publish(0..10).await;
    live.expect_items(0..10).await;
    cut(&link, [&a, &b]).await;

    // The store evicts some of this broker's own items, which says nothing of the other's.
    b.publish(10..20).await;
    b.run(&["store", "add", "", "--items", "5"]).await.expect(0, "");
    let history = b.run(&["sub", "--history", "--idle", "10ms"]).await;
    let names_it = history.stdout.contains(r#"the journal of broker \"a\" is out of reach"#);
    assert!(history.code == Some(3) && names_it, "{history:?}");
}

#[tokio::test]
async fn a_history_outlasts_short_cuts_of_the_link_to_its_store_from_its_very_start() {
    const ITEMS: i64 = 60_000;
    let store = broker("store", &[], &["--store", "", "--set", "journal.size=0"]).await;
    let speed = Speed { bytes_per_second: Some(1 << 20), ..Speed::default() };
    let link = Link::with_speed(&store.address, speed).await;
    let b = broker("b", &[&link.address], &[]).await;
    settled(&[&store, &b], 1).await;
    store.publish(0..ITEMS).await;

    cut(&link, [&store, &b]).await;
    let mut history = b.spawn(&["sub", "--history", "--count", &ITEMS.to_string()]);
    status_when(&b.address, |status| status.pending_requests > 0).await;
    link.heal();
    for part in 0..6 {
        history.expect_items(part * ITEMS / 6..(part + 1) * ITEMS / 6).await;
        cut(&link, [&store, &b]).await;
        link.heal();
    }
    history.finish().await.expect(0, "");
}

#[tokio::test]
async fn a_repair_from_a_store_outlasts_cuts_of_the_link_to_it() {
    const ITEMS: i64 = 60_000;
    let store = broker("store", &[], &["--store", "", "--set", "journal.size=0"]).await;
    let speed = Speed { bytes_per_second: Some(1 << 20), ..Speed::default() };
    let link = Link::with_speed(&store.address, speed).await;
    let b = broker("b", &[&link.address], &[]).await;
    settled(&[&store, &b], 1).await;
    let mut live = b.subscribe(&["--count", &ITEMS.to_string()]).await;

    cut(&link, [&store, &b]).await;
    store.publish(0..ITEMS).await;
    link.heal();
    live.expect_items(0..1).await;
    cut(&link, [&store, &b]).await;
    status_when(&b.address, |status| status.pending_repairs == 0).await;
    link.heal();
    live.expect_items(1..ITEMS).await;
    live.finish().await.expect(0, "");
}

/// In a triangle, publishes at one broker and at once takes a history at another. The store is at the
/// third, and its link from the publisher's broker has this speed.
async fn expect_whole_history_while_the_store_is_behind(speed: Speed) {
    const ITEMS: i64 = 3000;
    let a = broker("a", &[], &[]).await;
    let link = Link::with_speed(&a.address, speed).await;
    // Most items wait for the store's credit, and so the history's filter overtakes them.
    let store = broker("b", &[&link.address], &["--store", "", "--set", "flow.window=64KiB"]).await;
    let c = broker("c", &[&a.address, &store.address], &[]).await;
    settled(&[&a, &store, &c], 3).await;

    let mut publisher = a.spawn(&["pub", &format!("text={}", "x".repeat(200)), "--file", "-"]);
    publisher.write(&records(0..ITEMS)).await;
    publisher.finish().await.expect(0, "");
    let mut history = c.subscribe(&["--history", "--count", &(ITEMS + 1).to_string()]).await;
    a.publish(ITEMS..ITEMS + 1).await;
    history.expect_items(0..ITEMS + 1).await;
    history.finish().await.expect(0, "");
}

#[tokio::test]
async fn a_history_has_the_items_that_wait_for_a_slow_link_to_the_store() {
    let ten_megabits = Speed { bytes_per_second: Some(1_250_000), ..Speed::default() };
    expect_whole_history_while_the_store_is_behind(ten_megabits).await;
}

#[tokio::test]
async fn a_history_has_the_items_that_are_crossing_a_long_link_to_the_store() {
    expect_whole_history_while_the_store_is_behind(Speed::delayed(40)).await;
}

#[tokio::test]
async fn an_expired_session_gets_from_a_store_what_the_journal_has_dropped() {
    let flags = ["--store", "", "--set", "journal.size=64KiB", "--set", "session.ttl=200ms"];
    let (a, (_folder, session)) = (broker("a", &[], &flags).await, file("session", ""));
    a.run(&["sub", "--session", &session, "--count", "0"]).await.expect(0, "");
    status_when(&a.address, |status| status.sessions.detached == 0).await;
    a.publish(0..20_000).await;

    let mut resumed = a.spawn(&["sub", "--session", &session, "--count", "20000"]);
    resumed.expect_items(0..20_000).await;
    resumed.finish().await.expect(0, "");
}

#[tokio::test]
async fn a_store_carries_items_to_a_subscriber_whose_broker_never_meets_their_origin() {
    let flags = ["--store", "", "--set", "overlay.forget_after=1s"];
    let carrier = broker("b1", &[], &flags).await;
    let (first, second) = (Link::to(&carrier.address).await, Link::to(&carrier.address).await);
    first.cut();
    second.cut();
    let origin = broker("b0", &[&first.address], &flags[2..]).await;
    let end = broker("b2", &[&second.address], &flags).await;
    let mut subscriber = end.subscribe(&[]).await;
    origin.publish(0..10).await;

    first.heal();
    until_it_stores(&carrier, 10).await;
    cut(&first, [&origin, &carrier]).await;
    second.heal();
    subscriber.expect_items(0..10).await;
}

#[tokio::test]
async fn answers_and_histories_are_whole_with_more_runs_of_ids_than_a_broker_remembers() {
    // The history is also several times what `eddy sub` gathers before it prints.
    const ITEMS: i64 = 40_000;
    let flags = ["--store", "", "--set", "request.remembered_runs=100"];
    let a = broker("a", &[], &flags).await;
    let b = broker("b", &[&a.address], &flags[2..]).await;
    settled(&[&a, &b], 1).await;
    let record = |n| format!("{{\"n\":{n},\"even\":{}}}\n", n % 2 == 0);
    let (_folder, path) = file("items.jsonl", String::from_iter((0..ITEMS).map(record)));
    a.run(&["pub", &format!("text={}", "x".repeat(150)), "--file", &path]).await.expect(0, "");

    let expected = Vec::from_iter((0..ITEMS).step_by(2));
    for asked in [&a, &b] {
        let mut answer = numbers(&asked.run(&["request", "even"]).await.lines());
        answer.sort_unstable();
        assert!(answer == expected, "{} items", answer.len());
    }
    let history = b.run(&["sub", "even", "--history", "--count", &(ITEMS / 2).to_string()]).await;
    assert!(numbers(&history.lines()) == expected);
}

#[tokio::test]
async fn a_history_over_a_thin_link_is_printed_as_it_arrives() {
    let a = broker("a", &[], STORE).await;
    // All of these would take over two minutes.
    a.publish(0..20_000).await;
    let thin = Speed { bytes_per_second: Some(5000), ..Speed::default() };
    let link = Link::with_speed(&a.address, thin).await;
    let b = broker("b", &[&link.address], &[]).await;
    settled(&[&a, &b], 1).await;
    b.spawn(&["sub", "--history"]).expect_items(0..5).await;
}
