//! Functions in filters, on every path by which an item can come.

use std::time::{Duration, SystemTime};

use eddy_client::{Item, Order, Reach, Store, published};
use serde_json::json;

use crate::harness::{add_store, chain, expect, item, number};
use crate::http_client::post;

#[tokio::test]
async fn live_items_caches_journals_and_stores_all_know_the_time_of_publication() {
    let [a, b] = chain(&[]).await;
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap();
    let filter = published()
        .between(1000, (now + Duration::from_secs(3600)).as_secs_f64())
        .text()
        .to_owned();
    let mut live = b.subscribe(&filter).await;
    for (n, time) in
        [(0, "1970-01-01T00:16:39.999Z"), (1, "1970-01-01T00:16:40Z"), (2, "2999-01-01")]
    {
        post(
            &a,
            &json!({"attributes": {"n": n}}).to_string(),
            &[&format!("eddy-published: {time}")],
        )
        .await
        .expect(200, "")
        .await;
    }
    a.publish(3..4).await;
    expect(&mut live, [1, 3]).await;
    assert_eq!(b.request(&filter, Reach::Subscribed).await, [1, 3]);
    assert_eq!(a.request(&filter, Reach::All).await, [1, 3]);
    add_store(&a, Store::new("")).await;
    let stored = a
        .client()
        .await
        .request(&filter)
        .order(Order::Newest)
        .await
        .unwrap()
        .collect()
        .await
        .unwrap();
    assert!(stored.is_complete() && stored.iter().map(number).eq([3, 1]));
}

#[tokio::test]
async fn only_the_items_in_a_circle_cross_a_link_and_a_circle_within_it_is_not_forwarded() {
    let [a, b] = chain(&[]).await;
    let mut wide = b.subscribe("DISTANCE(lat, lon, 0, 180) < 250000").await;
    let mut narrow = b.subscribe("DISTANCE(lat, lon, 0, -179) < 1000").await;
    let client = a.client().await;
    for lon in -180..180 {
        client.publish(item(lon).with("lat", 0).with("lon", lon)).await.unwrap();
    }
    expect(&mut wide, [-180, -179, -178, 178, 179]).await;
    expect(&mut narrow, [-179]).await;
    assert_eq!(b.link("a").await.traffic.items_received, 5);
    assert_eq!(b.link("a").await.filters_sent, 1);
}

#[tokio::test]
async fn a_null_in_an_array_shifts_nothing_from_http_a_file_or_the_sdk() {
    let [a] = chain(&[]).await;
    let record = json!({"lines": [{"sku": "b"}], "tyres": [2.1, null, 2.3]});
    let mut subscription =
        a.subscribe("tyres.2 = 2.3 AND 2.1 IN tyres.* AND 'b' IN lines.*.sku").await;
    post(&a, &json!({ "attributes": record }).to_string(), &[]).await.expect(200, "").await;
    let delivered = crate::harness::next(&mut subscription).await;
    let from_file = eddy_records::read_object(&record.to_string(), &Default::default()).unwrap();
    assert_eq!(
        [from_file.view(), Item::serialize(&record).unwrap().attributes().view()],
        [delivered.attributes(); 2]
    );
}

#[tokio::test]
async fn maps_with_numbers_for_keys_come_back_the_same_and_what_would_not_is_refused() {
    let [a] = chain(&[]).await;
    let (client, mut all) = (a.client().await, a.subscribe("").await);
    for value in [json!({"pids": {"12": 5}}), json!({"a": [{"0": {"b": 1}}, null, [null, 5]]})] {
        client.publish(Item::serialize(&value).unwrap()).await.unwrap();
        assert_eq!(
            crate::harness::next(&mut all).await.deserialize::<serde_json::Value>().unwrap(),
            value
        );
    }
    assert!(
        Item::serialize(&json!({"fw": {"1.2": "ok"}}))
            .unwrap_err()
            .to_string()
            .contains("has a dot")
    );
    assert!(
        Item::serialize(&std::collections::BTreeMap::from([("x", [f64::NAN])]))
            .unwrap_err()
            .to_string()
            .contains("not a finite")
    );
}
