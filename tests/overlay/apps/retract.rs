//! Retraction.

use eddy_client::{Reach, Store};

use super::eventually;
use crate::harness::{Broker, add_store, chain, converged, expect, number};
use crate::support::soon;

#[tokio::test]
async fn no_path_returns_a_retracted_item_and_later_matches_are_kept() {
    let [a, b, c] = chain(&[]).await;
    add_store(&c, Store::new("")).await;
    add_store(&b, Store::new("").latest_by("n")).await;
    let (away, client) = (b.client().await, a.client().await);
    let (subscription, mut cached) = (away.subscribe("").await.unwrap(), a.subscribe("").await);
    let token = away.detach().await.unwrap();
    drop((subscription, soon(client.subscribe("").group("work")).await.unwrap()));
    a.publish(0..10).await;
    c.publish(10..20).await;
    for _ in 0..20 {
        soon(cached.next()).await;
    }
    let outcome = soon(client.retract("n BETWEEN 5 AND 14")).await.unwrap();
    assert!(outcome.out_of_reach.is_empty() && outcome.unconfirmed.is_empty());
    c.publish(7..8).await;

    let left = [0, 1, 2, 3, 4, 7, 15, 16, 17, 18, 19];
    add_store(&a, Store::new("n >= 0")).await;
    for (broker, reach) in [(&a, Reach::All), (&b, Reach::Flood), (&c, Reach::Subscribed)] {
        assert_eq!(broker.request("", reach).await, left);
        broker.status_when(|status| status.stores.iter().all(|store| store.items == 11)).await;
    }
    let (_client, mut resumed) = eddy_client::resume(&c.address, token).await.unwrap();
    let (mut history, mut jobs) = (
        client.history("").await.unwrap(),
        soon(client.subscribe("").group("work")).await.unwrap(),
    );
    let mut got = [(); 3].map(|()| Vec::new());
    for _ in left {
        got[0].push(number(&crate::harness::next(&mut resumed[0]).await));
        got[1].push(number(&crate::harness::next(&mut history).await));
        let job = soon(jobs.next()).await.unwrap().unwrap();
        got[2].push(number(&job));
        job.ack();
    }
    for mut numbers in got {
        numbers.sort_unstable();
        assert_eq!(numbers, left);
    }
    a.publish(99..100).await;
    expect(&mut resumed[0], [99]).await;
}

#[tokio::test]
async fn a_replica_that_was_down_removes_the_items_and_gives_none_back() {
    let folder = tempfile::tempdir().unwrap();
    let on_disk = [("data_dir", folder.path().to_str().unwrap())];
    let a = Broker::alone(&[]).await;
    let b = Broker::start("b", &[&a.address], &on_disk).await;
    converged(&[&a, &b], 1).await;
    add_store(&a, Store::new("")).await;
    add_store(&b, Store::new("")).await;
    a.publish(0..10).await;
    b.publish(10..20).await;
    for broker in [&a, &b] {
        broker.status_when(|status| status.stores[0].items == 20).await;
    }
    b.stop().await;
    let client = a.client().await;
    eventually(
        async || client.status_with_details().await.unwrap().1.absent,
        |absent| absent.len() == 1,
    )
    .await;
    assert_eq!(soon(client.retract("n BETWEEN 2 AND 17")).await.unwrap().out_of_reach, ["b"]);

    let b = Broker::start("b", &[&a.address], &on_disk).await;
    converged(&[&a, &b], 1).await;
    assert_eq!(a.request("", Reach::All).await, [0, 1, 18, 19]);
    b.status_when(|status| status.stores[0].items == 4).await;
    b.stop().await;
    let alone = Broker::start("b", &[], &on_disk).await;
    let answer =
        alone.client().await.request("").reach(Reach::All).await.unwrap().collect().await.unwrap();
    assert_eq!(crate::harness::sorted_numbers(&answer), [0, 1, 18, 19]);
}
