//! Reading a guide's commands, running them, and checking what they print against the page.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use tokio::time::Instant;

use crate::process::{Broker, Process, spawn_program};
use crate::support::PATIENCE;

pub enum Step {
    Heading(String),
    /// A machine, and the command that starts its broker.
    Start(String, String),
    /// A machine, any other command, and what the guide shows it to print.
    Run(String, String, String),
}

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

/// A guide's machines, which share one folder here.
pub struct Machines {
    folder: tempfile::TempDir,
    pub brokers: BTreeMap<String, Broker>,
}

impl Machines {
    pub fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), brokers: BTreeMap::new() }
    }

    pub fn write(&self, name: &str, content: &str) {
        fs::write(self.folder.path().join(name), content).unwrap();
    }

    /// Writes the settings files on a page of the docs, with some of their text replaced, and returns its steps.
    pub fn read(&self, page: &str, replacements: &[(&str, &str)]) -> Vec<Step> {
        let guide =
            fs::read_to_string(PathBuf::from_iter([env!("CARGO_MANIFEST_DIR"), "docs", page]))
                .unwrap();
        let (mut lines, mut steps) = (guide.lines().peekable(), Vec::new());
        while let Some(line) = lines.next() {
            let is_text = |line: &&str| *line != "```" && prompt(line).is_none();
            let mut following =
                || Vec::from_iter(std::iter::from_fn(|| lines.next_if(is_text))).join("\n");
            if line == "```toml" {
                let text = replacements.iter().fold(following(), |text, (a, b)| text.replace(a, b));
                self.write(text.lines().next().unwrap().strip_prefix("# ").unwrap(), &text);
            } else if line.starts_with("##") {
                steps.push(Step::Heading(line.trim_start_matches(['#', ' ']).into()));
            } else if let Some((machine, command)) = prompt(line) {
                steps.push(match command.starts_with("eddy broker") {
                    true => Step::Start(machine.into(), command.into()),
                    false => Step::Run(machine.into(), command.into(), following()),
                });
            }
        }
        steps
    }

    fn shell(&self, script: &str, mut environment: Vec<(&str, String)>) -> Process {
        let programs = Path::new(env!("CARGO_BIN_EXE_eddy")).parent().unwrap().display();
        environment.push(("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap())));
        let environment = Vec::from_iter(environment.iter().map(|(name, text)| (*name, &**text)));
        let script = format!("cd \"$0\"; {script}");
        spawn_program(
            "/bin/sh",
            &["-c", &script, self.folder.path().to_str().unwrap()],
            &environment,
        )
    }

    /// Starts a broker, with other peers than the guide's if any are given.
    pub async fn start(&mut self, machine: &str, command: &str, peers: Option<String>) {
        let mut environment = vec![("EDDY_LISTEN", "127.0.0.1:0".into())];
        environment.extend(peers.map(|peers| ("EDDY_PEERS", peers)));
        let broker = Broker::ready(self.shell(&format!("exec {command}"), environment)).await;
        self.brokers.insert(machine.into(), broker);
    }

    pub async fn run(&self, machine: &str, command: &str, shown: &str) {
        // A status is looked at until it has caught up. Every other command has one try.
        let is_polled =
            ["eddy store list", "eddy status"].iter().any(|one| command.starts_with(one));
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
