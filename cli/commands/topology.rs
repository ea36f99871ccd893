//! `eddy topology`

use std::io::{self, Write};
use std::time::Duration;

use clap::Args;
use eddy_deploy::topology::{DEFAULT_DELAY, DelaySource, Link, Topology as Network, Trace};
use eddy_lab::rounded;
use serde_json::json;

use crate::args::TopologyArgs;
use crate::outcome::Outcome;
use crate::terminal::{count, table};

/// Describe a topology: a file in any of a dozen formats, a generated shape, or a trace
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy topology Abilene.graphml
  eddy topology waxman 30 --seed 2 --brokers
  eddy topology contacts tij_InVS13.dat
  eddy topology positions buses.csv range 250m")]
pub struct Topology {
    #[command(flatten)]
    topology: TopologyArgs,
    /// List each broker, with its id and its neighbours
    #[arg(long)]
    brokers: bool,
    /// Print JSON, with every broker and link
    #[arg(long)]
    json: bool,
}

const SOURCES: [(DelaySource, &str); 3] = [
    (DelaySource::File, "file"),
    (DelaySource::Coordinates, "coordinates"),
    (DelaySource::Default, "default"),
];

impl Topology {
    pub fn run(self) -> Outcome {
        let (network, mut out) = (self.topology.load_any()?, io::stdout().lock());
        if self.json {
            return Ok(writeln!(out, "{}", as_json(&network))?);
        }
        table(&mut out, &describe(&network))?;
        if self.brokers {
            let rows = network.nodes().iter().enumerate().map(|(number, node)| {
                [
                    node.name.clone(),
                    node.id.clone(),
                    names(&network, network.neighbours(number)).join(", "),
                ]
            });
            writeln!(out)?;
            table(
                &mut out,
                &Vec::from_iter(
                    [["broker", "id", "neighbours"].map(Into::into)].into_iter().chain(rows),
                ),
            )?;
        }
        Ok(())
    }
}

fn names<'a>(network: &'a Network, nodes: &[usize]) -> Vec<&'a str> {
    nodes.iter().map(|&node| network.nodes()[node].name.as_str()).collect()
}

fn milliseconds(link: &Link) -> f64 {
    link.delay.as_micros() as f64 / 1000.0
}

fn describe(network: &Network) -> Vec<[String; 2]> {
    const MOST_ROOTS: usize = 8;
    let (links, roots) = (network.links(), names(network, &network.centres()));
    let mut rows = vec![
        ("nodes", network.nodes().len().to_string()),
        ("links", links.len().to_string()),
        ("components", roots.len().to_string()),
        ("diameter", count(network.diameter(), "hop")),
        ("root", roots[..roots.len().min(MOST_ROOTS)].join(", ")),
    ];
    rows.extend(network.trace().map(describe_trace).unwrap_or_default());
    let dropped = [
        (network.parallel_edges(), "merged", "parallel edge"),
        (network.self_loops(), "dropped", "self-loop"),
    ];
    rows.extend(
        dropped
            .into_iter()
            .filter(|(n, ..)| *n > 0)
            .map(|(n, label, noun)| (label, count(n, noun))),
    );
    for (source, name) in SOURCES {
        let delays = || links.iter().filter(|link| link.delay_source == source).map(milliseconds);
        let (Some(least), Some(most)) = (delays().reduce(f64::min), delays().reduce(f64::max))
        else {
            continue;
        };
        let links = count(delays().count(), "link");
        rows.push((
            "delays",
            match source {
                DelaySource::Default => format!("{links} with the default of {DEFAULT_DELAY:?}"),
                _ => format!("{links} from its {name}, {} to {} ms", rounded(least), rounded(most)),
            },
        ));
    }
    let capacities = || (0..links.len()).map(|link| network.capacity(link));
    let rates = capacities().filter_map(|one| Some(one.bits_per_second? as f64 / 1e6));
    let losses = capacities().map(|one| one.loss * 100.0).filter(|&percent| percent > 0.0);
    for (label, values, unit) in
        [("rates", Vec::from_iter(rates), " Mbit/s"), ("loss", losses.collect(), "%")]
    {
        let [least, most] = [f64::min, f64::max].map(|pick| values.iter().copied().reduce(pick));
        if let Some((least, most)) = least.zip(most) {
            let from = if least < most { format!("{} to ", rounded(least)) } else { String::new() };
            rows.push((
                label,
                format!("{}, {from}{}{unit}", count(values.len(), "link"), rounded(most)),
            ));
        }
    }
    rows.into_iter().map(|(label, text)| [label.into(), text]).collect()
}

fn describe_trace(trace: &Trace) -> Vec<(&'static str, String)> {
    let time = |time: Duration| {
        humantime::format_duration(Duration::from_millis(time.as_millis() as u64)).to_string()
    };
    let mut rows = vec![("contacts", trace.contacts.len().to_string())];
    rows.extend(trace.contacts.first().map(|first| ("first at", time(first.during.start))));
    rows.push(("length", time(trace.length)));
    rows.extend((trace.fixes > 0).then(|| ("fixes", trace.fixes.to_string())));
    rows
}

fn as_json(network: &Network) -> serde_json::Value {
    let brokers = network.nodes().iter().map(|node| {
        let (latitude, longitude) = node.place.as_ref().map(|place| (place.latitude, place.longitude)).unzip();
        json!({"name": node.name, "id": node.id, "label": node.label, "latitude": latitude, "longitude": longitude})
    });
    let edges = network.links().iter().enumerate().map(|(number, link)| {
        let capacity = network.capacity(number);
        let source =
            SOURCES.iter().find(|(source, _)| *source == link.delay_source).map(|(_, name)| name);
        json!({
            "between": names(network, &link.ends),
            "delay_ms": milliseconds(link),
            "delay_from": source,
            "bits_per_second": capacity.bits_per_second,
            "loss": capacity.loss,
        })
    });
    let mut all = json!({ "nodes": network.nodes().len(),
        "links": network.links().len(),
        "components": network.components().len(),
        "diameter": network.diameter(),
        "parallel_edges": network.parallel_edges(),
        "self_loops": network.self_loops(),
        "roots": names(network, &network.centres()),
        "brokers": Vec::from_iter(brokers),
        "edges": Vec::from_iter(edges),
    });
    if let Some(trace) = network.trace() {
        all["contacts"] = trace.contacts.len().into();
        all["length_s"] = trace.length.as_secs_f64().into();
        all["fixes"] = trace.fixes.into();
    }
    all
}
