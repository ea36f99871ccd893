//! `eddy get`

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use clap::Args;
use eddy_client::{Download, FileList};

use crate::connect::Brokers;
use crate::outcome::{Outcome, Stop};
use crate::runtime;
use crate::terminal::{TransferBar, note};

/// Fetch a file that was put anywhere in the overlay
///
/// It exits 0 once the exact file is there. Until then it writes to PATH.eddy-part. If it is cut short, the same command fetches only what is missing.
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy get firmware.bin --out firmware.bin
  eddy get maps.tar --out - | tar x")]
pub struct Get {
    /// A name, for the latest file that has it, or a file's hash
    name: String,
    /// Where to write it, in place of any file there. `-` is standard output
    #[arg(short, long, value_name = "PATH")]
    out: PathBuf,
    #[command(flatten)]
    brokers: Brokers,
}

impl Get {
    pub async fn run(self) -> Outcome {
        check_is_no_folder(&self.out)?;
        runtime::ignore_file_size_signal()?;
        let client = self.brokers.connect().await?;
        let files = client.files_named(&self.name).await?;
        let file = files.first().ok_or_else(|| no_such_file(&self.name, &files))?;
        if let Some(reason) = files.incomplete().filter(|_| file.name() == self.name) {
            note(format_args!("warning: there may be a later file of this name: {reason}"));
        }
        let bar = TransferBar::new("Looking for the pieces");
        let download = client.download(file).on_progress(bar.updater());
        if self.out == Path::new("-") {
            copy(download, io::stdout()).await?;
        } else if self.out.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            copy(download, std::fs::File::options().write(true).open(&self.out)?).await?;
        } else {
            let kept = file.size() - download.save(&self.out).await?;
            drop(bar);
            let earlier = if kept > 0 {
                format!(", of which {} had come earlier", ByteSize(kept))
            } else {
                String::new()
            };
            note(format_args!("{} has {}{earlier}", self.out.display(), ByteSize(file.size())));
        }
        Ok(client.close().await?)
    }
}

pub fn check_is_no_folder(out: &Path) -> Outcome {
    if out.is_dir() || out.to_string_lossy().ends_with(std::path::is_separator) {
        let out = out.display();
        return Err(Stop::bad_input(format_args!(
            "{out}: --out names the file to write, and not a folder"
        )));
    }
    Ok(())
}

async fn copy(mut download: Download, mut out: impl Write) -> Outcome {
    while let Some(bytes) = download.next().await? {
        out.write_all(&bytes)?;
    }
    Ok(out.flush()?)
}

pub fn no_such_file(name: &str, files: &FileList) -> Stop {
    Stop::failed(match files.incomplete() {
        Some(reason) => format!("no file {name:?} was found, but {reason}"),
        None => format!("there is no file {name:?}; `eddy files` lists those that there are"),
    })
}
