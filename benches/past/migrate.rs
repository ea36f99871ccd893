//! Opening a large folder that the release wrote, and copying its store to a new one.

use std::path::Path;
use std::time::Instant;

use nix::sys::signal::Signal;

use crate::processes::{Broker, folder};

/// How many items the detached session is owed, and how many only the new store has.
const FEW: i64 = 1000;

pub async fn run(binary: &Path, released: &Path, items: i64) {
    let [old, new, client] = [folder(), folder(), folder()];
    let session = client.path().join("session");
    let (session, filter) = (session.to_str().unwrap(), format!("n < {FEW}"));
    let broker = Broker::storing(released, "a", old.path(), &[]).await;
    broker.run(&["sub", &filter, "--session", session, "--count", "0"]).await;
    broker.publish(0..items).await;
    broker.until_it_stores(items).await;
    broker.until_indexed().await;
    broker.end(Signal::SIGTERM).await;

    println!("a folder of format 1, with {items} items and a detached session");
    for (case, binary) in [("the release", released), ("migrating", binary), ("migrated", binary)] {
        let began = Instant::now();
        let broker = Broker::storing(binary, "a", old.path(), &[]).await;
        println!("  {case}: ready in {:.2?}, peak {} MiB", began.elapsed(), broker.peak_mib());
        broker.end(Signal::SIGTERM).await;
    }
    // Without a journal, the session and the new store can get items only from the migrated tables.
    let a = Broker::storing(binary, "a", old.path(), &["--set", "journal.size=0"]).await;
    a.expect_all(items).await;
    let resumed = a.run(&["sub", "--session", session, "--count", &FEW.to_string()]).await;
    assert!(resumed.numbers.into_iter().eq(0..FEW));

    let b = Broker::storing(binary, "b", new.path(), &[]).await;
    b.publish(items..items + FEW).await;
    b.end(Signal::SIGTERM).await;
    let began = Instant::now();
    let b = Broker::storing(binary, "b", new.path(), &["--peer", &a.address]).await;
    tokio::join!(a.until_it_stores(items + FEW), b.until_it_stores(items + FEW));
    let (took, moved) = (began.elapsed(), b.items_moved("a").await);
    println!("  converged with a new store of {FEW} others in {took:.2?}, moving {moved} items");
    a.end(Signal::SIGTERM).await;
    b.expect_all(items + FEW).await;
}
