//! Brokers with a data folder: kills, full disks, and folders that cannot be used.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use eddy_client::Item;
use nix::sys::signal::Signal;

use crate::process::{Broker, file, numbers, run, spawn, spawn_program};
use crate::support::{converged, soon, status, status_when};

pub async fn start(folder: &Path, flags: &[&str]) -> Broker {
    Broker::start(&[&["--data-dir", folder.to_str().unwrap()], flags].concat()).await
}

pub async fn end(broker: &mut Broker, signal: Signal) {
    broker.process.signal(signal);
    soon(broker.process.child.wait()).await.unwrap();
}

pub async fn start_again(broker: &mut Broker, folder: &Path, flags: &[&str]) {
    let own = ["broker", "--listen", &broker.address, "--data-dir", folder.to_str().unwrap()];
    *broker = Broker::ready(spawn(&[&own, flags].concat())).await;
}

async fn stored(broker: &Broker) -> Vec<i64> {
    let mut found = numbers(&broker.run(&["request"]).await.lines());
    found.sort_unstable();
    found
}

pub fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn fifty_kills_under_load_lose_nothing_repeat_nothing_and_make_no_gap() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, flags) =
        (folder.path(), ["--name", "a", "--store", "", "--set", "cache.placement=none"]);
    let mut a = start(folder, &flags).await;
    let b = Broker::start(&["--name", "b", "--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;
    let (_session_folder, session) = file("session", "");
    a.run(&["sub", "n < 1000", "--session", &session, "--count", "0"]).await.lines();

    let mut readers = Vec::new();
    for broker in [&a, &b] {
        let mut subscription =
            eddy_client::connect(&broker.address).await.unwrap().subscribe("").await.unwrap();
        readers.push(tokio::spawn(async move {
            for n in 0.. {
                let item = subscription.next().await.unwrap().into_item().unwrap();
                match item.get("n").unwrap().as_i64().unwrap() {
                    i64::MAX => return n,
                    other => assert_eq!(other, n),
                }
            }
            unreachable!("the last item ends it")
        }));
    }
    let publisher = eddy_client::connect(&a.address).await.unwrap();
    let mut published = 0;
    for round in 0..50 {
        // The kill falls among these: some are acknowledged, some on disk, and some only sent.
        let enough = publisher.acknowledged() + 1 + round * 37 % 1500;
        for _ in 0..2000 {
            publisher.publish(Item::new().with("n", published)).await.unwrap();
            published += 1;
        }
        soon(async {
            while publisher.acknowledged() < enough {
                tokio::task::yield_now().await;
            }
        })
        .await;
        end(&mut a, Signal::SIGKILL).await;
        start_again(&mut a, folder, &flags).await;
    }
    publisher.publish(Item::new().with("n", i64::MAX)).await.unwrap();
    soon(publisher.flush()).await.unwrap();
    for reader in readers {
        assert_eq!(soon(reader).await.unwrap(), published);
    }
    assert_eq!(stored(&a).await, Vec::from_iter((0..published).chain([i64::MAX])));
    let store = &status(&a.address).await.stores[0];
    assert_eq!((store.items, store.gaps), (published as u64 + 1, 0));
    let resumed = b.run(&["sub", "--session", &session, "--count", "1000"]).await;
    assert_eq!(numbers(&resumed.lines()), Vec::from_iter(0..1000));
}

#[tokio::test]
async fn a_detached_session_and_its_buffer_outlast_a_restart_with_no_journal_to_fall_back_on() {
    let (folder, (_session_folder, session)) = (tempfile::tempdir().unwrap(), file("session", ""));
    let flags = ["--set", "journal.size=0"];
    let mut broker = start(folder.path(), &flags).await;
    broker.run(&["sub", "n >= 0", "--session", &session, "--count", "0"]).await.lines();
    broker.publish(-50..100).await;
    end(&mut broker, Signal::SIGTERM).await;

    // On another port, and so with the name that the folder remembers.
    let again = start(folder.path(), &flags).await;
    again.publish(100..200).await;
    let status = status(&again.address).await;
    assert_eq!((status.sessions.detached, status.cache.buffered_items), (1, 200));
    assert!(status.name.ends_with(broker.address.rsplit(':').next().unwrap()));
    let lines = again.run(&["sub", "--session", &session, "--count", "200"]).await.lines();
    assert_eq!(numbers(&lines), Vec::from_iter(0..200));
}

#[tokio::test]
async fn a_saved_session_gets_a_gap_for_a_broker_that_was_lost_while_its_own_was_down() {
    let (folder, (_session_folder, session)) = (tempfile::tempdir().unwrap(), file("session", ""));
    let mut a = Broker::start(&["--name", "a"]).await;
    let mut b = start(folder.path(), &["--name", "b", "--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;
    b.run(&["sub", "--session", &session, "--count", "0"]).await.lines();
    end(&mut b, Signal::SIGTERM).await;
    a.publish(0..100).await;
    end(&mut a, Signal::SIGKILL).await;

    let a = Broker::start(&["--name", "a"]).await;
    let b = start(folder.path(), &["--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;
    let resumed = b.run(&["sub", "--session", &session, "--idle", "500ms"]).await;
    resumed.expect(3, "");
    assert!(resumed.stdout.contains(r#"at broker \"a\" may be missing"#), "{}", resumed.stdout);
}

#[tokio::test]
async fn a_small_store_s_answer_stays_incomplete_after_its_broker_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let mut big = Broker::start(&["--name", "big", "--store", ""]).await;
    let mut small = start(folder.path(), &["--name", "small", "--peer", &big.address]).await;
    converged(&[&big.address, &small.address], 1).await;
    small.run(&["store", "add", "", "--items", "10"]).await.expect(0, "");
    big.publish(0..300).await;
    assert_eq!(stored(&small).await, Vec::from_iter(0..300));
    end(&mut big, Signal::SIGTERM).await;
    end(&mut small, Signal::SIGTERM).await;

    let small = start(folder.path(), &[]).await;
    small.run(&["request"]).await.expect(3, r#"at broker "big" is out of reach"#);
    small.run(&["sub", "--history", "--count", "10"]).await.expect(3, "");
}

/// The files must never change: they are what users have stored. The release that wrote them had no
/// table of marks. It took the items -50 to 299, with two stores and a session for `n >= 250`.
#[tokio::test]
async fn a_folder_of_format_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    for (path, bytes) in contents(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/folder_v1")) {
        fs::write(folder.path().join(path.file_name().unwrap()), bytes).unwrap();
    }
    let broker = start(folder.path(), &["--set", "session.ttl=100years"]).await;
    let status = status(&broker.address).await;
    assert_eq!((&*status.name, status.journal.items), ("keeper", 350));
    assert_eq!((status.sessions.detached, status.cache.buffered_items), (1, 50));
    assert_eq!(Vec::from_iter(status.stores.iter().map(|store| store.items)), [300, 10]);

    broker.publish(300..310).await;
    assert_eq!(stored(&broker).await, Vec::from_iter(-10..310));
    let session = folder.path().join("session.json");
    let resumed =
        broker.run(&["sub", "--session", session.to_str().unwrap(), "--count", "60"]).await;
    assert_eq!(numbers(&resumed.lines()), Vec::from_iter(250..310));
}

#[tokio::test]
async fn a_store_that_was_down_catches_up_and_one_that_was_removed_stays_so() {
    let folder = tempfile::tempdir().unwrap();
    let a = Broker::start(&["--name", "a"]).await;
    let flags = ["--name", "b", "--peer", &a.address];
    let mut b = start(folder.path(), &flags).await;
    converged(&[&a.address, &b.address], 1).await;
    a.publish(0..100).await;
    b.run(&["store", "add", "n >= 0", "--items", "250"])
        .await
        .expect(0, "100 items in the store, on disk");
    b.run(&["store", "add", "n < 0"]).await.expect(0, "");
    b.run(&["store", "remove", "n<0"]).await.expect(0, "");
    b.run(&["store", "remove", "n < 0"]).await.expect(1, "no store with that filter");
    b.run(&["store", "add", "n <"]).await.expect(2, "^");
    end(&mut b, Signal::SIGKILL).await;
    a.publish(100..300).await;
    start_again(&mut b, folder.path(), &flags).await;
    status_when(&a.address, |status| status.advertisements.len() == 1).await;
    assert_eq!(stored(&a).await, Vec::from_iter(50..300));
    let listed = b.run(&["store", "list"]).await.lines();
    assert_eq!(
        (listed.len(), &listed[0]["max_items"], &listed[0]["gaps"]),
        (1, &250.into(), &0.into())
    );
}

/// A limit on the size of files stands for a full disk, since it needs no privileges.
#[tokio::test]
async fn a_full_disk_refuses_publications_with_the_cause_and_loses_nothing_acknowledged() {
    let folder = tempfile::tempdir().unwrap();
    let limited =
        ["-c", "ulimit -f 20000; exec \"$@\"", "sh", env!("CARGO_BIN_EXE_eddy"), "broker"];
    let flags = [
        "--listen",
        "127.0.0.1:0",
        "--store",
        "",
        "--set",
        "cache.placement=none",
        "--data-dir",
        folder.path().to_str().unwrap(),
    ];
    let mut broker =
        Broker::ready(spawn_program("/bin/sh", &[&limited[..], &flags].concat(), &[])).await;
    let client = eddy_client::connect(&broker.address).await.unwrap();
    let mut accepted = 0;
    let refusal = loop {
        client.publish(Item::new().with("n", accepted).body(vec![b'x'; 100_000])).await.unwrap();
        match soon(client.flush()).await {
            Ok(()) => accepted += 1,
            Err(error) => break error.to_string(),
        }
    };
    assert!(accepted > 0 && refusal.contains("File too large"), "{accepted}: {refusal}");
    assert_eq!(client.acknowledged(), accepted as u64);
    assert!(status(&broker.address).await.disk_error.is_some());
    assert_eq!(stored(&broker).await, Vec::from_iter(0..accepted));

    end(&mut broker, Signal::SIGKILL).await;
    let broker = start(folder.path(), &[]).await;
    assert_eq!(stored(&broker).await, Vec::from_iter(0..accepted));
}

#[tokio::test]
async fn a_folder_that_is_in_use_newer_or_damaged_is_refused_and_left_as_it_was() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let refused = async |words| {
        let before = contents(folder);
        run(&["broker", "--listen", "127.0.0.1:0", "--data-dir", folder.to_str().unwrap()])
            .await
            .expect(1, words);
        assert!(before == contents(folder), "{words}");
    };
    let mut broker = start(folder, &["--store", ""]).await;
    broker.run(&["pub", "n=1", "--body", "a needle in the file"]).await.expect(0, "");
    assert_eq!(stored(&broker).await, [1]);
    broker.process.signal(Signal::SIGSTOP);
    refused("another broker is using it").await;
    end(&mut broker, Signal::SIGKILL).await;

    let (format, database) = (folder.join("FORMAT"), folder.join("eddy.redb"));
    let good = contents(folder);
    let whole = &good[&database];
    let mut flipped = whole.clone();
    (0..whole.len())
        .filter(|&at| whole[at..].starts_with(b"needle"))
        .for_each(|at| flipped[at] ^= 1);
    let cases: [(_, &[u8], _); 6] = [
        (&format, b"Eddy data format 3\n", "it has format 3"),
        (&format, b"???", "damaged"),
        (&database, &flipped, "damaged"),
        (&database, &whole[..5000], "damaged"),
        (&database, &[7; 100_000], "damaged"),
        (&database, b"", "damaged"),
    ];
    for (path, bytes, words) in cases {
        fs::write(path, bytes).unwrap();
        refused(words).await;
        fs::write(path, &good[path]).unwrap();
    }
    assert_eq!(stored(&start(folder, &[]).await).await, [1]);
}

#[tokio::test]
async fn a_copy_of_a_folder_opens_under_another_name_beside_the_original() {
    let (folder, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let mut a = start(folder.path(), &["--name", "a", "--store", "n >= 0"]).await;
    a.publish(0..10).await;
    end(&mut a, Signal::SIGTERM).await;
    for (path, bytes) in contents(folder.path()) {
        fs::write(copy.path().join(path.file_name().unwrap()), bytes).unwrap();
    }
    start_again(&mut a, folder.path(), &[]).await;
    let b = start(copy.path(), &["--name", "b", "--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;
    a.publish(10..20).await;
    status_when(&b.address, |status| status.stores[0].items == 20).await;
    assert_eq!(stored(&b).await, Vec::from_iter(0..20));
}

#[tokio::test]
async fn a_session_gets_the_first_items_that_its_broker_accepted_just_before_a_kill() {
    let (folder, (_session_folder, session)) = (tempfile::tempdir().unwrap(), file("session", ""));
    let mut broker = start(folder.path(), &[]).await;
    broker.run(&["sub", "--session", &session, "--count", "0"]).await.lines();
    // The session is saved, and the next checkpoint is a second after the next start.
    end(&mut broker, Signal::SIGTERM).await;
    start_again(&mut broker, folder.path(), &[]).await;
    broker.publish(0..100).await;
    end(&mut broker, Signal::SIGKILL).await;
    start_again(&mut broker, folder.path(), &[]).await;
    broker.publish(100..101).await;
    let lines = broker.run(&["sub", "--session", &session, "--idle", "500ms"]).await.lines();
    assert_eq!(numbers(&lines), Vec::from_iter(0..101));
}

#[tokio::test]
async fn a_stores_limits_change_only_when_new_ones_are_given_and_make_sense() {
    let folder = tempfile::tempdir().unwrap();
    let mut broker = start(folder.path(), &["--store", "n>0"]).await;
    broker
        .run(&["store", "add", "n > 0", "--size", "100GiB", "--items", "unlimited"])
        .await
        .expect(0, "100.0 GiB");
    for (flag, value) in [("--size", "16"), ("--items", "0"), ("--age", "0s")] {
        broker.run(&["store", "add", "n > 0", flag, value]).await.expect(2, "expected");
    }
    end(&mut broker, Signal::SIGKILL).await;
    start_again(&mut broker, folder.path(), &["--store", "n>0"]).await;
    let stores = status(&broker.address).await.stores;
    assert_eq!((stores.len(), stores[0].max_bytes), (1, 100 << 30));
}
