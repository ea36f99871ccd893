//! Arguments that several commands take.

use clap::{Args, ValueEnum};
use eddy_broker::settings::parse_address;
use eddy_client::{Client, Reach};

use crate::outcome::Outcome;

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
}

impl Brokers {
    pub async fn connect(&self) -> Outcome<Client> {
        Ok(Client::builder().brokers(&self.brokers).connect().await?)
    }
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
}

impl From<ReachArg> for Reach {
    fn from(reach: ReachArg) -> Self {
        match reach {
            ReachArg::Sub => Self::Subscribed,
            ReachArg::Fld => Self::Flood,
        }
    }
}

/// Why a search for past items may have found none, and what to try.
pub async fn explain_empty_answer(client: &Client, reach: Option<ReachArg>) -> String {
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
    text
}
