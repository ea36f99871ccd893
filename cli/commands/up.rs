//! `eddy up`

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use clap::Args;
use eddy_broker::settings::parse_address;
use eddy_deploy::{Addresses, Launch, Layout};

use crate::args::{TopologyArgs, parse_assignment};
use crate::outcome::{Outcome, Stop};
use crate::output::make_folder;
use crate::runtime;
use crate::terminal::{Escaped, count, note, table};

/// Run a topology as broker processes on this machine, until Ctrl-C
///
/// It prints each broker's name and address once the overlay has formed. The brokers end with it,
/// even if it is killed.
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy up ring 4 --port 7440
  eddy up Abilene.graphml --delays --set cache.placement=nrt")]
pub struct Up {
    #[command(flatten)]
    topology: TopologyArgs,
    /// The first broker's port. The others take those after it [default: any that are free]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// Where the first broker serves HTTP, and so the dashboard. The others take any free ports
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:0", value_parser = parse_address)]
    http: String,
    /// Where the first broker serves MQTT. The others take the ports after it, or with port 0 any
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    mqtt: Option<String>,

    /// Give each link the topology's delay
    #[arg(long)]
    delays: bool,
    /// A setting for every broker. May repeat
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<(String, String)>,
    /// Keep the brokers' logs in this folder
    #[arg(long, value_name = "FOLDER")]
    logs: Option<PathBuf>,
    /// Print a line of JSON for each broker
    #[arg(long)]
    json: bool,
}

impl Up {
    pub async fn run(mut self) -> Outcome {
        self.set.extend(self.mqtt.map(|address| ("mqtt.listen".into(), address)));
        let mut layout = Layout::new(self.topology.load()?);
        layout.set_all(&self.set).map_err(Stop::bad_input)?;
        self.logs.as_deref().map(make_folder).transpose()?;
        let launch = Launch {
            first_port: self.port,
            http: Some(self.http),
            logs: self.logs,
            has_relays: self.delays,
            ..runtime::launch()?
        };
        let ready = |addresses: &[Addresses]| {
            // The overlay keeps running even if standard output is closed.
            let _ = print(&layout, addresses, self.json);
            if let Some(http) = addresses.first().and_then(|first| first.http) {
                note(format_args!("the dashboard is at http://{http}/"));
            }
            let mqtt =
                Vec::from_iter(addresses.iter().filter_map(|one| Some(one.mqtt?.to_string())));
            if !mqtt.is_empty() {
                note(format_args!("MQTT is at {}", mqtt.join(", ")));
            }
            note(format_args!("{} ready; Ctrl-C stops them", count(addresses.len(), "broker")));
        };
        let ended = |error| note(format_args!("warning: {error}"));
        layout.run(launch, runtime::interrupted()?, ready, ended).await.map_err(Stop::failed)
    }
}

fn print(layout: &Layout, addresses: &[Addresses], as_json: bool) -> io::Result<()> {
    let (mut out, mut brokers) =
        (io::stdout().lock(), layout.topology().nodes().iter().zip(addresses));
    if as_json {
        brokers.try_for_each(|(node, address)| {
            writeln!(
                out,
                "{}",
                serde_json::json!({"name": node.name, "id": node.id, "address": address.listen, "http": address.http, "mqtt": address.mqtt})
            )
        })
    } else if out.is_terminal() {
        table(
            &mut out,
            &Vec::from_iter(
                brokers.map(|(node, address)| [node.name.clone(), address.listen.clone()]),
            ),
        )
    } else {
        brokers.try_for_each(|(node, address)| {
            writeln!(out, "{}\t{}", Escaped(&node.name), address.listen)
        })
    }
}
