//! Reading an experiment's TOML file.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use eddy_deploy::InputError;
use eddy_deploy::internal::read_text;
use rayon::prelude::*;
use serde::de::{Deserialize, Deserializer, Error, Visitor};
use toml::Spanned;

use super::axis::magnitudes;
use super::{Experiment, Quantity, Sweep, Variables};

const MOST_REPETITIONS: u64 = 10_000;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    title: Option<String>,
    script: Spanned<PathBuf>,
    seed: Option<u64>,
    repetitions: Option<Spanned<u64>>,
    #[serde(default)]
    measures: Vec<Quantity>,
    #[serde(default)]
    variables: BTreeMap<String, Value>,
    #[serde(default)]
    series: Vec<SeriesTable>,
    #[serde(default)]
    sweep: Vec<SweepTable>,
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct SeriesTable {
    name: Spanned<String>,
    #[serde(default)]
    variables: BTreeMap<String, Value>,
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct SweepTable {
    variable: Spanned<String>,
    label: Option<String>,
    values: Spanned<Vec<Value>>,
    #[serde(default)]
    log: bool,
}

/// A number or a text, as it goes into a script.
struct Value(String);

/// An error, after the bytes of the document that it is about.
type SpannedError = (Option<Range<usize>>, String);

impl Experiment {
    /// Reads an experiment, and checks its script at every point.
    pub fn load(file: &Path) -> Result<Self, InputError> {
        let mut warnings = Vec::new();
        let document =
            read_text(file, &mut warnings).map_err(|cause| InputError::new(file, None, cause))?;
        let tables = toml::from_str::<File>(&document).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            (
                error.span().filter(|span| span.end > 0),
                eddy_broker::settings::explain_toml(&document, offset, &error),
            )
        });
        let mut experiment =
            tables.and_then(|tables| tables.into_experiment(file)).map_err(|(span, cause)| {
                let line = span.map(|span| {
                    1 + document.bytes().take(span.start).filter(|&byte| byte == b'\n').count()
                });
                InputError::new(file, line, cause)
            })?;
        let check = |index| Ok(experiment.script_at(index, experiment.seed)?.warnings().to_vec());
        let checked: Vec<Result<_, InputError>> =
            experiment.point_indices().into_par_iter().map(check).collect();
        let of_scripts = checked.into_iter().collect::<Result<Vec<_>, _>>()?;
        let of_scripts = BTreeSet::from_iter(of_scripts.into_iter().flatten());
        let script = experiment.script.display();
        warnings.extend(of_scripts.iter().map(|warning| format!("{script}: {warning}")));
        experiment.warnings = warnings;
        Ok(experiment)
    }
}

impl File {
    fn into_experiment(self, file: &Path) -> Result<Experiment, SpannedError> {
        let script = file.parent().unwrap_or(Path::new("")).join(self.script.get_ref());
        if let Err(error) = script.metadata() {
            return Err((Some(self.script.span()), format!("{}: {error}", script.display())));
        }
        if let Some(given) =
            self.repetitions.as_ref().filter(|n| !(1..=MOST_REPETITIONS).contains(n.get_ref()))
        {
            return Err((
                Some(given.span()),
                format!("expected 1 to {MOST_REPETITIONS} repetitions"),
            ));
        }
        if self.sweep.is_empty() {
            return Err((None, "it needs a [[sweep]], with a variable and its values".into()));
        }
        check_distinct(self.series.iter().map(|series| &series.name), "series")?;
        check_distinct(self.sweep.iter().map(|sweep| &sweep.variable), "sweep")?;
        for SweepTable { variable, .. } in &self.sweep {
            if self.series.iter().any(|series| series.variables.contains_key(variable.get_ref())) {
                return Err((
                    Some(variable.span()),
                    format!("a series sets {:?} too", variable.get_ref()),
                ));
            }
        }
        let name = script.file_stem().unwrap_or_default().display().to_string();
        let mut series = Vec::from_iter(
            self.series.into_iter().map(|one| (one.name.into_inner(), texts(one.variables))),
        );
        series.extend(series.is_empty().then(|| (name.clone(), Variables::new())));
        Ok(Experiment {
            file: file.into(),
            title: self.title.unwrap_or(name),
            script,
            seed: self.seed.unwrap_or(0),
            repetitions: self.repetitions.map_or(5, Spanned::into_inner),
            measures: self.measures,
            variables: texts(self.variables),
            series,
            sweeps: self.sweep.into_iter().map(SweepTable::into_sweep).collect::<Result<_, _>>()?,
            warnings: Vec::new(),
        })
    }
}

impl SweepTable {
    fn into_sweep(self) -> Result<Sweep, SpannedError> {
        let (span, variable) = (Some(self.values.span()), self.variable.into_inner());
        let values: Vec<_> = self.values.into_inner().into_iter().map(|Value(text)| text).collect();
        if values.is_empty() || BTreeSet::from_iter(&values).len() < values.len() {
            return Err((span, "expected one value or more, and none twice".into()));
        }
        if self.log && !magnitudes(&values).is_some_and(|all| all.iter().all(|&size| size > 0.0)) {
            return Err((span, "a logarithmic axis needs numbers above zero".into()));
        }
        Ok(Sweep {
            label: self.label.unwrap_or_else(|| variable.clone()),
            variable,
            values,
            is_logarithmic: self.log,
        })
    }
}

fn check_distinct<'a>(
    mut names: impl Iterator<Item = &'a Spanned<String>>,
    what: &str,
) -> Result<(), SpannedError> {
    let mut seen = BTreeSet::new();
    match names.find(|name| !seen.insert(name.get_ref())) {
        Some(name) => {
            Err((Some(name.span()), format!("{:?} has a {what} already", name.get_ref())))
        }
        None => Ok(()),
    }
}

fn texts(values: BTreeMap<String, Value>) -> Variables {
    values.into_iter().map(|(name, Value(text))| (name, text)).collect()
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ValueVisitor)
    }
}

struct ValueVisitor;

impl Visitor<'_> for ValueVisitor {
    type Value = Value;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a number, or text in quotes")
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Value, E> {
        Ok(Value(number.to_string()))
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Value, E> {
        Ok(Value(number.to_string()))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Value, E> {
        Ok(Value(text.into()))
    }
}
