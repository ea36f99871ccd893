//! Migrating a data folder that the old binary wrote, to format 2.

use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::process::{Broker, numbers};
use crate::support::{status, status_when};
use crate::version::Version::{self, New, Old};
use crate::version::{ONLY_STORES, requested, stop};

const ITEMS: i64 = 3000;

fn flags(folder: &Path) -> Vec<&str> {
    [&["--name", "keeper", "--data-dir", folder.to_str().unwrap()][..], &ONLY_STORES].concat()
}

/// A folder with a store of the items from 0, another of the last ten before 0, and a session that is
/// owed 0 to 99. The session's file is in it too.
async fn old_folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let mut old = Old.broker(&flags(folder.path())).await;
    let (client, session) = (Old.client(&old), folder.path().join("session"));
    client.run(&["store", "add", "n >= 0"]).await.expect(0, "");
    client.run(&["store", "add", "n < 0", "--items", "10"]).await.expect(0, "");
    let filter = "n >= 0 AND n < 100";
    let subscribe = ["sub", filter, "--session", session.to_str().unwrap(), "--count", "0"];
    client.run(&subscribe).await.expect(0, "");
    client.publish(-50..ITEMS).await;
    stop(&mut old, Signal::SIGTERM).await;
    folder
}

/// Opens such a folder, and checks its stores and that its session has its items.
async fn open_whole(version: Version, folder: &Path, items: i64) -> Broker {
    let broker = version.broker(&flags(folder)).await;
    let status = status(&broker.address).await;
    let stores = Vec::from_iter(status.stores.iter().map(|store| (store.items, store.gaps)));
    assert_eq!(stores, [(items as u64, 0), (10, 0)], "{version:?}");
    assert_eq!((status.sessions.detached, status.cache.buffered_items), (1, 100), "{version:?}");
    assert!(requested(&version.client(&broker), &[]).await.into_iter().eq(-10..items));
    broker
}

async fn expect_session(broker: &Broker, folder: &Path) {
    let session = folder.join("session");
    let resume = ["sub", "--session", session.to_str().unwrap(), "--count", "100"];
    assert_eq!(numbers(&broker.run(&resume).await.lines()), Vec::from_iter(0..100));
}

#[tokio::test]
async fn a_migrated_folder_is_whole_and_converges_with_a_new_store() {
    let folder = old_folder().await;
    let other = New.broker(&[&["--store", "n >= 0"][..], &ONLY_STORES].concat()).await;
    other.publish(ITEMS..ITEMS + 500).await;
    let mut keeper = open_whole(New, folder.path(), ITEMS).await;
    expect_session(&keeper, folder.path()).await;
    keeper.publish(ITEMS + 500..ITEMS + 1000).await;
    stop(&mut keeper, Signal::SIGTERM).await;

    let linked = [flags(folder.path()), vec!["--peer", &other.address]].concat();
    let keeper = New.broker(&linked).await;
    for broker in [&keeper, &other] {
        status_when(&broker.address, |status| status.stores[0].items == ITEMS as u64 + 1000).await;
        let history = ["sub", "n >= 0", "--history", "--count", &(ITEMS + 1000).to_string()];
        assert!(numbers(&broker.run(&history).await.lines()).into_iter().eq(0..ITEMS + 1000));
    }
    drop(keeper);
    status_when(&other.address, |status| status.brokers.len() == 1).await;
    assert!(requested(&New.client(&other), &["n >= 0"]).await.into_iter().eq(0..ITEMS + 1000));
}

/// Kills the first start before each sync, and before every seventh write.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[tokio::test]
async fn a_kill_at_any_step_of_the_migration_leaves_the_folder_whole() {
    let (original, mut formats) = (old_folder().await, std::collections::BTreeSet::new());
    let (_folder, library) = crate::process::file("kill.so", "");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/compat/kill.c");
    let mut compiler = tokio::process::Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-o", &library, source]);
    assert!(compiler.status().await.unwrap().success());

    for (variable, step) in [("KILL_AT_SYNC", 1), ("KILL_AT_WRITE", 7)] {
        for number in (1..).step_by(step) {
            let copy = tempfile::tempdir().unwrap();
            let folder = copy.path();
            for entry in fs::read_dir(&original).unwrap().map(Result::unwrap) {
                fs::copy(entry.path(), folder.join(entry.file_name())).unwrap();
            }
            let start = [vec!["broker", "--listen", "127.0.0.1:0"], flags(folder)].concat();
            let environment = [("LD_PRELOAD", &*library), (variable, &number.to_string())];
            let mut killed = crate::process::spawn_with(&start, &environment);
            if !killed.line().await.is_empty() {
                assert!(number > 1, "{variable} killed nothing");
                break;
            }
            assert_eq!(killed.finish().await.code, None);

            let format = fs::read_to_string(folder.join("FORMAT")).unwrap();
            println!("{variable}={number} left {format}");
            let mut items = ITEMS;
            if format == "Eddy data format 1\n" {
                // The tables of format 2 that the first attempt left will lack these items.
                let mut old = open_whole(Old, folder, items).await;
                Old.client(&old).publish(items..items + 100).await;
                stop(&mut old, Signal::SIGTERM).await;
                items += 100;
            } else {
                Old.run(&start).await.expect(1, "it has format 2");
            }
            expect_session(&open_whole(New, folder, items).await, folder).await;
            formats.insert(format);
        }
    }
    assert_eq!(formats.len(), 2, "the kills must fall on both sides of the change");
}
