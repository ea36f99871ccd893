//! The commands for apps, and groups and outboxes whose processes are killed.

use std::collections::BTreeMap;
use std::time::Duration;

use nix::sys::signal::Signal;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::process::{Broker, numbers, records, run, spawn};
use crate::support::{converged, soon};

const NOWHERE: &str = "127.0.0.1:1";

#[tokio::test]
async fn last_values_are_stored_requested_followed_and_retracted() {
    let a = Broker::start(&[]).await;
    a.run(&["store", "add", "n >= 0", "--latest-by", "veh"]).await.expect(0, "0 items");
    for (n, veh) in [("n=1", "veh=a"), ("n=2", "veh=b"), ("n=3", "veh=a")] {
        a.run(&["pub", n, veh]).await.expect(0, "");
    }
    assert_eq!(numbers(&a.run(&["request", "n >= 0", "--latest-by", "veh"]).await.lines()), [3, 2]);
    assert_eq!(a.run(&["store", "list"]).await.lines()[0]["latest_by"], "veh");
    a.run(&["retract", ""]).await.expect(2, "give TRUE");
    a.run(&["retract", "veh = 'b'"]).await.expect(0, "at every broker");
    let state = a.subscribe(&["n >= 0", "--history", "--latest-by", "veh", "-n", "2"]).await;
    a.run(&["pub", "n=4", "veh=b"]).await.expect(0, "");
    assert_eq!(numbers(&state.finish().await.lines()), [3, 4]);
    a.run(&["store", "remove", "n >= 0", "--latest-by", "veh"]).await.expect(0, "");
}

#[tokio::test]
async fn a_command_gets_each_item_on_its_input_answers_calls_and_has_its_failures_kept() {
    let a = Broker::start(&[]).await;
    a.run(&["call", "n=1"]).await.expect(1, "nobody within reach subscribes");
    let command = r#"read -r line; case "$line" in *bad*) exit 7;; *slow*) /bin/sleep 1;; esac; printf '%s\n' "$line""#;
    let mut member = a
        .subscribe(&[
            "n > 0",
            "--group",
            "work",
            "--exec",
            command,
            "--attempts",
            "2",
            "--lease",
            "500ms",
        ])
        .await;
    for (n, text) in [("n=1", "text=$(exit 1); `false`"), ("n=2", "text=slow"), ("n=3", "text=bad")]
    {
        a.run(&["pub", n, text]).await.expect(0, "");
    }
    member.expect_items(1..3).await;
    member.until_it_says("attempt 2: the command ended with exit status: 7").await;
    assert!(
        a.run(&["call", "n=4"]).await.lines()[0]["body"].as_str().unwrap().contains(r#""n":4"#)
    );
    assert_eq!(numbers(&a.run(&["groups", "failed", "work"]).await.lines()), [3]);
    member.signal(Signal::SIGTERM);
    assert!(member.finish().await.lines().is_empty());
    let group = &a.run(&["groups"]).await.lines()[0];
    assert_eq!([&group["done"], &group["failed"], &group["lag"]], [3, 1, 0]);
    a.run(&["groups", "retry", "work"]).await.expect(0, "1 failed job");
    assert_eq!(numbers(&a.run(&["sub", "n > 0", "--group", "work", "-n", "1"]).await.lines()), [3]);
    a.run(&["groups", "remove", "work"]).await.expect(0, "with 0 jobs not done");
}

#[tokio::test]
async fn a_killed_client_has_its_will_published_and_the_log_names_a_kicked_one() {
    let mut a = Broker::start(&["--set", "session.will_delay=100ms"]).await;
    let mut wills = a.subscribe(&["n > 0"]).await;
    let killed = a.subscribe(&["veh = 1", "--client-name", "v1", "--will", "n=1"]).await;
    let kicked = a.subscribe(&["veh = 2", "--client-name", "v2", "--will", "n=2"]).await;
    let listed = a.run(&["clients"]).await.lines();
    assert!(
        listed.iter().any(|client| client["name"] == "v2" && client["filters"][0] == "veh = 2"),
        "{listed:?}"
    );
    killed.signal(Signal::SIGKILL);
    wills.expect_items(1..2).await;
    a.run(&["clients", "kick", "v2"]).await.expect(0, "Kicked 1 client");
    kicked.finish().await.expect(1, "kicked");
    wills.expect_items(2..3).await;
    a.process.until_it_says("v2").await;
}

#[tokio::test]
async fn a_publisher_with_an_outbox_is_killed_fifty_times_and_all_that_was_on_disk_arrives_once_in_order()
 {
    let (a, folder, mut random) = (
        Broker::start(&[]).await,
        tempfile::tempdir().unwrap(),
        Xoshiro256PlusPlus::seed_from_u64(18),
    );
    let (folder, mut all, mut told) =
        (folder.path().to_str().unwrap(), a.subscribe(&[]).await, Vec::new());
    for round in 0..50 {
        let address = if random.random() { &a.address } else { NOWHERE };
        let mut doomed =
            spawn(&["pub", "--outbox", folder, "--file", "-", "--rate", "5000", "-b", address]);
        doomed.write(&records(round * 1000..round * 1000 + 500)).await;
        tokio::time::sleep(Duration::from_millis(random.random_range(0..120))).await;
        doomed.signal(Signal::SIGKILL);
        doomed.finish().await;
        told.push(round * 1000 + 999);
        run(&["pub", "--outbox", folder, &format!("n={}", round * 1000 + 999), "-b", NOWHERE])
            .await
            .expect(0, "the outbox keeps");
    }
    let sent = a.run(&["pub", "--outbox", folder]).await;
    assert_eq!((sent.code, sent.stderr.as_str()), (Some(0), ""));
    let mut got = Vec::new();
    while got.last() != told.last() {
        got.extend(numbers(&[all.line().await.parse().unwrap()]));
    }
    assert!(got.is_sorted_by(|a, b| a < b) && told.iter().all(|n| got.contains(n)));
    // What a killed run had saved is the start of its input.
    assert!(
        got.windows(2).all(|pair| pair[1] == pair[0] + 1 || pair[1] % 1000 == 999)
            && got.len() > told.len()
    );
}

#[tokio::test]
async fn three_workers_do_every_job_while_they_and_the_home_are_killed_and_repeat_only_what_was_in_flight()
 {
    const JOBS: i64 = 100_000;
    const IN_FLIGHT: usize = 50;
    let (folder, mut random) =
        (tempfile::tempdir().unwrap(), Xoshiro256PlusPlus::seed_from_u64(18));
    let b = Broker::start(&["--name", "b"]).await;
    let c = Broker::start(&["--name", "c", "--peer", &b.address]).await;
    let home_arguments =
        ["--name", "home", "--peer", &b.address, "--data-dir", folder.path().to_str().unwrap()];
    let mut home = Broker::start(&home_arguments).await;
    converged(&[&home.address, &b.address, &c.address], 2).await;
    home.run(&["sub", "--group", "work", "--attempts", "100", "-n", "0"])
        .await
        .expect(0, "subscribed");
    c.publish(0..JOBS).await;

    let (tell, mut printed) = tokio::sync::mpsc::unbounded_channel();
    let start = |address: &str| {
        let (worker, tell) = (
            spawn(&[
                "sub",
                "--group",
                "work",
                "--in-flight",
                &IN_FLIGHT.to_string(),
                "-b",
                address,
            ]),
            tell.clone(),
        );
        let (child, mut lines) = worker.into_lines();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                let _ = tell.send(numbers(&[line.parse().unwrap()])[0]);
            }
        });
        child
    };
    let mut workers = [&home.address, &b.address, &c.address].map(|address| start(address));
    let (mut done, mut may_repeat, mut kill_at) = (BTreeMap::<i64, usize>::new(), 0, 5000);
    while done.len() < JOBS as usize {
        *done.entry(soon(printed.recv()).await.unwrap()).or_default() += 1;
        if done.len() < kill_at {
            continue;
        }
        kill_at += random.random_range(2000..12_000);
        let victim = random.random_range(0..4);
        if victim == 3 {
            home.process.signal(Signal::SIGKILL);
            home.process.finish().await;
            home = Broker::start(&home_arguments).await;
        }
        // The home comes back on another port, so its own worker is replaced with it.
        workers[victim % 3] = start([&home.address, &b.address, &c.address][victim % 3]);
        may_repeat += if victim == 3 { 3 * IN_FLIGHT } else { IN_FLIGHT };
    }
    assert!(done.keys().copied().eq(0..JOBS));
    let repeats = done.values().sum::<usize>() - done.len();
    println!(
        "{repeats} jobs were repeated, of the {may_repeat} that may have been in flight at a kill"
    );
    assert!(repeats <= may_repeat);
}

#[tokio::test]
async fn an_item_that_is_published_again_keeps_its_deadline() {
    let a = Broker::start(&[]).await;
    let mut all = a.subscribe(&[]).await;
    a.run(&["pub", "n=1", "eddy.deadline=5"]).await.expect(0, "");
    a.run(&["pub", "n=2", "eddy.deadline=99999999999999"]).await.expect(0, "");
    all.expect_items(2..3).await;
}

#[tokio::test]
async fn a_command_whose_reply_is_too_large_is_not_run_again() {
    let a = Broker::start(&["--set", "limits.item_size=200"]).await;
    let member =
        a.subscribe(&["ask = 1", "--group", "g", "--exec", "printf %0300d 1", "-n", "1"]).await;
    let _caller = a.spawn(&["call", "ask=1"]);
    member.finish().await.expect(0, "is done, but its reply cannot be sent");
}
