//! `eddy man`

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::{Args, Command};
use clap_mangen::roff::{Roff, roman};

use crate::outcome::{Outcome, Stop};

/// Write a man page for each command
#[derive(Args)]
#[command(after_help = "Example:\n  eddy man --out ~/.local/share/man/man1")]
pub struct Man {
    /// The folder for the pages, which is made if need be
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
}

impl Man {
    /// `program` describes the whole command line.
    pub fn run(self, program: Command) -> Outcome {
        let mut program = program.disable_help_subcommand(true);
        program.build();
        fs::create_dir_all(&self.out).and_then(|()| write_pages(&program, &self.out)).map_err(
            |error| Stop::failed(format_args!("cannot write to {}: {error}", self.out.display())),
        )
    }
}

/// Writes the page of `command`, and those of the commands under it.
fn write_pages(command: &Command, folder: &Path) -> io::Result<()> {
    // The generator would not describe the flags that only `--help` shows, and it would run the
    // lines of the examples together, so those are added below.
    let described = command.clone().mut_args(|arg| arg.hide_short_help(false)).after_help(None);
    let page = clap_mangen::Man::new(described)
        // The generator leaves an empty date unquoted, which would shift the fields after it.
        .date(r#""""#)
        .source(concat!("eddy ", env!("CARGO_PKG_VERSION")))
        .manual("Eddy Manual");
    let mut text = Vec::new();
    page.render(&mut text)?;
    if let Some(examples) = command.get_after_help() {
        let mut section = Roff::new();
        section.control("SH", ["EXAMPLES"]).control("nf", []);
        for line in examples.to_string().lines().filter(|line| *line != "Example:") {
            section.text([roman(line)]);
        }
        section.control("fi", []).to_writer(&mut text)?;
    }
    fs::write(folder.join(page.get_filename()), text)?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, folder))
}
