//! Cache managers in broker processes.

use eddy_client::Client;
use futures_util::future::join_all;

use crate::process::{Broker, file, run};
use crate::support::{converged, soon, status};

const BROKERS: usize = 5;
const ITEMS: usize = 12;
const CAPACITY: &str = "5";

/// How often each broker's clients ask for each item in one round, by Zipf's law.
fn popularity() -> [usize; ITEMS] {
    std::array::from_fn(|rank| ITEMS.div_ceil(rank + 1))
}

async fn ring() -> Vec<Broker> {
    let mut brokers = Vec::<Broker>::new();
    for number in 0..BROKERS {
        let (name, capacity) = (format!("b{number}"), format!("manager.capacity={CAPACITY}"));
        let mut flags = vec!["--name", &name, "--set", &capacity];
        for setting in [
            "cache.placement=none",
            "manager.algorithm=holistic",
            "manager.interval=200ms",
            "manager.memory=3s",
        ] {
            flags.extend(["--set", setting]);
        }
        let peers =
            brokers.last().into_iter().chain(brokers.first().filter(|_| number == BROKERS - 1));
        flags.extend(peers.flat_map(|peer| ["--peer", &peer.address]));
        let broker = Broker::start(&flags).await;
        brokers.push(broker);
    }
    converged(&Vec::from_iter(brokers.iter().map(|broker| &*broker.address)), BROKERS).await;
    brokers
}

/// The hops of one round under the default plan for it.
async fn plan(rates: [usize; ITEMS], flags: &[&str]) -> f64 {
    let row = |n| format!("b{},i{},{}\n", n / ITEMS, n % ITEMS, rates[n % ITEMS]);
    let rows = String::from_iter((0..BROKERS * ITEMS).map(row));
    let (_folder, demand) = file("demand.csv", format!("broker,item,rate\n{rows}"));
    let shape = format!("ring:{BROKERS}");
    let arguments = ["plan", &shape, "--demand", &demand, "--capacity", CAPACITY, "--json"];
    run(&[&arguments, flags].concat()).await.lines()[0]["cost"].as_f64().unwrap()
}

/// The hops of one round of requests, each of which must get its item.
async fn round(clients: &[Client], rates: [usize; ITEMS]) -> f64 {
    let ask_all = async |client: &Client| {
        let mut hops = 0.0;
        for item in (0..ITEMS).flat_map(|item| std::iter::repeat_n(item, rates[item])) {
            let responses = client.request(format!("name = 'i{item}'")).first().await.unwrap();
            let answer = responses.collect().await.unwrap();
            assert_eq!((answer.len(), &answer.incomplete), (1, &None), "i{item}");
            hops += f64::from(answer[0].hops());
        }
        hops
    };
    join_all(clients.iter().map(ask_all)).await.into_iter().sum()
}

#[tokio::test]
async fn when_popularity_is_reversed_hops_fall_to_a_fresh_plans_and_no_request_fails() {
    let brokers = ring().await;
    let all = Vec::from_iter(brokers.iter().map(|broker| &*broker.address)).join(",");
    for item in 0..ITEMS {
        brokers[0].run(&["pub", &format!("name=i{item}")]).await.expect(0, "");
    }
    let connect = async |broker: &Broker| eddy_client::connect(&broker.address).await.unwrap();
    let (clients, mut rates) = (join_all(brokers.iter().map(connect)).await, popularity());
    plan(rates, &["--apply", "-b", &all]).await;
    for broker in &brokers {
        crate::support::status_when(&broker.address, |s| s.advertisements.len() == ITEMS).await;
    }

    rates.reverse();
    let fresh = plan(rates, &[]).await;
    assert!(soon(round(&clients, rates)).await > 1.1 * fresh);
    soon(async { while round(&clients, rates).await > 1.1 * fresh {} }).await;
    let mut dropped = 0;
    for broker in &brokers {
        dropped += status(&broker.address).await.manager.unwrap().dropped;
    }
    assert!(dropped > 0);
}

#[tokio::test]
async fn under_managers_a_plan_adds_its_copies_and_leaves_the_removals_to_them() {
    let brokers = ring().await;
    let all = Vec::from_iter(brokers.iter().map(|broker| &*broker.address)).join(",");
    let (_folder, demand) = file("demand.csv", "broker,item,rate\nb2,x,1");
    brokers[0].run(&["store", "add", "name = 'x'"]).await.expect(0, "");
    let flags = ["--demand", &demand, "--capacity", "1", "--apply", "-b", &all];
    let finished = run(&[&["plan", "ring:5"], &flags[..]].concat()).await;
    finished.expect(0, "added 1 store, and removed 0");
    finished.expect(0, "managers decide");
    assert_eq!(status(&brokers[0].address).await.stores.len(), 1);
}
