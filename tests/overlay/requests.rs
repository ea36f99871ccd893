//! How requests end: complete, limited, cancelled, timed out, or cut short.

use std::time::Duration;

use eddy_client::{Error, Incomplete, Reach, Subscription};

use crate::gate::Gate;
use crate::harness::{Broker, Overrides, chain, converged, expect, sorted_numbers};
use crate::support::soon;

async fn fill_cache(broker: &Broker, items: i64) -> Subscription {
    let mut subscription = broker.subscribe("").await;
    tokio::join!(broker.publish(0..items), expect(&mut subscription, 0..items));
    subscription
}

/// A far broker that caches ten items, behind a gate that holds everything up.
async fn behind_a_held_gate(overrides: Overrides<'_>) -> (Broker, Gate, Broker, Subscription) {
    let long_timeout = ("overlay.link_timeout", "10m");
    let far = Broker::alone(&[long_timeout]).await;
    let gate = Gate::to(&far.address).await;
    let near = Broker::start("b", &[&gate.address], &[overrides, &[long_timeout]].concat()).await;
    converged(&[&far, &near], 1).await;
    let subscription = fill_cache(&far, 10).await;
    gate.hold();
    (near, gate, far, subscription)
}

#[tokio::test]
async fn an_answer_of_many_windows_arrives_whole_and_frees_its_entries() {
    let [a, b, c] = chain(&[]).await;
    let _subscription = fill_cache(&c, 150_000).await;
    assert_eq!(a.request("", Reach::Subscribed).await, (0..150_000).collect::<Vec<_>>());
    for broker in [&a, &b, &c] {
        assert_eq!(broker.status().await.pending_requests, 0);
    }
}

#[tokio::test]
async fn an_unread_answer_holds_up_no_live_item_and_dropping_it_cancels_it() {
    let [a, b, c] = chain(&[]).await;
    let _subscription = fill_cache(&c, 150_000).await;
    let client = a.client().await;
    let mut live = client.subscribe("n < 0").await.unwrap();
    let mut responses = client.request("").await.unwrap();
    soon(responses.next()).await.unwrap();

    c.publish(-5..0).await;
    expect(&mut live, -5..0).await;
    assert_eq!(c.status().await.pending_requests, 1);
    assert!(c.link("b").await.traffic.responses_sent < 100_000);

    drop(responses);
    for broker in [&a, &b, &c] {
        broker.status_when(|status| status.pending_requests == 0).await;
    }
}

#[tokio::test]
async fn a_limit_and_an_age_cut_the_answer_down() {
    let [a, b] = chain(&[]).await;
    let _subscription = fill_cache(&b, 100).await;
    let client = a.client().await;
    let cases = [
        (client.request("").limit(0), 0),
        (client.request("").limit(7), 7),
        (client.request("").first(), 1),
        (client.request("").since(Duration::ZERO), 0),
        (client.request("").since(Duration::from_secs(3600)), 100),
    ];
    for (request, count) in cases {
        let answer = soon(request.await.unwrap().collect()).await.unwrap();
        assert_eq!((answer.len(), answer.is_complete()), (count, true));
    }
}

#[tokio::test]
async fn a_request_times_out_at_the_client_or_at_its_broker() {
    let (near, _gate, _far, _held) = behind_a_held_gate(&[("request.timeout", "300ms")]).await;
    let client = near.client().await;
    for request in [client.request("").timeout(Duration::from_millis(10)), client.request("")] {
        let answer = soon(request.await.unwrap().collect()).await.unwrap();
        assert_eq!(answer.incomplete, Some(Incomplete::TimedOut));
        near.status_when(|status| status.pending_requests == 0).await;
    }
}

#[tokio::test]
async fn a_request_whose_branch_dies_ends_as_incomplete() {
    let (near, gate, _far, _held) = behind_a_held_gate(&[]).await;
    let responses = near.client().await.request("").await.unwrap();
    near.status_when(|status| status.pending_requests == 1).await;
    drop(gate);
    let answer = soon(responses.collect()).await.unwrap();
    assert_eq!(answer.incomplete, Some(Incomplete::ConnectionLost));
}

#[tokio::test]
async fn a_request_over_the_clients_limit_is_refused_and_the_others_go_on() {
    let (near, gate, far, _held) = behind_a_held_gate(&[("limits.requests", "1")]).await;
    let client = near.client().await;
    let allowed = client.request("").await.unwrap();
    let refused = soon(client.request("").await.unwrap().collect()).await;
    assert!(matches!(&refused, Err(Error::Refused(why)) if why.contains("limits.requests")));
    gate.open(&far.address);
    assert_eq!(
        sorted_numbers(&soon(allowed.collect()).await.unwrap()),
        (0..10).collect::<Vec<_>>()
    );
}

#[tokio::test]
async fn a_request_that_outgrows_its_remembered_ids_still_gives_each_item_once() {
    let few = [("request.remembered_runs", "3")];
    let a = Broker::start("a", &[], &few).await;
    let b = Broker::start("b", &[&a.address], &few).await;
    let _subscriptions = (a.subscribe("").await, b.subscribe("").await);
    crate::harness::converged(&[&a, &b], 1).await;
    for n in 0..20 {
        a.publish(n..n + 1).await;
    }
    let answer = b.client().await.request("").await.unwrap().collect().await.unwrap();
    assert_eq!(answer.incomplete, None);
    assert_eq!(sorted_numbers(&answer), Vec::from_iter(0..20));
}
