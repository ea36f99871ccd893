//! Requests with an order, a time range or a cursor, from the SDK and over HTTP.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use eddy_client::{Answer, Error, Incomplete, Order, Reach, Request, Store};
use serde_json::json;

use crate::harness::{Broker, add_store, chain, item, number};
use crate::http_client::{get, post};
use crate::support::soon;

async fn answer(request: Request) -> Answer {
    soon(soon(request).await.unwrap().collect()).await.unwrap()
}

async fn numbers(request: Request) -> Vec<i64> {
    let answer = answer(request).await;
    assert_eq!(answer.incomplete, None);
    answer.iter().map(number).collect()
}

/// Three brokers, with the even numbers stored at one end and the odd ones at the other.
async fn two_stores(count: i64) -> [Broker; 3] {
    let [a, b, c] = chain(&[]).await;
    add_store(&a, Store::new("side = 0")).await;
    add_store(&c, Store::new("side = 1")).await;
    publish(&b, 0..count).await;
    [a, b, c]
}

async fn publish(broker: &Broker, numbers: Range<i64>) {
    let client = broker.client().await;
    for n in numbers {
        soon(client.publish(item(n).with("side", n % 2))).await.unwrap();
    }
    soon(client.close()).await.unwrap();
}

#[tokio::test]
async fn pages_from_several_stores_join_up_in_either_order_at_any_broker() {
    let brokers = two_stores(25).await;
    for order in [Order::Oldest, Order::Newest] {
        let mut page = answer(brokers[0].client().await.request("").order(order).limit(10)).await;
        let mut pages = Vec::new();
        while let Some(cursor) = page.cursor {
            pages.push(Vec::from_iter(page.iter().map(number)));
            let client = brokers[pages.len() % 3].client().await;
            let cursor = cursor.to_string().parse().unwrap();
            page = answer(client.request("").after(cursor).limit(10)).await;
        }
        let all = Vec::from_iter((0..25).map(|n| if order == Order::Oldest { n } else { 24 - n }));
        assert_eq!(pages, Vec::from_iter(all.chunks(10)));
    }
}

/// The store does not hear at once of an item that it does not want. So the asker's own journal is searched
/// twice: for the request's reach, and then in the store's place.
#[tokio::test]
async fn a_page_keeps_the_journals_items_when_a_store_is_behind() {
    let [a, b] = chain(&[("cache.items", "0")]).await;
    add_store(&b, Store::new("side = 0")).await;
    publish(&a, 0..40).await;
    let client = a.client().await;
    for n in [41, 43, 45, 47, 49] {
        publish(&a, n..n + 1).await;
        let page = client.request("").reach(Reach::All).order(Order::Oldest).limit(10);
        assert_eq!(numbers(page).await, Vec::from_iter(0..10));
    }
}

#[tokio::test]
async fn a_time_range_includes_its_start_and_not_its_end() {
    let [_a, b, _c] = two_stores(0).await;
    for n in 0..6 {
        publish(&b, n..n + 1).await;
    }
    let client = b.client().await;
    let all = answer(client.request("").order(Order::Oldest)).await;
    let range = || client.request("").since_time(all[1].published()).until(all[4].published());
    assert_eq!(numbers(range().order(Order::Newest)).await, [3, 2, 1]);
    let mut unordered = numbers(range()).await;
    unordered.sort_unstable();
    assert_eq!(unordered, [1, 2, 3]);
}

#[tokio::test]
async fn an_ordered_request_continues_across_a_move_up_to_its_limit() {
    let [a, _b, c] = two_stores(40_000).await;
    let client = a.client().await;
    let mut responses = client.request("").order(Order::Newest).limit(39_000).await.unwrap();
    for n in (1000..40_000).rev() {
        assert_eq!(number(&soon(responses.next()).await.unwrap()), n);
        if n == 39_990 {
            soon(client.move_to(&c.address)).await.unwrap();
        }
    }
    assert!(soon(responses.next()).await.is_none() && responses.is_complete());
}

#[tokio::test]
async fn options_that_contradict_each_other_are_refused() {
    let [a, _b, _c] = two_stores(1).await;
    let (client, now) = (a.client().await, SystemTime::now());
    let cursor = answer(client.request("").order(Order::Newest)).await.cursor.unwrap();
    let cases = [
        (client.request("").after(cursor).order(Order::Oldest), "opposite order"),
        (client.request("").first().order(Order::Oldest), "`first` has no order"),
        (client.request("").since_time(now).until(now - Duration::from_secs(1)), "is after until"),
    ];
    for (request, words) in cases {
        let outcome = request.await;
        assert!(matches!(&outcome, Err(Error::Invalid(why)) if why.contains(words)), "{outcome:?}");
    }
}

#[tokio::test]
async fn http_pages_by_cursor_and_refuses_bad_parameters() {
    let [a, _b, _c] = two_stores(5).await;
    let page = get(&a, "/request?order=newest&limit=2&since=2020-01-01", &[]).await.lines().await;
    let cursor = page[1]["cursor"].as_str().unwrap();
    let rest = get(&a, &format!("/request?after={cursor}"), &[]).await.lines().await;
    let all = Vec::from_iter(page.iter().chain(&rest).map(|line| &line["attributes"]["n"]));
    assert_eq!(json!(all), json!([4, 3, 2, 1, 0]));
    assert!(
        get(&a, "/request?until=2020-01-01T00:00:00+02:00", &[]).await.lines().await.is_empty()
    );
    post(&a, &page[0].to_string(), &[]).await.expect(200, "\"published\":1").await;

    let cases = [
        ("order=best".into(), "order: expected oldest or newest"),
        ("until=tomorrow".into(), "until: expected a duration ago"),
        ("since=1m&until=1h".into(), "is after until"),
        (format!("after={}", &cursor[..20]), "after: this cursor is damaged"),
        (format!("after={cursor}&order=oldest"), "opposite order"),
    ];
    for (query, words) in cases {
        get(&a, &format!("/request?{query}"), &[]).await.expect(400, words).await;
    }
}

#[tokio::test]
async fn a_complete_answer_over_http_names_an_absent_broker_only_on_request() {
    let [a, b, c] = chain(&[]).await;
    drop(c);
    b.status_when(|status| status.brokers.len() == 2).await;
    a.status_when(|status| status.brokers.len() == 2).await;
    assert_eq!(get(&a, "/request", &[]).await.lines().await.len(), 0);
    let lines = get(&a, "/request?out_of_reach=true", &[]).await.lines().await;
    assert_eq!(lines, [json!({ "out_of_reach": ["c"] })]);
}

#[tokio::test]
async fn a_store_out_of_reach_is_named_by_the_sdk_and_over_http_until_it_is_forgotten() {
    let [a, _b, c] = two_stores(0).await;
    let client = a.client().await;
    let _subscription = soon(client.subscribe("")).await.unwrap();
    let mut events = client.events();
    drop(c);
    assert_eq!(soon(events.next()).await.unwrap().to_string(), r#"out of reach: ["c"]"#);

    let partial = answer(client.request("")).await;
    assert!(matches!(partial.incomplete, Some(Incomplete::Missing(_))), "{partial:?}");
    assert_eq!(partial.out_of_reach, ["c"]);
    let ending = get(&a, "/request", &[]).await.lines().await.remove(0);
    assert_eq!(
        (ending["gap"]["reason"].is_string(), &ending["out_of_reach"]),
        (true, &json!(["c"]))
    );
    let status = get(&a, "/status", &[]).await.lines().await.remove(0);
    assert_eq!(
        (&status["absent"][0]["name"], &status["stores"][0]["holes"]),
        (&json!("c"), &json!([]))
    );
    get(&a, "/metrics", &[]).await.expect(200, "eddy_overlay_brokers_absent 1").await;
    get(&a, "/metrics", &[]).await.expect(200, "eddy_store_holes{").await;

    soon(client.forget("c")).await.unwrap();
    let whole = answer(client.request("")).await;
    assert_eq!((whole.incomplete, whole.out_of_reach), (None, vec![]));
}
