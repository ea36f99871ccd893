//! `eddy sub`

use std::pin::pin;
use std::time::Duration;

use clap::Args;
use eddy_broker::settings::parse_duration;
use eddy_client::{Client, Event, Filter, IntoFilter, Subscription};
use futures_util::FutureExt;

use crate::args::{Brokers, ReachArg, explain_empty_answer};
use crate::outcome::{Outcome, Stop};
use crate::output::Printer;
use crate::runtime;
use crate::terminal::note;

/// Print the items that match a filter, as they are published
///
/// It writes `subscribed` to standard error once every broker knows of the filter.
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy sub \"mag >= 4.5 AND place LIKE '%Alaska'\"
  eddy sub 'mag >= 4.5' --history --idle 2s > quakes.jsonl")]
pub struct Subscribe {
    /// The filter [default: everything]
    filter: Option<String>,
    /// Begin with the past items that caches hold, oldest first
    #[arg(long)]
    history: bool,
    /// Which caches to take the history from [default: the broker's cache.request]
    #[arg(long, requires = "history", ignore_case = true)]
    reach: Option<ReachArg>,
    /// Leave items older than this out of the history, such as 10m
    #[arg(long, value_name = "DURATION", requires = "history", value_parser = parse_duration)]
    since: Option<Duration>,
    /// Exit after this many items
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,
    /// Exit after this long without an item, such as 2s
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    idle: Option<Duration>,
    /// Print JSON Lines on a terminal too
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    brokers: Brokers,
}

impl Subscribe {
    pub async fn run(self) -> Outcome {
        let filter = self.filter.as_deref().unwrap_or_default().into_filter()?;
        let client = self.brokers.connect().await?;
        let mut subscription = self.subscribe(&client, filter).await?;
        let interrupted = runtime::interrupted_or_abandoned()?;
        note("subscribed");
        if self.history && subscription.history_len() == 0 {
            note(explain_empty_answer(&client, self.reach).await);
        }
        let printed = self.print(&mut subscription, interrupted).await;
        client.close().await?;
        printed
    }

    async fn subscribe(&self, client: &Client, filter: Filter) -> Outcome<Subscription> {
        let mut subscribe =
            if self.history { client.history(filter) } else { client.subscribe(filter) };
        if let Some(reach) = self.reach {
            subscribe = subscribe.reach(reach.into());
        }
        if let Some(age) = self.since {
            subscribe = subscribe.since(age);
        }
        Ok(subscribe.await?)
    }

    async fn print(
        &self,
        subscription: &mut Subscription,
        interrupted: impl Future<Output = ()>,
    ) -> Outcome {
        let mut interrupted = pin!(interrupted);
        let mut output_closed = pin!(runtime::output_closed());
        let mut printer = Printer::new(self.json);
        let (mut left, mut outcome) = (self.count.unwrap_or(u64::MAX), Ok(()));
        while left > 0 && interrupted.as_mut().now_or_never().is_none() {
            let event = match subscription.try_next() {
                Some(event) => Some(event),
                None => {
                    printer.flush()?;
                    tokio::select! {
                        biased;
                        () = &mut interrupted => break,
                        event = subscription.next() => event,
                        () = &mut output_closed => return Err(Stop::PipeClosed),
                        () = tokio::time::sleep(self.idle.unwrap_or(Duration::MAX)) => break,
                    }
                }
            };
            match event {
                Some(Event::Item(item)) => {
                    printer.item(&item)?;
                    left -= 1;
                }
                Some(Event::Gap(gap)) => {
                    printer.gap(&gap)?;
                    outcome = Err(Stop::Incomplete);
                }
                None => {
                    outcome = Err(Stop::failed("the connection to the broker has ended"));
                    break;
                }
            }
        }
        printer.flush()?;
        outcome
    }
}
