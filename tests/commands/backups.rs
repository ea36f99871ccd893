//! Restoring a backup of a publisher's broker.

use std::fs;
use std::ops::Range;
use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::Value as Json;

use crate::process::{Broker, file, numbers};
use crate::storage::{contents, end, start, start_again};
use crate::support::{converged, status_when};

/// Publishes 0 to 299 and takes a backup, publishes 300 to 399, and then restores the backup over the
/// folder's files. `heard` is a broker that must have heard of all the items.
async fn lose_items(a: &mut Broker, folder: &Path, heard: Option<&Broker>) {
    a.publish(0..300).await;
    end(a, Signal::SIGTERM).await;
    let backup = contents(folder);
    start_again(a, folder, &[]).await;
    if let Some(other) = heard {
        converged(&[&a.address, &other.address], 1).await;
    }
    a.publish(300..400).await;
    end(a, Signal::SIGKILL).await;
    backup.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
}

/// Resumes a session, and checks that it gets `before`, a gap that names the cause, and item 400.
async fn expect_gap(broker: &Broker, session: &str, before: Range<i64>) {
    let mut resumed = broker.spawn(&["sub", "--session", session]);
    resumed.expect_items(before).await;
    let gap: Json = resumed.line().await.parse().unwrap();
    assert!(gap["gap"]["reason"].as_str().is_some_and(|why| why.contains("backup")), "{gap}");
    resumed.expect_items(400..401).await;
}

#[tokio::test]
async fn a_subscriber_that_is_behind_gets_a_gap_for_what_another_broker_shows_to_be_lost() {
    let (folder, (_session_folder, session)) = (tempfile::tempdir().unwrap(), file("session", ""));
    let mut a = start(folder.path(), &[]).await;
    // With no cache, it buffers nothing for the session.
    let b = Broker::start(&["--peer", &a.address, "--set", "cache.size=0"]).await;
    converged(&[&a.address, &b.address], 1).await;
    b.run(&["sub", "--session", &session, "--count", "0"]).await.lines();
    lose_items(&mut a, folder.path(), Some(&b)).await;

    start_again(&mut a, folder.path(), &[]).await;
    a.process.until_it_says("is from a backup").await;
    a.publish(400..401).await;
    expect_gap(&b, &session, 0..300).await;
}

#[tokio::test]
async fn the_restored_brokers_own_store_has_a_hole_for_what_a_peer_shows_to_be_lost() {
    let folder = tempfile::tempdir().unwrap();
    let mut a = start(folder.path(), &["--name", "a", "--store", ""]).await;
    let b = Broker::start(&["--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;
    lose_items(&mut a, folder.path(), Some(&b)).await;

    start_again(&mut a, folder.path(), &[]).await;
    status_when(&a.address, |status| status.stores[0].gaps == 1).await;
    a.run(&["request"]).await.expect(3, "incomplete after 300 items");
    a.run(&["forget", "a", "--holes"]).await.expect(0, "");
    assert_eq!(a.run(&["request"]).await.lines().len(), 300);
}

#[tokio::test]
async fn a_broker_that_is_alone_gives_a_gap_since_its_folder_is_a_copy() {
    let (folder, (_session_folder, session)) = (tempfile::tempdir().unwrap(), file("session", ""));
    let mut a = start(folder.path(), &[]).await;
    a.run(&["sub", "--session", &session, "--count", "0"]).await.lines();
    lose_items(&mut a, folder.path(), None).await;

    // The doubt outlasts a further restart.
    start_again(&mut a, folder.path(), &[]).await;
    a.publish(400..401).await;
    end(&mut a, Signal::SIGKILL).await;
    start_again(&mut a, folder.path(), &[]).await;
    expect_gap(&a, &session, 0..300).await;
}

#[tokio::test]
async fn a_folder_that_is_moved_after_a_clean_stop_gives_no_gap_if_a_peer_saw_the_stop() {
    let (folder, moved) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (_session_folder, session) = file("session", "");
    let mut a = start(folder.path(), &[]).await;
    let b = Broker::start(&["--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;
    b.run(&["sub", "--session", &session, "--count", "0"]).await.lines();
    a.publish(0..10).await;
    end(&mut a, Signal::SIGTERM).await;
    for (path, bytes) in contents(folder.path()) {
        fs::write(moved.path().join(path.file_name().unwrap()), bytes).unwrap();
    }
    start_again(&mut a, moved.path(), &[]).await;
    status_when(&a.address, |status| status.brokers.len() == 2).await;
    a.publish(10..20).await;
    let resumed = b.run(&["sub", "--session", &session, "--count", "20"]).await;
    assert_eq!(numbers(&resumed.lines()), Vec::from_iter(0..20));
}
