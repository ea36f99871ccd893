//! `eddy store`

use std::io;
use std::time::Duration;

use clap::{Args, Subcommand};
use eddy_broker::settings::{parse_duration, parse_size};
use eddy_client::{Client, Filter};

use super::status::write_stores;
use crate::args::Brokers;
use crate::outcome::Outcome;
use crate::output::Printer;
use crate::terminal::{count, note};

/// Add, remove or list the stores of a running broker
///
/// A store keeps every item that matches its filter, and answers requests from anywhere in the overlay.
#[derive(Args)]
#[command(after_help = "Example:\n  eddy store add 'mag >= 4.5' --age 30d")]
pub struct Store {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Add a store, or set the limits of the one with this filter
    ///
    /// It exits once the store has filled itself from what the overlay already holds.
    #[command(after_help = "Example:\n  eddy store add \"kind = 'log'\" --size 2GiB --age 7d")]
    Add {
        /// The filter. '' matches everything
        filter: String,
        /// The most bytes of items to keep [default: the broker's store.size]
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        size: Option<usize>,
        /// The most items to keep [default: the broker's store.items]
        #[arg(long, value_name = "N")]
        items: Option<u64>,
        /// How long after their publication to keep them [default: the broker's store.age]
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        age: Option<Duration>,
        #[command(flatten)]
        brokers: Brokers,
    },
    /// Remove a store, and delete its items
    #[command(after_help = "Example:\n  eddy store remove 'mag >= 4.5'")]
    Remove {
        /// Its filter
        filter: String,
        #[command(flatten)]
        brokers: Brokers,
    },
    /// Show a broker's stores
    #[command(after_help = "Example:\n  eddy store list --json")]
    List {
        /// Print JSON Lines on a terminal too
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        brokers: Brokers,
    },
}

impl Store {
    pub async fn run(self) -> Outcome {
        match self.command {
            Command::Add { filter, size, items, age, brokers } => {
                let filter = Filter::parse(&filter)?;
                let mut store = eddy_client::Store::new(&filter);
                store = size.into_iter().fold(store, |store, bytes| store.max_bytes(bytes as u64));
                store = items.into_iter().fold(store, eddy_client::Store::max_items);
                store = age.into_iter().fold(store, eddy_client::Store::max_age);
                let client = brokers.connect().await?;
                client.add_store(store).await?;
                report(&client, &filter).await?;
                Ok(client.close().await?)
            }
            Command::Remove { filter, brokers } => {
                let (filter, client) = (Filter::parse(&filter)?, brokers.connect().await?);
                client.remove_store(filter).await?;
                Ok(client.close().await?)
            }
            Command::List { json, brokers } => {
                let client = brokers.connect().await?;
                let stores = client.status().await?.stores;
                let mut printer = Printer::new(json);
                match printer.is_json() {
                    true => stores.iter().try_for_each(|store| printer.json_line(store))?,
                    false => write_stores(&mut io::stdout(), &stores)?,
                }
                printer.flush()?;
                Ok(client.close().await?)
            }
        }
    }
}

async fn report(client: &Client, filter: &Filter) -> Outcome {
    let status = client.status().await?;
    let place = if status.durable { "on disk" } else { "in memory, since it has no --data-dir" };
    if let Some(store) = status.stores.iter().find(|store| store.filter == filter.text()) {
        note(format_args!(
            "{} has {} in the store, {place}",
            status.name,
            count(store.items, "item")
        ));
    }
    Ok(())
}
