//! Runs `docs/edge.md`.

use nix::sys::signal::Signal;

use crate::guide::{Machines, Step};
use crate::link::Link;
use crate::process::{Broker, records};
use crate::sites::{cut, settled};
use crate::storage::end;
use crate::support::status_when;

/// So that 2,000 readings outgrow the site's journal, and 20,000 its store.
const SMALLER_SIZES: [(&str, &str); 2] = [("256MiB", "16KiB"), ("20GiB", "256KiB")];

fn ends(machines: &Machines) -> [&Broker; 2] {
    [&machines.brokers["hub"], &machines.brokers["north"]]
}

/// Does what the text under a heading says has happened.
async fn begin_section(machines: &mut Machines, link: &Link, heading: &str) {
    match heading {
        "While the link is down" | "When the outage was too long" => {
            cut(link, ends(machines)).await
        }
        "When the link is back" | "Reading holes" => {
            link.heal();
            settled(&ends(machines), 1).await;
        }
        "When the site closes" => {
            end(machines.brokers.get_mut("north").unwrap(), Signal::SIGTERM).await;
            status_when(&machines.brokers["hub"].address, |status| status.brokers.len() == 1).await;
        }
        other => panic!("the test does not know what happens under {other:?}"),
    }
}

#[tokio::test]
async fn the_guide_to_a_site_that_is_cut_off_works_as_written() {
    let (mut machines, mut link) = (Machines::new(), None::<Link>);
    for count in [100, 2000, 20_000] {
        machines.write(&format!("{count}-readings.jsonl"), &records(0..count));
    }
    for step in machines.read("edge.md", &SMALLER_SIZES) {
        match (step, &link) {
            (Step::Heading(heading), Some(link)) => {
                begin_section(&mut machines, link, &heading).await
            }
            (Step::Heading(_), None) => {}
            (Step::Start(machine, command), None) => {
                machines.start(&machine, &command, None).await;
                link = Some(Link::to(&machines.brokers[&machine].address).await);
            }
            (Step::Start(machine, command), Some(link)) => {
                machines.start(&machine, &command, Some(link.address.clone())).await;
                settled(&ends(&machines), 1).await;
            }
            (Step::Run(machine, command, shown), _) => {
                machines.run(&machine, &command, &shown).await
            }
        }
    }
    assert!(machines.brokers.get_mut("north").unwrap().process.child.id().is_none());
}
