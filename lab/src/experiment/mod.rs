//! Experiments: one script in the simulator, over sweeps of its variables, with repetitions.

mod axis;
mod file;
mod output;
mod quantity;
mod statistics;

use std::collections::BTreeMap;
use std::path::PathBuf;

use eddy_deploy::InputError;
use rayon::prelude::*;

use self::quantity::Quantity;
use crate::replay::Summary;
use crate::script::Script;

type Variables = BTreeMap<String, String>;

/// An experiment whose every point has been checked.
#[derive(Debug)]
pub struct Experiment {
    file: PathBuf,
    title: String,
    script: PathBuf,
    /// Repetitions take the seeds from this one up. Every point has the same seeds, so that
    /// differences between series come from their settings.
    seed: u64,
    repetitions: u64,
    /// The measures to plot. If none is named, all that have values are plotted.
    measures: Vec<Quantity>,
    variables: Variables,
    series: Vec<(String, Variables)>,
    sweeps: Vec<Sweep>,
    warnings: Vec<String>,
}

#[derive(Debug)]
struct Sweep {
    variable: String,
    label: String,
    values: Vec<String>,
    is_logarithmic: bool,
}

/// One point of an experiment, as the indices of its sweep, its series and its value.
#[derive(Clone, Copy)]
struct PointIndex {
    sweep: usize,
    series: usize,
    value: usize,
}

/// What came of an experiment.
pub struct Results<'a> {
    experiment: &'a Experiment,
    /// Each point, with its repetitions.
    points: Vec<(PointIndex, Vec<Summary>)>,
}

impl Experiment {
    /// Likely mistakes that do not stop it from running.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// How many runs it takes.
    pub fn runs(&self) -> u64 {
        self.point_indices().len() as u64 * self.repetitions
    }

    /// Takes all the runs, on every core, and calls `progress` after each.
    pub fn run(&self, progress: impl Fn() + Sync) -> Result<Results<'_>, InputError> {
        let run = |index, repetition| {
            let replay =
                self.script_at(index, self.seed.wrapping_add(repetition))?.simulate(&mut |_| {});
            progress();
            let mut summary = replay.map_err(|error| self.error_at(index, error))?.summary;
            (summary.clients, summary.links, summary.by_broker) = Default::default();
            Ok(summary)
        };
        let repeat = |index| {
            let runs =
                (0..self.repetitions).into_par_iter().map(|repetition| run(index, repetition));
            Ok((index, runs.collect::<Result<_, InputError>>()?))
        };
        let points = self.point_indices().into_par_iter().with_max_len(1).map(repeat);
        Ok(Results { experiment: self, points: points.collect::<Result<_, InputError>>()? })
    }

    fn point_indices(&self) -> Vec<PointIndex> {
        let of_sweep = |(sweep, own): (usize, &Sweep)| {
            let values = 0..own.values.len();
            (0..self.series.len()).flat_map(move |series| {
                values.clone().map(move |value| PointIndex { sweep, series, value })
            })
        };
        self.sweeps.iter().enumerate().flat_map(of_sweep).collect()
    }

    fn variables_at(&self, PointIndex { sweep, series, value }: PointIndex) -> Variables {
        let (sweep, mut variables) = (&self.sweeps[sweep], self.variables.clone());
        variables.extend(self.series[series].1.clone());
        variables.insert(sweep.variable.clone(), sweep.values[value].clone());
        variables
    }

    fn script_at(&self, index: PointIndex, seed: u64) -> Result<Script, InputError> {
        Script::load(&self.script, &self.variables_at(index), seed)
            .map_err(|error| self.error_at(index, error))
    }

    fn error_at(&self, index: PointIndex, cause: impl std::fmt::Display) -> InputError {
        InputError::new(&self.file, None, format!("with {}: {cause}", self.describe(index)))
    }

    /// The `--let` flags that make `eddy replay` run a point.
    fn describe(&self, index: PointIndex) -> String {
        let flags = self.variables_at(index).into_iter().map(|(name, value)| {
            let is_plain = value.chars().all(|c| c.is_alphanumeric() || "._-/".contains(c));
            let value =
                if is_plain { value } else { format!("'{}'", value.replace('\'', r"'\''")) };
            format!("--let {name}={value}")
        });
        flags.collect::<Vec<_>>().join(" ")
    }
}

impl Results<'_> {
    /// A line for each run that broke the promise, with the flags that replay it.
    pub fn breaches(&self) -> Vec<String> {
        self.remarks(|run| run.verdict.breaches.first())
    }

    /// A line for each run that did not go as its script says, with the flags that replay it.
    pub fn warnings(&self) -> Vec<String> {
        self.remarks(|run| run.warnings.first())
    }

    fn remarks(&self, remark: fn(&Summary) -> Option<&String>) -> Vec<String> {
        let runs =
            self.points.iter().flat_map(|(index, runs)| runs.iter().map(move |run| (*index, run)));
        let line = |(index, run): (_, &Summary)| {
            Some(format!(
                "{} (--seed {} {})",
                remark(run)?,
                run.seed,
                self.experiment.describe(index)
            ))
        };
        runs.filter_map(line).collect()
    }
}
