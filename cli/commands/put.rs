//! `eddy put`

use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use clap::Args;

use crate::args::parse_attributes;
use crate::connect::Brokers;
use crate::outcome::{Outcome, Stop};
use crate::output::Printer;
use crate::terminal::{TransferBar, note};

/// Put a large file at a broker, for `eddy get` anywhere in the overlay
///
/// The broker keeps it until it is removed. Subscribers get an item with its attributes. If a put is cut
/// short, the same command sends only what is missing.
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy put firmware.bin board=rev-c
  tar c maps | eddy put - --name maps.tar")]
pub struct Put {
    /// The file. `-` is standard input
    file: PathBuf,
    /// Attributes, as for `eddy pub`. Eddy adds file.name, file.size and file.hash
    #[arg(value_name = "KEY=VALUE")]
    attributes: Vec<String>,
    /// The name to get it by [default: the last part of its path]
    #[arg(long, required_if_eq("file", "-"))]
    name: Option<String>,
    /// Print JSON on a terminal too
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    brokers: Brokers,
}

impl Put {
    pub async fn run(self) -> Outcome {
        let attributes = parse_attributes(&self.attributes, "put one file at a time")?;
        let path = if self.file == Path::new("-") { Path::new("/dev/stdin") } else { &self.file };
        let bad = |problem: &dyn std::fmt::Display| {
            Stop::bad_input(format_args!("{}: {problem}", path.display()))
        };
        if path.metadata().map_err(|error| bad(&error))?.is_dir() {
            return Err(bad(&"it is a folder; pack it into one file first, as with tar"));
        }
        let (client, bar) = (self.brokers.connect().await?, TransferBar::new("Reading the file"));
        let mut put = client.put(path).on_progress(bar.updater());
        put = self.name.as_deref().into_iter().fold(put, eddy_client::Put::name);
        put = attributes.view().iter().fold(put, |put, (name, value)| put.with(&name, value));
        let file = put.await?;
        drop(bar);
        let mut printer = Printer::new(self.json);
        if printer.is_json() {
            printer.json_line(&file)?;
        } else {
            let (name, size, provider) = (file.name(), ByteSize(file.size()), file.provider());
            note(format_args!("{provider} has {name:?}: {size}, with the hash {}", file.hash()));
        }
        printer.flush()?;
        Ok(client.close().await?)
    }
}
