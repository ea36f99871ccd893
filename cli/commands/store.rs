//! `eddy store`

use std::io;
use std::time::Duration;

use clap::{Args, Subcommand};
use eddy_broker::settings::{parse_duration, parse_size};
use eddy_client::{Client, Filter};
use eddy_protocol::latest;

use super::status::{limits, write_stores};
use crate::connect::Brokers;
use crate::outcome::{Outcome, Stop};
use crate::output::Printer;
use crate::terminal::{Escaped, count, note};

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
    /// It exits once a new store has filled itself from what the overlay already holds. Limits that are
    /// given replace all that the store had, and what is over them is deleted.
    #[command(after_help = "Example:\n  eddy store add \"kind = 'log'\" --size 2GiB --age 7d")]
    Add {
        /// The filter. '' matches everything
        filter: String,
        /// Keep only the latest item for each value of this attribute
        #[arg(long, value_name = "KEY")]
        latest_by: Option<String>,
        /// The most bytes of items to keep [default: the broker's store.size]
        #[arg(long, value_name = "SIZE", value_parser = parse_limit_on_size)]
        size: Option<usize>,
        /// The most items to keep [default: the broker's store.items]
        #[arg(long, value_name = "N", value_parser = parse_limit_on_items)]
        items: Option<u64>,
        /// How long after a broker accepted them to keep them [default: the broker's store.age]
        #[arg(long, value_name = "DURATION", value_parser = parse_limit_on_age)]
        age: Option<Duration>,
        #[command(flatten)]
        brokers: Brokers,
    },
    /// Remove a store, and delete its items
    #[command(after_help = "Example:\n  eddy store remove 'mag >= 4.5'")]
    Remove {
        /// Its filter
        filter: String,
        /// Its key, if it was added with one
        #[arg(long, value_name = "KEY")]
        latest_by: Option<String>,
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
            Command::Add { filter, latest_by, size, items, age, brokers } => {
                let filter = store_filter(&filter, latest_by.as_deref())?;
                let mut store = eddy_client::Store::new(&filter);
                store = size.into_iter().fold(store, |store, bytes| store.max_bytes(bytes as u64));
                store = items.into_iter().fold(store, eddy_client::Store::max_items);
                store = age.into_iter().fold(store, eddy_client::Store::max_age);
                let client = brokers.connect().await?;
                client.add_store(store).await?;
                report(&client, &filter).await?;
                Ok(client.close().await?)
            }
            Command::Remove { filter, latest_by, brokers } => {
                let (filter, client) =
                    (store_filter(&filter, latest_by.as_deref())?, brokers.connect().await?);
                client.remove_store(filter).await?;
                Ok(client.close().await?)
            }
            Command::List { json, brokers } => {
                let client = brokers.connect().await?;
                let (status, details) = client.status_with_details().await?;
                let lines = details.stores_with(&status.stores);
                let mut printer = Printer::new(json);
                match printer.is_json() {
                    true => lines.iter().try_for_each(|store| printer.json_line(store))?,
                    false => write_stores(&mut io::stdout(), &status.stores, &details)?,
                }
                printer.flush()?;
                Ok(client.close().await?)
            }
        }
    }
}

fn store_filter(text: &str, key: Option<&str>) -> Outcome<Filter> {
    let filter = Filter::parse(text)?;
    key.map_or_else(
        || Ok(filter.clone()),
        |key| latest::filter(&filter, key).map_err(Stop::bad_input),
    )
}

async fn report(client: &Client, filter: &Filter) -> Outcome {
    // The right to add a store is not the right to read the status.
    let Ok((status, details)) = client.status_with_details().await else {
        note(format_args!("{} has the store", Escaped(&client.broker_name())));
        return Ok(());
    };
    let place = if status.durable { "on disk" } else { "in memory, since it has no --data-dir" };
    let is_same = |stored: Filter| stored.is_equivalent(filter);
    if let Some(store) = status.stores.iter().find(|store| store.filter.parse().is_ok_and(is_same))
    {
        let (name, items) = (&status.name, count(store.items, "item"));
        note(format_args!("{name} has {items} in the store, {place}; limits: {}", limits(store)));
        if store.gaps > 0 {
            let gaps = count(store.gaps, "gap");
            note(format_args!(
                "warning: it has had {gaps}, so it may lack items; the broker's log says why"
            ));
        }
    }
    if !details.absent.is_empty() {
        let names = Vec::from_iter(details.absent.iter().map(|one| format!("{:?}", one.name)));
        note(format_args!(
            "warning: it may lack items that are out of reach at {}; it fetches those once it can",
            names.join(", ")
        ));
    }
    Ok(())
}

/// A mistyped limit would empty a store, so values that cannot be meant are refused.
fn parse_limit_on_size(text: &str) -> Result<usize, String> {
    let bytes = parse_size(text)?;
    (bytes >= 1 << 10)
        .then_some(bytes)
        .ok_or_else(|| "expected at least 1KiB; is the unit missing?".into())
}

fn parse_limit_on_items(text: &str) -> Result<u64, String> {
    let items = if text == "unlimited" { Some(u64::MAX) } else { text.parse().ok() };
    items
        .filter(|&items| items > 0)
        .ok_or_else(|| "expected a number above zero, or unlimited".into())
}

fn parse_limit_on_age(text: &str) -> Result<Duration, String> {
    let age = if text == "unlimited" { Duration::MAX } else { parse_duration(text)? };
    (!age.is_zero()).then_some(age).ok_or_else(|| "expected a time above zero, or unlimited".into())
}
