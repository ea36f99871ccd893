//! Carrying between sites that never meet: `docs/mule.md`, and a request that waits through crashes.

use std::collections::BTreeMap;

use nix::sys::signal::Signal;

use crate::guide::{Machines, Step};
use crate::link::Link;
use crate::process::{Broker, numbers, records};
use crate::storage::{end, start_again};
use crate::support::{soon, status_when};

/// A link to a site, which is down.
async fn link_to(site: &Broker) -> Link {
    let link = Link::to(&site.address).await;
    link.cut();
    link
}

async fn until_it_reaches(broker: &Broker, brokers: usize) {
    status_when(&broker.address, |status| status.brokers.len() == brokers).await;
}

async fn until_it_carries(broker: &Broker, kind: &str) {
    soon(async {
        while broker.run(&["status", "--json"]).await.lines()[0]["carried"][kind] != 1 {}
    })
    .await;
}

#[tokio::test]
async fn the_guide_to_a_data_mule_works_as_written() {
    let (mut machines, mut links) = (Machines::new(), BTreeMap::<String, Link>::new());
    machines.write("quakes.jsonl", &records(0..2000));
    for step in machines.read("mule.md", &[]) {
        match step {
            Step::Heading(heading) if !links.is_empty() => {
                links.values().for_each(Link::cut);
                until_it_reaches(&machines.brokers["mule"], 1).await;
                match links.iter().find(|(site, _)| heading.ends_with(*site)) {
                    Some((site, link)) => {
                        link.heal();
                        until_it_reaches(&machines.brokers[site], 2).await;
                    }
                    None => end(machines.brokers.get_mut("mule").unwrap(), Signal::SIGKILL).await,
                }
            }
            Step::Heading(_) => {}
            Step::Start(machine, command) if machine == "mule" => {
                let peers = Vec::from_iter(links.values().map(|link| &*link.address)).join(",");
                machines.start(&machine, &command, Some(peers)).await;
            }
            Step::Start(site, command) => {
                machines.start(&site, &command, None).await;
                links.insert(site.clone(), link_to(&machines.brokers[&site]).await);
            }
            Step::Run(machine, command, shown) => machines.run(&machine, &command, &shown).await,
        }
    }
}

#[tokio::test]
async fn a_request_waits_while_the_mule_and_the_askers_own_broker_are_killed_with_their_loads() {
    for algorithm in ["shortest", "first-contact", "spray"] {
        let [base_folder, mule_folder] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let field = Broker::start(&["--name", "field", "--store", ""]).await;
        let routing = format!("routing.algorithm={algorithm}");
        let base_flags = ["--name", "base", "--set", &routing];
        let start = async |folder: &tempfile::TempDir, flags: &[&str]| {
            Broker::start(&[&["--data-dir", folder.path().to_str().unwrap()], flags].concat()).await
        };
        let mut base = start(&base_folder, &base_flags).await;
        let (to_field, to_base) = (link_to(&field).await, link_to(&base).await);
        let mule_flags =
            ["--name", "mule", "--peer", &to_field.address, "--peer", &to_base.address];
        let mut mule = start(&mule_folder, &mule_flags).await;
        field.publish(0..10).await;
        let asker = base.spawn(&["request", "n < 5", "--first", "--wait", "1h"]);
        until_it_carries(&base, "requests").await;

        for (link, load) in [(&to_base, "requests"), (&to_field, "answers")] {
            link.heal();
            until_it_carries(&mule, load).await;
            // The mule shows a load before it has saved it. A change of its stores is committed after that.
            mule.run(&["store", "add", &format!("{load} = 1")]).await.expect(0, "");
            link.cut();
            end(&mut mule, Signal::SIGKILL).await;
            start_again(&mut mule, mule_folder.path(), &mule_flags).await;
        }
        end(&mut base, Signal::SIGKILL).await;
        start_again(&mut base, base_folder.path(), &base_flags).await;
        to_base.heal();
        assert_eq!(numbers(&asker.finish().await.lines()), [4], "{algorithm}");
    }
}

#[tokio::test]
async fn a_wait_that_cannot_be_had_or_that_runs_out_says_so() {
    let broker = Broker::start(&["--set", "routing.longest_wait=1h"]).await;
    broker.run(&["request", "--wait", "1s"]).await.expect(2, "--first");
    broker.run(&["request", "--first", "--wait", "2h"]).await.expect(1, "routing.longest_wait");
    broker.run(&["request", "--first", "--wait", "100ms"]).await.expect(3, "no answer came back");
    broker.run(&["request"]).await.expect(0, "--reach summary");
    let full = Broker::start(&["--set", "routing.buffer=0"]).await;
    full.run(&["request", "--first", "--wait", "1h"]).await.expect(3, "routing.buffer");
}
