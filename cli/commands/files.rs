//! `eddy files`

use bytesize::ByteSize;
use clap::{Args, Subcommand};
use eddy_client::{FileInfo, IntoFilter};

use super::get::no_such_file;
use crate::connect::Brokers;
use crate::outcome::{Outcome, Stop};
use crate::output::Printer;
use crate::terminal::{count, note};

/// List the files that have been put, the latest first, or remove one
#[derive(Args)]
#[command(
    args_conflicts_with_subcommands = true,
    after_help = "Example:\n  eddy files \"board = 'rev-c'\""
)]
pub struct Files {
    #[command(subcommand)]
    command: Option<Command>,
    /// A filter on their attributes [default: all files]
    filter: Option<String>,
    /// Print JSON Lines on a terminal too
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    brokers: Brokers,
}

#[derive(Subcommand)]
enum Command {
    /// Remove files from their providers, and from every cache
    #[command(after_help = "Example:\n  eddy files remove firmware.bin")]
    Remove {
        /// A name or a hash. Every file that has it is removed
        name: String,
        #[command(flatten)]
        brokers: Brokers,
    },
}

impl Files {
    pub async fn run(self) -> Outcome {
        if let Some(Command::Remove { name, brokers }) = self.command {
            return remove(&name, &brokers).await;
        }
        let filter = self.filter.as_deref().unwrap_or_default().into_filter()?;
        let client = self.brokers.connect().await?;
        let (files, mut printer) = (client.files(filter).await?, Printer::new(self.json));
        printer.list(&files, ["name", "size", "put", "provider", "hash"], row)?;
        if files.is_empty() {
            note(match self.filter {
                Some(_) => {
                    "No file matches. To look for a name, give a filter such as \"file.name LIKE 'maps/%'\"."
                }
                None => "No file was found. Put one with `eddy put FILE`.",
            });
        }
        client.close().await?;
        end(files.incomplete(), "Files may be missing")
    }
}

fn row(file: &FileInfo) -> [String; 5] {
    let (put_at, away) = (
        humantime::format_rfc3339_seconds(file.put_at()),
        if file.is_provided() { "" } else { " (only caches answered)" },
    );
    [
        file.name().into(),
        ByteSize(file.size()).to_string(),
        put_at.to_string(),
        format!("{}{away}", file.provider()),
        file.hash().into(),
    ]
}

async fn remove(name: &str, brokers: &Brokers) -> Outcome {
    let client = brokers.connect().await?;
    let files = client.files_named(name).await?;
    if files.is_empty() {
        return Err(no_such_file(name, &files));
    }
    let incomplete = client.remove_files(&files).await?;
    note(format_args!("Removed {}.", count(files.len(), "file")));
    client.close().await?;
    end(incomplete.as_deref(), "Some brokers drop their copies only once they are back")
}

fn end(incomplete: Option<&str>, consequence: &str) -> Outcome {
    let Some(reason) = incomplete else { return Ok(()) };
    note(format_args!("{consequence}: {reason}."));
    Err(Stop::Incomplete)
}
