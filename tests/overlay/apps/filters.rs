//! Changing a subscription's filter.

use eddy_client::Error;

use crate::harness::{Broker, chain, expect, item, next, number};
use crate::support::soon;

#[tokio::test]
async fn the_old_filter_judges_what_came_before_and_the_new_one_what_comes_after() {
    let [a, b] = chain(&[]).await;
    let client = b.client().await;
    let mut numbers = client.subscribe("n < 10").await.unwrap();
    a.publish(0..20).await;
    soon(numbers.set_filter("n >= 10")).await.unwrap();
    a.publish(0..20).await;
    assert!(matches!(numbers.set_filter("n >").await, Err(Error::Filter(_))));
    assert_eq!(numbers.filter().text(), "n >= 10");

    let token = serde_json::to_string(&client.detach().await.unwrap()).unwrap();
    a.publish(5..25).await;
    let (_client, mut resumed) =
        eddy_client::resume(&a.address, serde_json::from_str(&token).unwrap()).await.unwrap();
    assert_eq!(resumed[0].filter().text(), "n >= 10");
    expect(&mut resumed[0], (0..20).chain(10..25)).await;
    drop(resumed);
    a.status_when(|status| status.subscriptions == 0).await;
}

/// The fence moves over `x`, and always has 4 and 5 inside.
#[tokio::test]
async fn a_thousand_changes_under_load_and_with_moves_lose_and_repeat_nothing() {
    let brokers: [Broker; 3] = chain(&[]).await;
    let (publisher, client) = (brokers[0].client().await, brokers[2].client().await);
    let mut fence = client.subscribe("x BETWEEN 0 AND 5").await.unwrap();
    let (stop, mut stopped) = tokio::sync::oneshot::channel();
    let publishing = tokio::spawn(async move {
        let mut n = 0;
        while stopped.try_recv().is_err() {
            for n in n..n + 50 {
                publisher.publish(item(n).with("x", n % 10)).await.unwrap();
            }
            publisher.flush().await.unwrap();
            n += 50;
        }
        publisher.publish(item(-1).with("x", 5)).await.unwrap();
        n
    });
    let mut got = Vec::new();
    for change in 1..=1000 {
        soon(fence.set_filter(format!("x BETWEEN {} AND {}", change % 5, change % 5 + 5)))
            .await
            .unwrap();
        got.extend(
            std::iter::from_fn(|| fence.try_next())
                .map(|event| number(&event.into_item().unwrap())),
        );
        if change % 100 == 0 {
            client.move_to(&brokers[change / 100 % 3].address).await.unwrap();
        }
    }
    stop.send(()).unwrap();
    while got.last() != Some(&-1) {
        got.push(number(&next(&mut fence).await));
    }
    got.pop();
    assert!(got.is_sorted_by(|a, b| a < b));
    let is_always_inside = |n: &i64| [4, 5].contains(&(n % 10));
    assert!(
        got.into_iter()
            .filter(is_always_inside)
            .eq((0..publishing.await.unwrap()).filter(is_always_inside))
    );
    brokers[1].status_when(|status| status.subscriptions == 1).await;
}

/// The file must never change: it is what users of that format have stored. Its first subscription has changed its
/// filter, with items of both unread. Its second has read the last value of key 1, and has nothing unread.
#[tokio::test]
async fn a_token_of_format_3_resumes() {
    let (broker, stored) = (Broker::alone(&[]).await, include_str!("../../token_v3.json"));
    let token: eddy_client::Token = serde_json::from_str(stored).unwrap();
    assert_eq!(serde_json::to_string_pretty(&token).unwrap(), stored.trim_end());
    let (_client, mut resumed) = eddy_client::resume(&broker.address, token).await.unwrap();
    assert_eq!(Vec::from_iter(resumed.iter().map(|one| one.filter().text())), ["n >= 2", ""]);
    expect(&mut resumed[0], 0..4).await;
}
