//! Broker processes that are killed, stopped and restarted under a stream.

use nix::sys::signal::Signal;

use crate::process::{Broker, file, records, run, spawn};
use crate::support::converged;

/// Brokers in a chain, each with the flags that start it again.
async fn chain(names: &[&str]) -> Vec<(Broker, Vec<String>)> {
    let mut brokers = Vec::<(Broker, Vec<String>)>::new();
    for name in names {
        let mut flags = vec!["--name", name];
        flags.extend(brokers.last().into_iter().flat_map(|(last, _)| ["--peer", &last.address]));
        let broker = Broker::start(&flags).await;
        let again = [&["broker", "--listen", &broker.address], &flags[..]].concat();
        let again = again.into_iter().map(String::from).collect();
        brokers.push((broker, again));
    }
    let addresses: Vec<_> = brokers.iter().map(|(broker, _)| broker.address.as_str()).collect();
    converged(&addresses, names.len() - 1).await;
    brokers
}

async fn restart((broker, flags): &mut (Broker, Vec<String>), signal: Signal) {
    broker.process.signal(signal);
    broker.process.child.wait().await.unwrap();
    *broker = Broker::ready(spawn(&flags.iter().map(String::as_str).collect::<Vec<_>>())).await;
}

#[tokio::test]
async fn killing_any_broker_of_a_ring_but_the_publishers_loses_nothing() {
    for victim in 1..4 {
        let brokers = chain(&["a", "b", "c"]).await;
        let [a, b, c] = [0, 1, 2].map(|number| &brokers[number].0);
        let d = Broker::start(&["--name", "d", "--peer", &c.address, "--peer", &a.address]).await;
        converged(&[&a.address, &b.address, &c.address, &d.address], 4).await;
        let mut subscriber =
            spawn(&["sub", "-b", &c.address, "-b", &d.address, "--count", "20000"]);
        subscriber.until_it_says("subscribed").await;
        let (_folder, path) = file("items.jsonl", records(0..20_000));
        let publisher = a.spawn(&["pub", "--file", &path, "--rate", "20000"]);

        subscriber.expect_items(0..5000).await;
        [a, b, c, &d][victim].process.signal(Signal::SIGKILL);
        subscriber.expect_items(5000..20_000).await;
        publisher.finish().await.expect(0, "");
        subscriber.finish().await.expect(0, "");
    }
}

#[tokio::test]
async fn restarting_a_chain_in_turn_needs_no_new_subscription_and_only_a_kill_makes_a_gap() {
    let mut brokers = chain(&["a", "b", "c"]).await;
    let mut subscriber = brokers[2].0.subscribe(&[]).await;
    let mut publisher = brokers[0].0.spawn(&["pub", "--file", "-"]);
    publisher.write(&records(0..100)).await;
    subscriber.expect_items(0..100).await;
    let (term, kill) = (Signal::SIGTERM, Signal::SIGKILL);
    for (round, (broker, signal)) in
        (1..).zip([(0, term), (1, term), (2, term), (1, kill), (2, kill)])
    {
        let items = round * 100..(round + 1) * 100;
        let text = records(items.clone());
        tokio::join!(restart(&mut brokers[broker], signal), publisher.write(&text));
        subscriber.expect_items(items).await;
    }
    restart(&mut brokers[0], kill).await;
    assert!(subscriber.line().await.contains(r#"published at broker \"a\" may be missing"#));
    publisher.finish().await.expect(0, "reconnecting");
    subscriber.signal(Signal::SIGINT);
    subscriber.finish().await.expect(3, "connected to \"c\"");
}

#[tokio::test]
async fn a_stopped_subscriber_holds_nobody_up_and_gets_everything_afterwards() {
    let broker =
        Broker::start(&["--set", "session.stall=100ms", "--set", "flow.queue=64KiB"]).await;
    let mut stopped = broker.subscribe(&[]).await;
    stopped.signal(Signal::SIGSTOP);
    broker.publish(0..200_000).await;
    stopped.signal(Signal::SIGCONT);
    stopped.expect_items(0..200_000).await;
}

#[tokio::test]
async fn a_subscriber_that_exits_with_no_broker_says_that_items_may_be_missing() {
    let broker = Broker::start(&[]).await;
    let mut waiting = broker.subscribe(&[]).await;
    let impatient = broker.subscribe(&["--reconnect-for", "50ms"]).await;
    drop(broker);
    let impatient = impatient.finish().await;
    assert!(impatient.code == Some(1) && impatient.stdout.contains("gave up"), "{impatient:?}");
    waiting.until_it_says("reconnecting").await;
    waiting.signal(Signal::SIGTERM);
    let waiting = waiting.finish().await;
    assert!(waiting.code == Some(3) && waiting.stdout.starts_with("{\"gap\""), "{waiting:?}");
}

#[tokio::test]
async fn the_simulator_runs_from_the_command_line() {
    let traced = run(&["simulate", "--seed", "4", "--trace"]).await;
    assert!(traced.stdout.contains("== Stop(") && traced.stdout.ends_with("held in every run.\n"));
    run(&["simulate", "--runs", "0"]).await.expect(2, "--runs");
}

#[tokio::test]
async fn going_idle_at_a_frozen_broker_is_a_gap() {
    let broker = Broker::start(&[]).await;
    let subscriber = broker.subscribe(&["--idle", "1s"]).await;
    broker.process.signal(Signal::SIGSTOP);
    let finished = subscriber.finish().await;
    assert!(finished.code == Some(3) && finished.stdout.starts_with("{\"gap\""), "{finished:?}");
}
