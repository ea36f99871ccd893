//! Calls, replies and deadlines.

use std::time::Duration;

use eddy_client::{Error, Item, Reach, Store};
use futures_util::future::try_join_all;

use super::eventually;
use crate::harness::{add_store, chain, expect, item, next, number};
use crate::support::soon;

#[tokio::test]
async fn each_call_gets_its_own_reply_from_a_subscriber_or_from_one_member_of_a_group() {
    let [a, b, c] = chain(&[]).await;
    let mut doubling = c.subscribe("op = 'double'").await;
    let mut negating =
        soon(b.client().await.subscribe("op = 'negate'").group("negate")).await.unwrap();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                call = next(&mut doubling) => {
                    call.reply(item(2 * number(&call))).await.unwrap();
                }
                Some(Ok(job)) = negating.next() => {
                    job.reply(item(-number(&job))).await.unwrap();
                    job.ack();
                }
            }
        }
    });
    let client = a.client().await;
    for (op, factor) in [("double", 2), ("negate", -1)] {
        let replies = soon(try_join_all((0..100).map(|n| client.call(item(n).with("op", op)))))
            .await
            .unwrap();
        assert!(replies.iter().map(number).eq((0..100).map(|n| factor * n)));
        client.move_to(&b.address).await.unwrap();
    }
    assert_eq!(client.checkpoint().filters().count(), 0);
}

#[tokio::test]
async fn a_call_fails_at_once_where_only_a_store_wants_it_and_at_its_deadline_where_nobody_replies()
{
    let [a, _b, c] = chain(&[]).await;
    add_store(&c, Store::new("")).await;
    let (client, for_ever) = (a.client().await, Duration::from_secs(3600));
    assert!(matches!(
        soon(client.call(item(1).deadline(for_ever))).await,
        Err(Error::NoSubscriber)
    ));

    let mut silent = c.subscribe("n >= 2").await;
    assert!(matches!(
        client.call(item(2).deadline(Duration::from_millis(200))).await,
        Err(Error::TimedOut)
    ));
    client.publish(item(3)).await.unwrap();
    let plain = next(&mut silent).await;
    assert_eq!((number(&plain), plain.is_call()), (3, false));
    assert!(matches!(plain.reply(Item::new()).await, Err(Error::Invalid(_))));
}

#[tokio::test]
async fn an_item_past_its_deadline_comes_from_no_buffer_store_or_group() {
    let [a, b] = chain(&[]).await;
    add_store(&a, Store::new("")).await;
    let (away, publisher) = (b.client().await, a.client().await);
    let (subscription, mut unread) = (away.subscribe("").await.unwrap(), b.subscribe("").await);
    let token = away.detach().await.unwrap();
    drop(subscription);
    for (n, millis) in [(0, 200), (1, 3_600_000), (2, 200)] {
        publisher.publish(item(n).deadline(Duration::from_millis(millis))).await.unwrap();
    }
    publisher.publish(item(3)).await.unwrap();
    publisher.flush().await.unwrap();
    eventually(async || b.request("", Reach::All).await, |numbers| *numbers == [1, 3]).await;

    let (client, mut resumed) = eddy_client::resume(&a.address, token).await.unwrap();
    for subscription in [&mut resumed[0], &mut unread, &mut client.history("").await.unwrap()] {
        expect(subscription, [1, 3]).await;
    }
    let mut jobs = soon(client.history("").group("late")).await.unwrap();
    assert_eq!(number(&soon(jobs.next()).await.unwrap().unwrap()), 1);
}
