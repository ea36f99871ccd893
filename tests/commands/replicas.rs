//! Several stores of one filter: how they converge, and which of them a request needs.

use nix::sys::signal::Signal;

use crate::link::{Link, Speed};
use crate::process::numbers;
use crate::sites::{STORE, broker, cut, expect_answer, settled, until_it_stores};
use crate::storage::end;
use crate::support::{status, status_when};

#[tokio::test]
async fn four_stores_converge_after_a_partition_that_outgrew_journals_and_caches() {
    const EACH: i64 = 10_000;
    let small = ["journal.size=32KiB", "cache.size=32KiB", "cache.placement=sel"];
    let flags = [STORE, &small.map(|setting| ["--set", setting]).concat()].concat();
    let a1 = broker("a1", &[], &flags).await;
    let a2 = broker("a2", &[&a1.address], &flags).await;
    let link = Link::to(&a1.address).await;
    let b1 = broker("b1", &[&link.address], &flags).await;
    let b2 = broker("b2", &[&b1.address], &flags).await;
    let all = [&a1, &a2, &b1, &b2];
    settled(&all, 3).await;

    cut(&link, [&a1, &b1]).await;
    tokio::join!(a2.publish(0..EACH), b2.publish(EACH..2 * EACH));
    link.heal();
    // An answer is whole even from a store that is still catching up.
    status_when(&a2.address, |status| status.brokers.len() == 4).await;
    expect_answer(&a2, &[], 0..2 * EACH).await;
    for one in all {
        until_it_stores(one, 2 * EACH as u64).await;
        expect_answer(one, &[], 0..2 * EACH).await;
    }
}

#[tokio::test]
async fn a_small_store_nearby_does_not_hide_a_large_one_farther_away() {
    let far = broker("far", &[], &["--store", "", "--set", "journal.size=0"]).await;
    let near = broker("near", &[&far.address], &["--store", "", "--set", "store.items=10"]).await;
    let asker = broker("asker", &[&near.address], &[]).await;
    settled(&[&far, &near, &asker], 2).await;
    far.publish(0..10_000).await;
    // The asker's broker gets none of the items, and may not have heard of them yet.
    status_when(&near.address, |s| s.link("far").unwrap().traffic.items_received == 10_000).await;

    for one in [&asker, &near] {
        expect_answer(one, &[], 0..10_000).await;
        assert_eq!(numbers(&one.run(&["request", "n = 5", "--first"]).await.lines()), [5]);
    }
}

#[tokio::test]
async fn equal_stores_move_nothing_when_another_broker_crashes() {
    const ITEMS: i64 = 5000;
    let a = broker("a", &[], STORE).await;
    let link = Link::with_speed(&a.address, Speed::delayed(50)).await;
    let b = broker("b", &[&link.address], STORE).await;
    let mut c = broker("c", &[&a.address], &[]).await;
    settled(&[&a, &b, &c], 2).await;
    c.publish(0..1).await;
    a.publish(1..ITEMS).await;
    until_it_stores(&b, ITEMS as u64).await;
    let moved = async || {
        let link = status(&b.address).await.link("a").unwrap().traffic;
        link.responses_sent + link.responses_received + link.repairs_sent + link.repairs_received
    };
    let before = moved().await;

    end(&mut c, Signal::SIGKILL).await;
    let c = broker("c", &[&a.address], &[]).await;
    for one in [&a, &b] {
        status_when(&one.address, |status| status.stores[0].gaps > 0).await;
    }
    for one in [&a, &b] {
        expect_answer(one, &["n < 3"], 0..3).await;
    }
    settled(&[&a, &b, &c], 2).await;
    let moved = moved().await - before;
    assert!(moved < 10, "{moved} items crossed the link");
}

#[tokio::test]
async fn a_first_burst_that_outruns_a_durable_journal_leaves_no_hole_in_a_far_store() {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--data-dir", folder.path().to_str().unwrap(), "--set", "journal.size=4KiB"];
    let a = broker("a", &[], &flags).await;
    let link = Link::with_speed(&a.address, Speed::delayed(50)).await;
    let b = broker("b", &[&link.address], STORE).await;
    settled(&[&a, &b], 1).await;
    a.publish(0..5000).await;
    until_it_stores(&b, 5000).await;
    settled(&[&a, &b], 1).await;
    expect_answer(&b, &[], 0..5000).await;
}

#[tokio::test]
async fn a_broker_that_has_not_reached_its_peer_says_so_with_each_answer() {
    let a = broker("a", &[], STORE).await;
    let link = Link::to(&a.address).await;
    link.cut();
    let b = broker("b", &[&link.address], &[]).await;
    b.run(&["request"]).await.expect(0, &format!("broker \"{}\" is out of reach", link.address));
}

#[tokio::test]
async fn adding_a_store_warns_of_brokers_that_are_out_of_reach() {
    let a = broker("a", &[], &[]).await;
    let link = Link::to(&a.address).await;
    let b = broker("b", &[&link.address], &[]).await;
    settled(&[&a, &b], 1).await;
    cut(&link, [&a, &b]).await;
    b.run(&["store", "add", ""]).await.expect(0, "may lack items that are out of reach at \"a\"");
}
