//! Stores, advertisements and first requests (thesis 3.3).

use std::time::Duration;

use eddy_client::{Client, Delivery, Error, Item, Reach, Source, Store};

use crate::gate::Gate;
use crate::harness::{
    Broker, add_store, chain, converged, expect, item, number, overlay, sorted_numbers,
};
use crate::support::soon;

const NO_CACHE: (&str, &str) = ("cache.placement", "none");

/// Waits until a broker knows these to be the nearest stores of its one advertised filter.
async fn nearest(broker: &Broker, stores: &[&str]) {
    broker.status_when(|status| status.advertisements.iter().map(|a| &a.stores).eq([stores])).await;
}

async fn ask(client: &Client, filter: &str) -> Vec<Delivery> {
    let answer = soon(client.request(filter).await.unwrap().collect()).await.unwrap();
    assert_eq!(answer.incomplete, None);
    answer.items
}

async fn first(client: &Client, filter: &str) -> Option<Delivery> {
    let answer = soon(client.request(filter).first().await.unwrap().collect()).await.unwrap();
    assert!(answer.is_complete() && answer.len() <= 1);
    answer.into_iter().next()
}

async fn requests_answered(broker: &Broker) -> u64 {
    broker.status().await.stores[0].requests
}

#[tokio::test]
async fn what_nobody_subscribed_to_comes_from_a_store_three_hops_away() {
    let [a, b, _c, d] = chain(&[]).await;
    add_store(&a, Store::new("n >= 10")).await;
    b.publish(0..20_000).await;
    nearest(&d, &["a"]).await;
    let status = a.status_when(|status| status.stores[0].items == 19_990).await;
    // A store's subscription is not one that SEL caches for.
    assert_eq!((status.cache.items, status.subscriptions, status.sessions.attached), (0, 0, 0));

    let answer = ask(&d.client().await, "").await;
    assert_eq!(sorted_numbers(&answer), Vec::from_iter(10..20_000));
    assert!(answer.iter().all(|item| (item.source(), item.hops()) == (Source::Store, 3)));
    assert!(ask(&d.client().await, "n < 10").await.is_empty());
    assert_eq!(requests_answered(&a).await, 1);
}

#[tokio::test]
async fn only_the_nearest_store_answers_and_the_next_takes_over_when_it_goes() {
    let [near, asker, _c, _d, far] = chain(&[NO_CACHE]).await;
    for broker in [&near, &far] {
        add_store(broker, Store::new("")).await;
    }
    asker.publish(0..100).await;
    nearest(&asker, &["a"]).await;
    let (client, filled) = (asker.client().await, requests_answered(&far).await);
    assert_eq!(ask(&client, "").await.iter().filter(|item| item.hops() == 1).count(), 100);
    assert_eq!(requests_answered(&far).await, filled);
    drop(near);
    nearest(&asker, &["e"]).await;
    assert_eq!(ask(&client, "").await.iter().filter(|item| item.hops() == 3).count(), 100);
}

#[tokio::test]
async fn stores_at_equal_distance_take_turns_and_a_removed_one_is_withdrawn() {
    let [a, b, c] = chain(&[NO_CACHE]).await;
    for broker in [&a, &c] {
        add_store(broker, Store::new("")).await;
    }
    b.publish(0..3).await;
    nearest(&b, &["a", "c"]).await;
    let (client, before) =
        (b.client().await, [requests_answered(&a).await, requests_answered(&c).await]);
    for _ in 0..50 {
        assert_eq!(ask(&client, "").await.len(), 3);
    }
    for _ in 0..50 {
        assert!(first(&client, "n = 1").await.is_some());
    }
    assert_eq!([requests_answered(&a).await, requests_answered(&c).await], before.map(|n| n + 50));

    a.client().await.remove_store("").await.unwrap();
    nearest(&b, &["c"]).await;
    assert!(matches!(a.client().await.remove_store("").await, Err(Error::Refused(_))));
    c.client().await.remove_store("").await.unwrap();
    b.status_when(|s| {
        s.advertisements.is_empty() && s.links.iter().all(|l| l.filters_received == 0)
    })
    .await;
}

#[tokio::test]
async fn stores_that_overlap_and_caches_give_each_item_once() {
    let [a, b, c] = chain(&[]).await;
    add_store(&a, Store::new("n < 600")).await;
    add_store(&c, Store::new("n >= 400")).await;
    let mut cached = c.subscribe("n BETWEEN 300 AND 699").await;
    b.publish(0..1000).await;
    expect(&mut cached, 300..700).await;
    b.status_when(|status| status.advertisements.len() == 2).await;
    assert_eq!(b.request("", Reach::Subscribed).await, Vec::from_iter(0..1000));
}

#[tokio::test]
async fn a_request_takes_a_link_outside_the_tree_to_a_store() {
    let [a, b, c] = overlay(&[(1, 0), (2, 0), (2, 1)], &[]).await;
    add_store(&c, Store::new("")).await;
    a.publish(0..1).await;
    c.status_when(|status| status.stores[0].items == 1).await;
    nearest(&b, &["c"]).await;
    assert_eq!(ask(&b.client().await, "").await[0].hops(), 1);
    assert!(!b.link("c").await.tree);
}

#[tokio::test]
async fn a_new_store_backfills_from_journals_and_from_other_stores() {
    let a = Broker::alone(&[]).await;
    let forgetful =
        Broker::start("b", &[&a.address], &[("journal.size", "0"), ("stores", "n < 0")]).await;
    converged(&[&a, &forgetful], 1).await;
    a.publish(0..5000).await;
    forgetful.publish(-5000..0).await;
    add_store(&a, Store::new("n <> 7")).await;
    assert_eq!(a.status().await.stores[0].items, 9999);

    // This one starts alone, and backfills once it has been linked.
    let late = Broker::start("c", &[&a.address], &[("stores", "n <> 7")]).await;
    late.status_when(|status| status.stores[0].items == 9999 && !status.stores[0].filling).await;
}

#[tokio::test]
async fn a_backfill_that_is_cut_short_counts_a_gap_and_is_finished_when_its_source_is_back() {
    let folder = tempfile::tempdir().unwrap();
    let quick = [
        NO_CACHE,
        ("journal.size", "0"),
        ("overlay.link_timeout", "1s"),
        ("overlay.forget_after", "200ms"),
    ];
    let durable = [&quick[..], &[("data_dir", folder.path().to_str().unwrap())]].concat();
    let a = Broker::start("a", &[], &quick).await;
    add_store(&a, Store::new("")).await;
    // The publisher's broker is gone by then, so no gap about it sets off another backfill.
    let feed = Broker::start("feed", &[&a.address], &quick).await;
    converged(&[&a, &feed], 1).await;
    feed.publish(0..40_000).await;
    a.status_when(|status| status.stores[0].items == 40_000).await;
    feed.stop().await;
    converged(&[&a], 0).await;
    let link = Gate::to(&a.address).await;
    let b = Broker::start("b", &[&link.address], &durable).await;
    nearest(&b, &["a"]).await;

    link.hold_answers_after(300_000);
    add_store(&b, Store::new("")).await;
    let store = &b.status_when(|status| status.stores[0].gaps > 0).await.stores[0];
    assert!(store.items < 40_000 && store.gaps == 1, "{store:?}");
    b.stop().await;
    let b = Broker::start("b", &[&link.address], &durable).await;
    link.open(&a.address);
    b.status_when(|status| status.stores[0].items == 40_000).await;
}

#[tokio::test]
async fn each_limit_drops_the_oldest_items() {
    let broker = Broker::alone(&[NO_CACHE, ("store.items", "700")]).await;
    let client = broker.client().await;
    add_store(&broker, Store::new("n >= 0")).await;
    broker.publish(0..5000).await;
    assert_eq!(sorted_numbers(&ask(&client, "").await), Vec::from_iter(4300..5000));

    let item_bytes = broker.status().await.stores[0].bytes / 700;
    add_store(&broker, Store::new("n >= 0").max_bytes(10 * item_bytes + 1)).await;
    assert_eq!(sorted_numbers(&ask(&client, "").await), Vec::from_iter(4990..5000));

    add_store(&broker, Store::new("n >= 0").max_age(Duration::from_millis(50))).await;
    broker.status_when(|status| status.stores[0].items == 0 && status.stores[0].bytes == 0).await;
}

#[tokio::test]
async fn a_first_request_is_answered_by_the_first_cache_on_its_way() {
    for (placement, second_from_c) in [("sel", (Source::Store, 2)), ("nrt", (Source::Cache, 0))] {
        let [a, _b, c, d] = chain(&[("cache.placement", placement)]).await;
        add_store(&a, Store::new("name IS NOT NULL")).await;
        let publisher = a.client().await;
        for n in 0..3 {
            publisher.publish(item(n).with("name", "logo")).await.unwrap();
        }
        publisher.publish(Item::new().with("name", "other")).await.unwrap();
        publisher.flush().await.unwrap();
        nearest(&d, &["a"]).await;

        let way =
            |item: Option<Delivery>| item.map(|item| (number(&item), (item.source(), item.hops())));
        let (at_c, at_d) = (c.client().await, d.client().await);
        assert_eq!(way(first(&at_d, "name = 'logo'").await), Some((2, (Source::Store, 3))));
        assert_eq!(way(first(&at_d, "name = 'logo'").await), Some((2, (Source::Cache, 0))));
        assert_eq!(way(first(&at_c, "name = 'logo'").await), Some((2, second_from_c)));
        assert_eq!(first(&at_d, "name = 'nothing'").await, None);

        let e = Broker::start("e", &[&d.address], &[]).await;
        nearest(&e, &["a"]).await;
        assert_eq!(
            way(first(&e.client().await, "name = 'logo'").await),
            Some((2, (Source::Cache, 1)))
        );
    }
}

#[tokio::test]
async fn a_first_request_goes_on_to_other_stores_and_then_to_caches() {
    let [a, b, c] = chain(&[]).await;
    add_store(&b, Store::new("n < 0")).await;
    add_store(&c, Store::new("n = 5")).await;
    let mut cached = c.subscribe("n = 7").await;
    b.publish(5..8).await;
    expect(&mut cached, [7]).await;
    a.status_when(|status| status.advertisements.len() == 2).await;
    let client = a.client().await;
    assert_eq!(first(&client, "n <= 5").await.map(|item| item.source()), Some(Source::Store));
    assert_eq!(first(&client, "n < 0 OR n = 7").await.map(|item| number(&item)), Some(7));
}

#[tokio::test]
async fn a_hundred_identical_first_requests_cross_a_link_once() {
    let a = Broker::start("a", &[], &[NO_CACHE, ("stores", "n >= 0")]).await;
    let link = Gate::to(&a.address).await;
    let b = Broker::start("b", &[&link.address], &[NO_CACHE]).await;
    let c = Broker::start("c", &[&b.address], &[NO_CACHE]).await;
    converged(&[&a, &b, &c], 2).await;
    a.publish(0..10).await;
    a.status_when(|status| !status.stores[0].filling).await;
    nearest(&c, &["a"]).await;
    let before = b.link("a").await.traffic;

    link.hold();
    let mut waiting = Vec::new();
    for broker in [&b, &c].into_iter().cycle().take(101) {
        waiting.push(broker.client().await.request("n = 5").first().await.unwrap());
    }
    c.status_when(|status| status.pending_requests == 50).await;
    b.status_when(|status| status.pending_requests == 52).await;
    // The one that went upstream gives up, which must not strand those that share its branch.
    waiting.remove(0);
    b.status_when(|status| status.pending_requests == 51).await;
    link.open(&a.address);
    for responses in waiting {
        assert_eq!(sorted_numbers(&soon(responses.collect()).await.unwrap()), [5]);
    }
    let after = b.link("a").await.traffic;
    assert_eq!(after.requests_sent - before.requests_sent, 1);
    assert_eq!(after.responses_received - before.responses_received, 1);
}

#[tokio::test]
async fn a_selective_request_examines_few_items_once_they_are_indexed() {
    let broker = Broker::alone(&[NO_CACHE, ("stores", "n >= 0")]).await;
    broker.publish(0..40_000).await;
    let client = broker.client().await;
    soon(async {
        loop {
            let before = broker.status().await.stores[0].examined;
            let answer = ask(&client, "n BETWEEN 100 AND 109 OR n = 39000").await;
            assert_eq!(sorted_numbers(&answer), Vec::from_iter((100..110).chain([39_000])));
            if broker.status().await.stores[0].examined - before < 100 {
                return;
            }
        }
    })
    .await;
}

#[tokio::test]
async fn a_backfill_does_not_evict_later_items() {
    let [a, b] = chain(&[NO_CACHE]).await;
    a.publish(0..3).await;
    b.publish(3..6).await;
    add_store(&b, Store::new("").max_items(4)).await;
    assert_eq!(sorted_numbers(&ask(&b.client().await, "").await), [2, 3, 4, 5]);
}

#[tokio::test]
async fn a_store_can_be_added_in_the_midst_of_a_flood() {
    let broker = Broker::alone(&[NO_CACHE, ("journal.size", "64KiB")]).await;
    let publisher = broker.client().await;
    let flood = async { while publisher.publish(item(1)).await.is_ok() {} };
    tokio::select! {
        () = flood => panic!("the flood ended"),
        () = add_store(&broker, Store::new("").max_items(10)) => {}
    }
    broker.status_when(|status| status.stores[0].items == 10).await;
}
