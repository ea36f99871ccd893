//! The thesis's sections 5.2 and 5.3, with exact counts.

use std::time::Duration;

use eddy_client::Reach::{Flood, Subscribed, Summary};
use eddy_client::{Source, Subscription};

use crate::gate::Gate;
use crate::harness::{Broker, chain, converged, expect, item, overlay, sorted_numbers};
use crate::support::soon;

/// Caches one item, with `n = 1`, at each of `holders`, and returns their subscriptions.
async fn cache_one_item_at(holders: &[&Broker]) -> Vec<Subscription> {
    let mut subscriptions = Vec::new();
    for holder in holders {
        subscriptions.push(holder.subscribe("n = 1").await);
    }
    holders[0].publish(1..2).await;
    for subscription in &mut subscriptions {
        expect(subscription, [1]).await;
    }
    subscriptions
}

async fn responses_sent(from: &Broker, to: &str) -> u64 {
    from.link(to).await.traffic.responses_sent
}

async fn cached(brokers: &[&Broker]) -> Vec<usize> {
    let mut counts = Vec::new();
    for broker in brokers {
        counts.push(broker.status().await.cache.items);
    }
    counts
}

#[tokio::test]
async fn an_item_cached_thrice_on_a_path_comes_only_from_the_nearest() {
    let [a, b, c, d, e] = chain(&[]).await;
    let _subscriptions = cache_one_item_at(&[&c, &d, &e]).await;

    let answer = a.client().await.request("n = 1").await.unwrap().collect().await.unwrap();
    assert_eq!((answer.len(), answer[0].source(), answer[0].hops()), (1, Source::Cache, 2));
    assert_eq!((responses_sent(&b, "a").await, responses_sent(&c, "b").await), (1, 1));
    assert_eq!((responses_sent(&d, "c").await, responses_sent(&e, "d").await), (0, 0));
}

#[tokio::test]
async fn copies_on_two_branches_merge_at_the_fork() {
    let [a, fork, c, d] = overlay(&[(1, 0), (2, 1), (3, 1)], &[]).await;
    let _subscriptions = cache_one_item_at(&[&c, &d]).await;

    assert_eq!(a.request("n = 1", Subscribed).await, [1]);
    assert_eq!((responses_sent(&c, "b").await, responses_sent(&d, "b").await), (1, 1));
    assert_eq!((responses_sent(&fork, "a").await, fork.status().await.duplicates_dropped), (1, 1));
}

#[tokio::test]
async fn past_the_limit_of_the_apid_list_the_reactive_drop_does_the_rest() {
    let [a, b, c] = chain(&[("request.apid_runs", "0")]).await;
    let _subscriptions = cache_one_item_at(&[&b, &c]).await;

    assert_eq!(a.request("n = 1", Subscribed).await, [1]);
    assert_eq!((responses_sent(&c, "b").await, responses_sent(&b, "a").await), (1, 1));
}

#[tokio::test]
async fn a_response_is_not_lost_when_its_item_enters_a_cache_in_mid_request() {
    let far = Broker::alone(&[]).await;
    let gate = Gate::to(&far.address).await;
    let near = Broker::start("b", &[&gate.address], &[]).await;
    converged(&[&far, &near], 1).await;
    let _subscriptions = cache_one_item_at(&[&far]).await;

    // Both requests pass the near cache while it is empty. The first response then fills it.
    gate.hold();
    let client = near.client().await;
    let requests = [client.request("n = 1").await.unwrap(), client.request("n > 0").await.unwrap()];
    assert_eq!(near.status_when(|status| status.pending_requests == 2).await.cache.items, 0);
    gate.open(&far.address);

    for request in requests {
        assert_eq!(sorted_numbers(&soon(request.collect()).await.unwrap()), [1]);
    }
    assert_eq!((responses_sent(&far, "b").await, near.status().await.cache.items), (2, 1));
}

/// What is left in a cache of three after: 1 and 2 arrive, 2's subscriber leaves, 3 and 4 arrive.
async fn survivors_after_unsubscribe(policy: &str) -> Vec<i64> {
    let broker = Broker::alone(&[("cache.items", "3"), ("cache.replacement", policy)]).await;
    let (_stays, leaves) = (broker.subscribe("n <> 2").await, broker.subscribe("n = 2").await);
    broker.publish(1..3).await;
    drop(leaves);
    broker
        .status_when(|status| {
            status.subscriptions == 1 && status.cache.examined > 0 || policy != "prt"
        })
        .await;
    broker.publish(3..5).await;
    broker.request("", Flood).await
}

#[tokio::test]
async fn prt_evicts_an_item_whose_last_subscriber_left_before_an_older_one() {
    assert_eq!(survivors_after_unsubscribe("prt").await, [1, 3, 4]);
    assert_eq!(survivors_after_unsubscribe("lru").await, [2, 3, 4]);
}

#[tokio::test]
async fn each_replacement_policy_picks_its_own_victim() {
    let policies =
        [("fifo", [2, 3, 4]), ("lru", [1, 3, 4]), ("prt", [1, 3, 4]), ("lfu", [1, 2, 4])];
    for (policy, survivors) in policies {
        let broker = Broker::alone(&[("cache.items", "3"), ("cache.replacement", policy)]).await;
        let _subscription = broker.subscribe("").await;
        broker.publish(1..4).await;
        for n in [2, 2, 1, 1, 3] {
            broker.request(&format!("n = {n}"), Flood).await;
        }
        broker.publish(4..5).await;
        assert_eq!(broker.request("", Flood).await, survivors, "{policy}");
    }
}

#[tokio::test]
async fn sel_caches_at_the_edge_and_nrt_on_every_hop() {
    let cases = [
        ("sel", [1, 0, 0, 0, 0], [1, 0, 0, 0, 1]),
        ("nrt", [1, 1, 1, 0, 0], [1, 1, 1, 1, 1]),
        ("none", [0; 5], [0; 5]),
    ];
    for (placement, after_publishing, after_requesting) in cases {
        let [a, b, c, d, e] = chain(&[("cache.placement", placement)]).await;
        let mut subscription = a.subscribe("n = 1").await;
        c.publish(0..2).await;
        expect(&mut subscription, [1]).await;
        assert_eq!(cached(&[&a, &b, &c, &d, &e]).await, after_publishing, "{placement}");
        e.request("n = 1", Subscribed).await;
        assert_eq!(cached(&[&a, &b, &c, &d, &e]).await, after_requesting, "{placement}");
    }
}

#[tokio::test]
async fn sub_follows_overlapping_filters_and_fld_goes_everywhere() {
    let [a, b] = chain(&[]).await;
    let unrelated = b.subscribe("n > 100").await;
    drop(cache_one_item_at(&[&b]).await);
    a.status_when(|status| status.links[0].filters_received == 1).await;

    assert_eq!(a.request("n < 5", Subscribed).await, [0; 0]);
    assert_eq!(a.request("n < 5", Flood).await, [1]);
    drop(unrelated);
}

#[tokio::test]
async fn an_item_leaves_the_cache_when_its_time_is_up() {
    let broker = Broker::alone(&[]).await;
    let mut subscription = broker.subscribe("").await;
    let client = broker.client().await;
    client.publish(item(1).ttl(Duration::from_millis(200))).await.unwrap();
    client.publish(item(2).ttl(Duration::from_secs(3600))).await.unwrap();
    expect(&mut subscription, [1, 2]).await;

    broker.status_when(|status| status.cache.items == 1).await;
    assert_eq!(broker.request("", Flood).await, [2]);
}

#[tokio::test]
async fn a_cache_keeps_to_its_size_and_holds_the_newest() {
    let broker = Broker::alone(&[("cache.size", "100KiB")]).await;
    let _subscription = broker.subscribe("").await;
    broker.publish(0..10_000).await;
    let cache = broker.status().await.cache;
    assert!((90 << 10..=100 << 10).contains(&cache.bytes), "{cache:?}");
    let newest: Vec<_> = (10_000 - cache.items as i64..10_000).collect();
    assert_eq!(broker.request("", Flood).await, newest);
}

#[tokio::test]
async fn a_selective_request_does_not_scan_the_cache() {
    let broker = Broker::alone(&[]).await;
    let mut subscription = broker.subscribe("").await;
    tokio::join!(broker.publish(0..100_000), expect(&mut subscription, 0..100_000));
    let before = broker.status_when(|status| status.cache.unindexed < 4096).await.cache;

    assert_eq!(broker.request("n BETWEEN 50000 AND 50002", Flood).await, [50_000, 50_001, 50_002]);
    let examined = broker.status().await.cache.examined - before.examined;
    assert_eq!(before.items, 100_000);
    assert!(examined < 4096 + 100, "{examined} items were examined");
}

#[tokio::test]
async fn summaries_find_a_cache_whose_subscriber_has_left_and_spare_the_other_links() {
    let [hub, holder, other] = overlay(&[(1, 0), (2, 0)], &[("cache.placement", "none")]).await;
    let holder = Broker::start("d", &[&holder.address], &[]).await;
    hub.status_when(|status| status.brokers.len() == 4).await;
    let mut subscription = holder.subscribe("n < 5").await;
    hub.publish(0..10).await;
    expect(&mut subscription, 0..5).await;
    drop(subscription);
    hub.status_when(|status| status.links.iter().all(|link| link.filters_received == 0)).await;
    assert!(hub.request("n > 2", Subscribed).await.is_empty());

    // The first request by summary has them made, so only a later one can spare a link.
    let asked_there = async || other.link("a").await.traffic.requests_received;
    let is_spared = async || {
        let before = asked_there().await;
        assert_eq!(hub.request("n > 2", Summary).await, [3, 4]);
        asked_there().await == before
    };
    soon(async { while !is_spared().await {} }).await;
    let answer =
        crate::http_client::get(&hub, "/request?filter=n%3D1&reach=summary&first&wait=1h", &[])
            .await;
    assert_eq!(answer.lines().await[0]["attributes"]["n"], 1);
}
