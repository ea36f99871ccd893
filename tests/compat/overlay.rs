//! Overlays of old and new brokers.

use nix::sys::signal::Signal;

use crate::process::{file, numbers};
use crate::support::{soon, status, status_when};
use crate::version::Version::{self, New, Old};
use crate::version::{chain, requested, stop};

/// Each version both dials and is dialled, and passes frames on between two of the other.
const CHAINS: [[Version; 3]; 2] = [[Old, New, Old], [New, Old, New]];

#[tokio::test]
async fn live_items_reach_each_subscriber_once_and_go_only_where_they_are_wanted() {
    for versions in CHAINS {
        let [a, b, c] = chain(versions, &[]).await;
        let mut all = Old.client(&b).subscribe(&[]).await;
        let mut some = New.client(&c).subscribe(&["n >= 1000"]).await;
        Old.client(&a).publish(0..2000).await;
        all.expect_items(0..2000).await;
        some.expect_items(1000..2000).await;
        assert_eq!(status(&c.address).await.link("b1").unwrap().traffic.items_received, 1000);
        New.client(&c).publish(2000..3000).await;
        all.expect_items(2000..3000).await;
        some.expect_items(2000..3000).await;
    }
}

#[tokio::test]
async fn requests_reach_distant_caches_and_get_each_item_once() {
    for versions in CHAINS {
        for reach in ["sub", "fld"] {
            let [a, b, c] = chain(versions, &[]).await;
            let mut first = a.subscribe(&["n < 200"]).await;
            let mut second = b.subscribe(&["n >= 100"]).await;
            a.publish(0..300).await;
            first.expect_items(0..200).await;
            second.expect_items(100..300).await;
            let found = requested(&Old.client(&c), &["--reach", reach]).await;
            assert_eq!(found, Vec::from_iter(0..300), "{versions:?}, {reach}");
        }
    }
}

#[tokio::test]
async fn a_store_answers_distant_requests_and_backfills_a_store_of_the_other_version() {
    for versions in CHAINS {
        let [mut a, b, c] = chain(versions, &["--set", "cache.placement=none"]).await;
        a.run(&["store", "add", "n >= 0"]).await.expect(0, "");
        status_when(&c.address, |status| status.advertisements.len() == 1).await;
        c.publish(0..1000).await;
        assert_eq!(requested(&Old.client(&c), &["n >= 0"]).await, Vec::from_iter(0..1000));
        assert_eq!(requested(&Old.client(&c), &["n >= 0", "--first"]).await, [999]);

        b.run(&["store", "add", "n >= 500"]).await.expect(0, "500 items");
        a.run(&["store", "remove", "n >= 0"]).await.expect(0, "");
        stop(&mut a, Signal::SIGTERM).await;
        status_when(&c.address, |status| status.brokers.len() == 2).await;
        assert_eq!(requested(&Old.client(&c), &["n >= 500"]).await, Vec::from_iter(500..1000));
    }
}

#[tokio::test]
async fn a_session_moves_between_versions_and_gets_each_item_once() {
    for versions in CHAINS {
        // With no journal, what the session missed can only come from the broker that it left.
        let brokers = chain(versions, &["--set", "journal.size=0"]).await;
        let (_folder, session) = file("session", "");
        let subscribe = |count| ["sub", "n >= 0", "--session", &session, "--count", count];
        Old.client(&brokers[0]).run(&subscribe("0")).await.expect(0, "");
        let mut at = 0;
        for (round, next) in (0..).zip([1, 2, 0, 2, 1, 0]) {
            let items = round * 100..(round + 1) * 100;
            brokers[at].publish(items.clone()).await;
            let run = Old.client(&brokers[next]).run(&subscribe("100")).await;
            assert_eq!(numbers(&run.lines()), Vec::from_iter(items), "{versions:?}, at {next}");
            at = next;
        }
    }
}

#[tokio::test]
async fn what_a_killed_brokers_subscriber_missed_comes_from_a_journal_of_the_other_version() {
    for versions in CHAINS {
        let [a, b, mut c] = chain(versions, &[]).await;
        let (_folder, session) = file("session", "");
        let first = c.subscribe(&["--session", &session, "--count", "1"]).await;
        a.publish(0..1).await;
        first.finish().await.expect(0, "");
        stop(&mut c, Signal::SIGKILL).await;
        a.publish(1..500).await;
        let lines = b.run(&["sub", "--session", &session, "--count", "499"]).await.lines();
        assert_eq!(numbers(&lines), Vec::from_iter(1..500));
        assert_eq!(lines[498]["source"], "journal");
    }
}

#[tokio::test]
async fn managers_copy_a_store_to_a_broker_of_the_other_version_that_requests_it() {
    let settings = ["cache.placement=none", "manager.algorithm=holistic", "manager.interval=200ms"];
    let flags = settings.map(|setting| ["--set", setting]).concat();
    for versions in [[Old, New], [New, Old]] {
        let [a, b] = chain(versions, &flags).await;
        a.run(&["store", "add", "n = 1"]).await.expect(0, "");
        a.publish(1..2).await;
        status_when(&b.address, |status| status.advertisements.len() == 1).await;
        soon(async {
            while status(&b.address).await.manager.unwrap().fetched == 0 {
                assert_eq!(requested(&New.client(&b), &["n = 1", "--first"]).await, [1]);
            }
        })
        .await;
        status_when(&b.address, |status| status.stores.iter().any(|store| store.items == 1)).await;
        assert_eq!(status(&a.address).await.manager.unwrap().managers, 2);
    }
}

#[tokio::test]
async fn a_repair_of_many_slices_crosses_brokers_of_either_version() {
    for versions in [[New, Old, New], [Old, New, New], [New, New, Old]] {
        // With no cache there is no buffer, so all that the session misses comes from the journal.
        let [a, _b, c] = chain(versions, &["--set", "cache.items=0"]).await;
        let (_folder, session) = file("session", "");
        c.run(&["sub", "--session", &session, "--count", "0"]).await.expect(0, "");
        a.publish(0..60_000).await;
        let lines = c.run(&["sub", "--session", &session, "--count", "60000"]).await.lines();
        assert!(numbers(&lines).into_iter().eq(0..60_000), "{versions:?}");
    }
}
