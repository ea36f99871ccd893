//! `eddy sub --group`: a member of a group, which prints its jobs or runs a command for each.

use std::pin::pin;
use std::process::Stdio;
use std::time::Duration;

use clap::Args;
use eddy_client::{Client, Gap, Item, Job, Jobs, Subscribe};
use futures_util::FutureExt;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::time::{sleep, timeout};

use crate::connect::parse_timeout;
use crate::outcome::{Outcome, Stop};
use crate::output::Printer;
use crate::runtime;
use crate::terminal::note;

const DEFAULT_LEASE: Duration = Duration::from_secs(30);
/// How many jobs a member that only prints has at once. One that runs a command has one.
const PRINTED_IN_FLIGHT: u32 = 256;

#[derive(Args)]
#[command(next_help_heading = "Sharing the items in a group")]
pub struct MemberArgs {
    /// Join this group, or create it. Each item then goes to one member, until one has acknowledged it. With --history, a
    /// new group begins with the stored items
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new(), conflicts_with_all = ["session", "until", "reach", "latest_by"])]
    pub group: Option<String>,
    /// Run this through the shell for each item, with the item's JSON line on standard input. Exit status 0 acknowledges
    /// the item, and any other has it retried. For a call, the command's output is the reply's body
    #[arg(long, value_name = "COMMAND", requires = "group")]
    exec: Option<String>,
    /// How long the group waits for a member that is stuck before it gives the item to another. A command that is still
    /// running extends it [default: 30s]
    #[arg(long, value_name = "DURATION", requires = "group", value_parser = parse_timeout)]
    lease: Option<Duration>,
    /// The most items that this member has at once [default: 1 with --exec, and otherwise 256]
    #[arg(long, value_name = "N", requires = "group", value_parser = clap::value_parser!(u32).range(1..))]
    in_flight: Option<u32>,
    /// How many times an item may fail before the group sets it aside [default: 5, in a new group]
    #[arg(long, value_name = "N", requires = "group", value_parser = clap::value_parser!(u32).range(1..))]
    attempts: Option<u32>,
}

/// When a member stops: after so many acknowledged items, or so long without any item.
pub struct Ending {
    pub count: Option<u64>,
    pub idle: Option<Duration>,
}

impl MemberArgs {
    pub async fn run(
        &self,
        client: &Client,
        subscribe: Subscribe,
        printer: Printer,
        ending: Ending,
    ) -> Outcome {
        if self.exec.as_ref().is_some_and(|command| command.trim().is_empty()) {
            return Err(Stop::bad_input(
                "--exec is empty, which would acknowledge every item unseen",
            ));
        }
        let in_flight =
            self.in_flight.unwrap_or(if self.exec.is_some() { 1 } else { PRINTED_IN_FLIGHT });
        let join = subscribe
            .group(self.group.as_deref().unwrap_or_default())
            .in_flight(in_flight)
            .lease(self.lease.unwrap_or(DEFAULT_LEASE));
        let jobs = self.attempts.into_iter().fold(join, eddy_client::JoinGroup::attempts).await?;
        let worked = match self.exec {
            Some(_) => self.work(jobs, printer, ending, runtime::interrupted()?).await,
            None => {
                self.work(jobs, printer, ending, runtime::interrupted_with_forced_exit()?).await
            }
        };
        let closed = client.close().await;
        worked.and_then(|()| Ok(closed?))
    }

    async fn work(
        &self,
        mut jobs: Jobs,
        mut printer: Printer,
        ending: Ending,
        interrupted: impl Future<Output = ()>,
    ) -> Outcome {
        note("subscribed");
        let (mut interrupted, mut left, mut has_gap) =
            (pin!(interrupted), ending.count.unwrap_or(u64::MAX), false);
        // A job is acknowledged only once its line has been written.
        let mut printed = Vec::new();
        while left > 0 && interrupted.as_mut().now_or_never().is_none() {
            let next = match jobs.next().now_or_never() {
                Some(next) => next,
                None => {
                    printer.flush()?;
                    printed.drain(..).for_each(Job::ack);
                    tokio::select! {
                        next = jobs.next() => next,
                        () = &mut interrupted => break,
                        () = runtime::output_closed(), if self.exec.is_none() => return Err(Stop::PipeClosed),
                        () = sleep(ending.idle.unwrap_or(Duration::MAX)) => {
                            has_gap |= warn_if_cut_off(&jobs);
                            break;
                        }
                    }
                }
            };
            match (next, &self.exec) {
                (None, _) => return Err(Stop::failed("the membership has ended")),
                (Some(Err(gap @ (Gap::Closed(_) | Gap::Refused(_)))), _) => {
                    return Err(Stop::failed(gap));
                }
                (Some(Err(gap)), exec) => {
                    has_gap = true;
                    if exec.is_some() {
                        note(format_args!("warning: {gap}"))
                    } else {
                        printer.gap(&gap)?
                    }
                }
                (Some(Ok(job)), Some(command)) => {
                    left -= u64::from(self.execute(command, job).await?)
                }
                (Some(Ok(job)), None) => {
                    printer.item(&job, None)?;
                    printed.push(job);
                    left -= 1;
                }
            }
        }
        printer.flush()?;
        printed.into_iter().for_each(Job::ack);
        if has_gap { Err(Stop::Incomplete) } else { Ok(()) }
    }

    /// Runs the command for a job, and returns whether it succeeded.
    async fn execute(&self, command: &str, job: Job) -> Outcome<bool> {
        let cannot_run = |error| Stop::failed(format_args!("cannot run the command: {error}"));
        let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
        let output = if job.is_call() { Stdio::piped() } else { Stdio::inherit() };
        let mut child = Command::new(shell)
            .args([flag, command])
            .stdin(Stdio::piped())
            .stdout(output)
            .spawn()
            .map_err(cannot_run)?;
        let (mut input, line) = (
            child.stdin.take().expect("it is piped"),
            serde_json::to_string(&*job).expect("an item is plain data") + "\n",
        );
        // A command need not read its input.
        tokio::spawn(async move { input.write_all(line.as_bytes()).await });
        let mut running = pin!(child.wait_with_output());
        let ended = loop {
            match timeout(self.lease.unwrap_or(DEFAULT_LEASE) / 4, &mut running).await {
                Ok(ended) => break ended.map_err(cannot_run)?,
                Err(_) => job.extend(),
            }
        };
        if !ended.status.success() {
            note(format_args!(
                "warning: item {}, attempt {}: the command ended with {}",
                job.id(),
                job.attempt(),
                ended.status
            ));
            return Ok(false);
        }
        // The work is done, and doing it again would not let the reply through.
        if job.is_call()
            && let Err(error) = job.reply(Item::new().body(ended.stdout)).await
        {
            note(format_args!(
                "warning: item {} is done, but its reply cannot be sent: {error}",
                job.id()
            ));
        }
        job.ack();
        Ok(true)
    }
}

/// Having had no job says nothing about the group while the member cannot reach it. Returns whether that is so.
fn warn_if_cut_off(jobs: &Jobs) -> bool {
    let is_cut_off = !jobs.is_joined();
    if is_cut_off {
        note("warning: the group is out of reach, so it may still have items");
    }
    is_cut_off
}
