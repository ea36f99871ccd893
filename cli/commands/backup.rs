//! `eddy backup`

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use clap::Args;

use crate::connect::Brokers;
use crate::outcome::{Outcome, Stop};
use crate::runtime;
use crate::terminal::{note, spinner};

/// Copy a running broker's data folder into one file
///
/// The file has the folder as it was at the start: stores, the journal, detached sessions, groups, and the files that were put there. The broker goes on working meanwhile. Only the first --broker is used, with no falling back. Where there are users, it needs the rights status and stores, and to receive every item.
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy backup --broker hub:7440 --out hub.eddy-backup
  eddy backup --out - | zstd > hub.eddy-backup.zst")]
pub struct Backup {
    /// Where to write it. A file there is replaced once the new one is whole. `-` is standard output
    #[arg(short, long, value_name = "PATH")]
    out: PathBuf,
    #[command(flatten)]
    brokers: Brokers,
}

impl Backup {
    pub async fn run(self) -> Outcome {
        let is_piped = self.out == Path::new("-");
        if is_piped && io::stdout().is_terminal() {
            return Err(Stop::bad_input(
                "a backup is not text; pipe it on, or name a file with --out",
            ));
        }
        super::get::check_is_no_folder(&self.out)?;
        runtime::ignore_file_size_signal()?;
        let interrupted = runtime::interrupted_with_forced_exit()?;
        let client = self.brokers.connect_to_first().await?;
        let (broker, busy) = (client.broker_name(), spinner("Fetching the backup"));
        let fetch = async {
            if is_piped {
                copy(client.backup(), io::stdout()).await
            } else if self.out.metadata().is_ok_and(|metadata| !metadata.is_file()) {
                copy(client.backup(), std::fs::File::options().write(true).open(&self.out)?).await
            } else {
                let progress = |bytes| busy.set_message(format!("Fetched {}", ByteSize(bytes)));
                Ok(client.backup().save_with_progress(&self.out, progress).await?)
            }
        };
        let bytes = tokio::select! {
            fetched = fetch => fetched,
            () = interrupted => Err(Stop::failed("interrupted, so there is no backup")),
        };
        drop(busy);
        note(format_args!("backed up broker {broker:?}: {}", ByteSize(bytes?)));
        // The backup is whole, whatever becomes of the connection now.
        let _ = client.close().await;
        Ok(())
    }
}

async fn copy(mut backup: eddy_client::Backup, mut out: impl Write) -> Outcome<u64> {
    // A closed pipe is a failure here, since part of a backup is of no use.
    let failed = |error| Stop::failed(format_args!("cannot write the backup: {error}"));
    let mut size = 0;
    while let Some(bytes) = backup.next().await? {
        out.write_all(&bytes).map_err(failed)?;
        size += bytes.len() as u64;
    }
    out.flush().map(|()| size).map_err(failed)
}
