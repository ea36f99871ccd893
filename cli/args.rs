//! Arguments that several commands take.

use clap::{Args, ValueEnum};
use eddy_broker::settings::parse_address;
use eddy_client::{Client, Reach};

use crate::outcome::Outcome;

#[derive(Args)]
pub struct Brokers {
    /// The broker to use. Repeat it to give others to fall back on, in order
    #[arg(
        short,
        long = "broker",
        value_name = "HOST:PORT",
        env = "EDDY_BROKER",
        default_value = "127.0.0.1:7440",
        value_delimiter = ',',
        value_parser = parse_address
    )]
    brokers: Vec<String>,
}

impl Brokers {
    pub async fn connect(&self) -> Outcome<Client> {
        Ok(Client::builder().brokers(&self.brokers).connect().await?)
    }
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
pub fn explain_empty_answer(reach: Option<ReachArg>) -> String {
    let mut text = String::from(
        "No past item matches. An item is cached only where somebody subscribed to it or \
         requested it.",
    );
    if reach != Some(ReachArg::Fld) {
        text +=
            "\nA cache whose subscribers have left is not asked by default; --reach fld asks all.";
    }
    text
}
