//! `eddy completions`

use std::io::{self, Write};

use clap::{Args, CommandFactory};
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
    pub fn run(self) -> Outcome {
        // The generator panics if a write fails, so it is not given the pipe itself.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut crate::Eddy::command(), "eddy", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}
