//! Arguments that several commands take.

use std::path::Path;
use std::time::Duration;

use clap::{Args, ValueEnum};
use eddy_broker::settings::{parse_address, parse_duration};
use eddy_client::{Builder, Client, ConnectionEvent, Reach};
use eddy_lab::topology::Topology;

use crate::outcome::{Outcome, Stop};
use crate::terminal::note;

const DEFAULT_BROKER: &str = "127.0.0.1:7440";

#[derive(Args)]
pub struct Brokers {
    /// The broker to use. Repeat it to give others to fall back on, in order
    #[arg(
        short,
        long = "broker",
        value_name = "HOST:PORT",
        env = "EDDY_BROKER",
        default_value = DEFAULT_BROKER,
        value_delimiter = ',',
        value_parser = parse_broker
    )]
    brokers: Vec<String>,
    /// How long to go on trying after the connection is lost [default: 30s; for ever in `eddy sub`]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    reconnect_for: Option<Duration>,
}

impl Brokers {
    pub async fn connect(&self) -> Outcome<Client> {
        const PATIENCE: Duration = Duration::from_secs(30);
        let client = self.builder(PATIENCE).connect().await?;
        report_connections(&client);
        Ok(client)
    }

    pub fn builder(&self, patience: Duration) -> Builder {
        Client::builder()
            .brokers(&self.brokers)
            .reconnect_for(self.reconnect_for.unwrap_or(patience))
    }
}

/// Says on standard error when the connection is lost, and when there is a new one.
pub fn report_connections(client: &Client) {
    let mut events = client.events();
    tokio::spawn(async move {
        while let Some(event) = events.next().await {
            match event {
                ConnectionEvent::Connected { .. } => note(event),
                ConnectionEvent::Disconnected { .. } => note(format_args!("{event}; reconnecting")),
                _ => {}
            }
        }
    });
}

/// A variable that is set to nothing counts as not set.
fn parse_broker(text: &str) -> Result<String, String> {
    parse_address(if text.is_empty() { DEFAULT_BROKER } else { text })
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum ReachArg {
    /// The caches on the way to subscribers whose filters overlap this one
    Sub,
    /// Every cache
    Fld,
    /// Every cache and every journal, which has what nobody subscribed to as well
    All,
}

impl From<ReachArg> for Reach {
    fn from(reach: ReachArg) -> Self {
        match reach {
            ReachArg::Sub => Self::Subscribed,
            ReachArg::Fld => Self::Flood,
            ReachArg::All => Self::All,
        }
    }
}

/// Why a search for past items may have found none, and what to try.
pub async fn explain_empty_answer(client: &Client, reach: Option<ReachArg>) -> String {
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
    if reach.map_or(!policy.ends_with("FLD"), |reach| reach == ReachArg::Sub) {
        text += "\nA cache whose subscribers have left was not asked; --reach fld asks all.";
    }
    text + "\nEach broker's journal has the latest items published there; --reach all reads those too.\n"
        + STORES
}

pub fn parse_assignment(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("expected a name, then =, then its value")?;
    Ok((key.trim().into(), value.into()))
}

/// A topology, as a file or a shape.
#[derive(Args)]
pub struct TopologyArgs {
    /// A file, or one of: line N, ring N, star N, grid WxH, torus WxH, tree BxD, waxman N
    #[arg(value_name = "TOPOLOGY", required = true, num_args = 1..=2)]
    words: Vec<String>,
    /// The seed of a random shape
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

impl TopologyArgs {
    pub fn load(&self) -> Outcome<Topology> {
        let spec = self.words.join(" ");
        let topology = Topology::load(&spec, Path::new(""), self.seed).map_err(Stop::bad_input)?;
        topology
            .warnings()
            .iter()
            .for_each(|warning| note(format_args!("warning: {spec}: {warning}")));
        Ok(topology)
    }
}
