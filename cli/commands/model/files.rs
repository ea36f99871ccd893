//! `eddy model files`

use bytesize::ByteSize;
use clap::{ArgGroup, Args};
use eddy_broker::settings::parse_size;
use eddy_lab::model::FileDemand;
use eddy_lab::rounded;

use super::Output;
use crate::args::{TOPOLOGY_HELP, load_topology};
use crate::outcome::{Outcome, Stop};
use crate::terminal::table;

#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "\
Examples:
  eddy model files transit-stub 2x3x8 --files 100 --hosts 200
  eddy model files --brokers 7500 --files 1000 --hosts 10000 --size 656MB"
)]
#[command(group(ArgGroup::new("network").required(true).args(["topology", "brokers"])))]
pub struct FilesArgs {
    #[arg(num_args = 1..=3, help = TOPOLOGY_HELP)]
    topology: Vec<String>,
    /// In place of a topology: how many brokers there are
    #[arg(long, value_name = "N")]
    brokers: Option<usize>,
    /// How many files there are
    #[arg(long, value_name = "M")]
    files: usize,
    /// How many hosts there are. All of them want the most popular file
    #[arg(long, value_name = "U")]
    hosts: usize,
    /// The size of a file
    #[arg(long, value_name = "SIZE", default_value = "16MB", value_parser = parse_size)]
    size: usize,
    /// The size of a piece, each of which has a tree of its own over Pastry
    #[arg(long, value_name = "SIZE", default_value = "16MB", value_parser = parse_size)]
    piece: usize,
    /// File k has the weight 1/(k + Q)^A
    #[arg(long, value_name = "A", default_value_t = FileDemand::USUAL_ZIPF)]
    zipf: f64,
    /// The larger this is, the more alike the most popular files are
    #[arg(long, value_name = "Q", default_value_t = FileDemand::USUAL_PLATEAU)]
    plateau: f64,
    /// The seed of a random shape
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

impl FilesArgs {
    pub(super) fn run(self, output: &Output) -> Outcome {
        if self.size == 0 || self.piece == 0 {
            return Err(Stop::bad_input("--size and --piece must be above zero"));
        }
        let demand = FileDemand::new(self.files, self.hosts, self.zipf, self.plateau)
            .map_err(Stop::bad_input)?;
        let pieces = self.size.div_ceil(self.piece) as u64;
        let result = match self.brokers {
            Some(brokers) => demand.over_pastry(brokers, pieces),
            None => demand.in_topology(&load_topology(&self.topology, self.seed)?, pieces),
        };
        let result = result.map_err(Stop::bad_input)?;
        let mut rows = vec![["downloads".into(), rounded(result.downloads)]];
        if let Some((multicast, unicast)) = result.multicast_hops.zip(result.unicast_hops) {
            rows.push(["links crossed for each, with caches".into(), rounded(multicast)]);
            rows.push(["if each came from its provider".into(), rounded(unicast)]);
        }
        let (mut entries, bytes) =
            (result.pastry_entries.map(rounded).to_vec(), ByteSize(result.pastry_bytes as u64));
        entries.dedup();
        let entries = entries.join(" to ");
        rows.push([
            "a broker's state, if it ran Pastry".into(),
            format!("{entries} entries, about {bytes}"),
        ]);
        output.give(&result, |out| table(out, &rows), |folder| result.write_plots(folder))
    }
}
