//! `eddy plan`

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use eddy_deploy::topology::Topology;
use eddy_lab::planning::{self, Demand};
use eddy_lab::rounded;
use eddy_placement::{Algorithm, Problem};
use serde_json::{Map, json};

use crate::args::TopologyArgs;
use crate::connect::Brokers;
use crate::input::RecordArgs;
use crate::outcome::{Outcome, Stop};
use crate::terminal::{count, note, spinner, table};

/// Plan which brokers store which items, so that requests travel the fewest hops
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy plan Abilene.graphml --demand demand.csv --capacity 10
  eddy plan line 2 --demand demand.csv --capacity 10 --apply -b 127.0.0.1:7440,127.0.0.1:7441")]
pub struct Plan {
    #[command(flatten)]
    topology: TopologyArgs,
    /// CSV with the columns broker, item and rate, and perhaps size. `eddy demand` prints one
    #[arg(long = "demand", value_name = "FILE")]
    file: PathBuf,
    /// The room at each broker: so many items, or so much of their sizes
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    capacity: u64,
    /// How to place the items
    #[arg(long, value_name = "NAME", default_value = "best", value_parser = algorithms())]
    algorithm: (&'static str, Algorithm),
    /// Keep copies at only so many brokers [default: all]
    #[arg(long, value_name = "R", value_parser = clap::value_parser!(u32).range(1..))]
    stores: Option<u32>,
    /// Keep at least so many copies of each item, each at another broker
    #[arg(long, value_name = "K", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    copies: u32,
    /// Keep copies only at these brokers. May repeat
    #[arg(long, value_name = "A,B,..")]
    sites: Vec<String>,
    /// Print one line of JSON
    #[arg(long)]
    json: bool,
    /// Set the stores up on a running overlay. Give every broker's address with --broker
    #[arg(long)]
    apply: bool,
    #[command(flatten)]
    brokers: Brokers,
    #[command(flatten)]
    records: RecordArgs,
}

fn algorithms() -> impl TypedValueParser<Value = (&'static str, Algorithm)> {
    PossibleValuesParser::new(Algorithm::ALL.map(|(name, _)| name)).map(|chosen| {
        let found = Algorithm::ALL.into_iter().find(|(name, _)| *name == chosen);
        found.expect("clap allows no other")
    })
}

impl Plan {
    pub async fn run(self) -> Outcome {
        let (topology, mut warnings) = (self.topology.load()?, Vec::new());
        let demand = Demand::read(&self.file, self.records.options(), &topology, &mut warnings);
        let (demand, file) = (demand.map_err(Stop::bad_input)?, self.file.display());
        warnings.iter().for_each(|warning| note(format_args!("warning: {file}: {warning}")));

        let sites = self.find_sites(&topology)?;
        let busy = spinner("planning");
        let problem = demand.problem(self.capacity, self.stores.map(|stores| stores as usize));
        let problem = problem
            .and_then(|problem| problem.with_sites(&sites)?.with_copies(self.copies as usize));
        let problem = problem.map_err(Stop::bad_input)?;
        let plan = problem.plan(self.algorithm.1, self.topology.seed).map_err(Stop::bad_input)?;
        drop(busy);

        let items = demand.items();
        let named = |held: &Vec<usize>| held.iter().map(|&item| items[item]).collect();
        let placement: Vec<Vec<&str>> = plan.placement.iter().map(named).collect();
        match self.json {
            true => self.print_json(&topology, &plan, placement)?,
            false => self.print(&topology, &problem, &plan, &placement)?,
        }
        if self.apply {
            let (clients, busy) =
                (self.brokers.connect_to_each().await?, spinner("filling stores"));
            let applied =
                planning::apply(&topology, &demand.filters(), &plan.placement, &clients).await;
            drop(busy);
            report(&applied.map_err(Stop::failed)?);
        }
        Ok(())
    }

    /// A word is split at its commas only if no broker has it as its name, as `Ely, UK` may be.
    fn find_sites(&self, topology: &Topology) -> Outcome<Vec<usize>> {
        let mut sites =
            Vec::from_iter((0..topology.nodes().len()).filter(|_| self.sites.is_empty()));
        for word in &self.sites {
            let names = if topology.find(word).is_ok() {
                vec![word.as_str()]
            } else {
                word.split(',').collect()
            };
            for name in names {
                sites.push(
                    topology
                        .find(name.trim())
                        .map_err(|error| Stop::bad_input(format!("--sites: {error}")))?,
                );
            }
        }
        Ok(sites)
    }

    fn print_json(
        &self,
        topology: &Topology,
        plan: &eddy_placement::Plan,
        placement: Vec<Vec<&str>>,
    ) -> io::Result<()> {
        let ids = topology.nodes().iter().map(|node| node.id.clone());
        let placement = Map::from_iter(ids.zip(placement.into_iter().map(Into::into)));
        let mut line =
            json!({"algorithm": self.algorithm.0, "cost": plan.cost, "placement": placement});
        plan.lower_bound.into_iter().for_each(|bound| line["lower_bound"] = bound.into());
        writeln!(io::stdout(), "{line}")
    }

    fn print(
        &self,
        topology: &Topology,
        problem: &Problem,
        plan: &eddy_placement::Plan,
        placement: &[Vec<&str>],
    ) -> io::Result<()> {
        let each = rounded(plan.cost / problem.rate().max(f64::MIN_POSITIVE));
        let mut rows = vec![
            ["algorithm".into(), self.algorithm.0.into()],
            ["cost".into(), format!("{}, or {each} hops a request", rounded(plan.cost))],
        ];
        if let Some(bound) = plan.lower_bound {
            let above = match plan.cost {
                cost if cost <= bound => "so no plan is better".into(),
                _ if bound == 0.0 => "which says nothing here".into(),
                cost => format!("and the cost is {:.2}% above it", (cost / bound - 1.0) * 100.0),
            };
            rows.push(["lower bound".into(), format!("{}, {above}", rounded(bound))]);
        }
        rows.extend([["", ""], ["broker", "items"]].map(|row| row.map(Into::into)));
        let held = topology.nodes().iter().zip(placement);
        rows.extend(held.map(|(node, items)| [node.name.clone(), items.join(", ")]));
        table(&mut io::stdout().lock(), &rows)
    }
}

fn report(applied: &planning::Applied) {
    for (broker, filter) in &applied.kept {
        note(format_args!(
            "warning: {broker} keeps its store of {filter}, which has more items than the planned ones"
        ));
    }
    note(format_args!("added {}, and removed {}", count(applied.added, "store"), applied.removed));
    if applied.is_managed {
        note(format_args!("the brokers' managers decide which of the old copies go"));
    }
}
