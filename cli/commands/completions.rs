//! `eddy completions`

use std::io::{self, Write};

use clap::{Args, Command};
use clap_complete::Shell;

use crate::outcome::Outcome;

/// Print a shell's completion script
#[derive(Args)]
#[command(after_help = "Example:\n  source <(eddy completions bash)")]
pub struct Completions {
    /// The shell
    shell: Shell,
}

impl Completions {
    /// `program` describes the whole command line.
    pub fn run(self, mut program: Command) -> Outcome {
        // The generator panics if a write fails, so it is not given the pipe itself.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut program, "eddy", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}
