//! `eddy call`

use std::time::Duration;

use clap::Args;
use eddy_client::Item;

use crate::args::parse_attributes;
use crate::connect::{Brokers, parse_timeout};
use crate::outcome::Outcome;
use crate::output::Printer;

/// Publish an item as a call, and print its first reply
///
/// It fails at once if nobody subscribes to the item, and otherwise if no reply has come by the deadline.
#[derive(Args)]
#[command(after_help = "\
Example, a terminal each:
  eddy sub \"ask = 'time'\" --group clock --exec date
  eddy call ask=time")]
pub struct Call {
    /// Attributes, as for `eddy pub`
    #[arg(value_name = "KEY=VALUE")]
    attributes: Vec<String>,
    /// The item's body
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    body: Option<String>,
    /// How long to wait for a reply. The call is not delivered after that [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = parse_timeout)]
    deadline: Option<Duration>,
    /// Print JSON on a terminal too
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    brokers: Brokers,
}

impl Call {
    pub async fn run(self) -> Outcome {
        let item = Item::from(parse_attributes(&self.attributes, "give a body with --body")?);
        let item = self
            .deadline
            .into_iter()
            .fold(item.body(self.body.unwrap_or_default()), Item::deadline);
        let (client, mut printer) = (self.brokers.connect().await?, Printer::new(self.json));
        let (reply, closed) = (client.call(item).await, client.close().await);
        printer.item(&reply?, None)?;
        printer.flush()?;
        Ok(closed?)
    }
}
