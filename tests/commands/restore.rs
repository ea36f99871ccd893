//! `eddy backup` and `eddy restore`.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use eddy_client::Item;
use nix::sys::signal::Signal;

use crate::process::{Broker, file, numbers, run};
use crate::storage::{end, start, start_again};
use crate::support::{converged, soon, status_when};

/// A backup in format 1, of a broker whose store has the items 0 to 2. Every later release must restore it.
const BACKUP_1: &[u8] = include_bytes!("../backup_v1.eddy-backup");

fn path_in(folder: &tempfile::TempDir, name: &str) -> String {
    folder.path().join(name).to_str().unwrap().into()
}

async fn restore(backup: &str, folder: &Path) {
    run(&["restore", backup, "--data-dir", folder.to_str().unwrap()])
        .await
        .expect(0, "now has broker");
}

/// Gives up the hole that a restore leaves in a broker's store.
async fn accept_loss(broker: &Broker) {
    let name = status_when(&broker.address, |status| status.stores[0].gaps == 1).await.name;
    broker.run(&["request"]).await.expect(3, "lacks the items that broker");
    broker.run(&["forget", &name, "--holes"]).await.expect(0, "");
}

async fn stored(broker: &Broker) -> Vec<i64> {
    let mut found = numbers(&broker.run(&["request"]).await.lines());
    found.sort_unstable();
    found
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_taken_under_load_restores_to_a_broker_that_converges_with_its_peer() {
    let [folder, other, restored, alone] = [(); 4].map(|()| tempfile::tempdir().unwrap());
    let (flags, backup) = (["--name", "a", "--store", ""], path_in(&other, "backup"));
    let mut a = start(folder.path(), &flags).await;
    let b = Broker::start(&["--name", "b", "--store", "", "--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;

    // Even numbers are published at a, and odd ones at b.
    let (is_done, mut clients) = (Arc::new(AtomicBool::new(false)), Vec::new());
    for broker in [&a, &b] {
        clients.push(eddy_client::connect(&broker.address).await.unwrap());
    }
    let load = tokio::spawn({
        let is_done = is_done.clone();
        async move {
            let mut count = 0;
            while !is_done.load(Ordering::SeqCst) {
                for n in count..count + 100 {
                    let item = Item::new().with("n", n).body(vec![7; 200]);
                    clients[n as usize % 2].publish(item).await.unwrap();
                }
                count += 100;
                futures_util::future::try_join_all(clients.iter().map(|one| one.flush()))
                    .await
                    .unwrap();
            }
            count
        }
    });
    let acknowledged =
        status_when(&a.address, |status| status.items_accepted >= 3000).await.items_accepted;
    a.run(&["backup", "--out", &backup]).await.expect(0, "backed up broker \"a\"");
    let later = status_when(&a.address, |_| true).await.items_accepted + 500;
    status_when(&a.address, |status| status.items_accepted >= later).await;
    is_done.store(true, Ordering::SeqCst);
    let count = soon(load).await.unwrap();
    status_when(&b.address, |status| status.stores[0].items == count as u64).await;

    // By itself the backup has a's own items from the first on, with none left out, and none from after it.
    restore(&backup, alone.path()).await;
    let lone = start(alone.path(), &flags).await;
    let journal =
        status_when(&lone.address, |status| status.stores[0].items >= status.journal.items)
            .await
            .journal;
    assert!((acknowledged..=later - 500).contains(&journal.items), "{journal:?}");
    let answer = lone.run(&["request"]).await.stdout;
    let mut own = numbers(&Vec::from_iter(
        answer.lines().filter(|line| line.contains("\"id\"")).map(|line| line.parse().unwrap()),
    ));
    own.retain(|n| n % 2 == 0);
    own.sort_unstable();
    assert_eq!(own, Vec::from_iter((0..journal.items as i64).map(|n| 2 * n)));

    end(&mut a, Signal::SIGKILL).await;
    restore(&backup, restored.path()).await;
    start_again(&mut a, restored.path(), &flags).await;
    status_when(&a.address, |status| {
        status.stores[0].items == count as u64 && !status.stores[0].filling
    })
    .await;
    // Nobody can tell that the last item which b has heard of was the last that a accepted.
    for broker in [&a, &b] {
        status_when(&broker.address, |status| status.stores[0].gaps == 1).await;
    }
    a.run(&["request"]).await.expect(3, "lacks the items that broker \"a\" accepted");
    a.run(&["forget", "a", "--holes"]).await.expect(0, "");
    for broker in [&a, &b] {
        soon(async { while broker.run(&["request"]).await.code != Some(0) {} }).await;
        assert_eq!(stored(broker).await, Vec::from_iter(0..count));
    }
}

#[tokio::test]
async fn a_backup_has_last_values_groups_sessions_files_and_retractions() {
    let (folder, restored) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let content = String::from_iter((0..300_000).map(|n| format!("{n},")));
    let (scratch, image) = file("image", &content);
    let [backup, session] = ["backup", "session"].map(|name| path_in(&scratch, name));
    let mut a = start(folder.path(), &["--store", ""]).await;
    a.run(&["store", "add", "", "--latest-by", "key"]).await.expect(0, "");
    a.run(&["sub", "n < 3", "--session", &session, "--count", "0"]).await.lines();
    a.run(&["sub", "", "--group", "work", "--count", "0"]).await.lines();
    a.publish(0..5).await;
    for n in ["n=5", "n=6"] {
        a.run(&["pub", "key=k", n]).await.expect(0, "");
    }
    a.run(&["retract", "n = 4"]).await.expect(0, "");
    assert_eq!(
        numbers(&a.run(&["sub", "", "--group", "work", "--count", "2"]).await.lines()),
        [0, 1]
    );
    a.run(&["put", &image]).await.lines();
    a.run(&["backup", "--out", &backup]).await.expect(0, "");
    end(&mut a, Signal::SIGKILL).await;

    restore(&backup, restored.path()).await;
    start_again(&mut a, restored.path(), &[]).await;
    accept_loss(&a).await;
    let all = a.run(&["request", "n >= 0", "--order", "oldest"]).await;
    assert_eq!(numbers(&all.lines()), [0, 1, 2, 3, 5, 6]);
    assert_eq!(numbers(&a.run(&["request", "--latest-by", "key"]).await.lines()), [6]);
    a.spawn(&["sub", "", "--group", "work"]).expect_items(2..4).await;
    a.spawn(&["sub", "--session", &session]).expect_items(0..3).await;
    assert!(a.run(&["get", "image", "--out", "-"]).await.stdout == content);
}

#[tokio::test]
async fn a_backup_of_the_first_format_is_restored() {
    let (scratch, backup) = file("backup", BACKUP_1);
    run(&["restore", &backup, "--check"]).await.expect(0, "is whole, and has broker \"a\"");
    let folder = scratch.path().join("new/data");
    restore(&backup, &folder).await;
    let a = start(&folder, &[]).await;
    accept_loss(&a).await;
    assert_eq!(stored(&a).await, [0, 1, 2]);
}

#[tokio::test]
async fn a_restored_broker_reports_a_hole_though_no_peer_knows_what_it_lost() {
    for before in [0, 5] {
        let [folder, restored] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let (_scratch, backup) = file("backup", "");
        let mut a = start(folder.path(), &[]).await;
        a.run(&["store", "add", ""]).await.expect(0, "");
        for n in 0..before {
            a.publish(n..n + 1).await;
        }
        a.run(&["backup", "--out", &backup]).await.expect(0, "");
        a.publish(5..10).await;
        end(&mut a, Signal::SIGKILL).await;

        // The hole outlasts a restart, and once it is given up, a restart does not bring it back.
        restore(&backup, restored.path()).await;
        for _ in 0..2 {
            start_again(&mut a, restored.path(), &[]).await;
            a.run(&["request"]).await.expect(3, "incomplete");
            end(&mut a, Signal::SIGTERM).await;
        }
        start_again(&mut a, restored.path(), &[]).await;
        accept_loss(&a).await;
        end(&mut a, Signal::SIGTERM).await;
        start_again(&mut a, restored.path(), &[]).await;
        assert_eq!(stored(&a).await, Vec::from_iter(0..before));
    }
}

#[tokio::test]
async fn a_broker_stops_once_a_copy_of_it_has_joined_the_overlay_and_a_restart_mends_that() {
    // A broker that has accepted nothing is known only by its link state.
    for before in [0, 5] {
        let [folder, restored] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let (_scratch, backup) = file("backup", "");
        let b = Broker::start(&[]).await;
        let c = Broker::start(&["--peer", &b.address]).await;
        let mut a = start(folder.path(), &["--peer", &b.address]).await;
        converged(&[&a.address, &b.address, &c.address], 2).await;
        for n in 0..before {
            a.publish(n..n + 1).await;
        }
        a.run(&["backup", "--out", &backup]).await.expect(0, "");
        restore(&backup, restored.path()).await;
        let mut copy = start(restored.path(), &["--peer", &c.address]).await;
        a.process.until_it_says("on a copy of this one's data folder").await;
        assert_eq!(soon(a.process.child.wait()).await.unwrap().code(), Some(1));

        end(&mut copy, Signal::SIGTERM).await;
        start_again(&mut a, folder.path(), &["--peer", &b.address]).await;
        converged(&[&a.address, &b.address, &c.address], 2).await;
        a.publish(5..6).await;
        let mut subscriber = c.subscribe(&["n > 5"]).await;
        a.publish(6..10).await;
        subscriber.expect_items(6..10).await;
    }
}

#[tokio::test]
async fn a_bad_backup_or_a_folder_in_use_is_refused_and_nothing_is_left_or_harmed() {
    let (mut changed, folder) = (BACKUP_1.to_vec(), tempfile::tempdir().unwrap());
    changed[BACKUP_1.len() / 2] ^= 1;
    let cases = [
        (&changed[..], "is damaged"),
        (&BACKUP_1[..BACKUP_1.len() - 1], "is cut short"),
        (b"", "is cut short"),
        (b"Eddy backup 2\n", "a later release"),
        (b"name = 'a'", "is not a backup"),
    ];
    let data = folder.path().to_str().unwrap();
    for (bytes, words) in cases {
        let (_scratch, backup) = file("backup", bytes);
        run(&["restore", &backup, "--check"]).await.expect(2, words);
        run(&["restore", &backup, "--data-dir", data]).await.expect(2, words);
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }
    let (_scratch, backup) = file("backup", BACKUP_1);
    let (interrupted, _) = file("eddy.restoring", "");
    run(&["restore", &backup, "--data-dir", interrupted.path().to_str().unwrap()])
        .await
        .expect(2, "was interrupted");

    let a = start(folder.path(), &["--store", ""]).await;
    a.publish(7..8).await;
    run(&["restore", &backup, "--data-dir", data]).await.expect(2, "is not empty");
    assert_eq!(stored(&a).await, [7]);
}

#[tokio::test]
async fn a_backup_that_fails_leaves_the_last_one_and_never_falls_back_on_another_broker() {
    let ((scratch, backup), folder) =
        (file("backup", "the last one"), tempfile::tempdir().unwrap());
    let in_memory = Broker::start(&[]).await;
    in_memory.run(&["backup", "--out", &backup]).await.expect(1, "has no data folder");

    let (mut gone, durable) =
        (Broker::start(&[]).await, start(folder.path(), &["--store", ""]).await);
    end(&mut gone, Signal::SIGKILL).await;
    durable
        .run(&["backup", "--out", &backup, "-b", &gone.address])
        .await
        .expect(1, "cannot connect");

    // This one is larger than what a client asks for ahead, so it stays under way.
    let client = eddy_client::connect(&durable.address).await.unwrap();
    for _ in 0..24 {
        client.publish(Item::new().body(vec![0; 500_000])).await.unwrap();
    }
    client.flush().await.unwrap();
    let mut under_way = client.backup();
    under_way.next().await.unwrap().unwrap();
    durable.run(&["backup", "--out", &backup]).await.expect(1, "another backup of it is under way");
    assert_eq!(
        (fs::read(&backup).unwrap(), scratch.path().read_dir().unwrap().count()),
        (b"the last one".into(), 1)
    );

    client.close().await.unwrap();
    assert!(under_way.next().await.is_err());
    durable.run(&["backup", "--out", &backup]).await.expect(0, "");
}

#[tokio::test]
async fn a_backup_needs_the_rights_to_all_that_it_has() {
    let (scratch, folder) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let rights: [&[&str]; 4] = [
        &["--status", "--stores", "--receive"],
        &["--status", "--stores", "--receive", "n > 0"],
        &["--status", "--receive"],
        &["--stores", "--receive"],
    ];
    let (mut users, config) = (String::new(), path_in(&scratch, "users.toml"));
    let token = |user: usize| path_in(&scratch, &format!("{user}.token"));
    for (user, rights) in rights.iter().enumerate() {
        users +=
            &run(&[&["user", "u", "--token-file", &token(user)], *rights].concat()).await.stdout;
    }
    fs::write(&config, users).unwrap();
    let a = start(folder.path(), &["--config", &config]).await;
    for user in 0..rights.len() {
        let taken = a
            .run(&["backup", "--out", &path_in(&scratch, "backup"), "--token-file", &token(user)])
            .await;
        if user == 0 { taken.expect(0, "") } else { taken.expect(1, "may not take a backup") }
    }
}
