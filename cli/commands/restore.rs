//! `eddy restore`

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use clap::Args;
use eddy_broker::storage::{RestoreError, check_backup, restore};

use crate::outcome::{Outcome, Stop};
use crate::runtime;
use crate::terminal::{note, spinner};

const NEXT_STEPS: &str = "\
Stop the original, and then start the broker on this folder, under that name. To try it beside the original, give it another --name.
Stores fetch what peers have from after the backup, and report a hole for whatever else the broker may have accepted.
Once every peer is back, `eddy forget NAME --holes` gives that hole up.";

/// Make a data folder from a backup, or check one
///
/// Run it as the user that the broker runs as. A broker that starts on the folder fetches from its peers what its stores have missed since.
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy restore hub.eddy-backup --data-dir hub-data && eddy broker --config hub.toml
  zstd -dc hub.eddy-backup.zst | eddy restore - --check")]
pub struct Restore {
    /// What `eddy backup` wrote. `-` is standard input
    #[arg(value_name = "FILE")]
    backup: PathBuf,
    /// The folder to fill. It must be empty, or not exist
    #[arg(long, value_name = "FOLDER", required_unless_present = "check")]
    data_dir: Option<PathBuf>,
    /// Only check that the backup is whole
    #[arg(long, conflicts_with = "data_dir")]
    check: bool,
}

impl Restore {
    pub async fn run(self) -> Outcome {
        runtime::ignore_file_size_signal()?;
        let (backup, busy) = (
            self.open().map_err(|error| self.explain(RestoreError::Read(error)))?,
            spinner("Reading the backup"),
        );
        let read = match &self.data_dir {
            Some(folder) => restore(backup, folder),
            None => check_backup(backup),
        };
        drop(busy);
        let start = read.map_err(|error| self.explain(error))?;
        let taken = humantime::format_rfc3339_seconds(start.taken.into());
        let what = format!("broker {:?} as it was at {taken}", start.broker);
        match &self.data_dir {
            Some(folder) => note(format_args!("{} now has {what}\n{NEXT_STEPS}", folder.display())),
            None => note(format_args!("the backup is whole, and has {what}")),
        }
        Ok(())
    }

    fn open(&self) -> io::Result<Box<dyn Read>> {
        Ok(if self.backup == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(&self.backup)?)
        })
    }

    fn explain(&self, error: RestoreError) -> Stop {
        let (backup, folder) = (self.backup.display(), self.data_dir.clone().unwrap_or_default());
        match error {
            RestoreError::Backup(_) | RestoreError::Read(_) => {
                Stop::bad_input(format_args!("{backup}: {error}"))
            }
            RestoreError::NotEmpty | RestoreError::Unfinished => {
                Stop::bad_input(format_args!("{}: {error}", folder.display()))
            }
            RestoreError::Write(_) => Stop::failed(format_args!("{}: {error}", folder.display())),
        }
    }
}
