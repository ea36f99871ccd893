//! `eddy deploy` and `eddy replay --hosts`, on hosts with a real `sshd`.

mod authorities;
mod certificates;
mod hosts;
mod rolling;
mod upgrade;

use std::fs;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value as Json;

use crate::network::{Network, address};
use crate::process::{Finished, numbers, records};
use crate::support::soon;
use crate::{EDDY, output_of};

const ON_HOSTS: [&str; 4] = ["--hosts", "hosts", "--ssh-config", "ssh_config"];

/// Today's build without its debug information, which makes uploads several times shorter.
static SMALL_BUILD: LazyLock<String> = LazyLock::new(|| {
    let file = concat!(env!("CARGO_TARGET_TMPDIR"), "/eddy-stripped");
    assert!(Command::new("strip").args(["-o", file, EDDY]).status().unwrap().success());
    file.into()
});

async fn network_of(hosts: usize) -> Network {
    list_hosts(Network::new(hosts).await, hosts)
}

fn list_hosts(network: Network, hosts: usize) -> Network {
    let lines = (1..=hosts).map(|host| format!("ada@{}\n", address(host)));
    network.write("hosts", &String::from_iter(lines));
    network
}

/// Runs `eddy deploy up` with a topology, on the listed hosts.
async fn up(network: &Network, arguments: &[&str]) -> Finished {
    deploy(network, &[&["up", "--binary", &SMALL_BUILD], arguments, &ON_HOSTS].concat()).await
}

async fn deploy(network: &Network, arguments: &[&str]) -> Finished {
    network.eddy(&[&["deploy", "--json"], arguments].concat()).finish().await
}

fn changes(finished: &Finished) -> String {
    let lines = finished.stdout.lines().map(|line| line.parse::<Json>().unwrap());
    Vec::from_iter(lines.map(|line| line["change"].as_str().unwrap_or("failed").to_owned()))
        .join(" ")
}

async fn until_each_reaches<const N: usize>(network: &Network, counts: [usize; N]) {
    let reach = |line: &Json| line["status"]["brokers"].as_array().unwrap().len();
    soon(async {
        while !deploy(network, &["status"]).await.lines().iter().map(reach).eq(counts) {}
    })
    .await;
}

async fn assert_clean(network: &Network, hosts: usize) {
    soon(async { while !network.processes().await.is_empty() {} }).await;
    assert!((1..=hosts).all(|host| fs::read_dir(network.home(host)).unwrap().next().is_none()));
}

/// The public earthquake feed where that is at hand, and otherwise made-up rows of the same kind.
fn quakes(network: &Network) -> String {
    let made_up =
        || String::from_iter((0..5000).map(|n| format!("{},{}\n", ["ak", "ci"][n % 2], n % 7)));
    match std::env::var("EDDY_PUBLIC_DATA") {
        Ok(folder) => format!("{folder}/events/usgs_all_month.csv"),
        Err(_) => network.write("quakes.csv", &format!("net,mag\n{}", made_up())),
    }
}

#[tokio::test]
async fn five_hosts_pass_data_over_tls_and_lose_nothing_to_a_partition() {
    let network = network_of(5).await;
    let up = [&["up", "ring", "5", "--set", "overlay.link_timeout=2s"], &ON_HOSTS[..]].concat();
    let first = deploy(&network, &up).await;
    first.expect(0, "the dashboard is at https://10.77.0.1:7441/");
    assert_eq!(changes(&first), ["started"; 5].join(" "));
    let processes = network.processes().await;
    assert_eq!(changes(&deploy(&network, &up).await), ["unchanged"; 5].join(" "));
    assert_eq!(network.processes().await, processes);

    let [near, far] = [1, 4].map(|host| format!("{}:7440", address(host)));
    let (file, filter) = (quakes(&network), "net = 'ak' AND mag >= 2");
    let expected =
        network.eddy(&["filter", "match", filter, "--file", &file]).finish().await.lines();
    let mut subscriber =
        network.eddy(&["sub", filter, "-b", &far, "--count", &expected.len().to_string()]);
    subscriber.until_it_says("subscribed").await;
    let (published, got) = tokio::join!(
        network.eddy(&["pub", "--file", &file, "-b", &near]).finish(),
        subscriber.finish()
    );
    published.expect(0, "");
    let attributes =
        |lines: Vec<Json>| Vec::from_iter(lines.iter().map(|line| line["attributes"].clone()));
    assert!(expected.len() > 100 && attributes(got.lines()) == attributes(expected));

    let mut subscriber = network.eddy(&["sub", "n >= 0", "-b", &far, "--count", "3000"]);
    subscriber.until_it_says("subscribed").await;
    let mut publisher = network.eddy(&["pub", "--file", "-", "-b", &near]);
    publisher.write(&records(0..1000)).await;
    subscriber.expect_items(0..1000).await;
    for host in [1, 2] {
        network.filter(host, "input", "ip saddr 10.77.0.3-10.77.0.5 drop").await;
    }
    publisher.write(&records(1000..2000)).await;
    until_each_reaches(&network, [2, 2, 3, 3, 3]).await;
    publisher.write(&records(2000..3000)).await;
    publisher.finish().await.expect(0, "");
    for host in [1, 2] {
        network.shell(host, "nft delete table inet cut").await;
    }
    assert_eq!(numbers(&subscriber.finish().await.lines()), Vec::from_iter(1000..3000));
    until_each_reaches(&network, [5; 5]).await;

    let logs = network.eddy(&["deploy", "logs", "b0", "--lines", "100"]).finish().await.stdout;
    assert!(
        logs.contains("link down") && logs.lines().all(|line| line.starts_with("b0: ")),
        "{logs}"
    );
    let token = fs::read_to_string(network.path("eddy-deploy/admin.token")).unwrap();
    assert!(!format!("{logs}{processes:?}").contains(token.trim()));
    let in_the_clear = network.eddy(&["status", "--ca", ""]).finish().await;
    in_the_clear.expect(1, "an access token is not sent to another machine without TLS");

    let mobility = concat!(env!("CARGO_MANIFEST_DIR"), "/config/scripts/tour.eddy");
    let replayed =
        network.eddy(&[&["replay", mobility, "--json"], &ON_HOSTS[..]].concat()).finish().await;
    let simulated = network.eddy(&["replay", mobility, "--json", "--simulate"]).finish().await;
    assert_eq!(replayed.lines()[0]["clients"]["phone"], simulated.lines()[0]["clients"]["phone"]);

    assert_eq!(changes(&deploy(&network, &["down"]).await), ["stopped"; 5].join(" "));
    deploy(&network, &["status"]).await.expect(1, "it is not running");
    for _ in 0..2 {
        assert_eq!(
            changes(&deploy(&network, &["down", "--purge"]).await),
            ["unchanged"; 5].join(" ")
        );
    }
    assert_clean(&network, 5).await;
}

#[tokio::test]
async fn a_deployment_follows_its_files_and_goes_on_without_a_host() {
    let network = network_of(2).await;
    let up = async |arguments: &[&str]| {
        deploy(&network, &[&["up"], arguments, &ON_HOSTS].concat()).await
    };
    network.write("hosts", "ada@10.77.0.1\nada@10.77.0.2\nada@10.77.0.2:23\n");
    let partly = up(&["line", "3", "--durable"]).await;
    partly.expect(
        1,
        "b2 on ada@10.77.0.2:23: ssh: connect to host 10.77.0.2 port 23: Connection refused",
    );
    assert_eq!(changes(&partly), "started started failed");
    network.eddy(&["store", "add", ""]).finish().await.expect(0, "");
    network.eddy(&["pub", "n=7"]).finish().await.expect(0, "");

    let entry = network.eddy(&["user", "bob", "--receive"]).finish().await.stdout;
    let users = fs::read_to_string(network.path("eddy-deploy/users.toml")).unwrap();
    network.write("eddy-deploy/users.toml", &format!("{users}{entry}slip"));
    deploy(&network, &["up"]).await.expect(2, "users.toml: line");
    network.write("eddy-deploy/users.toml", &format!("{users}{entry}"));
    assert_eq!(changes(&deploy(&network, &["up"]).await), "reloaded reloaded failed");

    network.write("hosts", "ada@10.77.0.1\n");
    let moved = up(&["line", "2", "--durable", "--set", "cache.items=5"]).await;
    moved.expect(1, "former brokers on ada@10.77.0.2:23");
    assert_eq!(
        (changes(&moved).as_str(), network.processes().await.len()),
        ("restarted started failed", 2)
    );
    let stored = network
        .eddy(&["request", "--token-file", "bob.token", "-b", "10.77.0.1:7442"])
        .finish()
        .await;
    assert_eq!(numbers(&stored.lines()), [7]);

    let units = output_of(&["find", &network.home(1), "-name", "*.service"]).await;
    assert_eq!(units.lines().count(), 2);
    let verified =
        crate::tool(&[vec!["systemd-analyze", "verify"], units.lines().collect()].concat())
            .finish()
            .await;
    assert!(verified.code == Some(0) && verified.stderr.is_empty(), "{verified:#?}");
}

#[tokio::test]
async fn a_replay_that_is_killed_leaves_its_hosts_clean() {
    let network = network_of(2).await;
    network.write("long.eddy", "topology ring 3\n1h end");
    let replay = network.eddy(&[&["replay", "long.eddy"], &ON_HOSTS[..]].concat());
    let brokers =
        async || network.processes().await.iter().filter(|line| line.contains(" broker ")).count();
    soon(async { while brokers().await < 3 {} }).await;
    drop(replay);
    assert_clean(&network, 2).await;
}
