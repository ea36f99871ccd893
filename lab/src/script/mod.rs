//! Scripts: what happens to an overlay and its clients, a step a line. `docs/scripts.md` has the
//! language.

mod header;
mod lints;
mod options;
mod order;
mod plan;
mod publish;
mod sources;
mod steps;
mod traces;
mod variables;
mod words;
#[cfg(test)]
mod workload_tests;
mod workloads;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use eddy_client::Filter;
use eddy_deploy::InputError;
use eddy_deploy::Layout;

use eddy_deploy::topology::Topology;

use self::plan::Planning;
use self::sources::Sources;
use self::variables::Variables;
use self::words::Words;
use crate::client::{Call, FileCall};
use crate::step::{LinkChange, Step, Timeline};
use crate::workload::{self, Workload};
use eddy_deploy::internal::Shaper;
use eddy_deploy::topology::Capacity;

/// An error is a few words, and [`Script::load`] adds its line.
type Outcome<T = ()> = Result<T, String>;

/// A script that has been checked whole, with all its random choices made.
#[derive(Debug)]
pub struct Script {
    pub(crate) file: PathBuf,
    /// Its lines as they ran.
    pub(crate) text: String,
    /// The value of each of its variables.
    pub(crate) variables: BTreeMap<String, String>,
    pub(crate) seed: u64,
    pub(crate) layout: Layout,
    pub(crate) clients: Vec<String>,
    /// In the order of their times.
    pub(crate) steps: Vec<(Duration, Step)>,
    /// Measures leave out what happens before this.
    pub(crate) warmup: Duration,
    pub(crate) end: Duration,
    warnings: Vec<String>,
}

/// A script as far as it has been read. Whatever a later check may reject is kept with its line.
#[derive(Default)]
struct Draft {
    sources: Sources,
    /// That of the file that is being read.
    folder: PathBuf,
    seed: u64,
    line: usize,
    layout: Option<Layout>,
    timeline: Timeline,
    /// The line that each step of the timeline came from.
    lines: Vec<usize>,
    workloads: Vec<(usize, Workload)>,
    /// The filters of the script's own subscriptions and stores.
    filters: Vec<(usize, Filter)>,
    plan: Option<(usize, Planning)>,
    warmup: Option<(usize, Duration)>,
    end: Option<(usize, Duration)>,
    warnings: Vec<String>,
}

impl Script {
    /// Reads a script and the files that it names. `variables` overrule its `let` lines.
    pub fn load(
        file: &Path,
        variables: &BTreeMap<String, String>,
        seed: u64,
    ) -> Result<Self, InputError> {
        let (mut draft, mut variables) =
            (Draft { seed, ..Draft::default() }, Variables::new(variables));
        draft.read_script(file, &mut variables)?;
        let finished = (variables.finish().map_err(|cause| (None, cause)))
            .and_then(|variables| draft.finish(file, variables));
        finished.map_err(|(line, cause)| draft.sources.error(line, cause))
    }

    /// Likely mistakes that do not stop it from running.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The overlay that it runs on.
    pub fn topology(&self) -> &Topology {
        self.layout.topology()
    }

    /// The delays that its steps give to links.
    pub(crate) fn delays(&self) -> impl Iterator<Item = Duration> {
        self.steps.iter().filter_map(|(_, step)| match step {
            Step::Link(_, LinkChange::Delay(delay)) => Some(*delay),
            _ => None,
        })
    }

    /// The bytes that its puts and downloads move, if each download is of the largest file.
    pub(crate) fn file_bytes(&self) -> u64 {
        let calls = self.steps.iter().filter_map(|(_, step)| match step {
            Step::Client(_, Call::File(call)) => Some(call),
            _ => None,
        });
        let sizes = calls
            .clone()
            .map(|call| if let FileCall::Put(content) = call { content.size } else { 0 });
        sizes.max().unwrap_or(0).saturating_mul(calls.count() as u64)
    }

    /// Enough time for its thinnest link to carry all its items and files, if that link had this delay.
    pub(crate) fn carrying_time(&self, delay: Duration) -> Duration {
        /// An item's headers, and those of a frame that has no other.
        const OVERHEAD_BYTES: usize = 100;
        /// An item may cross again as a repair and in an answer.
        const CROSSINGS: f64 = 3.0;
        /// A slow machine, or a long path, moves files at least this fast.
        const FILE_BYTES_PER_SECOND: f64 = 10e6;
        let (topology, mut worst, mut bytes) = (self.topology(), Capacity::default(), 0);
        let stated =
            (0..topology.links().len()).flat_map(|link| LinkChange::all_stated(topology, link));
        let changes = self.steps.iter().filter_map(|(_, step)| match step {
            Step::Link(_, change) => Some(*change),
            Step::Client(_, Call::Publish(publication)) => {
                bytes += publication.bytes + OVERHEAD_BYTES;
                None
            }
            _ => None,
        });
        for change in stated.chain(changes) {
            match change {
                LinkChange::Rate(rate) => {
                    worst.bits_per_second = worst.bits_per_second.into_iter().chain(rate).min()
                }
                LinkChange::Loss(loss) => worst.loss = worst.loss.max(loss),
                _ => {}
            }
        }
        let (rate, file_bytes) = (Shaper::bytes_per_second(worst, delay), self.file_bytes() as f64);
        let on_link = rate.map_or(0.0, |rate| (CROSSINGS * bytes as f64 + file_bytes) / rate);
        Duration::from_secs_f64(on_link + file_bytes / FILE_BYTES_PER_SECOND)
    }

    /// How long it runs for.
    pub fn duration(&self) -> Duration {
        self.end
    }
}

impl Draft {
    fn layout(&mut self) -> Outcome<&mut Layout> {
        self.layout.as_mut().ok_or_else(no_topology)
    }

    fn topology(&self) -> Outcome<&Topology> {
        Ok(self.layout.as_ref().ok_or_else(no_topology)?.topology())
    }

    fn broker(&self, word: &str) -> Outcome<usize> {
        self.topology()?.find(word).map_err(|error| error.to_string())
    }

    /// One broker, or with `A..B` those from one to another in the topology's order.
    fn broker_range(&self, word: &str) -> Outcome<Vec<usize>> {
        match (self.broker(word), word.split_once("..")) {
            (Err(_), Some((first, last))) => match self.broker(first)?..=self.broker(last)? {
                range if range.is_empty() => {
                    Err(format!("{last:?} comes before {first:?} in the topology"))
                }
                range => Ok(range.collect()),
            },
            (one, _) => Ok(vec![one?]),
        }
    }

    /// A filter that is meant to match some of the script's items.
    fn read_filter(&mut self, words: &mut Words<'_>) -> Outcome<Filter> {
        let filter = words.filter()?;
        self.filters.push((self.line, filter.clone()));
        Ok(filter)
    }

    fn finish(
        &mut self,
        file: &Path,
        variables: BTreeMap<String, String>,
    ) -> Result<Script, (Option<usize>, String)> {
        let mut layout = self.layout.take().ok_or_else(|| (None, no_topology()))?;
        layout.check().map_err(|cause| (None, cause))?;
        let on_line = |(line, cause)| (Some(line), cause);
        let end = self.resolve_end(layout.topology()).map_err(on_line)?;
        self.check_order().map_err(on_line)?;
        self.check_delays(&layout)?;
        self.add_contacts(layout.topology(), end).map_err(|cause| (None, cause))?;
        let mut timeline = std::mem::take(&mut self.timeline);
        workload::expand(&self.workloads, layout.topology(), self.seed, end, &mut timeline)
            .map_err(on_line)?;
        timeline.steps.retain(|(time, _)| *time <= end);
        timeline.steps.sort_by_key(|(time, _)| *time);
        if let Some((line, plan)) = self.plan.take() {
            let planned = plan.add_stores(&timeline, &mut layout, self.seed);
            planned.map_err(|cause| (Some(line), cause))?;
        }
        self.warnings.extend(lints::unmatched_filters(&self.filters, &timeline, &self.sources));
        Ok(Script {
            file: file.into(),
            text: std::mem::take(&mut self.sources.listing),
            variables,
            seed: self.seed,
            layout,
            clients: timeline.clients.into_iter().collect(),
            steps: timeline.steps,
            warmup: self.warmup.map_or(Duration::ZERO, |(_, warmup)| warmup),
            end,
            warnings: std::mem::take(&mut self.warnings),
        })
    }
}

fn no_topology() -> String {
    "a script begins by naming its topology, as in `topology ring 8`".into()
}

#[cfg(test)]
impl Script {
    pub(crate) fn of(text: &str) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Self::load(file.path(), &BTreeMap::new(), 0).unwrap()
    }
}
