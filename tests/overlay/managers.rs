//! Cache managers: which copies they may give up, and what clients see of them.

use eddy_client::status::Status;
use eddy_client::{Client, Reach, Store};

use crate::harness::{Broker, Overrides, add_store, chain, converged, expect, number, overlay};
use crate::support::soon;

/// Room for one copy, and nothing else that keeps an item.
const MANAGED: [(&str, &str); 6] = [
    ("manager.algorithm", "holistic"),
    ("manager.capacity", "1"),
    ("manager.interval", "100ms"),
    ("manager.memory", "1s"),
    ("cache.placement", "none"),
    ("journal.size", "0"),
];

async fn managed(name: &str, peers: &[&str], overrides: Overrides<'_>) -> Broker {
    Broker::start(name, peers, &[&MANAGED, overrides].concat()).await
}

fn stores(status: &Status) -> Vec<(&str, u64)> {
    status.stores.iter().map(|store| (store.filter.as_str(), store.items)).collect()
}

/// The number of the item that answers a first request, and its hops.
async fn first(client: &Client, filter: &str) -> (i64, u32) {
    let answer = soon(client.request(filter).first().await.unwrap().collect()).await.unwrap();
    assert_eq!((answer.len(), &answer.incomplete), (1, &None));
    (number(&answer[0]), answer[0].hops().into())
}

/// Asks until the answer comes from the broker's own copy.
async fn request_until_local(broker: &Broker, filter: &str) {
    let client = broker.client().await;
    soon(async { while first(&client, filter).await.1 > 0 {} }).await;
}

#[tokio::test]
async fn a_copy_comes_whole_to_its_askers_and_the_last_of_another_stays() {
    let [a, b, c] = chain(&MANAGED).await;
    add_store(&a, Store::new("n < 1000")).await;
    add_store(&b, Store::new("n >= 1000")).await;
    a.publish(0..1500).await;
    b.status_when(|status| stores(status) == [("n >= 1000", 500)]).await;
    a.status_when(|status| stores(status) == [("n < 1000", 1000)]).await;
    c.status_when(|status| status.advertisements.len() == 2).await;
    let beside = b.client().await;
    tokio::select! {
        () = request_until_local(&c, "n = 7") => {}
        () = async { loop { first(&beside, "n = 7").await; } } => {}
    }
    assert_eq!(stores(&c.status().await), [("n < 1000", 1000)]);
    assert_eq!(stores(&b.status().await), [("n >= 1000", 500)]);
}

#[tokio::test]
async fn the_others_carry_on_when_the_coordinator_dies() {
    let mut brokers = Vec::from(overlay::<3>(&[(1, 0), (2, 0), (2, 1)], &MANAGED).await);
    let all_heard = |status: &Status| status.manager.as_ref().unwrap().managers == 3;
    let coordinator = brokers[0].status_when(all_heard).await.manager.unwrap().chair;
    brokers.remove(["a", "b", "c"].iter().position(|name| *name == coordinator).unwrap());
    converged(&[&brokers[0], &brokers[1]], 1).await;
    add_store(&brokers[0], Store::new("")).await;
    brokers[0].publish(0..1).await;
    brokers[1].status_when(|status| status.advertisements.len() == 1).await;
    request_until_local(&brokers[1], "n = 0").await;
    assert_ne!(brokers[1].status().await.manager.unwrap().chair, coordinator);
}

#[tokio::test]
async fn a_copy_migrates_only_to_one_that_has_all_its_items() {
    let folder = tempfile::tempdir().unwrap();
    let data_dir = [("data_dir", folder.path().to_str().unwrap())];
    let b = managed("b", &[], &[("manager.capacity", "0")]).await;
    let a = managed("a", &[&b.address], &data_dir).await;
    converged(&[&a, &b], 1).await;
    add_store(&b, Store::new("")).await;
    add_store(&a, Store::new("").max_items(2)).await;
    b.publish(0..10).await;
    a.status_when(|status| stores(status) == [("", 2)]).await;
    // With its limit raised, `a` looks as good as `b`, but the items that it has evicted never come
    // back. So `b` must not migrate to it.
    add_store(&a, Store::new("").max_items(u64::MAX)).await;
    a.stop().await;
    let a = managed("a", &[&b.address], &data_dir).await;
    converged(&[&a, &b], 1).await;
    let (since, mut next) = (b.status().await.uptime_seconds, 10);
    while b.status().await.uptime_seconds < since + 3 {
        b.publish(next..next + 20).await;
        next += 20;
    }
    b.status_when(|status| stores(status) == [("", next as u64)]).await;

    a.client().await.remove_store("").await.unwrap();
    add_store(&a, Store::new("")).await;
    b.status_when(|status| status.stores.is_empty()).await;
    assert_eq!(b.request("", Reach::Subscribed).await, Vec::from_iter(0..next));
}

#[tokio::test]
async fn a_store_that_is_being_published_to_migrates_whole() {
    let a = managed("a", &[], &[]).await;
    let b = managed("b", &[&a.address], &[("manager.capacity", "0")]).await;
    converged(&[&a, &b], 1).await;
    add_store(&b, Store::new("")).await;
    let mut next = 0;
    let publish_until_it_goes = async {
        while !b.status().await.stores.is_empty() {
            b.publish(next..next + 50).await;
            next += 50;
        }
    };
    tokio::join!(soon(publish_until_it_goes), add_store(&a, Store::new("")));
    a.status_when(|status| stores(status) == [("", next as u64)]).await;
}

#[tokio::test]
async fn a_pinned_store_stays_and_one_on_disk_does_not_migrate_to_memory() {
    let folder = tempfile::tempdir().unwrap();
    let a = managed("a", &[], &[("stores", "n > 0"), ("store.size", "1GiB")]).await;
    let start = async |name, more: Overrides<'_>| {
        let no_room = [("manager.capacity", "0"), ("stores", "n > 0"), ("store.size", "1MiB")];
        managed(name, &[&a.address], &[&no_room, more].concat()).await
    };
    let pinned = start("b", &[]).await;
    let data_dir = ("data_dir", folder.path().to_str().unwrap());
    let durable = start("c", &[("manager.pin", "false"), data_dir]).await;
    // `d` and `e` differ only in being unpinned and in memory. Once both have given up their
    // copies, `b` and `c` have had turns too.
    for name in ["d", "e"] {
        let plain = start(name, &[("manager.pin", "false")]).await;
        plain.status_when(|status| status.manager.as_ref().unwrap().dropped == 1).await;
    }
    for broker in [pinned, durable] {
        assert_eq!(stores(&broker.status().await), [("n > 0", 0)]);
    }
}

#[tokio::test]
async fn clients_see_no_reports_and_their_requests_do_not_follow_them() {
    let [a, b] = chain(&[&MANAGED[..4], &[("routing.algorithm", "cache-aware")]].concat()).await;
    a.status_when(|status| status.manager.as_ref().unwrap().managers == 2).await;
    assert!(a.request("n > 0", Reach::Subscribed).await.is_empty());
    assert_eq!(a.link("b").await.traffic.requests_sent, 0);

    let mut everything = a.subscribe("").await;
    let since = a.status().await.uptime_seconds;
    a.status_when(|status| status.uptime_seconds >= since + 2).await;
    b.publish(0..1).await;
    expect(&mut everything, [0]).await;
    assert_eq!(a.request("", Reach::All).await, [0]);
}
