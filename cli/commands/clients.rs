//! `eddy clients`

use clap::{Args, Subcommand};
use eddy_client::status::ClientStatus;

use crate::connect::Brokers;
use crate::outcome::Outcome;
use crate::output::Printer;
use crate::terminal::{count, note};

/// List a broker's clients, with their users, filters and lag, or kick one
#[derive(Args)]
#[command(
    args_conflicts_with_subcommands = true,
    after_help = "Example:\n  eddy clients --broker edge-7:7440"
)]
pub struct Clients {
    #[command(subcommand)]
    command: Option<Command>,
    /// Print JSON Lines on a terminal too
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    brokers: Brokers,
}

#[derive(Subcommand)]
enum Command {
    /// End a client's session. Its will is published, and it does not reconnect until its app starts it again
    #[command(after_help = "Example:\n  eddy clients kick v7")]
    Kick {
        /// A name or an id. Every client of this broker that has it is kicked
        name: String,
        #[command(flatten)]
        brokers: Brokers,
    },
}

impl Clients {
    pub async fn run(self) -> Outcome {
        if let Some(Command::Kick { name, brokers }) = self.command {
            let client = brokers.connect().await?;
            note(format_args!("Kicked {}.", count(client.kick(&name).await?, "client")));
            return Ok(client.close().await?);
        }
        let client = self.brokers.connect().await?;
        let clients = client.clients().await?;
        Printer::new(self.json).list(
            &clients,
            ["id", "name", "user", "address", "lag", "filters"],
            row,
        )?;
        if clients.is_empty() {
            note(format_args!("Broker {:?} has no other clients.", client.broker_name()));
        }
        Ok(client.close().await?)
    }
}

fn row(client: &ClientStatus) -> [String; 6] {
    let or = |text: &Option<String>, none: &str| text.clone().unwrap_or(none.into());
    let lag = match (client.pending_items, client.lag_batches) {
        (0, 0) => "none".into(),
        (items, _) => format!("{:.1} s, {}", client.pending_seconds, count(items, "item")),
    };
    let filters = client.filters.iter().map(|filter| super::status::filter_text(filter));
    let more = client
        .subscriptions
        .checked_sub(client.filters.len())
        .filter(|&more| more > 0)
        .map(|more| format!("and {more} more"));
    let wants = Vec::from_iter(
        filters.chain(more).chain(client.groups.iter().map(|group| format!("group {group}"))),
    );
    [
        client.id.clone(),
        or(&client.name, "-"),
        or(&client.user, "-"),
        or(&client.address, "away"),
        lag,
        wants.join("; "),
    ]
}
