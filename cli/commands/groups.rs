//! `eddy groups`

use clap::{Args, Subcommand};
use eddy_client::status::GroupStatus;

use super::status::filter_text;
use crate::connect::Brokers;
use crate::outcome::{Outcome, Stop};
use crate::output::Printer;
use crate::terminal::{count, note};

/// List the overlay's groups with their lag, or look after one
///
/// A group shares the items that match a filter among its members. `eddy sub --group` joins one. The list exits 3 if a
/// group's home is out of reach.
#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, after_help = "Example:\n  eddy groups --json")]
pub struct Groups {
    #[command(subcommand)]
    command: Option<Command>,
    /// Print JSON Lines on a terminal too
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    brokers: Brokers,
}

#[derive(Subcommand)]
enum Command {
    /// Print the jobs that have used up their attempts
    #[command(after_help = "Example:\n  eddy groups failed billing > failed.jsonl")]
    Failed {
        #[command(flatten)]
        group: Named,
        /// Print JSON Lines on a terminal too
        #[arg(long)]
        json: bool,
    },
    /// Give the failed jobs out again
    #[command(after_help = "Example:\n  eddy groups retry billing")]
    Retry(Named),
    /// Drop the failed jobs
    #[command(after_help = "Example:\n  eddy groups discard billing")]
    Discard(Named),
    /// Remove a group, and end its members. Its store stays
    #[command(after_help = "Example:\n  eddy groups remove billing")]
    Remove(Named),
}

#[derive(Args)]
struct Named {
    /// The group's name
    name: String,
    #[command(flatten)]
    brokers: Brokers,
}

impl Groups {
    pub async fn run(self) -> Outcome {
        let Some(command) = &self.command else { return self.list().await };
        let (Command::Failed { group, .. }
        | Command::Retry(group)
        | Command::Discard(group)
        | Command::Remove(group)) = command;
        let (client, name) = (group.brokers.connect().await?, &group.name);
        match command {
            Command::Failed { json, .. } => {
                let mut printer = Printer::new(*json);
                client
                    .failed_jobs(name)
                    .await?
                    .iter()
                    .try_for_each(|job| printer.item(job, None))?;
                printer.flush()?;
            }
            Command::Retry(_) => note(format_args!(
                "Giving out {} again.",
                count(client.retry_failed_jobs(name).await?, "failed job")
            )),
            Command::Discard(_) => note(format_args!(
                "Dropped {}.",
                count(client.discard_failed_jobs(name).await?, "failed job")
            )),
            Command::Remove(_) => note(format_args!(
                "Removed the group, with {} not done. Its store stays; `eddy store list` at its home shows it.",
                count(client.remove_group(name).await?, "job")
            )),
        }
        Ok(client.close().await?)
    }

    async fn list(&self) -> Outcome {
        let client = self.brokers.connect().await?;
        let groups = client.groups().await?;
        Printer::new(self.json).list(
            &groups,
            ["group", "filter", "home", "members", "lag", "in flight", "done", "failed", "gaps"],
            row,
        )?;
        client.close().await?;
        if groups.is_empty() {
            note("There are no groups. Make one with `eddy sub FILTER --group NAME`.");
        }
        for GroupStatus { name, home, .. } in groups.iter().filter(|group| group.away) {
            note(format_args!(
                "warning: the group {name:?} has no figures, since its home {home:?} is out of reach"
            ));
        }
        if groups.iter().any(|group| group.away) { Err(Stop::Incomplete) } else { Ok(()) }
    }
}

fn row(group: &GroupStatus) -> [String; 9] {
    let lag = match group.lag {
        0 => "none".into(),
        jobs => format!("{}, {:.1} s", count(jobs, "job"), group.lag_seconds),
    };
    let [members, in_flight, done, failed, gaps] =
        [group.members as u64, group.in_flight, group.done, group.failed, group.gaps]
            .map(|number| number.to_string());
    let mut row = [
        group.name.clone(),
        filter_text(&group.filter),
        group.home.clone(),
        members,
        lag,
        in_flight,
        done,
        failed,
        gaps,
    ];
    if group.away {
        row[3..].fill("?".into());
    }
    row
}
