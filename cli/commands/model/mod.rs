//! `eddy model`

mod files;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand, ValueEnum};
use eddy_lab::model::{
    CacheTree, LinkShare, Method, PlanePaths, Popularity, Survival, TopologyPaths, TreeOutcome,
};
use eddy_lab::planning::read_item_rates;
use eddy_lab::rounded;
use serde::Serialize;

use crate::args::{TOPOLOGY_HELP, load_topology};
use crate::input::RecordArgs;
use crate::outcome::{Outcome, Stop};
use crate::terminal::{note, spinner, table};

/// Predict from a model how long items last, what caches answer, or how far messages and files go
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy model survival --brokers 4 --cache 15 --intensity 2 --rate 1
  eddy model cache --items 100 --zipf 1 --arity 4 --levels 4 --budget 1024
  eddy model cache --items 100 --zipf 1 --arity 10 --sizes 10,10,10 --rate 100 --round-trip 30ms
  eddy model paths grid 8x8 --locality 2")]
pub struct Model {
    #[command(subcommand)]
    kind: Kind,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
struct Output {
    /// Print one line of JSON
    #[arg(long, global = true)]
    json: bool,
    /// Write plots into this folder
    #[arg(long, value_name = "FOLDER", global = true)]
    out: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Kind {
    /// How long an item stays in at least one cache, while subscribers come and go
    Survival(SurvivalArgs),
    /// What each level of a tree of LRU caches answers and aggregates, or the best sizes for them
    Cache(Box<CacheArgs>),
    /// How far messages go, when nodes prefer to talk to near ones
    Paths(PathsArgs),
    /// How many links downloads cross, and the forwarding state that they take
    Files(files::FilesArgs),
}

#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "\
Example:
  eddy model survival --brokers 4 --cache 15 --intensity 2 --rate 1 --out plots"
)]
struct SurvivalArgs {
    /// How many brokers there are
    #[arg(long, value_name = "V")]
    brokers: usize,
    /// How many items each caches
    #[arg(long, value_name = "C")]
    cache: usize,
    /// The mean number of subscribers to one item at one broker
    #[arg(long, value_name = "RHO")]
    intensity: f64,
    /// Items published a second, in all
    #[arg(long, value_name = "R")]
    rate: f64,
    /// The mean time that a subscriber stays
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = humantime::parse_duration)]
    stay: Duration,
    /// How to solve it [default: the chain for one broker, the simulation for several, or else bounds]
    #[arg(long)]
    method: Option<MethodArg>,
}

#[derive(Clone, Copy, ValueEnum)]
enum MethodArg {
    Chain,
    Simulation,
    Bounds,
}

#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "\
Examples:
  eddy model cache --items 100 --zipf 1 --arity 10 --sizes 10,10,10 --rate 100 --round-trip 30ms
  eddy model cache --demand demand.csv --arity 4 --levels 4 --budget 1024"
)]
#[command(group(ArgGroup::new("catalogue").required(true).args(["items", "file"])))]
#[command(group(ArgGroup::new("caches").required(true).args(["sizes", "budget"])))]
struct CacheArgs {
    /// How many items there are
    #[arg(long, value_name = "N", requires = "zipf")]
    items: Option<u64>,
    /// Item k has the weight 1/k^A
    #[arg(long, value_name = "A", requires = "items", conflicts_with = "file")]
    zipf: Option<f64>,
    /// Take the items' popularity from a demand file, as `eddy demand` prints
    #[arg(id = "file", long = "demand", value_name = "FILE")]
    demand: Option<PathBuf>,
    /// How many children each cache above the edge has
    #[arg(long, value_name = "K")]
    arity: u64,
    /// How many items one cache of each level holds, from the edge up
    #[arg(long, value_name = "C1,C2,..", value_delimiter = ',')]
    sizes: Vec<u64>,
    /// How many levels of caches to split the budget over
    #[arg(long, value_name = "L", requires = "budget", conflicts_with = "sizes")]
    levels: Option<usize>,
    /// How many items all caches hold together
    #[arg(long, value_name = "B", requires = "levels")]
    budget: Option<u64>,
    /// Requests a second at one edge cache
    #[arg(long, value_name = "R", requires = "round_trip")]
    rate: Option<f64>,
    /// The time to cross one link and back
    #[arg(long, value_name = "TIME", requires = "rate", value_parser = humantime::parse_duration)]
    round_trip: Option<Duration>,
    #[command(flatten)]
    records: RecordArgs,
}

#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "\
Examples:
  eddy model paths --locality 3.5 --range 100
  eddy model paths Abilene.graphml --locality 2"
)]
#[command(group(ArgGroup::new("network").required(true).args(["topology", "range"])))]
struct PathsArgs {
    #[arg(num_args = 1..=3, help = TOPOLOGY_HELP)]
    topology: Vec<String>,
    /// A node at the distance d is picked with the weight 1/d^ALPHA
    #[arg(long, value_name = "ALPHA")]
    locality: f64,
    /// In place of a topology: a plane whose farthest nodes are so many radio ranges apart
    #[arg(long, value_name = "X")]
    range: Option<f64>,
    /// The seed of a random shape
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

impl Model {
    pub fn run(self) -> Outcome {
        match self.kind {
            Kind::Survival(survival) => survival.run(&self.output),
            Kind::Cache(cache) => cache.run(&self.output),
            Kind::Files(files) => files.run(&self.output),
            Kind::Paths(paths) => paths.run(&self.output),
        }
    }
}

impl Output {
    fn give(
        &self,
        result: &impl Serialize,
        print: impl FnOnce(&mut io::StdoutLock) -> io::Result<()>,
        plot: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Outcome {
        if let Some(folder) = &self.out {
            let cannot = |error| Stop::bad_input(format!("{}: {error}", folder.display()));
            std::fs::create_dir_all(folder).map_err(cannot)?;
            plot(folder).map_err(Stop::failed)?;
        }
        let mut out = io::stdout().lock();
        match self.json {
            true => Ok(writeln!(out, "{}", serde_json::json!(result))?),
            false => Ok(print(&mut out)?),
        }
    }
}

fn percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

impl SurvivalArgs {
    fn run(self, output: &Output) -> Outcome {
        let model = Survival::new(self.brokers, self.cache, self.intensity, self.rate, self.stay)
            .map_err(Stop::bad_input)?;
        let busy = spinner("solving");
        let result = match self.method {
            None => Ok(model.solve()),
            Some(MethodArg::Chain) => model.solve_by(Method::Chain),
            Some(MethodArg::Simulation) => model.solve_by(Method::Simulation),
            Some(MethodArg::Bounds) => model.solve_by(Method::Bounds),
        };
        drop(busy);
        let result = result.map_err(Stop::bad_input)?;
        let method = match result.method {
            Method::Chain => "Markov chain",
            Method::Simulation => "simulation",
            _ => "bounds alone",
        };
        if result.method == Method::Chain && self.brokers > 1 {
            note(
                "warning: with several brokers the chain can be far off, even outside the bounds; --method simulation comes nearer",
            );
        }
        if result.method == Method::Simulation && self.brokers > 4 {
            note(
                "warning: real overlays of 8 and 16 brokers kept items up to a fifth less long than this model says",
            );
        }
        if result.method == Method::Bounds && self.method.is_none() {
            note("warning: this is too large to solve in a few seconds, so there are only bounds");
        }
        let seconds = |time: f64| {
            if time < 1.0 { format!("{} s", rounded(time)) } else { format!("{time:.2} s") }
        };
        let means = [
            ("mean, of all items", result.mean_s),
            ("mean, of cached items", result.mean_cached_s),
        ];
        let mut rows = Vec::from_iter(
            means.into_iter().filter_map(|(label, mean)| Some([label.into(), seconds(mean?)])),
        );
        rows.extend(
            result
                .quantiles_s
                .iter()
                .map(|(key, time)| [format!("{key}, of cached items"), seconds(*time)]),
        );
        rows.push(["never cached".into(), percent(result.never_cached)]);
        rows.push(["bounds, of all items".into(), result.bounds_s.map(seconds).join(" to ")]);
        rows.push(["method".into(), method.into()]);
        output.give(&result, |out| table(out, &rows), |folder| result.write_plots(folder))
    }
}

impl CacheArgs {
    fn run(self, output: &Output) -> Outcome {
        let popularity = match &self.demand {
            Some(file) => {
                let mut warnings = Vec::new();
                let rates = read_item_rates(file, self.records.options(), &mut warnings)
                    .map_err(Stop::bad_input)?;
                warnings.iter().for_each(|warning| {
                    note(format_args!("warning: {}: {warning}", file.display()))
                });
                Popularity::from_weights(rates)
            }
            None => Popularity::zipf(self.items.unwrap_or_default(), self.zipf.unwrap_or_default()),
        };
        let mut tree = popularity
            .and_then(|popularity| CacheTree::new(popularity, self.arity))
            .map_err(Stop::bad_input)?;
        if let Some((rate, round_trip)) = self.rate.zip(self.round_trip) {
            tree = tree.with_load(rate, round_trip).map_err(Stop::bad_input)?;
        }
        let busy = spinner("solving");
        let result = match self.levels.zip(self.budget) {
            Some((levels, budget)) => tree.best_split(levels, budget),
            None => tree.solve(&self.sizes),
        };
        drop(busy);
        let result = result.map_err(Stop::bad_input)?;
        output.give(
            &result,
            |out| print_tree(out, &result),
            |folder| result.write_plots(&tree, folder),
        )
    }
}

fn print_tree(out: &mut impl Write, result: &TreeOutcome) -> io::Result<()> {
    let mut rows = vec![["level", "size", "hit", "aggregated", "pending"].map(String::from)];
    for ((number, level), size) in (1..).zip(&result.levels).zip(&result.sizes) {
        let name = if number == 1 { "1, the edge".into() } else { number.to_string() };
        rows.push([
            name,
            size.to_string(),
            percent(level.hit),
            percent(level.aggregated),
            rounded(level.pending),
        ]);
    }
    rows.push([
        "source".into(),
        String::new(),
        percent(result.source),
        String::new(),
        String::new(),
    ]);
    table(out, &rows)?;
    writeln!(out, "\nA request takes {:.2} hops, counting the client's own.", result.hops)?;
    if let Some(hops) = result.edge_hops {
        writeln!(out, "With the whole budget at the edge it takes {hops:.2}.")?;
    }
    Ok(())
}

impl PathsArgs {
    fn run(self, output: &Output) -> Outcome {
        const MOST_LINKS: usize = 10;
        if let Some(range) = self.range {
            let result = PlanePaths::new(self.locality, range).map_err(Stop::bad_input)?;
            let rows = [
                ["mean distance".into(), format!("{} radio ranges", rounded(result.mean_distance))],
                ["greedy hops".into(), result.greedy_hops.map(rounded).join(" to ")],
                [
                    "as the network grows".into(),
                    if result.scalable { "the mean stays finite" } else { "so does the mean" }
                        .into(),
                ],
            ];
            return output.give(
                &result,
                |out| table(out, &rows),
                |folder| result.write_plots(folder),
            );
        }
        let topology = load_topology(&self.topology, self.seed)?;
        let result = TopologyPaths::new(self.locality, &topology).map_err(Stop::bad_input)?;

        let mut links = Vec::from_iter(&result.links);
        links.sort_by(|one, other| other.tree_load.total_cmp(&one.tree_load));
        let mut rows = vec![["", "shortest paths", "a tree, as live items go"].map(String::from)];
        rows.push(["mean hops".into(), rounded(result.mean_hops), rounded(result.tree_mean_hops)]);
        let row = |link: &&LinkShare| {
            [link.between.join(" and "), percent(link.load), percent(link.tree_load)]
        };
        rows.extend(links.iter().take(MOST_LINKS).map(row));
        output.give(&result, |out| table(out, &rows), |folder| result.write_plots(folder))
    }
}
