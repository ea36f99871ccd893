//! What a broker syncs, and what it does when a sync fails. `syncs.c` stands in for the disk.
#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::path::Path;

use nix::sys::signal::Signal;

use crate::process::{Broker, numbers, spawn_with};
use crate::support::status_when;

/// Starts a broker whose data folder is `new/data` under `root`.
async fn start(root: &Path) -> Broker {
    let path = |name| root.join(name).to_str().unwrap().to_owned();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/commands/syncs.c");
    let mut compiler = tokio::process::Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-o", &path("syncs.so"), source]);
    assert!(compiler.status().await.unwrap().success());
    let arguments = ["broker", "--listen", "127.0.0.1:0", "--data-dir", &path("new/data")];
    let environment = [("LD_PRELOAD", &*path("syncs.so")), ("FAIL_SYNC", &*path("fail"))];
    Broker::ready(spawn_with(&arguments, &environment)).await
}

#[tokio::test]
async fn each_folder_that_gains_an_entry_for_a_new_data_folder_is_synced() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    let broker = start(&root).await;
    broker.process.signal(Signal::SIGKILL);
    let said = broker.process.finish().await.stderr;
    for folder in [root.join("new/data"), root.join("new"), root] {
        assert!(said.contains(&format!("synced {}\n", folder.display())), "{folder:?}: {said}");
    }
}

#[tokio::test]
async fn an_item_that_was_refused_when_a_sync_failed_is_not_delivered_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let session = folder.path().join("session");
    let session = ["sub", "--session", session.to_str().unwrap()];
    // The session is at another broker, so that only publications make commits here.
    let a = start(folder.path()).await;
    let b = Broker::start(&["--peer", &a.address]).await;
    a.publish(0..1).await;
    status_when(&b.address, |status| status.origins == 1).await;
    b.run(&[&session[..], &["--count", "0"]].concat()).await.lines();
    b.process.signal(Signal::SIGKILL);

    std::fs::write(folder.path().join("fail"), "").unwrap();
    a.run(&["pub", "n=1"]).await.expect(1, "Input/output error");
    a.process.signal(Signal::SIGKILL);
    a.process.finish().await;

    let a = start(folder.path()).await;
    a.publish(1..3).await;
    let resumed = a.run(&[&session[..], &["--count", "2"]].concat()).await;
    assert_eq!(numbers(&resumed.lines()), [1, 2]);
}
