//! One broker on a host, which outlasts the agent that starts it. It holds a lock on its pid file, so
//! a pid that has passed to another process is never signalled.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use eddy_broker::Settings;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::process::Child;
use tokio::time::{Instant, sleep};

use super::PROGRAM;
use super::systemd::{Unit, for_this_host};
use crate::agent_protocol::{BROKER_ARGUMENTS, BrokerFiles, Change, LOG, PID, SETTINGS};
use crate::processes::{BrokerCommand, log_tail};
use crate::secrets::write_secret;

/// The file that records what the running broker was started from: the build's name on the first
/// line, and then its settings.
const STARTED: &str = "started";

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A start may have a large data folder to open. A stop takes a few seconds at the most.
const LONGEST_START: Duration = Duration::from_secs(120);
const LONGEST_STOP: Duration = Duration::from_secs(15);

/// How long the log is watched for the outcome of a reload. At some log levels success is silent.
const LONGEST_RELOAD: Duration = Duration::from_secs(2);

/// A log that has grown past this is rotated at the next start. No more than this is ever read.
const LOG_BYTES: u64 = 16 << 20;

pub(super) struct Daemon(PathBuf);

enum Starter {
    Agent(Child),
    Systemd(Unit),
}

impl Daemon {
    pub fn at(folder: impl AsRef<Path>) -> Self {
        Self(folder.as_ref().into())
    }

    /// Its process, if it is running.
    pub fn process(&self) -> io::Result<Option<Pid>> {
        let mut file = match File::open(self.0.join(PID)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        match file.try_lock_shared() {
            Ok(()) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
            Err(TryLockError::WouldBlock) => {
                let pid = io::read_to_string(&mut file)?.trim().parse().ok().filter(|pid| *pid > 1);
                pid.map(Pid::from_raw)
                    .map(Some)
                    .ok_or(io::Error::other("it is just starting; try again"))
            }
        }
    }

    /// Writes its files, and says whether any was different.
    pub fn install(&self, broker_files: &BrokerFiles) -> io::Result<bool> {
        let mut has_changed = false;
        for (name, text) in &broker_files.files {
            let path = self.0.join(name);
            let text = if name.ends_with(".service") { &for_this_host(text) } else { text };
            if fs::read_to_string(&path).ok().as_ref() != Some(text) {
                write_secret(&path, text).map_err(io::Error::other)?;
                has_changed = true;
            }
        }
        Ok(has_changed)
    }

    /// The settings that the running broker was started with, if it was started with this build.
    pub fn started_settings(&self, build: &str) -> Option<Settings> {
        let started = fs::read_to_string(self.0.join(STARTED)).ok()?;
        started.strip_prefix(build).and_then(parse_settings)
    }

    pub fn needs_restart(&self, broker_files: &BrokerFiles, build: &str) -> bool {
        let new = broker_files.files.get(SETTINGS).and_then(|document| parse_settings(document));
        self.started_settings(build).zip(new).is_none_or(|(old, new)| old.needs_restart_for(&new))
    }

    /// Whether these files move it to another port. Peers do not dial its MQTT port, so that counts only where another
    /// broker on the host may be holding it.
    pub fn has_new_ports(&self, broker_files: &BrokerFiles, shares_host: bool) -> bool {
        let started = fs::read_to_string(self.0.join(STARTED)).unwrap_or_default();
        let old = started.split_once('\n').and_then(|(_, document)| parse_settings(document));
        let new = broker_files.files.get(SETTINGS).and_then(|document| parse_settings(document));
        let differ = |old: &str, new: &str| old.rsplit(':').next() != new.rsplit(':').next();
        old.zip(new).is_some_and(|(old, new)| {
            let mqtt = old.mqtt.listen.zip(new.mqtt.listen).filter(|_| shares_host);
            differ(&old.listen, &new.listen) || mqtt.is_some_and(|(old, new)| differ(&old, &new))
        })
    }

    /// Installs the files, and has the broker read them if it is running.
    pub async fn reload(&self, broker_files: &BrokerFiles) -> io::Result<Change> {
        let has_changed = self.install(broker_files)?;
        let Some(process) = self.process()? else { return Ok(Change::Unchanged) };
        let from = fs::metadata(self.0.join(LOG)).map_or(0, |log| log.len());
        // Reload even if no file changed: an earlier agent may have written them and then been cut
        // off.
        kill(process, Signal::SIGHUP)?;
        let deadline = Instant::now() + LONGEST_RELOAD;
        while Instant::now() < deadline {
            sleep(POLL_INTERVAL).await;
            let log = self.log_from(from).unwrap_or_default();
            if let Some(line) = log.lines().find(|line| line.contains("cannot reload")) {
                return Err(io::Error::other(format!(
                    "it refused its new files{}",
                    log_tail(line)
                )));
            } else if log.contains("reloaded") {
                break;
            }
        }
        Ok(if has_changed { Change::Reloaded } else { Change::Unchanged })
    }

    pub fn command_line(&self, program: PathBuf) -> BrokerCommand {
        let arguments = BROKER_ARGUMENTS.map(Into::into).into();
        BrokerCommand { program, arguments, folder: Some(self.0.clone()), log: self.0.join(LOG) }
    }

    /// Starts it, under its systemd unit if that is in use, and waits until it listens.
    pub async fn start(&self, build: &str) -> io::Result<()> {
        let command_line = self.command_line(std::env::current_dir()?.join(PROGRAM));
        if fs::metadata(&command_line.log).is_ok_and(|log| log.len() > LOG_BYTES) {
            fs::rename(&command_line.log, command_line.log.with_extension("log.old"))?;
        }
        let log = command_line.open_log()?;
        let from = log.metadata()?.len();
        let mut starter = match Unit::for_start(&self.0).await {
            Some(unit) => unit.start().await.map(|()| Starter::Systemd(unit))?,
            None => {
                Starter::Agent(command_line.command()?.stdin(Stdio::null()).stdout(log).spawn()?)
            }
        };
        let deadline = Instant::now() + LONGEST_START;
        while !self.log_from(from)?.contains("listening on ") {
            let has_ended = match &mut starter {
                Starter::Systemd(unit) => !unit.is_active().await,
                Starter::Agent(child) => child.try_wait()?.is_some(),
            };
            if has_ended || Instant::now() > deadline {
                let tail = log_tail(&self.log_from(from)?);
                return Err(io::Error::other(format!("it did not start{tail}")));
            }
            sleep(POLL_INTERVAL).await;
        }
        fs::write(
            self.0.join(STARTED),
            format!("{build}\n{}", fs::read_to_string(self.0.join(SETTINGS))?),
        )
    }

    /// Stops it cleanly, or failing that kills it.
    pub async fn stop(&self) -> io::Result<Change> {
        let was_running = self.process()?.is_some();
        // Otherwise systemd would start it again if it has to be killed, or has just crashed.
        if let Some(unit) = Unit::in_use(&self.0) {
            unit.stop().await;
        }
        let Some(process) = self.process()? else {
            return Ok(if was_running { Change::Stopped } else { Change::Unchanged });
        };
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            kill(process, signal)?;
            let deadline = Instant::now() + LONGEST_STOP;
            while Instant::now() < deadline {
                sleep(POLL_INTERVAL).await;
                if self.process()? != Some(process) {
                    return Ok(Change::Stopped);
                }
            }
        }
        Err(io::Error::other(format!("process {process} does not end")))
    }

    pub fn log_tail(&self, lines: usize) -> io::Result<String> {
        let log = self.log_from(0)?;
        let earlier = log.lines().count().saturating_sub(lines);
        Ok(log.split_inclusive('\n').skip(earlier).collect())
    }

    fn log_from(&self, offset: u64) -> io::Result<String> {
        let (mut file, mut bytes) = (File::open(self.0.join(LOG))?, Vec::new());
        file.seek(SeekFrom::Start(offset.max(file.metadata()?.len().saturating_sub(LOG_BYTES))))?;
        file.read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }
}

fn parse_settings(document: &str) -> Option<Settings> {
    let mut settings = Settings::default();
    settings.apply_toml(document).ok().map(|()| settings)
}
