//! One broker's process, through all its starts and ends.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::process::Stdio;

use eddy_broker::core::CacheChange;
use eddy_protocol::{ItemId, PublisherId};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{JoinHandle, spawn_local};

use super::{BrokerChange, ProcessEvent};

/// How to run one broker.
pub(crate) struct BrokerCommand {
    pub program: PathBuf,
    /// What follows `eddy broker`.
    pub arguments: Vec<OsString>,
    /// Its working folder, if not this process's.
    pub folder: Option<PathBuf>,
    pub log: PathBuf,
}

impl BrokerCommand {
    pub fn open_log(&self) -> io::Result<File> {
        File::options().create(true).append(true).open(&self.log)
    }

    pub fn command(&self) -> io::Result<Command> {
        let mut command = Command::new(&self.program);
        command.arg("broker").args(&self.arguments).stderr(self.open_log()?);
        self.folder.iter().for_each(|folder| _ = command.current_dir(folder));
        // A live run must have the same settings as a simulated one, so `EDDY_*` variables are
        // removed.
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"EDDY_"))
        {
            command.env_remove(name);
        }
        // Ctrl-C is for this process, which then ends the brokers in its own way.
        #[cfg(unix)]
        command.process_group(0);
        Ok(command)
    }
}

pub(super) struct Process {
    changes: UnboundedSender<BrokerChange>,
    task: JoinHandle<()>,
}

struct Supervisor {
    command_line: BrokerCommand,
    report: Box<dyn Fn(ProcessEvent)>,
    changes: UnboundedReceiver<BrokerChange>,
    /// Whether the last change was a start. A start waits for a stop that is under way.
    should_run: bool,
}

impl Process {
    pub fn start(command_line: BrokerCommand, report: Box<dyn Fn(ProcessEvent)>) -> Self {
        let (sender, changes) = unbounded_channel();
        let supervisor = Supervisor { command_line, report, changes, should_run: true };
        Self { changes: sender, task: spawn_local(supervisor.supervise()) }
    }

    pub fn apply(&self, change: BrokerChange) {
        self.changes.send(change).expect("the supervisor lasts as long as this");
    }

    /// Waits for the process to exit. The caller must have stopped or killed it.
    pub async fn finish(self) {
        drop(self.changes);
        self.task.await.expect("the supervisor does not panic");
    }
}

impl Supervisor {
    async fn supervise(mut self) {
        loop {
            while self.should_run {
                if let Err(cause) = self.run_once().await {
                    self.should_run = false;
                    let log = std::fs::read_to_string(&self.command_line.log).unwrap_or_default();
                    (self.report)(ProcessEvent::Failed {
                        status: cause.to_string(),
                        log_tail: log_tail(&log),
                    });
                }
            }
            let Some(change) = self.changes.recv().await else { return };
            self.should_run = change == BrokerChange::Start;
        }
    }

    async fn run_once(&mut self) -> io::Result<()> {
        let mut command = self.command_line.command()?;
        command.arg("--stop-with-stdin").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn()?;
        let mut stdin = child.stdin.take();
        let mut lines = BufReader::new(child.stdout.take().expect("it is piped")).lines();
        loop {
            tokio::select! {
                line = lines.next_line() => match line {
                    Ok(Some(line)) => parse_line(&line).into_iter().for_each(&self.report),
                    _ => break,
                },
                Some(change) = self.changes.recv() => {
                    self.should_run = change == BrokerChange::Start;
                    if change == BrokerChange::Crash {
                        child.start_kill()?;
                    }
                    stdin.take_if(|_| !self.should_run);
                }
            }
        }
        (self.report)(ProcessEvent::Gone);
        let status = child.wait().await?.to_string();
        stdin.map_or(Ok(()), |_| Err(io::Error::other(status)))
    }
}

/// The last lines of a log, each after a line break.
pub(crate) fn log_tail(log: &str) -> String {
    let last_lines = log.lines().skip(log.lines().count().saturating_sub(3));
    last_lines.flat_map(|line| ["\n  ", line]).collect()
}

fn parse_line(line: &str) -> Option<ProcessEvent> {
    match line.split_once(" on ") {
        Some(("listening", address)) => address.parse().ok().map(ProcessEvent::Listening),
        Some(("http", address)) => address.parse().ok().map(ProcessEvent::Serving),
        Some(("mqtt", address)) => address.parse().ok().map(ProcessEvent::ServingMqtt),
        _ => cache_change(line).map(ProcessEvent::Cache),
    }
}

fn cache_change(line: &str) -> Option<CacheChange> {
    let (verb, id) = line.split_once(' ')?;
    let (publisher, sequence) = id.split_once(':')?;
    let publisher = PublisherId(u64::from_str_radix(publisher, 16).ok()?);
    let id = ItemId { publisher, sequence: sequence.parse().ok()? };
    match verb {
        "cached" => Some(CacheChange::Entered(id)),
        "evicted" => Some(CacheChange::Left(id)),
        _ => None,
    }
}
