//! Replicas, ordered requests and histories in overlays of old and new brokers.

use crate::link::Link;
use crate::process::numbers;
use crate::support::{converged, status_when};
use crate::version::Version::{New, Old};
use crate::version::{ONLY_STORES, chain, requested};

#[tokio::test]
async fn an_old_store_and_a_new_one_each_get_the_others_items_after_a_partition() {
    let flags = [&["--store", ""][..], &ONLY_STORES].concat();
    let old = Old.broker(&flags).await;
    let link = Link::to(&old.address).await;
    let new = New.broker(&[&flags[..], &["--peer", &link.address]].concat()).await;
    let both = [&*old.address, &*new.address];
    let until_both_store = async |items| {
        for address in both {
            status_when(address, |s| s.stores[0].items == items && !s.stores[0].filling).await;
        }
    };
    converged(&both, 1).await;
    old.publish(0..10).await;
    new.publish(10..20).await;
    until_both_store(20).await;

    link.cut();
    for address in both {
        status_when(address, |status| status.brokers.len() == 1).await;
    }
    old.publish(20..1000).await;
    new.publish(1000..2000).await;
    link.heal();
    until_both_store(2000).await;
    for client in [Old.client(&old), New.client(&new)] {
        assert!(requested(&client, &[]).await.into_iter().eq(0..2000));
    }
}

#[tokio::test]
async fn pages_and_histories_are_in_order_from_a_store_at_or_beyond_an_old_broker() {
    for versions in [[New, Old, New], [Old, Old, New], [Old, New, New]] {
        let [a, _b, c] = chain(versions, &ONLY_STORES).await;
        a.run(&["store", "add", ""]).await.expect(0, "");
        status_when(&c.address, |status| status.advertisements.len() == 1).await;
        a.publish(0..1000).await;
        c.publish(1000..2000).await;
        status_when(&a.address, |status| status.stores[0].items == 2000).await;

        let oldest = c.run(&["request", "--order", "oldest"]).await.lines();
        assert!(numbers(&oldest).into_iter().eq(0..2000), "{versions:?}");
        let page = c.run(&["request", "--order", "newest", "--limit", "3"]).await.lines();
        assert_eq!(numbers(&page), [1999, 1998, 1997], "{versions:?}");
        let next = ["request", "--after", page[2]["cursor"].as_str().unwrap(), "--limit", "2"];
        assert_eq!(numbers(&c.run(&next).await.lines()), [1996, 1995], "{versions:?}");

        let mut history = c.subscribe(&["--history", "--count", "2100"]).await;
        a.publish(2000..2100).await;
        history.expect_items(0..2100).await;
        history.finish().await.expect(0, "");
    }
}

#[tokio::test]
async fn summaries_fall_back_to_flooding_at_an_old_broker_and_a_wait_is_refused_there() {
    let [a, b, c] = chain([New, Old, New], &[]).await;
    let mut subscriber = a.subscribe(&["--count", "10"]).await;
    a.publish(0..10).await;
    subscriber.expect_items(0..10).await;
    subscriber.finish().await;
    for broker in [&c, &b] {
        assert!(
            requested(&New.client(broker), &["--reach", "summary"]).await.into_iter().eq(0..10)
        );
    }
    New.client(&b).run(&["request", "--first", "--wait", "1s"]).await.expect(1, "has no `wait`");
}

#[tokio::test]
async fn files_are_refused_at_an_old_broker_and_those_beyond_one_are_said_to_be_missing() {
    let [a, b, c] = chain([New, Old, New], &[]).await;
    let put = ["put", "/dev/null"];
    New.client(&b).run(&put).await.expect(1, "has no `files`");
    let subscriber = Old.client(&b).subscribe(&["file.size = 0", "--count", "1"]).await;
    a.run(&put).await.expect(0, "");
    assert_eq!(subscriber.finish().await.lines().len(), 1);
    c.run(&["files"]).await.expect(3, "runs an earlier release");
}
