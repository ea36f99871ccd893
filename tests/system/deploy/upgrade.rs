//! Upgrading a deployment that the release made.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::join_all;
use nix::sys::signal::Signal;
use serde_json::Value as Json;

use super::{ON_HOSTS, SMALL_BUILD, changes, deploy, list_hosts};
use crate::network::{Network, address};
use crate::process::{Process, numbers, records};
use crate::support::soon;

const HOSTS: usize = 5;

/// Each publisher is given so many items at each tick.
const BATCH: i64 = 4;
const TICK: Duration = Duration::from_millis(20);

/// Ends with an item whose number is -1, and returns how many came before that.
async fn publish(mut publisher: Process, is_over: &Cell<bool>) -> i64 {
    let (mut ticks, mut written) = (tokio::time::interval(TICK), 0);
    while !is_over.get() {
        publisher.write(&records(written..written + BATCH)).await;
        written += BATCH;
        ticks.tick().await;
    }
    publisher.write(&records(-1..0)).await;
    publisher.finish().await.expect(0, "reconnecting");
    written
}

/// Reads up to every publisher's last item. After a gap, `eddy sub` would exit with 3.
async fn receive(mut subscriber: Process) -> Vec<Json> {
    let (mut lines, mut ended) = (Vec::new(), 0);
    while ended < HOSTS {
        let line: Json = subscriber.line().await.parse().unwrap();
        ended += usize::from(numbers(std::slice::from_ref(&line)) == [-1]);
        lines.push(line);
    }
    subscriber.signal(Signal::SIGINT);
    subscriber.finish().await.expect(0, "reconnecting");
    lines
}

#[track_caller]
fn assert_each_item_once_and_in_order(lines: &[Json], counts: &[i64]) {
    for (publisher, count) in counts.iter().enumerate() {
        let own = lines.iter().filter(|line| line["attributes"]["from"] == publisher).cloned();
        assert!(
            numbers(&Vec::from_iter(own)).into_iter().eq((0..*count).chain([-1])),
            "{publisher}"
        );
    }
}

#[tokio::test]
async fn five_hosts_behind_a_jump_host_are_upgraded_under_load_with_no_loss_and_no_gap() {
    let Ok(released) = std::env::var("EDDY_RELEASED_BINARY") else {
        return eprintln!("skipped: EDDY_RELEASED_BINARY does not name the release's binary");
    };
    let network = list_hosts(Network::new(HOSTS + 1).await, HOSTS);
    network.jump_through(HOSTS + 1).await;
    let old = |arguments: &[&str]| network.run(&released, arguments);
    old(&[&["deploy", "up", "ring", "5", "--durable"], &ON_HOSTS[..]].concat())
        .finish()
        .await
        .expect(0, "");
    let brokers = Vec::from_iter((1..=HOSTS).map(|host| format!("{}:7440", address(host))));
    let with_stores = [&brokers[0], &brokers[3]];
    for broker in with_stores {
        old(&["store", "add", "", "-b", broker]).finish().await.expect(0, "");
    }
    deploy(&network, &["restart", "b1"]).await.expect(1, "upgrade it with `eddy deploy up`");

    let is_over = Cell::new(false);
    let (mut subscribers, mut publishers) = (Vec::new(), Vec::new());
    for (index, broker) in brokers.iter().enumerate() {
        let mut subscriber = old(&["sub", "-b", broker]);
        subscriber.until_it_says("subscribed").await;
        subscribers.push(receive(subscriber));
        let publisher = old(&["pub", &format!("from={index}"), "--file", "-", "-b", broker]);
        publishers.push(publish(publisher, &is_over));
    }
    let upgrade = async {
        let finished = deploy(&network, &["up", "--binary", &SMALL_BUILD]).await;
        is_over.set(true);
        finished.expect(0, "restarting b4 (5 of 5)");
        assert_eq!(changes(&finished), ["restarted"; HOSTS].join(" "));
    };
    let ((), counts, received) = tokio::join!(upgrade, join_all(publishers), join_all(subscribers));
    received.iter().for_each(|lines| assert_each_item_once_and_in_order(lines, &counts));

    let total = counts.iter().map(|count| count + 1).sum::<i64>();
    eprintln!("{total} items were published during the upgrade");
    for broker in with_stores {
        let store = async || {
            let status = network.eddy(&["status", "--json", "-b", broker]).finish().await;
            status.lines()[0]["stores"][0].clone()
        };
        soon(async { while store().await["items"] != total {} }).await;
        let store = store().await;
        assert!(store["gaps"] == 0 && store["holes"] == Json::Array(Vec::new()), "{store}");
    }
    deploy(&network, &["status"]).await.expect(0, "Apple's systems refuse them");
}
