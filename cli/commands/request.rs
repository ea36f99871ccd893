//! `eddy request`

use std::time::{Duration, Instant};

use clap::Args;
use eddy_broker::settings::parse_duration;
use eddy_client::{Client, Error, Filter, Incomplete, IntoFilter, Responses};
use futures_util::FutureExt;

use crate::args::{ReachArg, explain_empty_answer};
use crate::connect::Brokers;
use crate::outcome::{Outcome, Stop};
use crate::output::Printer;
use crate::terminal::{count, note};

/// Print the past items that caches and stores hold, and exit
///
/// Each comes once, in no particular order. It exits 3 if the answer may be incomplete.
#[derive(Args)]
#[command(after_help = "Example:\n  eddy request 'mag >= 4.5' --reach fld --since 1h")]
pub struct Request {
    /// The filter [default: everything]
    filter: Option<String>,
    /// Which caches to ask [default: the broker's cache.request]
    #[arg(long, ignore_case = true)]
    reach: Option<ReachArg>,
    /// Get one item: the latest at the first cache or store, on the way to the nearest store, that has any
    #[arg(long, conflicts_with = "limit")]
    first: bool,
    /// Leave out items older than this, such as 10m
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    since: Option<Duration>,
    /// Stop after this many items
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Give up after this long, such as 5s
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Print JSON Lines on a terminal too
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    brokers: Brokers,
}

impl Request {
    pub async fn run(self) -> Outcome {
        let filter = self.filter.as_deref().unwrap_or_default().into_filter()?;
        let started = Instant::now();
        let timeout = self.timeout.unwrap_or(Duration::MAX);
        let Ok(client) = tokio::time::timeout(timeout, self.brokers.connect()).await else {
            note("The answer is incomplete: time ran out before a broker took the connection.");
            return Err(Stop::Incomplete);
        };
        let client = client?;
        let mut responses = self.ask(&client, filter, started).await?;
        let printed = print(&mut responses, Printer::new(self.json)).await?;
        if printed == 0 && self.limit != Some(0) && responses.is_complete() {
            note(explain_empty_answer(&client, self.reach).await);
        }
        client.close().await?;

        if let Some(reason) = responses.incomplete() {
            if let (Incomplete::Refused(why), 0) = (reason, responses.brokers()) {
                return Err(Error::Refused(why.clone()).into());
            }
            let printed = count(printed, "item");
            note(format_args!("The answer is incomplete after {printed}: {reason}."));
            return Err(Stop::Incomplete);
        }
        Ok(())
    }

    async fn ask(&self, client: &Client, filter: Filter, started: Instant) -> Outcome<Responses> {
        let mut request = client.request(filter);
        if let Some(reach) = self.reach {
            request = request.reach(reach.into());
        }
        if self.first {
            request = request.first();
        }
        if let Some(age) = self.since {
            request = request.since(age);
        }
        if let Some(items) = self.limit {
            request = request.limit(items);
        }
        if let Some(timeout) = self.timeout {
            request = request.timeout(timeout.saturating_sub(started.elapsed()));
        }
        Ok(request.await?)
    }
}

async fn print(responses: &mut Responses, mut printer: Printer) -> Outcome<u64> {
    let mut printed = 0;
    loop {
        let next = match responses.next().now_or_never() {
            Some(next) => next,
            None => {
                printer.flush()?;
                responses.next().await
            }
        };
        let Some(item) = next else { break };
        printer.item(&item)?;
        printed += 1;
    }
    printer.flush()?;
    Ok(printed)
}
