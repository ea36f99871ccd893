//! Sessions that detach, drop, move and resume (thesis 5.7).

use std::time::Duration;

use eddy_client::machine::{Machine, Options};
use eddy_client::{
    Client, CloseCode, ConnectionEvent, Error, Gap, Loss, Reach, Source, Subscription, Token,
};
use serde_json::{Value as Json, json};

use crate::gate::Gate;
use crate::harness::{Broker, chain, expect, expect_from, next, next_gap, publish, sorted_numbers};
use crate::support::soon;

const NO_JOURNAL: (&str, &str) = ("journal.size", "0");

async fn detached(broker: &Broker, filter: &str) -> Token {
    let client = broker.client().await;
    let _subscription = client.subscribe(filter).await.unwrap();
    soon(client.detach()).await.unwrap()
}

/// Resumes from a token that has been through JSON, as a stored one has.
async fn resume(broker: &Broker, token: &Token) -> (Client, Subscription) {
    let token = serde_json::from_value(json!(token)).unwrap();
    let (client, mut subscriptions) =
        soon(eddy_client::resume(&broker.address, token)).await.unwrap();
    (client, subscriptions.remove(0))
}

#[tokio::test]
async fn the_buffer_comes_first_then_live_items_and_the_old_broker_lets_go() {
    let [a, b, c] = chain(&[NO_JOURNAL]).await;
    let token = detached(&b, "n < 2000").await;
    a.publish(0..1000).await;
    let away = b.status_when(|status| status.cache.buffered_items == 1000).await;
    assert_eq!((away.sessions.detached, away.cache.items), (1, 1000));
    assert_eq!(c.request("n < 3", Reach::Subscribed).await, [0, 1, 2]);

    let (_client, mut subscription) = resume(&c, &token).await;
    a.publish(1000..3000).await;
    expect_from(&mut subscription, Source::Buffer, 0..1000).await;
    expect_from(&mut subscription, Source::Live, 1000..2000).await;
    let after = b.status_when(|status| status.sessions.detached == 0).await;
    assert_eq!((after.subscriptions, after.cache.buffered_items), (0, 0));
}

#[tokio::test]
async fn buffered_items_pre_empt_others_up_to_their_share_and_leave_first_in_first_out() {
    let broker = Broker::alone(&[NO_JOURNAL, ("cache.items", "100")]).await;
    let token = detached(&broker, "n >= 0").await;
    let _other = broker.subscribe("n < 0").await;
    broker.publish(-100..0).await;
    broker.publish(0..1000).await;
    assert_eq!(broker.status().await.cache.buffered_items, 75);
    // A flood of ordinary items displaces only its own kind.
    broker.publish(-1000..-100).await;
    let held = broker.request("", Reach::Flood).await;
    assert_eq!(held, Vec::from_iter((-125..-100).chain(925..1000)));

    let (_client, mut subscription) = resume(&broker, &token).await;
    let overflow = Loss::Overflow { broker: "a".into(), at_most: 925 };
    assert_eq!(next_gap(&mut subscription).await, Gap::Lost(overflow));
    expect_from(&mut subscription, Source::Buffer, 925..1000).await;
}

#[tokio::test]
async fn the_journal_supplies_what_the_buffer_pushed_out() {
    let [a, b] = chain(&[("cache.items", "100")]).await;
    let token = detached(&b, "").await;
    a.publish(0..1000).await;
    b.status_when(|status| status.link("a").unwrap().traffic.items_received == 1000).await;
    let (_client, mut subscription) = resume(&a, &token).await;
    expect_from(&mut subscription, Source::Journal, 0..925).await;
    expect_from(&mut subscription, Source::Buffer, 925..1000).await;
}

#[tokio::test]
async fn an_item_that_many_sessions_want_is_held_once() {
    let broker = Broker::alone(&[NO_JOURNAL]).await;
    let mut tokens = Vec::new();
    for lowest in 0..20 {
        tokens.push(detached(&broker, &format!("n >= {lowest}")).await);
    }
    broker.publish(0..500).await;
    assert_eq!(broker.status().await.cache.items, 500);
    for (lowest, token) in (0..).zip(&tokens) {
        expect_from(&mut resume(&broker, token).await.1, Source::Buffer, lowest..500).await;
    }
    broker.status_when(|status| status.cache.buffered_bytes == 0).await;
}

#[tokio::test]
async fn each_subscription_resumes_at_the_first_item_that_it_had_not_yielded() {
    let [a, b] = chain(&[]).await;
    let client = a.client().await;
    let mut low = client.subscribe("n < 600").await.unwrap();
    let mut high = client.subscribe("n >= 400").await.unwrap();
    publish(&client, 0..1000).await;
    expect(&mut low, 0..7).await;
    expect(&mut high, 400..900).await;
    let token = client.detach().await.unwrap();
    assert_eq!(low.next().await, None);

    let (client, mut subscriptions) = eddy_client::resume(&b.address, token).await.unwrap();
    publish(&client, 1000..1001).await;
    expect(&mut subscriptions[0], 7..600).await;
    expect(&mut subscriptions[1], 900..1001).await;
}

#[tokio::test]
async fn streams_and_publishing_go_on_through_many_moves() {
    let brokers: [Broker; 3] = chain(&[]).await;
    let client = brokers[0].client().await;
    let mut subscription = client.subscribe("n >= 0").await.unwrap();
    let mut own = client.subscribe("n < 0").await.unwrap();
    let feed = brokers[1].client().await;
    for round in 0..30 {
        let moved = client.move_to(&brokers[round as usize % 3].address);
        let (moved, (), ()) = tokio::join!(
            moved,
            publish(&feed, round * 500..(round + 1) * 500),
            publish(&client, round - 30..round - 29)
        );
        moved.unwrap();
    }
    assert_eq!(client.broker_name(), "c");
    expect(&mut subscription, 0..15_000).await;
    let mut mine = Vec::new();
    for _ in 0..30 {
        mine.push(next(&mut own).await);
    }
    assert_eq!((sorted_numbers(&mine), own.try_next()), (Vec::from_iter(-30..0), None));
}

#[tokio::test]
async fn a_request_outlasts_a_move_and_a_failed_move_goes_back() {
    let [a, b] = chain(&[]).await;
    a.publish(0..50_000).await;
    let client = a.client().await;
    let mut responses = client.request("").reach(Reach::All).await.unwrap();
    let first = responses.next().await.unwrap();
    client.move_to(&b.address).await.unwrap();
    let rest = soon(responses.collect()).await.unwrap();
    assert!(rest.is_complete());
    assert_eq!(sorted_numbers(&[&[first], &rest[..]].concat()), Vec::from_iter(0..50_000));

    assert!(matches!(client.move_to("no port").await, Err(Error::Connect { .. })));
    assert_eq!(soon(client.status()).await.unwrap().name, "b");
}

#[tokio::test]
async fn a_dropped_connection_is_buffered_for_and_made_again() {
    let [a, b] = chain(&[NO_JOURNAL]).await;
    let (first, second) = (Gate::to(&a.address).await, Gate::shut().await);
    let client =
        Client::builder().brokers([&first.address, &second.address]).connect().await.unwrap();
    let (mut events, mut subscription) = (client.events(), client.subscribe("").await.unwrap());
    // These are on their way when the connection breaks.
    first.hold();
    a.publish(0..100).await;
    drop(first);
    a.status_when(|status| status.sessions.detached == 1).await;
    a.publish(100..200).await;
    second.open(&b.address);

    expect_from(&mut subscription, Source::Buffer, 0..200).await;
    assert!(matches!(events.next().await, Some(ConnectionEvent::Disconnected { .. })));
    let connected =
        ConnectionEvent::Connected { broker: "b".into(), address: second.address.clone() };
    assert_eq!(events.next().await, Some(connected));
    client.close().await.unwrap();
    assert!(matches!(events.next().await, Some(ConnectionEvent::Closed { .. })));
    assert_eq!(events.next().await, None);
}

#[tokio::test]
async fn of_two_resumes_the_later_wins_and_the_earlier_is_told_once_it_is_reachable() {
    let a = Broker::alone(&[]).await;
    let link = Gate::shut().await;
    let b = Broker::start("b", &[&link.address], &[]).await;
    let token = detached(&a, "").await;
    let (_earlier, mut loser) = resume(&a, &token).await;
    let (later, mut winner) = resume(&b, &token).await;
    link.open(&a.address);

    let Gap::Closed(reason) = next_gap(&mut loser).await else { panic!() };
    assert_eq!((reason.code, loser.next().await), (CloseCode::Superseded, None));
    publish(&later, 0..3).await;
    expect(&mut winner, 0..3).await;
}

#[tokio::test]
async fn a_wrong_secret_is_refused_and_the_session_is_untouched() {
    let broker = Broker::alone(&[]).await;
    let token = detached(&broker, "").await;
    broker.publish(0..3).await;
    let mut forged = json!(token);
    forged["secret"] = json!("00".repeat(32));
    let refused =
        eddy_client::resume(&broker.address, serde_json::from_value(forged).unwrap()).await;
    assert!(matches!(refused, Err(Error::Refused(why)) if why.contains("secret")));
    expect_from(&mut resume(&broker, &token).await.1, Source::Buffer, 0..3).await;
}

#[tokio::test]
async fn an_expired_session_says_so_and_carries_on() {
    let broker = Broker::alone(&[("session.ttl", "50ms")]).await;
    let token = detached(&broker, "").await;
    let expired = broker.status_when(|status| status.sessions.detached == 0).await;
    assert_eq!(expired.subscriptions, 0);
    broker.publish(0..3).await;
    let (client, mut subscription) = resume(&broker, &token).await;
    assert_eq!(next_gap(&mut subscription).await, Gap::Lost(Loss::Expired));
    publish(&client, 3..4).await;
    expect_from(&mut subscription, Source::Journal, 0..3).await;
    expect_from(&mut subscription, Source::Live, 3..4).await;
}

#[tokio::test]
async fn detached_sessions_are_bounded() {
    let broker = Broker::alone(&[("limits.detached_sessions", "2")]).await;
    let oldest = detached(&broker, "").await;
    broker.publish(0..3).await;
    for _ in 0..2 {
        detached(&broker, "n < 0").await;
    }
    assert_eq!(broker.status().await.sessions.detached, 2);
    expect_from(&mut resume(&broker, &oldest).await.1, Source::Journal, 0..3).await;
}

/// The file must never change: it is what users of that format have stored.
#[tokio::test]
async fn a_token_of_format_1_resumes() {
    let broker = Broker::alone(&[]).await;
    let token: Token = serde_json::from_str(include_str!("../token_v1.json")).unwrap();
    assert_eq!(token.filters().map(|filter| filter.text()).collect::<Vec<_>>(), ["n >= 0"]);
    expect(&mut resume(&broker, &token).await.1, 1..3).await;
}

#[test]
fn a_damaged_or_newer_token_is_refused_with_the_cause() {
    let good: Json = serde_json::from_str(include_str!("../token_v1.json")).unwrap();
    let state = good["state"].as_str().unwrap();
    let cases = [
        ("version", json!(2), "is not of format version 2"),
        ("version", json!(3), "is not of format version 3"),
        ("version", json!(4), "has format version 4"),
        ("secret", json!("abc"), "secret is damaged"),
        ("state", json!(state[..state.len() - 8]), "state is damaged"),
        ("state", json!(format!("{}AAAA{}", &state[..20], &state[24..])), "state is damaged"),
    ];
    for (key, value, words) in cases {
        let mut bad = good.clone();
        bad[key] = value;
        let error = serde_json::from_value::<Token>(bad).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[tokio::test]
async fn an_overlay_that_restarted_while_the_session_was_away_reports_a_gap() {
    let first = Broker::alone(&[]).await;
    let token = detached(&first, "").await;
    first.publish(0..3).await;
    first.stop().await;
    let second = Broker::alone(&[]).await;
    let lost = Gap::Lost(Loss::BrokerLost { broker: "a".into() });
    let (client, mut subscription) = resume(&second, &token).await;
    assert_eq!(next_gap(&mut subscription).await, lost);
    client.close().await.unwrap();
    second.status_when(|status| status.sessions.attached == 0).await;
    let joined = Broker::start("b", &[&second.address], &[]).await;
    crate::harness::converged(&[&second, &joined], 1).await;
    assert_eq!(next_gap(&mut resume(&second, &token).await.1).await, lost);
}

#[tokio::test]
async fn an_old_token_brings_a_gap_to_nobody_else() {
    let first = Broker::alone(&[]).await;
    first.publish(0..1).await;
    let token = detached(&first, "").await;
    drop(first);
    let second = Broker::alone(&[]).await;
    let mut bystander = second.subscribe("").await;
    let (_client, mut old) = resume(&second, &token).await;
    next_gap(&mut old).await;
    second.publish(1..2).await;
    expect(&mut bystander, [1]).await;
}

#[tokio::test]
async fn the_buffer_is_handed_over_even_for_an_origin_that_the_new_broker_has_forgotten() {
    let a = Broker::alone(&[]).await;
    let forgetful = [
        ("session.ttl", "0s"),
        ("session.linger", "0s"),
        ("overlay.forget_after", "50ms"),
        ("overlay.remember", "50ms"),
    ];
    let b = Broker::start("b", &[&a.address], &forgetful).await;
    let token = detached(&a, "").await;
    let passing = Broker::start("c", &[&a.address], &[]).await;
    crate::harness::converged(&[&a, &b, &passing], 2).await;
    passing.publish(0..3).await;
    passing.stop().await;
    b.status_when(|status| status.origins == 0).await;
    expect_from(&mut resume(&b, &token).await.1, Source::Buffer, 0..3).await;
}

/// The client's wall clock affects only a token's dates, so a token dated an hour ahead stands for
/// a clock that has been set back.
#[tokio::test]
async fn a_clock_that_has_lost_time_loses_no_items() {
    for forgets in [false, true] {
        let broker =
            Broker::alone(&[("limits.detached_sessions", if forgets { "0" } else { "9" })]).await;
        broker.publish(-1..0).await;
        let token = detached(&broker, "").await;
        let now = eddy_protocol::Clock::start().now();
        let (machine, _) = Machine::resume(token, 0, Options::default(), now);
        let hour = Duration::from_secs(3600);
        let token = machine.token(eddy_protocol::Now { wall: now.wall + hour, ..now });
        broker.publish(0..3).await;
        // The time that the token will not know to have passed.
        tokio::time::sleep(Duration::from_millis(200)).await;
        expect(&mut resume(&broker, &token).await.1, 0..3).await;
    }
}
