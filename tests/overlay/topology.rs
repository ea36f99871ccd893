//! Links, the tree, and names.

use crate::gate::Gate;
use crate::harness::{Broker, chain, converged, expect, overlay};

/// The items that have crossed all these brokers' links, as sent and as received.
async fn crossings(brokers: &[&Broker]) -> (u64, u64) {
    let mut total = (0, 0);
    for broker in brokers {
        for link in broker.status().await.links {
            total = (total.0 + link.traffic.items_sent, total.1 + link.traffic.items_received);
        }
    }
    total
}

/// Each broker publishes an item in turn, and each must deliver each once.
async fn check_one_copy_everywhere(brokers: &[&Broker]) {
    let mut subscriptions = Vec::new();
    for broker in brokers {
        subscriptions.push(broker.subscribe("").await);
    }
    let (before, _) = crossings(brokers).await;
    for (n, broker) in (0..).zip(brokers) {
        broker.publish(n..n + 1).await;
        for subscription in &mut subscriptions {
            expect(subscription, [n]).await;
        }
    }
    // All that was sent has been received, and it is the least that would do: nothing goes round.
    let least = before + (brokers.len() * (brokers.len() - 1)) as u64;
    assert_eq!(crossings(brokers).await, (least, least));
    assert!(subscriptions.iter_mut().all(|subscription| subscription.try_next().is_none()));
}

#[tokio::test]
async fn a_triangle_delivers_one_copy_and_falls_quiet() {
    let [a, b, c] = overlay(&[(1, 0), (2, 0), (2, 1)], &[]).await;
    check_one_copy_everywhere(&[&a, &b, &c]).await;
    let spare = b.link("c").await;
    assert_eq!((spare.up, spare.tree, spare.traffic.items_sent), (true, false, 0));
}

#[tokio::test]
async fn brokers_that_dial_each_other_keep_one_link() {
    for _ in 0..5 {
        let to_b = Gate::shut().await;
        let a = Broker::start("a", &[&to_b.address], &[]).await;
        let b = Broker::start("b", &[&a.address, &a.address], &[]).await;
        to_b.open(&b.address);
        for broker in [&a, &b] {
            broker.status_when(|status| status.links.len() == 1 && status.links[0].up).await;
        }
        converged(&[&a, &b], 1).await;
        check_one_copy_everywhere(&[&a, &b]).await;
    }
}

#[tokio::test]
async fn a_broker_may_be_listed_among_its_own_peers() {
    let to_itself = Gate::shut().await;
    let a = Broker::start("a", &[&to_itself.address], &[]).await;
    a.status_when(|status| status.links.len() == 1).await;
    to_itself.open(&a.address);
    a.status_when(|status| status.links.is_empty()).await;
}

#[tokio::test]
async fn a_second_broker_with_a_name_in_use_is_refused_with_the_reason() {
    let [a, b, c] = chain(&[]).await;
    for reached in [&a, &c] {
        let same_name = Broker::start("a", &[&reached.address], &[]).await;
        let status = same_name.status_when(|status| status.links[0].error.is_some()).await;
        let error = status.links[0].error.as_ref().unwrap();
        assert!(error.contains(r#"the name "a" is already in use"#), "{error}");
        assert_eq!(status.brokers, ["a"]);
    }
    check_one_copy_everywhere(&[&a, &b, &c]).await;
}

#[tokio::test]
async fn the_root_goes_by_priority_and_then_by_name() {
    let [a, b] = chain(&[]).await;
    assert_eq!(b.status().await.root, "a");
    let z = Broker::start("z", &[&b.address], &[("overlay.priority", "1")]).await;
    converged(&[&a, &b, &z], 2).await;
    assert_eq!(a.status().await.root, "z");
}

#[tokio::test]
async fn the_tree_repairs_itself_when_its_root_crashes() {
    let [a, b, c, d] = overlay(&[(1, 0), (2, 1), (3, 2), (3, 0)], &[]).await;
    let mut subscription = d.subscribe("n >= 100").await;
    drop(a);
    converged(&[&b, &c, &d], 2).await;
    b.status_when(|status| status.link("c").unwrap().filters_received == 1).await;
    b.publish(100..110).await;
    expect(&mut subscription, 100..110).await;
}

#[tokio::test]
async fn a_peer_that_starts_later_is_found() {
    let gate = Gate::to("127.0.0.1:0").await;
    let b = Broker::start("b", &[&gate.address], &[]).await;
    b.status_when(|status| status.links[0].error.is_some()).await;
    let a = Broker::alone(&[]).await;
    gate.open(&a.address);
    converged(&[&a, &b], 1).await;
    assert_eq!(b.link("a").await.error, None);
}
