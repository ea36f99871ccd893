//! `eddy sub --session`

use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use serde_json::{Value as Json, json};

use crate::process::{Broker, file, numbers, records};
use crate::support::{converged, status_when};

async fn pair() -> [Broker; 2] {
    let a = Broker::start(&["--name", "a"]).await;
    let b = Broker::start(&["--name", "b", "--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;
    [a, b]
}

#[tokio::test]
async fn run_again_and_again_at_different_brokers_it_prints_each_item_once() {
    let brokers = pair().await;
    let (_folder, session) = file("session", "");
    brokers[0].run(&["sub", "n >= 0", "--session", &session, "--count", "0"]).await.lines();
    assert_eq!(std::fs::metadata(&session).unwrap().permissions().mode() & 0o777, 0o600);
    let (_input, path) = file("items.jsonl", records(0..2000));
    let publisher = brokers[1].spawn(&["pub", "--file", &path, "--rate", "4000"]);

    let mut printed = Vec::new();
    for broker in brokers.iter().cycle().take(20) {
        let run = broker.run(&["sub", "n >= 0", "--session", &session, "--count", "100"]).await;
        printed.extend(numbers(&run.lines()));
    }
    assert_eq!(printed, Vec::from_iter(0..2000));
    publisher.finish().await.expect(0, "");
    assert_eq!(
        brokers[0].run(&["sub", "--session", &session, "--idle", "50ms"]).await.lines().len(),
        0
    );
}

#[tokio::test]
async fn a_signal_is_exact_and_a_kill_may_repeat_but_loses_nothing() {
    let [a, b] = pair().await;
    let (_folder, session) = file("session", "");
    for (signal, first) in [(Signal::SIGTERM, 0), (Signal::SIGINT, 10), (Signal::SIGKILL, 20)] {
        let mut subscriber = a.subscribe(&["--session", &session]).await;
        b.publish(first..first + 10).await;
        subscriber.expect_items(first..first + 10).await;
        subscriber.signal(signal);
        assert_eq!(subscriber.finish().await.stdout, "");
    }
    b.publish(30..40).await;
    let mut subscriber = b.subscribe(&["--session", &session]).await;
    let first = numbers(&[subscriber.line().await.parse().unwrap()])[0];
    assert!((20..=30).contains(&first));
    subscriber.expect_items(first + 1..40).await;
}

#[tokio::test]
async fn the_old_broker_may_be_killed_while_the_subscriber_is_away() {
    let [a, b] = pair().await;
    let (_folder, session) = file("session", "");
    let first = b.subscribe(&["--session", &session, "--count", "5"]).await;
    a.publish(0..10).await;
    assert_eq!(numbers(&first.finish().await.lines()), Vec::from_iter(0..5));
    a.publish(10..20).await;
    drop(b);
    let lines = a.run(&["sub", "--session", &session, "--count", "15"]).await.lines();
    assert_eq!((numbers(&lines), &lines[14]["source"]), (Vec::from_iter(5..20), &json!("journal")));
}

#[tokio::test]
async fn a_second_command_takes_the_session_and_the_first_is_told() {
    let [a, b] = pair().await;
    let (_folder, session) = file("session", "");
    let first = a.subscribe(&["--session", &session]).await;
    let mut second = b.subscribe(&["--session", &session]).await;
    let first = first.finish().await;
    assert!(first.code == Some(1) && first.stdout.contains("resumed by a later"), "{first:?}");
    a.publish(0..1).await;
    second.expect_items(0..1).await;
}

#[tokio::test]
async fn an_expired_session_says_so_and_exits_3() {
    let broker = Broker::start(&["--set", "session.ttl=50ms"]).await;
    let (_folder, session) = file("session", "");
    broker.run(&["sub", "--session", &session, "--count", "0"]).await.lines();
    status_when(&broker.address, |status| status.sessions.detached == 0).await;
    broker.publish(0..1).await;
    let run = broker.run(&["sub", "--session", &session, "--count", "1"]).await;
    let lines: Vec<Json> = run.stdout.lines().map(|line| line.parse().unwrap()).collect();
    assert!(lines[0]["gap"]["reason"].as_str().unwrap().contains("expired"));
    assert_eq!((run.code, numbers(&lines[1..])), (Some(3), vec![0]));
}

#[tokio::test]
async fn a_file_that_cannot_be_used_is_refused_and_left_as_it_was() {
    let broker = Broker::start(&[]).await;
    let (folder, session) = file("session", "");
    broker.run(&["sub", "n > 1", "--session", &session, "--count", "0"]).await.lines();
    let good = std::fs::read_to_string(&session).unwrap();
    let mut forged: Json = good.parse().unwrap();
    forged["secret"] = json!("00".repeat(32));
    let cases = [
        (good, 2, "the session is for the filter \"n > 1\""),
        ("shopping list".into(), 2, "no session can be read"),
        (r#"{"version": 9}"#.into(), 2, "format version 9"),
    ];
    for (content, code, words) in cases {
        std::fs::write(&session, &content).unwrap();
        broker.run(&["sub", "n > 2", "--session", &session]).await.expect(code, words);
        assert_eq!(std::fs::read_to_string(&session).unwrap(), content);
    }
    std::fs::write(&session, forged.to_string()).unwrap();
    broker
        .run(&["sub", "--session", &session])
        .await
        .expect(1, "the secret is not that of the session");
    let nowhere = folder.path().join("no/folder");
    broker.run(&["sub", "--session", nowhere.to_str().unwrap()]).await.expect(1, "cannot save");
    assert_eq!(crate::support::status(&broker.address).await.sessions.detached, 1);
}
