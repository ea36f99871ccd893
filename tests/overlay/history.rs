//! A subscription that begins with the past.

use std::sync::atomic::{AtomicBool, Ordering};

use eddy_client::Source;

use crate::harness::{chain, expect, next, number, publish};
use crate::support::soon;

#[tokio::test]
async fn the_past_comes_oldest_first_from_several_caches_and_then_the_live() {
    let [a, b, c] = chain(&[("journal.size", "0")]).await;
    let _early = (b.subscribe("n >= 5").await, c.subscribe("n < 7").await);
    let publisher = b.client().await;
    publish(&publisher, 0..10).await;

    let mut late = soon(a.client().await.history("")).await.unwrap();
    publish(&publisher, 10..12).await;
    assert_eq!(late.history_len(), 10);
    for n in 0..12 {
        let item = next(&mut late).await;
        let source = if n < 10 { Source::Cache } else { Source::Live };
        assert_eq!((number(&item), item.source()), (n, source));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn joining_in_mid_stream_leaves_no_hole_and_no_repeat() {
    let [a, b, c] = chain(&[("cache.size", "1GiB")]).await;
    let mut early = c.subscribe("").await;
    tokio::spawn(async move { while early.next().await.is_some() {} });
    let (publisher, mut published) = (b.client().await, 0);
    for _ in 0..10 {
        let (joiner, has_joined) = (a.client().await, AtomicBool::new(false));
        let stream = async {
            // The bound keeps a slow machine from having ever more to read.
            for _ in (0..500).take_while(|_| !has_joined.load(Ordering::Relaxed)) {
                publish(&publisher, published..published + 20).await;
                published += 20;
            }
        };
        let join = async {
            let late = soon(joiner.history("")).await.unwrap();
            has_joined.store(true, Ordering::Relaxed);
            late
        };
        let ((), mut late) = tokio::join!(stream, join);
        publish(&publisher, published..published + 500).await;
        published += 500;
        expect(&mut late, 0..published).await;
    }
}
