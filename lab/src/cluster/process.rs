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

use super::News;
use crate::step::BrokerChange;

/// How to run one broker.
pub(crate) struct Recipe {
    pub program: PathBuf,
    /// What follows `eddy broker`.
    pub arguments: Vec<OsString>,
    /// Its working folder, if not this process's.
    pub folder: Option<PathBuf>,
    pub log: PathBuf,
}

impl Recipe {
    pub fn open_log(&self) -> io::Result<File> {
        File::options().create(true).append(true).open(&self.log)
    }

    pub fn command(&self) -> io::Result<Command> {
        let mut command = Command::new(&self.program);
        command.arg("broker").args(&self.arguments).stderr(self.open_log()?);
        self.folder.iter().for_each(|folder| _ = command.current_dir(folder));
        // The simulator knows nothing of the environment, so the processes must not either.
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
    orders: UnboundedSender<BrokerChange>,
    task: JoinHandle<()>,
}

struct Keeper {
    recipe: Recipe,
    tell: Box<dyn Fn(News)>,
    orders: UnboundedReceiver<BrokerChange>,
    /// Whether the last order was to run. A start waits for a stop that is under way.
    is_wanted: bool,
}

impl Process {
    pub fn start(recipe: Recipe, tell: Box<dyn Fn(News)>) -> Self {
        let (sender, orders) = unbounded_channel();
        let keeper = Keeper { recipe, tell, orders, is_wanted: true };
        Self { orders: sender, task: spawn_local(keeper.keep()) }
    }

    pub fn order(&self, change: BrokerChange) {
        self.orders.send(change).expect("the keeper lasts as long as this");
    }

    /// Waits for the end that has been ordered.
    pub async fn finish(self) {
        drop(self.orders);
        self.task.await.expect("the keeper does not panic");
    }
}

impl Keeper {
    async fn keep(mut self) {
        loop {
            while self.is_wanted {
                if let Err(cause) = self.run_once().await {
                    self.is_wanted = false;
                    let log = std::fs::read_to_string(&self.recipe.log).unwrap_or_default();
                    (self.tell)(News::Failed {
                        status: cause.to_string(),
                        last_words: last_words(&log),
                    });
                }
            }
            let Some(order) = self.orders.recv().await else { return };
            self.is_wanted = order == BrokerChange::Start;
        }
    }

    async fn run_once(&mut self) -> io::Result<()> {
        let mut command = self.recipe.command()?;
        command.arg("--stop-with-stdin").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn()?;
        let mut lifeline = child.stdin.take();
        let mut lines = BufReader::new(child.stdout.take().expect("it is piped")).lines();
        loop {
            tokio::select! {
                line = lines.next_line() => match line {
                    Ok(Some(line)) => read(&line).into_iter().for_each(&self.tell),
                    _ => break,
                },
                Some(order) = self.orders.recv() => {
                    self.is_wanted = order == BrokerChange::Start;
                    if order == BrokerChange::Crash {
                        child.start_kill()?;
                    }
                    lifeline.take_if(|_| !self.is_wanted);
                }
            }
        }
        (self.tell)(News::Gone);
        let status = child.wait().await?.to_string();
        lifeline.map_or(Ok(()), |_| Err(io::Error::other(status)))
    }
}

/// The last lines of a log, each after a line break.
pub(crate) fn last_words(log: &str) -> String {
    let last_lines = log.lines().skip(log.lines().count().saturating_sub(3));
    last_lines.flat_map(|line| ["\n  ", line]).collect()
}

fn read(line: &str) -> Option<News> {
    match line.split_once(" on ") {
        Some(("listening", address)) => address.parse().ok().map(News::Listening),
        Some(("http", address)) => address.parse().ok().map(News::Serving),
        _ => cache_change(line).map(News::Cache),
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
