//! One broker's process, through all its starts and ends.

use std::fs::File;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Stdio;
use std::rc::Rc;

use eddy_broker::core::CacheChange;
use eddy_protocol::{ItemId, PublisherId};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{JoinHandle, spawn_local};

use super::{ClusterError, Common, loopback};
use crate::step::BrokerChange;

pub(super) struct Process {
    orders: UnboundedSender<BrokerChange>,
    task: JoinHandle<()>,
}

struct Keeper {
    broker: usize,
    peers: Vec<SocketAddr>,
    common: Rc<Common>,
    orders: UnboundedReceiver<BrokerChange>,
    /// Whether the last order was to run. A start waits for a stop that is under way.
    is_wanted: bool,
}

impl Process {
    pub fn start(broker: usize, peers: Vec<SocketAddr>, common: Rc<Common>) -> Self {
        let (sender, orders) = unbounded_channel();
        let keeper = Keeper { broker, peers, common, orders, is_wanted: true };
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
                if let Err(failure) = self.run_once().await {
                    self.is_wanted = false;
                    self.common.failure.send_replace(Some(failure));
                }
            }
            let Some(order) = self.orders.recv().await else { return };
            self.is_wanted = order == BrokerChange::Start;
        }
    }

    async fn run_once(&mut self) -> Result<(), ClusterError> {
        let mut child = self.spawn()?;
        let mut lifeline = child.stdin.take();
        let mut lines = BufReader::new(child.stdout.take().expect("it is piped")).lines();
        loop {
            tokio::select! {
                line = lines.next_line() => match line {
                    Ok(Some(line)) => self.read(&line),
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
        self.common.addresses.0[self.broker].set(None);
        self.common.watcher.iter().for_each(|watcher| watcher.note_end(self.broker));
        let status = child.wait().await?.to_string();
        if lifeline.is_none() {
            return Ok(());
        }
        let log = std::fs::read_to_string(self.log()).unwrap_or_default();
        let last_lines = log.lines().skip(log.lines().count().saturating_sub(3));
        let last_words = last_lines.flat_map(|line| ["\n  ", line]).collect();
        Err(ClusterError::Ended {
            name: self.common.layout.name(self.broker).into(),
            status,
            last_words,
        })
    }

    fn read(&self, line: &str) {
        if let Some(address) = line.strip_prefix("listening on ") {
            self.common.addresses.0[self.broker].set(address.parse().ok());
        } else if let (Some(watcher), Some(change)) = (&self.common.watcher, cache_change(line)) {
            watcher.note_cache(self.broker, change);
        }
    }

    /// By number, since a name may be anything.
    fn log(&self) -> PathBuf {
        let folder = self.common.launch.logs.as_deref().unwrap_or(self.common.scratch.path());
        folder.join(format!("broker-{}.log", self.broker))
    }

    fn spawn(&self) -> Result<Child, ClusterError> {
        let Common { layout, launch, scratch, watcher, .. } = &*self.common;
        let setup = &layout.brokers[self.broker];
        let port = launch
            .first_port
            .map_or(Ok(0), |first| u16::try_from(usize::from(first) + self.broker));
        let port = port.map_err(|_| ClusterError::System("the ports run past 65535".into()))?;

        let mut command = Command::new(&launch.program);
        command.args(["broker", "--stop-with-stdin"]);
        command.args(watcher.is_some().then_some("--print-cache"));
        command.args([
            format!("--name={}", setup.settings.name),
            format!("--listen={}", loopback(port)),
        ]);
        command.args(self.peers.iter().map(|peer| format!("--peer={peer}")));
        command.args(setup.assignments.iter().map(|assignment| format!("--set={assignment}")));
        command.args(setup.settings.stores.iter().map(|store| format!("--store={}", store.filter)));
        if layout.is_durable {
            command.arg("--data-dir").arg(scratch.path().join(format!("data-{}", self.broker)));
        }
        // The simulator knows nothing of the environment, so the processes must not either.
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"EDDY_"))
        {
            command.env_remove(name);
        }
        // Ctrl-C is for this process, which then ends the brokers in its own way.
        #[cfg(unix)]
        command.process_group(0);
        let log = File::options().create(true).append(true).open(self.log())?;
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).kill_on_drop(true);
        Ok(command.spawn()?)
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
