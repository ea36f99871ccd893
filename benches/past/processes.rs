//! Brokers and commands of a given binary, which end when their handles are dropped.

use std::ops::Range;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use eddy_client::status::Status;
use eddy_client::{Client, Item};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

const PATIENCE: Duration = Duration::from_secs(600);

/// A folder on the build's disk, or else in `EDDY_BENCH_FOLDER`.
pub fn folder() -> TempDir {
    let parent =
        std::env::var_os("EDDY_BENCH_FOLDER").unwrap_or(env!("CARGO_TARGET_TMPDIR").into());
    tempfile::tempdir_in(parent).unwrap()
}

fn spawn(binary: &Path, arguments: &[&str]) -> Child {
    let mut command = Command::new(binary);
    command.args(arguments).kill_on_drop(true).stdout(Stdio::piped()).spawn().unwrap()
}

/// A process's peak resident memory in MiB, unless it has ended.
fn peak_memory(process: &Child) -> Option<u64> {
    memory(process, "VmHWM")
}

fn memory(process: &Child, figure: &str) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id()?)).ok()?;
    let line = status.lines().find(|line| line.starts_with(figure))?;
    Some(line.split_whitespace().nth(1)?.parse::<u64>().ok()? >> 10)
}

pub fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() / 2]
}

pub struct Broker<'a> {
    pub address: String,
    pub client: Client,
    binary: &'a Path,
    process: Child,
}

/// What a command printed, and what that took.
pub struct Printed {
    pub numbers: Vec<i64>,
    pub first_after: Duration,
    pub took: Duration,
    pub peak_mib: u64,
}

impl<'a> Broker<'a> {
    /// Its cache is off, so that every request goes to a store.
    pub async fn start(binary: &'a Path, name: &str, flags: &[&str]) -> Self {
        Self::with_defaults(binary, name, &[&["--set", "cache.placement=none"], flags].concat())
            .await
    }

    pub async fn with_defaults(binary: &'a Path, name: &str, flags: &[&str]) -> Self {
        let own = ["broker", "--name", name, "--listen", "127.0.0.1:0"];
        let settings = ["--set", "log=error"];
        let mut process = spawn(binary, &[&own[..], &settings, flags].concat());
        let line = BufReader::new(process.stdout.take().unwrap()).lines().next_line().await;
        let address = line.unwrap().expect("the broker did not start").replace("listening on ", "");
        Self { client: eddy_client::connect(&address).await.unwrap(), address, binary, process }
    }

    /// Starts a broker with a store of everything in a data folder.
    pub async fn storing(binary: &'a Path, name: &str, folder: &Path, flags: &[&str]) -> Self {
        let own = ["--store", "", "--data-dir", folder.to_str().unwrap()];
        Self::start(binary, name, &[&own, flags].concat()).await
    }

    pub async fn end(mut self, signal: Signal) {
        self.client.close().await.unwrap();
        kill(Pid::from_raw(self.process.id().unwrap() as i32), signal).unwrap();
        self.process.wait().await.unwrap();
    }

    pub fn peak_mib(&self) -> u64 {
        peak_memory(&self.process).unwrap()
    }

    #[allow(dead_code, reason = "only the links benchmark uses it")]
    pub fn resident_mib(&self) -> u64 {
        memory(&self.process, "VmRSS").unwrap()
    }

    pub async fn publish(&self, numbers: Range<i64>) {
        for n in numbers {
            let item = Item::new().with("n", n).with("even", n % 2 == 0);
            self.client.publish(item.body(vec![b'x'; 128])).await.unwrap();
        }
        self.client.flush().await.unwrap();
    }

    pub async fn status_when(&self, test: impl Fn(&Status) -> bool) -> Status {
        let began = Instant::now();
        loop {
            let status = self.client.status().await.unwrap();
            if test(&status) {
                return status;
            }
            assert!(began.elapsed() < PATIENCE, "the status stayed at {status:#?}");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub async fn until_it_stores(&self, items: i64) {
        self.status_when(|s| s.stores[0].items == items as u64 && !s.stores[0].filling).await;
    }

    /// Waits until the store's index has caught up, after which a request examines next to nothing.
    pub async fn until_indexed(&self) {
        let examined = async || self.client.status().await.unwrap().stores[0].examined;
        loop {
            let before = examined().await;
            self.client.request("n = -1").await.unwrap().collect().await.unwrap();
            if examined().await - before < 64 {
                return;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    /// The repairs and responses that have crossed the link to a peer, both ways.
    pub async fn items_moved(&self, peer: &str) -> u64 {
        let status = self.client.status().await.unwrap();
        let link = status.link(peer).map(|link| link.traffic).unwrap_or_default();
        link.repairs_sent + link.repairs_received + link.responses_sent + link.responses_received
    }

    /// Runs a command of the same binary, which must print only items and exit 0.
    pub async fn run(&self, arguments: &[&str]) -> Printed {
        let began = Instant::now();
        let mut process = spawn(self.binary, &[arguments, &["-b", &self.address]].concat());
        let mut lines = BufReader::with_capacity(1 << 16, process.stdout.take().unwrap()).lines();
        let (mut numbers, mut first_after, mut peak_mib) = (Vec::new(), None, 0);
        while let Some(line) = lines.next_line().await.unwrap() {
            // The figure is gone once the process has ended, so it is read along the way.
            if numbers.len() % 10_000 == 0 {
                peak_mib = peak_memory(&process).unwrap_or(peak_mib);
                first_after.get_or_insert(began.elapsed());
            }
            let (_, rest) = line.split_once("\"n\":").unwrap_or_else(|| panic!("{line}"));
            numbers.push(rest.split([',', '}']).next().unwrap().parse().unwrap());
        }
        assert!(process.wait().await.unwrap().success(), "{arguments:?}");
        let took = began.elapsed();
        Printed { numbers, first_after: first_after.unwrap_or(took), took, peak_mib }
    }

    /// Runs a command that must exit 0, and returns its time and its peak memory in MiB.
    #[allow(dead_code, reason = "only the links benchmark uses it")]
    pub async fn run_quietly(&self, arguments: &[&str]) -> (Duration, u64) {
        let (began, mut peak_mib) = (Instant::now(), 0);
        let mut process = spawn(self.binary, &[arguments, &["-b", &self.address]].concat());
        loop {
            peak_mib = peak_memory(&process).unwrap_or(peak_mib);
            if let Ok(status) =
                tokio::time::timeout(Duration::from_millis(50), process.wait()).await
            {
                assert!(status.unwrap().success(), "{arguments:?}");
                return (began.elapsed(), peak_mib);
            }
        }
    }

    /// Checks that a request gets exactly the items below a number.
    pub async fn expect_all(&self, items: i64) {
        let mut found = self.run(&["request"]).await.numbers;
        found.sort_unstable();
        assert!(found.iter().copied().eq(0..items), "{} of {items} items", found.len());
    }
}
