//! Running the binary. Every process is ended when its handle is dropped.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value as Json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStderr, ChildStdout, Command};

use crate::support::soon;

pub struct Process {
    pub child: Child,
    pub stdout: BufReader<ChildStdout>,
    stderr: BufReader<ChildStderr>,
}

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn spawn(arguments: &[&str]) -> Process {
    spawn_with(arguments, &[])
}

pub fn spawn_with(arguments: &[&str], environment: &[(&str, &str)]) -> Process {
    // The brokers that tests run within their own process have one thread, so these have several, whatever the machine.
    let environment = [&[("EDDY_THREADS", "3")], environment].concat();
    spawn_program(env!("CARGO_BIN_EXE_eddy"), arguments, &environment)
}

pub fn spawn_program(program: &str, arguments: &[&str], environment: &[(&str, &str)]) -> Process {
    let mut command = Command::new(program);
    command.args(arguments).env_clear().envs(environment.iter().copied()).kill_on_drop(true);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let stdout = BufReader::new(child.stdout.take().unwrap());
    Process { stdout, stderr: BufReader::new(child.stderr.take().unwrap()), child }
}

pub async fn run(arguments: &[&str]) -> Finished {
    spawn(arguments).finish().await
}

impl Process {
    pub async fn write(&mut self, input: &str) {
        self.child.stdin.as_mut().unwrap().write_all(input.as_bytes()).await.unwrap();
    }

    pub async fn line(&mut self) -> String {
        let mut line = String::new();
        soon(self.stdout.read_line(&mut line)).await.unwrap();
        line.trim_end().into()
    }

    /// Checks that the next lines are exactly these items.
    pub async fn expect_items(&mut self, expected: Range<i64>) {
        for n in expected {
            assert_eq!(numbers(&[self.line().await.parse().unwrap()]), [n]);
        }
    }

    pub async fn until_it_says(&mut self, words: &str) {
        self.said_up_to(words).await;
    }

    /// Reads standard error up to a line that holds `words`, and returns all that it read.
    pub async fn said_up_to(&mut self, words: &str) -> String {
        let mut said = String::new();
        while !said.contains(words) {
            let read = soon(self.stderr.read_line(&mut said)).await.unwrap();
            assert!(read > 0, "it ended without saying {words:?}: {said}");
        }
        said
    }

    /// The process, which ends when it is dropped, and the lines of its output.
    pub fn into_lines(self) -> (impl Sized + use<>, tokio::io::Lines<BufReader<ChildStdout>>) {
        ((self.child, self.stderr), self.stdout.lines())
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().unwrap() as i32), signal).unwrap();
    }

    pub async fn finish(mut self) -> Finished {
        drop(self.child.stdin.take());
        let (mut stdout, mut stderr) = (String::new(), String::new());
        let (status, ..) = soon(async {
            tokio::try_join!(
                self.child.wait(),
                self.stdout.read_to_string(&mut stdout),
                self.stderr.read_to_string(&mut stderr)
            )
        })
        .await
        .unwrap();
        Finished { code: status.code(), stdout, stderr }
    }

    /// Hangs up on its standard output, and waits for it to end.
    pub async fn finish_unread(mut self) -> Finished {
        drop(self.stdout);
        let mut stderr = String::new();
        soon(self.stderr.read_to_string(&mut stderr)).await.unwrap();
        let code = soon(self.child.wait()).await.unwrap().code();
        Finished { code, stdout: String::new(), stderr }
    }
}

impl Finished {
    /// The JSON lines of a run that succeeded.
    #[track_caller]
    pub fn lines(&self) -> Vec<Json> {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Checks the exit status, and that standard error holds `words`.
    #[track_caller]
    pub fn expect(&self, code: i32, words: &str) {
        assert!(self.code == Some(code) && self.stderr.contains(words), "{self:#?}");
    }
}

pub struct Broker {
    pub process: Process,
    pub address: String,
}

impl Broker {
    pub async fn start(arguments: &[&str]) -> Self {
        Self::ready(spawn(&[&["broker", "--listen", "127.0.0.1:0"], arguments].concat())).await
    }

    pub async fn ready(mut process: Process) -> Self {
        let line = process.line().await;
        let Some(address) = line.strip_prefix("listening on ") else {
            panic!("{:#?}", process.finish().await)
        };
        Self { address: address.into(), process }
    }

    fn client(&self) -> Client<'_> {
        Client { program: env!("CARGO_BIN_EXE_eddy"), address: &self.address }
    }

    pub fn spawn(&self, arguments: &[&str]) -> Process {
        self.client().spawn(arguments)
    }

    pub async fn run(&self, arguments: &[&str]) -> Finished {
        self.client().run(arguments).await
    }

    pub async fn publish(&self, numbers: Range<i64>) {
        self.client().publish(numbers).await;
    }

    pub async fn subscribe(&self, arguments: &[&str]) -> Process {
        self.client().subscribe(arguments).await
    }
}

/// The client commands of one `eddy` binary, at one broker.
pub struct Client<'a> {
    pub program: &'a str,
    pub address: &'a str,
}

impl Client<'_> {
    pub fn spawn(&self, arguments: &[&str]) -> Process {
        spawn_program(self.program, &[arguments, &["-b", self.address]].concat(), &[])
    }

    pub async fn run(&self, arguments: &[&str]) -> Finished {
        self.spawn(arguments).finish().await
    }

    pub async fn publish(&self, numbers: Range<i64>) {
        let mut publisher = self.spawn(&["pub", "--file", "-"]);
        publisher.write(&records(numbers)).await;
        publisher.finish().await.expect(0, "");
    }

    /// Starts `eddy sub`, and waits until it is live.
    pub async fn subscribe(&self, arguments: &[&str]) -> Process {
        let mut process = self.spawn(&[&["sub"], arguments].concat());
        process.until_it_says("subscribed").await;
        process
    }
}

/// A file with this name and content, in a folder that goes when the first of the pair is dropped.
pub fn file(name: &str, content: impl AsRef<[u8]>) -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, content).unwrap();
    (folder, path.to_str().unwrap().into())
}

/// The text of every file under a folder.
pub fn contents(folder: &Path) -> BTreeMap<PathBuf, String> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.is_dir() {
        true => contents(&path),
        false => [(path.clone(), std::fs::read_to_string(path).unwrap())].into(),
    };
    paths.flat_map(read).collect()
}

/// The attribute `n` of each line.
#[track_caller]
pub fn numbers(lines: &[Json]) -> Vec<i64> {
    let number = |line: &Json| line["attributes"]["n"].as_i64().unwrap_or_else(|| panic!("{line}"));
    lines.iter().map(number).collect()
}

/// JSON Lines with the attribute `n`.
pub fn records(numbers: Range<i64>) -> String {
    numbers.map(|n| format!("{{\"n\":{n}}}\n")).collect()
}
