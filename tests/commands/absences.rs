//! Stores and items that are out of reach: how answers say so, and how they stop being expected.

use nix::sys::signal::Signal;
use serde_json::{Value as Json, json};

use crate::link::Link;
use crate::process::Broker;
use crate::sites::{STORE, broker, cut, expect_answer, settled, until_it_stores};
use crate::storage::{end, start, start_again};
use crate::support::{soon, status_when};

const ABSENT_STORE: &str = "at broker \"keeper\" is out of reach";

/// Starts the only store beside a broker, gives it ten items, and ends its broker.
async fn lose_the_store(hub: &Broker, signal: Signal) {
    let mut keeper = broker("keeper", &[&hub.address], STORE).await;
    settled(&[hub, &keeper], 1).await;
    keeper.publish(0..10).await;
    expect_answer(hub, &[], 0..10).await;
    end(&mut keeper, signal).await;
    status_when(&hub.address, |status| status.brokers.len() == 1).await;
}

/// Waits until a part of what `eddy status` prints passes a test, and returns that part.
async fn json_status_when(broker: &Broker, pointer: &str, test: fn(&[Json]) -> bool) -> Vec<Json> {
    soon(async {
        loop {
            let status = broker.run(&["status"]).await.lines().remove(0);
            let part = status.pointer(pointer).unwrap().as_array().unwrap();
            if test(part) {
                return part.clone();
            }
        }
    })
    .await
}

#[tokio::test]
async fn an_answer_without_the_only_store_is_incomplete_and_names_it() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let hub = broker("hub", &[], &[]).await;
        lose_the_store(&hub, signal).await;
        for command in [&["request"][..], &["request", "--first"]] {
            let answer = hub.run(command).await;
            answer.expect(3, ABSENT_STORE);
            assert!(!answer.stderr.contains("store add"), "{answer:?}");
        }
        let history = hub.run(&["sub", "--history", "--idle", "10ms"]).await;
        assert!(history.code == Some(3) && history.stdout.contains("keeper"), "{history:?}");
    }
}

#[tokio::test]
async fn brokers_that_restart_or_join_later_expect_an_absent_store_until_it_is_forgotten() {
    let (folder, flags) = (tempfile::tempdir().unwrap(), ["--set", "cache.placement=none"]);
    let mut hub = start(folder.path(), &flags).await;
    lose_the_store(&hub, Signal::SIGKILL).await;
    end(&mut hub, Signal::SIGTERM).await;
    start_again(&mut hub, folder.path(), &flags).await;
    hub.run(&["request"]).await.expect(3, ABSENT_STORE);

    let link = Link::to(&hub.address).await;
    let late = broker("late", &[&link.address], &[]).await;
    settled(&[&hub, &late], 1).await;
    late.run(&["request"]).await.expect(3, ABSENT_STORE);

    // The broker that is away when the order is given must not bring the store back.
    cut(&link, [&hub, &late]).await;
    hub.run(&["forget", "keeper"]).await.expect(0, "");
    expect_answer(&hub, &[], 0..0).await;
    end(&mut hub, Signal::SIGTERM).await;
    start_again(&mut hub, folder.path(), &flags).await;
    expect_answer(&hub, &[], 0..0).await;
    link.heal();
    let later = broker("later", &[&late.address], &[]).await;
    settled(&[&hub, &late, &later], 2).await;
    for one in [&hub, &late, &later] {
        expect_answer(one, &[], 0..0).await;
    }
}

/// The store that is left is behind the absent one. The asker knows that, or else knows nothing.
#[tokio::test]
async fn an_answer_from_a_stale_replica_stays_incomplete_after_the_askers_restart() {
    for is_down_meanwhile in [false, true] {
        let (folders, flags) = ([(); 2].map(|()| tempfile::tempdir().unwrap()), ["--name", "hub"]);
        let mut hub = start(folders[0].path(), &flags).await;
        let address = hub.address.clone();
        let of_replica = ["--name", "replica", "--peer", &address, "--store", ""];
        let mut replica = start(folders[1].path(), &of_replica).await;
        let mut keeper = broker("keeper", &[&address], STORE).await;
        settled(&[&hub, &replica, &keeper], 2).await;
        keeper.publish(0..10).await;
        until_it_stores(&replica, 10).await;
        end(&mut replica, Signal::SIGTERM).await;
        if is_down_meanwhile {
            end(&mut hub, Signal::SIGTERM).await;
        }
        keeper.publish(10..20).await;
        end(&mut keeper, Signal::SIGTERM).await;
        if !is_down_meanwhile {
            status_when(&address, |status| status.brokers.len() == 1).await;
            // A publication is acknowledged only after all that went into earlier commits.
            hub.publish(20..21).await;
            end(&mut hub, Signal::SIGTERM).await;
        }

        start_again(&mut hub, folders[0].path(), &flags).await;
        start_again(&mut replica, folders[1].path(), &of_replica).await;
        settled(&[&hub, &replica], 1).await;
        hub.run(&["request"]).await.expect(3, "\"keeper\"");
    }
}

#[tokio::test]
async fn a_store_that_has_all_of_an_absent_one_answers_for_it_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let mut hub = start(folder.path(), STORE).await;
    lose_the_store(&hub, Signal::SIGTERM).await;
    hub.publish(10..11).await;
    end(&mut hub, Signal::SIGTERM).await;
    start_again(&mut hub, folder.path(), STORE).await;
    expect_answer(&hub, &[], 0..11).await;
}

#[tokio::test]
async fn a_hole_keeps_its_brokers_name_after_that_broker_is_no_longer_remembered() {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--store", "", "--set", "overlay.remember=500ms"];
    let mut hub = start(folder.path(), &flags).await;
    let link = Link::to(&hub.address).await;
    let mut edge = broker("edge", &[&link.address], &["--set", "journal.size=0"]).await;
    settled(&[&hub, &edge], 1).await;
    edge.publish(0..10).await;
    cut(&link, [&hub, &edge]).await;
    edge.publish(10..20).await;
    link.heal();
    status_when(&hub.address, |status| status.stores[0].gaps > 0).await;
    end(&mut edge, Signal::SIGTERM).await;
    end(&mut hub, Signal::SIGTERM).await;

    start_again(&mut hub, folder.path(), &flags).await;
    let asker = broker("asker", &[&hub.address], &flags[2..]).await;
    settled(&[&hub, &asker], 1).await;
    for one in [&hub, &asker] {
        json_status_when(one, "/absent", <[Json]>::is_empty).await;
        one.run(&["request"]).await.expect(3, "that broker \"edge\" accepted");
    }
    asker.run(&["forget", "typo"]).await.expect(1, "no broker named \"typo\"");
    asker.run(&["forget", "edge", "--holes"]).await.expect(0, "");
    json_status_when(&hub, "/stores/0/holes", <[Json]>::is_empty).await;
}

#[tokio::test]
async fn an_absent_store_is_expected_only_for_the_time_to_remember() {
    let hub = broker("hub", &[], &["--set", "overlay.remember=3s"]).await;
    lose_the_store(&hub, Signal::SIGKILL).await;
    hub.run(&["request"]).await.expect(3, ABSENT_STORE);
    json_status_when(&hub, "/absent", <[Json]>::is_empty).await;
    expect_answer(&hub, &[], 0..0).await;
}

#[tokio::test]
async fn a_hole_that_nobody_can_fill_makes_answers_incomplete_until_it_is_forgotten() {
    let hub = broker("hub", &[], STORE).await;
    let link = Link::to(&hub.address).await;
    let edge = broker("edge", &[&link.address], &["--set", "journal.size=0"]).await;
    settled(&[&hub, &edge], 1).await;
    edge.publish(0..10).await;
    until_it_stores(&hub, 10).await;
    cut(&link, [&hub, &edge]).await;
    edge.publish(100..200).await;
    link.heal();
    status_when(&hub.address, |status| status.stores[0].gaps > 0).await;
    edge.publish(10..20).await;
    until_it_stores(&hub, 20).await;

    let holes = json_status_when(&hub, "/stores/0/holes", |holes| !holes.is_empty()).await;
    let after = holes[0]["after"].as_u64().unwrap();
    assert_eq!(holes, [json!({"broker": "edge", "after": after, "upto": after + 100})]);
    let range = format!("broker \"edge\" accepted at positions {} to {}", after + 1, after + 100);
    for one in [&hub, &edge] {
        let answer = one.run(&["request"]).await;
        answer.expect(3, &range);
        assert_eq!(answer.stdout.lines().count(), 20);
    }

    edge.run(&["forget", "edge", "--holes"]).await.expect(0, "");
    json_status_when(&hub, "/stores/0/holes", <[Json]>::is_empty).await;
    for one in [&hub, &edge] {
        expect_answer(one, &[], 0..20).await;
    }
}

#[tokio::test]
async fn a_subscriber_that_goes_idle_while_an_origin_is_cut_off_names_it() {
    let hub = broker("hub", &[], &[]).await;
    let link = Link::to(&hub.address).await;
    let edge = broker("edge", &[&link.address], &[]).await;
    settled(&[&hub, &edge], 1).await;
    edge.publish(0..1).await;
    cut(&link, [&hub, &edge]).await;
    let idle = ["sub", "--idle", "10ms"];
    hub.run(&idle).await.expect(0, "warning: broker \"edge\" is out of reach");

    link.heal();
    settled(&[&hub, &edge], 1).await;
    let idle = hub.run(&idle).await;
    assert!(idle.code == Some(0) && !idle.stderr.contains("warning"), "{idle:?}");
}
