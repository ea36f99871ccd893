//! `eddy simulate`

use std::io::{self, Write};

use clap::Args;
use eddy_lab::{Plan, Report, Tally};
use rayon::prelude::*;

use crate::outcome::{Outcome, Stop};
use crate::terminal::{count, progress_bar, table};

/// Run brokers and clients through random faults on a virtual clock, and check every delivery
///
/// A seed picks the overlay, the settings, the traffic and the faults, and always gives the same run.
/// It exits 1 if any run breaks the delivery promise.
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy simulate --runs 1000
  eddy simulate --seed 17 --trace")]
pub struct Simulate {
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// How many seeds to run, from that one up
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// Print each step and frame of one run
    #[arg(long, conflicts_with = "runs")]
    trace: bool,
}

impl Simulate {
    pub fn run(self) -> Outcome {
        let (tally, broken) = match self.trace {
            true => trace(self.seed)?,
            false => sweep(self.seed, self.runs),
        };
        let mut out = io::stdout().lock();
        broken.iter().try_for_each(|report| writeln!(out, "{report}"))?;
        table(&mut out, &tally.rows().map(|(label, number)| [label.into(), number.to_string()]))?;
        match broken.len() {
            0 => Ok(writeln!(out, "The promise held in every run.")?),
            runs => Err(Stop::failed(format_args!("the promise broke in {}", count(runs, "run")))),
        }
    }
}

fn trace(seed: u64) -> Outcome<(Tally, Vec<Report>)> {
    let (mut out, mut written) = (io::BufWriter::new(io::stdout().lock()), Ok(()));
    let report = Plan::from_seed(seed).trace(&mut |line| {
        if written.is_ok() {
            written = writeln!(out, "{line}");
        }
    });
    written.and_then(|()| out.flush())?;
    Ok(summarise(report))
}

fn sweep(first: u64, runs: u64) -> (Tally, Vec<Report>) {
    let progress = progress_bar(runs);
    let seeds = (first..=first.saturating_add(runs - 1)).into_par_iter();
    let reports =
        seeds.map(|seed| summarise(Plan::from_seed(seed).run())).inspect(|_| progress.inc(1));
    let all = reports.reduce(Default::default, |(tally, mut broken), (more, others)| {
        broken.extend(others);
        (tally + more, broken)
    });
    progress.finish_and_clear();
    all
}

fn summarise(report: Report) -> (Tally, Vec<Report>) {
    (report.tally, Vec::from_iter((!report.breaches.is_empty()).then_some(report)))
}
