//! `journal.copies = 2`, with publishers' brokers that are killed and never come back.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_client::{Client, Item, Subscription};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::process::{Broker, file, numbers, run};
use crate::storage::end;
use crate::support::{converged, soon, status, status_when};

const TWO_COPIES: [&str; 2] = ["--set", "journal.copies=2"];

/// How many items have come from each round, whose items must be 0, 1, 2 and so on.
#[derive(Debug, Default, PartialEq)]
struct Counts(BTreeMap<i64, i64>);

impl Counts {
    fn note(&mut self, round: i64, n: i64) {
        let count = self.0.entry(round).or_default();
        assert_eq!(n, *count, "round {round}");
        *count += 1;
    }

    /// Reads up to an item with no round, and fails at a gap.
    async fn read(mut subscription: Subscription) -> Self {
        let mut counts = Self::default();
        loop {
            let item = subscription.next().await.unwrap().into_item().unwrap();
            let Some(round) = item.get("round") else { return counts };
            counts.note(round.as_i64().unwrap(), item.get("n").unwrap().as_i64().unwrap());
        }
    }
}

/// Publishes at a new broker until it is killed, and returns how many items were acknowledged.
async fn publish_until_killed(round: i64, neighbours: [&Broker; 2]) -> i64 {
    let (folder, name) = (tempfile::tempdir().unwrap(), format!("a{}", round % 3));
    let [first, second] = neighbours.map(|broker| broker.address.as_str());
    let mut flags = vec!["--name", &name, "--peer", first, "--peer", second];
    if round % 2 == 1 {
        flags.extend(["--data-dir", folder.path().to_str().unwrap()]);
    }
    let mut a = Broker::start(&[&flags[..], &TWO_COPIES].concat()).await;
    status_when(&a.address, |status| status.links.iter().filter(|link| link.up).count() == 2).await;
    let builder = Client::builder().broker(&a.address).reconnect_for(Duration::ZERO);
    let publisher = builder.connect().await.unwrap();
    let load = tokio::spawn({
        let (publisher, item) = (publisher.clone(), Item::new().with("round", round));
        async move {
            for n in 0..20_000 {
                if publisher.publish(item.clone().with("n", n)).await.is_err() {
                    break;
                }
            }
        }
    });
    soon(async {
        while publisher.acknowledged() <= round as u64 * 1237 % 5000 {
            tokio::task::yield_now().await;
        }
    })
    .await;
    end(&mut a, Signal::SIGKILL).await;
    soon(load).await.unwrap();
    let _ = soon(publisher.flush()).await;
    publisher.acknowledged() as i64
}

async fn kills_lose_nothing_acknowledged_and_make_no_gap(kills: i64) {
    // With no cache, nothing is buffered, so the detached session gets every item from a copy.
    let flags = ["--set", "overlay.forget_after=1s", "--set", "cache.size=0"];
    let b = Broker::start(&flags).await;
    let c = Broker::start(&[&flags[..], &["--peer", &b.address]].concat()).await;
    let mut d = Broker::start(&[&flags[..], &["--peer", &c.address, "--store", ""]].concat()).await;
    converged(&[&b.address, &c.address, &d.address], 2).await;
    let (_folder, session) = file("session", "");
    b.run(&["sub", "--session", &session, "--count", "0"]).await.lines();
    let live = eddy_client::connect(&d.address).await.unwrap().subscribe("").await.unwrap();
    let live = tokio::spawn(Counts::read(live));

    let mut acknowledged = Vec::new();
    for round in 0..kills {
        acknowledged.push(publish_until_killed(round, [&b, &c]).await);
    }
    // Any gap comes when a broker is given up.
    for _ in 0..kills {
        let said = d.process.said_up_to("gave up a broker").await;
        assert!(said.contains("whose neighbours have copies"), "{said}");
    }
    d.run(&["pub", "n=0"]).await.expect(0, "");
    let live = soon(live).await.unwrap();
    let total: i64 = live.0.values().sum();
    for (round, acknowledged) in (0..).zip(acknowledged) {
        assert!(live.0[&round] >= acknowledged, "round {round}: {acknowledged}, {live:?}");
    }

    let count = (total + 1).to_string();
    let mut resumed = Counts::default();
    for line in c.run(&["sub", "--session", &session, "--count", &count]).await.lines() {
        if let Some(round) = line["attributes"]["round"].as_i64() {
            resumed.note(round, line["attributes"]["n"].as_i64().unwrap());
        }
    }
    assert_eq!(resumed, live);
    status_when(&d.address, |status| status.stores[0].items == total as u64 + 1).await;
    assert_eq!(status(&d.address).await.stores[0].gaps, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn four_kills_for_good_lose_nothing_acknowledged_and_make_no_gap() {
    kills_lose_nothing_acknowledged_and_make_no_gap(4).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it starts and kills fifty brokers, which takes too long for every run"]
async fn fifty_kills_for_good_lose_nothing_acknowledged_and_make_no_gap() {
    kills_lose_nothing_acknowledged_and_make_no_gap(50).await;
}

/// A publisher's broker that has accepted items 0 to 99, the neighbour that has its copy, its other
/// neighbour, and a broker beyond both where `session` has been detached since before the items.
async fn diamond(session: &str, forget_after: &str) -> [Broker; 4] {
    let flags = ["--set", forget_after, "--set", "cache.size=0"];
    let far = Broker::start(&flags).await;
    let start = async |name| {
        Broker::start(&[&flags[..], &["--name", name, "--peer", &far.address]].concat()).await
    };
    let (b, c) = (start("b").await, start("c").await);
    let peers = ["--peer", &b.address, "--peer", &c.address];
    let mut a = Broker::start(&[&peers[..], &TWO_COPIES].concat()).await;
    converged(&[&a.address, &b.address, &c.address, &far.address], 4).await;
    far.run(&["sub", "--session", session, "--count", "0"]).await.lines();
    a.publish(0..100).await;
    let said = a.process.said_up_to("a neighbour has a copy").await;
    if said.ends_with("\"b\"\n") { [a, b, c, far] } else { [a, c, b, far] }
}

#[tokio::test]
async fn a_neighbour_that_takes_over_supplies_earlier_items_too_before_the_broker_is_given_up() {
    let (_folder, session) = file("session", "");
    let [mut a, mut holder, _other, far] = diamond(&session, "overlay.forget_after=1h").await;
    end(&mut holder, Signal::SIGKILL).await;
    a.publish(100..200).await;
    end(&mut a, Signal::SIGKILL).await;
    let resumed = far.run(&["sub", "--session", &session, "--count", "200"]).await;
    assert_eq!(numbers(&resumed.lines()), Vec::from_iter(0..200));
}

#[tokio::test]
async fn there_is_a_gap_after_the_copied_items_if_a_neighbour_is_not_heard() {
    let (_folder, session) = file("session", "");
    let [mut a, _holder, mut other, far] = diamond(&session, "overlay.forget_after=500ms").await;
    // To the others, these two may be cut off together, and still accepting items.
    other.process.signal(Signal::SIGSTOP);
    end(&mut a, Signal::SIGKILL).await;
    end(&mut other, Signal::SIGKILL).await;
    let mut resumed = far.spawn(&["sub", "--session", &session]);
    resumed.expect_items(0..100).await;
    assert!(resumed.line().await.starts_with(r#"{"gap""#));
}

#[tokio::test]
async fn a_publisher_waits_until_there_is_a_neighbour_and_is_told_why() {
    let mut a = Broker::start(&[&["--name", "a"], &TWO_COPIES[..]].concat()).await;
    let mut publisher = a.spawn(&["pub", "n=1"]);
    publisher.until_it_says("broker \"a\" has journal.copies = 2, and no neighbour").await;
    a.process.until_it_says("publishers are waiting").await;

    let _unwilling = Broker::start(&["--peer", &a.address, "--set", "journal.size=0"]).await;
    publisher.until_it_says("no neighbour that keeps copies").await;
    assert_eq!(status(&a.address).await.items_accepted, 0);
    let copies =
        async |at: &Broker| at.run(&["status", "--json"]).await.lines()[0]["copies"].take();
    assert!(copies(&a).await["paused"].as_str().unwrap().contains("no neighbour that keeps"));
    let b = Broker::start(&["--name", "b", "--peer", &a.address]).await;
    publisher.finish().await.expect(0, "");
    assert_eq!(copies(&a).await, json!({"at": "b", "paused": null, "kept_for": [], "bytes": 0}));
    assert_eq!(copies(&b).await["kept_for"], json!(["a"]));

    for value in ["journal.copies=0", "journal.copies=3"] {
        run(&["broker", "--set", value]).await.expect(2, "expected 1 or 2");
    }
}
