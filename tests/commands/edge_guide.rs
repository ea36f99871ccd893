//! Runs the commands of `docs/edge.md`, and checks what they print against the page.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;
use tokio::time::Instant;

use crate::link::Link;
use crate::process::{Broker, Process, records, spawn_program};
use crate::sites::{cut, settled};
use crate::storage::end;
use crate::support::{PATIENCE, status_when};

/// So that 2,000 readings outgrow the site's journal, and 20,000 its store.
const SMALLER_SIZES: [(&str, &str); 2] = [("256MiB", "16KiB"), ("20GiB", "256KiB")];

/// Whether a text is as the guide shows it, where `…` stands for anything.
fn is_as_shown(text: &str, shown: &str) -> bool {
    let Some((start, rest)) = shown.split_once('…') else { return text == shown };
    let Some(text) = text.strip_prefix(start) else { return false };
    (0..=text.len()).filter_map(|at| text.get(at..)).any(|text| is_as_shown(text, rest))
}

/// The machine and the command of a line such as `hub$ eddy status`.
fn prompt(line: &str) -> Option<(&str, &str)> {
    line.split_once("$ ").filter(|(machine, _)| !machine.contains(' '))
}

/// The guide's two machines, which share one folder here.
struct Machines<'a> {
    folder: &'a str,
    brokers: BTreeMap<&'a str, Broker>,
    link: Option<Link>,
}

impl<'a> Machines<'a> {
    fn shell(&self, script: &str, mut environment: Vec<(&str, String)>) -> Process {
        let programs = Path::new(env!("CARGO_BIN_EXE_eddy")).parent().unwrap().display();
        environment.push(("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap())));
        let environment = Vec::from_iter(environment.iter().map(|(name, text)| (*name, &**text)));
        let script = format!("cd \"$0\"; {script}");
        spawn_program("/bin/sh", &["-c", &script, self.folder], &environment)
    }

    async fn start_broker(&mut self, machine: &'a str, command: &str) {
        let mut environment = vec![("EDDY_LISTEN", "127.0.0.1:0".into())];
        environment.extend(self.link.iter().map(|link| ("EDDY_PEERS", link.address.clone())));
        let broker = Broker::ready(self.shell(&format!("exec {command}"), environment)).await;
        self.brokers.insert(machine, broker);
        match self.link {
            None => self.link = Some(Link::to(&self.brokers[machine].address).await),
            Some(_) => settled(&self.ends(), 1).await,
        }
    }

    fn ends(&self) -> [&Broker; 2] {
        [&self.brokers["hub"], &self.brokers["north"]]
    }

    /// Does what the text under a heading says has happened.
    async fn begin_section(&mut self, heading: &str) {
        let Some(link) = &self.link else { return };
        match heading {
            "While the link is down" | "When the outage was too long" => {
                cut(link, self.ends()).await
            }
            "When the link is back" | "Reading holes" => {
                link.heal();
                settled(&self.ends(), 1).await;
            }
            "When the site closes" => {
                end(self.brokers.get_mut("north").unwrap(), Signal::SIGTERM).await;
                status_when(&self.brokers["hub"].address, |status| status.brokers.len() == 1).await;
            }
            other => panic!("the test does not know what happens under {other:?}"),
        }
    }

    async fn run(&self, machine: &str, command: &str, shown: &str) {
        // A store's status is looked at until it has caught up. Every other command has one try.
        let is_polled = command.starts_with("eddy store list");
        let deadline = Instant::now() + PATIENCE;
        loop {
            let address = vec![("EDDY_BROKER", self.brokers[machine].address.clone())];
            let run = self.shell(&format!("exec 2>&1; {command}"), address).finish().await;
            let printed = Vec::from_iter(run.stdout.lines().map(str::trim)).join("\n");
            if run.code == Some(0) && is_as_shown(&printed, shown) {
                return;
            }
            assert!(is_polled && Instant::now() < deadline, "{machine}$ {command}\n{printed}");
        }
    }
}

#[tokio::test]
async fn the_guide_to_a_site_that_is_cut_off_works_as_written() {
    let guide = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/edge.md")).unwrap();
    let temporary = tempfile::tempdir().unwrap();
    let folder = temporary.path();
    for count in [100, 2000, 20_000] {
        fs::write(folder.join(format!("{count}-readings.jsonl")), records(0..count)).unwrap();
    }
    let mut machines =
        Machines { folder: folder.to_str().unwrap(), brokers: BTreeMap::new(), link: None };
    let mut lines = guide.lines().peekable();
    while let Some(line) = lines.next() {
        let is_text = |line: &&str| *line != "```" && prompt(line).is_none();
        let mut following =
            || Vec::from_iter(std::iter::from_fn(|| lines.next_if(is_text))).join("\n");
        if line == "```toml" {
            let text = SMALLER_SIZES.iter().fold(following(), |text, (a, b)| text.replace(a, b));
            let name = text.lines().next().unwrap().strip_prefix("# ").unwrap();
            fs::write(folder.join(name), &text).unwrap();
        } else if line.starts_with("##") {
            machines.begin_section(line.trim_start_matches(['#', ' '])).await;
        } else if let Some((machine, command)) = prompt(line) {
            match command.starts_with("eddy broker") {
                true => machines.start_broker(machine, command).await,
                false => machines.run(machine, command, &following()).await,
            }
        }
    }
    assert!(machines.brokers.get_mut("north").unwrap().process.child.id().is_none());
}
