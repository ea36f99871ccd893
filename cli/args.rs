//! Arguments that several commands take.

use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use eddy_client::{Attributes, Builder, Client, Reach};
use eddy_deploy::topology::Topology;
use eddy_deploy::{Hosts, Signer};

use crate::outcome::{Outcome, Stop};
use crate::terminal::note;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum ReachArg {
    /// The caches on the way to subscribers whose filters overlap this one
    Sub,
    /// Every cache
    Fld,
    /// Every cache and every journal, which has what nobody subscribed to as well
    All,
    /// The caches that say that they hold matches, nearest first
    Summary,
}

impl From<ReachArg> for Reach {
    fn from(reach: ReachArg) -> Self {
        match reach {
            ReachArg::Sub => Self::Subscribed,
            ReachArg::Fld => Self::Flood,
            ReachArg::All => Self::All,
            ReachArg::Summary => Self::Summary,
        }
    }
}

/// The warning for brokers that are out of reach, if any are.
pub fn warn_out_of_reach(brokers: &[String]) {
    let names = quoted(brokers);
    let subject = match brokers.len() {
        0 => return,
        1 => format!("broker {names} is"),
        _ => format!("brokers {names} are"),
    };
    note(format_args!(
        "warning: {subject} out of reach; items published there may not be here yet"
    ));
}

/// Why a search for past items may have found none, and what to try. A history has read the journals
/// whatever its reach.
pub async fn explain_empty_answer(
    client: &Client,
    reach: Option<ReachArg>,
    is_history: bool,
) -> String {
    const STORES: &str =
        "A store keeps all that matches it, whoever listens: eddy store add FILTER.";
    if reach == Some(ReachArg::All) {
        return format!("No past item matches, in any cache, journal or store.\n{STORES}");
    }
    let policy = client.status().await.map(|status| status.cache.policy).unwrap_or_default();
    let mut text = String::from(
        "No past item matches. An item is cached only where somebody subscribed to it or \
         requested it.",
    );
    if policy.starts_with("NONE") {
        text += "\nThis broker caches nothing at all: its cache.placement is none.";
    }
    let asks_all = ["FLD", "SUMMARY"].iter().any(|reach| policy.ends_with(reach));
    if reach.map_or(!asks_all, |reach| reach == ReachArg::Sub) {
        text += "\nA cache whose subscribers have left was not asked; --reach fld asks all.\n\
                 --reach summary finds the same, and asks only the caches that hold matches.";
    }
    if !is_history {
        text += "\nEach broker's journal has the latest items published there; --reach all reads those too.";
    }
    text + "\n" + STORES
}

/// Reads `KEY=VALUE` arguments. `advice` is for one that has no `=`.
pub fn parse_attributes(pairs: &[String], advice: &str) -> Outcome<Attributes> {
    let split = pairs.iter().map(|pair| {
        let split = pair.split_once('=').filter(|(key, _)| !key.is_empty());
        split.ok_or_else(|| Stop::bad_input(format_args!("{pair:?} is not KEY=VALUE; {advice}")))
    });
    let pairs = split.collect::<Outcome<Vec<_>>>()?;
    let (attributes, warnings) = eddy_records::read_pairs(pairs).map_err(Stop::bad_input)?;
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    Ok(attributes)
}

/// The flag that gives a client a will.
#[derive(Args)]
pub struct WillArgs {
    /// An attribute of the item that the broker is to publish if this command is killed or cut off. May repeat
    #[arg(long, value_name = "KEY=VALUE", hide_short_help = true)]
    will: Vec<String>,
}

impl WillArgs {
    pub fn apply(&self, builder: Builder) -> Outcome<Builder> {
        let attributes = parse_attributes(&self.will, "give --will for each attribute")?;
        Ok(if self.will.is_empty() { builder } else { builder.will(attributes) })
    }
}

/// Names, each in quotes.
pub fn quoted(names: &[String]) -> String {
    Vec::from_iter(names.iter().map(|name| format!("{name:?}"))).join(", ")
}

pub fn parse_assignment(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("expected a name, then =, then its value")?;
    Ok((key.trim().into(), value.into()))
}

/// Reads the days that a certificate lasts.
pub fn days_parser() -> clap::builder::RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(1..=i64::from(Signer::MOST_DAYS))
}

pub const TOPOLOGY_HELP: &str = "A file, or one of: line N, ring N, star N, grid WxH, torus WxH, \
    tree BxD, waxman N, geometric N RANGE, rings R K, transit-stub DxTxS, MATRIX nearest K";

/// A topology, as a file or a shape.
#[derive(Args)]
pub struct TopologyArgs {
    #[arg(value_name = "TOPOLOGY", required = true, num_args = 1..=6, help = TOPOLOGY_HELP)]
    words: Vec<String>,
    /// The seed of a random shape, and of any other choice by chance
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
}

impl TopologyArgs {
    /// Loads a topology whose links are up all the time.
    pub fn load(&self) -> Outcome<Topology> {
        load_topology(&self.words, self.seed)
    }

    /// Loads any topology, also one from a trace.
    pub fn load_any(&self) -> Outcome<Topology> {
        load_any_topology(&self.words, self.seed)
    }
}

/// Refuses a trace, since its links would all be up at once.
pub fn load_topology(words: &[String], seed: u64) -> Outcome<Topology> {
    let topology = load_any_topology(words, seed)?;
    match topology.trace() {
        None => Ok(topology),
        Some(_) => Err(Stop::bad_input(
            "a trace's links come and go; put it in a script's topology line, and run that with eddy replay",
        )),
    }
}

fn load_any_topology(words: &[String], seed: u64) -> Outcome<Topology> {
    let spec = words.join(" ");
    let topology = Topology::load(&spec, Path::new(""), seed).map_err(Stop::bad_input)?;
    topology.warnings().iter().for_each(|warning| note(format_args!("warning: {spec}: {warning}")));
    Ok(topology)
}

/// Other machines to run brokers on.
#[derive(Args)]
pub struct HostArgs {
    /// A file of machines to run the brokers on, each a line: USER@HOST
    #[arg(long, value_name = "FILE")]
    hosts: Option<PathBuf>,
    /// The first port on each host. A broker takes two [default: as last deployed, or 7440; 7540 for `eddy replay`]
    #[arg(long, requires = "hosts", value_parser = clap::value_parser!(u16).range(1..))]
    pub port: Option<u16>,
    /// A configuration for ssh to use in place of your own
    #[arg(long, value_name = "FILE", requires = "hosts")]
    ssh_config: Option<PathBuf>,
    /// The build of eddy to run on the hosts [default: this one]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

impl HostArgs {
    pub fn is_given(&self) -> bool {
        self.hosts.is_some()
    }

    pub fn load(&self, topology: &Topology) -> Outcome<Option<Hosts>> {
        let Some(file) = &self.hosts else { return Ok(None) };
        let mut hosts = Hosts::load(file, topology).map_err(Stop::bad_input)?;
        hosts.ssh_config.clone_from(&self.ssh_config);
        Ok(Some(hosts))
    }

    pub fn program(&self) -> Outcome<PathBuf> {
        self.binary.clone().map_or_else(|| Ok(crate::runtime::launch()?.program), Ok)
    }
}
