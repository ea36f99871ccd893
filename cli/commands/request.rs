//! `eddy request`

use std::io::IsTerminal;
use std::time::{Duration, Instant, SystemTime};

use clap::{Args, ValueEnum};
use eddy_broker::settings::parse_duration;
use eddy_client::time::{check_range, parse_time};
use eddy_client::{Client, Error, Filter, Incomplete, IntoFilter, Order, PageCursor, Responses};
use futures_util::FutureExt;

use crate::args::{ReachArg, explain_empty_answer, warn_out_of_reach};
use crate::connect::Brokers;
use crate::outcome::{Outcome, Stop};
use crate::output::Printer;
use crate::terminal::{count, note};

/// Print the past items that caches and stores hold, and exit
///
/// Each comes once, in no particular order unless --order is given. It exits 3 if the answer may be
/// incomplete.
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy request 'mag >= 4.5' --reach fld --since 1h
  eddy request 'mag >= 4.5' --since 2026-03-01 --until 2026-03-01T12:00:00+02:00
  eddy request \"name = 'map.png'\" --first --wait 2d
  eddy request \"kind = 'position'\" --latest-by veh
  eddy request 'mag >= 4.5' --order newest --limit 10 > page.jsonl
  eddy request 'mag >= 4.5' --limit 10 --after \"$(tail -n 1 page.jsonl | jq -r .cursor)\"")]
pub struct Request {
    /// The filter [default: everything]
    filter: Option<String>,
    /// Which caches to ask [default: the broker's cache.request]
    #[arg(long, ignore_case = true)]
    reach: Option<ReachArg>,
    /// Get one item: the latest at the first cache or store, on the way to the nearest store, that has any
    #[arg(long, conflicts_with_all = ["limit", "order", "after"])]
    first: bool,
    /// If nobody within reach has the item, have brokers carry the request and its answer for up to this long
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "first")]
    wait: Option<Duration>,
    /// Leave out items published before this: a duration ago such as 10m, a date (at midnight UTC), or
    /// an RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<SystemTime>,
    /// Leave out items published at this time or later
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<SystemTime>,
    /// Sort by the time of publication. Each item's JSON then has a `cursor`
    #[arg(long, ignore_case = true)]
    order: Option<OrderArg>,
    /// Get the items after the one with this cursor, in the same order
    #[arg(long, value_name = "CURSOR")]
    after: Option<PageCursor>,
    /// Get only the latest item for each value of this attribute, the newest first
    #[arg(long, value_name = "KEY", conflicts_with_all = ["first", "order", "after", "until", "reach"])]
    latest_by: Option<String>,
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

#[derive(Clone, Copy, ValueEnum)]
enum OrderArg {
    /// The oldest item first
    Oldest,
    /// The newest item first
    Newest,
}

impl Request {
    pub async fn run(self) -> Outcome {
        let filter = self.filter.as_deref().unwrap_or_default().into_filter()?;
        check_range(self.since, self.until).map_err(Stop::bad_input)?;
        let started = Instant::now();
        let timeout = self.timeout.unwrap_or(Duration::MAX);
        let connecting = self.brokers.connect_for(self.wait.unwrap_or_default());
        let Ok(client) = tokio::time::timeout(timeout, connecting).await else {
            note("The answer is incomplete: time ran out before a broker took the connection.");
            return Err(Stop::Incomplete);
        };
        let client = client?;
        let mut responses = self.ask(&client, filter, started).await?;
        let printer = Printer::new(self.json);
        let shows_cursors = printer.is_json();
        let printed = self.explaining_a_wait(print(&mut responses, printer)).await?;
        // The last page may be empty, and what is out of reach may be the cause.
        if let Some(key) =
            self.latest_by.as_ref().filter(|_| printed == 0 && responses.is_complete())
        {
            note(format_args!("No past item matches and has the attribute {key:?}."));
        }
        let is_explained = self.after.is_some()
            || self.latest_by.is_some()
            || !responses.out_of_reach().is_empty();
        if printed == 0 && self.limit != Some(0) && responses.is_complete() && !is_explained {
            note(explain_empty_answer(&client, self.reach, false).await);
        }
        if let Some(cursor) = responses.cursor()
            && self.limit == Some(printed)
            && !shows_cursors
        {
            note(format_args!("For the next page, give --after {cursor}"));
        }
        warn_out_of_reach(responses.out_of_reach());
        client.close().await?;

        if let Some(reason) = responses.incomplete() {
            if let (Incomplete::Refused(why), 0) = (reason, responses.brokers()) {
                return Err(Error::Refused(why.clone()).into());
            }
            let printed = count(printed, "item");
            note(format_args!("The answer is incomplete after {printed}: {reason}."));
            if self.wait > self.timeout && *reason == Incomplete::TimedOut && self.timeout.is_some()
            {
                note(
                    "The request is still being carried. Make it again with --wait to get its answer.",
                );
            }
            return Err(Stop::Incomplete);
        }
        Ok(())
    }

    /// Tells a person why nothing is happening, if a request that may wait has no answer at once.
    async fn explaining_a_wait<T>(&self, work: impl Future<Output = T>) -> T {
        const SOON: Duration = Duration::from_secs(2);
        let mut work = std::pin::pin!(work);
        if self.wait.is_some_and(|wait| wait > SOON) && std::io::stderr().is_terminal() {
            match tokio::time::timeout(SOON, &mut work).await {
                Ok(result) => return result,
                Err(_) => note(
                    "No answer yet, so the request is being carried. If you stop, this broker keeps the answer \
                     for the next such request.",
                ),
            }
        }
        work.await
    }

    async fn ask(&self, client: &Client, filter: Filter, started: Instant) -> Outcome<Responses> {
        let mut request = client.request(filter);
        if let Some(reach) = self.reach {
            request = request.reach(reach.into());
        }
        if self.first {
            request = request.first();
        }
        request =
            self.latest_by.as_deref().into_iter().fold(request, eddy_client::Request::latest_by);
        request = self.wait.into_iter().fold(request, eddy_client::Request::wait);
        request = self.since.into_iter().fold(request, eddy_client::Request::since_time);
        request = self.until.into_iter().fold(request, eddy_client::Request::until);
        request = self.after.into_iter().fold(request, eddy_client::Request::after);
        request = match self.order {
            None => request,
            Some(OrderArg::Oldest) => request.order(Order::Oldest),
            Some(OrderArg::Newest) => request.order(Order::Newest),
        };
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
        printer.item(&item, responses.cursor())?;
        printed += 1;
    }
    printer.flush()?;
    Ok(printed)
}
