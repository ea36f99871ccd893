//! `eddy experiment`

use std::path::PathBuf;

use clap::Args;

use crate::outcome::{Outcome, Stop};
use crate::output::make_folder;
use crate::terminal::{count, note, progress_bar};

/// Sweep a script's variables in the simulator, and write CSV, plots and a report
///
/// It runs on every core, and exits 1 if any run breaks the delivery promise.
#[derive(Args)]
#[command(after_help = "\
Example, for a script with `let rate 1` and `${rate}` in it:
  script = \"crowd.eddy\"
  repetitions = 5
  [[sweep]]
  variable = \"rate\"
  values = [1, 2, 4, 8]

  eddy experiment rates.toml --out results")]
pub struct Experiment {
    /// The experiment's TOML file
    file: PathBuf,
    /// The folder to write into
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
}

impl Experiment {
    pub fn run(self) -> Outcome {
        const MOST_SHOWN: usize = 5;
        let warn = |all: &[String]| {
            all.iter().take(MOST_SHOWN).for_each(|one| note(format_args!("warning: {one}")))
        };
        let experiment = eddy_lab::Experiment::load(&self.file).map_err(Stop::bad_input)?;
        warn(experiment.warnings());
        make_folder(&self.out)?;

        let bar = progress_bar(experiment.runs());
        let results = experiment.run(|| bar.inc(1));
        bar.finish_and_clear();
        let results = results.map_err(Stop::failed)?;
        warn(&results.warnings());
        results.write(&self.out).map_err(Stop::failed)?;
        let (runs, report) = (count(experiment.runs(), "run"), self.out.join("report.html"));
        note(format_args!("wrote {}, from {runs}", report.display()));

        let breaches = results.breaches();
        let (broken, shown) =
            (count(breaches.len(), "run"), breaches[..breaches.len().min(MOST_SHOWN)].join("\n  "));
        match breaches.is_empty() {
            true => Ok(()),
            false => Err(Stop::failed(format_args!("the promise broke in {broken}:\n  {shown}"))),
        }
    }
}
