//! `eddy sub`

use std::path::PathBuf;
use std::pin::pin;
use std::time::{Duration, SystemTime};

use clap::Args;
use eddy_broker::settings::parse_duration;
use eddy_client::time::{check_range, parse_time};
use eddy_client::{
    Builder, Client, CloseCode, ConnectionEvent, ConnectionEvents, Event, Filter, Gap,
    Subscription, Token,
};
use futures_util::FutureExt;
use tokio::task::unconstrained;
use tokio::time::{Instant, sleep, sleep_until};

use crate::args::{ReachArg, WillArgs, explain_empty_answer, warn_out_of_reach};
use crate::connect::{Brokers, report_connections};
use crate::hints;
use crate::member::{Ending, MemberArgs};
use crate::outcome::{Outcome, Stop};
use crate::output::Printer;
use crate::runtime;
use crate::session_file::SessionFile;
use crate::terminal::note;
use eddy_client::Hints;
use std::io::IsTerminal;
use tokio::task::JoinHandle;

/// How often a session is saved while items come, and so about how much a kill can repeat.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);

/// If the idle timer fires later than this, the process was suspended and not idle.
const LONGEST_TIMER_LAG: Duration = Duration::from_millis(250);

/// The receive buffer with `--session`. It is small, since items that have arrived and are not yet
/// printed are saved in the session file.
const SESSION_BUFFER_BYTES: usize = 512 << 10;

/// How much of a history is gathered before any is printed. It too is saved in the session file.
const HISTORY_BUFFER_BYTES: usize = 1 << 20;

/// Print the items that match a filter, as they are published
///
/// It writes `subscribed` to standard error once every broker knows of the filter. If the connection
/// is lost it makes another, and carries on where it was.
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy sub \"mag >= 4.5 AND place LIKE '%Alaska'\"
  eddy sub 'mag >= 4.5' --history --idle 2s > quakes.jsonl
  eddy sub 'mag >= 4.5' --history --since 2026-03-01 --until 2026-04-01 > march.jsonl
  eddy sub 'mag >= 4.5' --session quakes.session --count 100
  eddy sub \"kind = 'position'\" --history --latest-by veh
  eddy sub \"kind = 'trip'\" --group billing --exec ./bill.sh")]
pub struct Subscribe {
    /// The filter [default: everything, or that of the session]
    filter: Option<String>,
    /// Begin with the past items that stores, journals and caches hold, oldest first
    #[arg(long)]
    history: bool,
    /// Which caches to take the history from [default: the broker's cache.request]
    #[arg(long, requires = "history", ignore_case = true)]
    reach: Option<ReachArg>,
    /// Leave items published before this out of the history: a duration ago such as 10m, a date (at
    /// midnight UTC), or an RFC 3339 time
    #[arg(long, value_name = "TIME", requires = "history", value_parser = parse_time)]
    since: Option<SystemTime>,
    /// With --history, leave out items published at this time or later, and exit once it has passed
    #[arg(long, value_name = "TIME", requires = "history", value_parser = parse_time)]
    until: Option<SystemTime>,
    /// With --history, begin with only the latest item for each value of this attribute, and then print its changes
    #[arg(long, value_name = "KEY", requires = "history", conflicts_with_all = ["until", "reach"])]
    latest_by: Option<String>,
    /// Exit after this many items
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,
    /// Exit after this long without an item, such as 2s, counted from the end of any history
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    idle: Option<Duration>,
    /// Keep the subscription in this file on exit. The same command, at any broker, then carries on
    /// with the first item that it has not printed
    #[arg(long, value_name = "FILE")]
    session: Option<PathBuf>,
    /// If nothing matches at first, look at a sample of all items for slips in the filter [default: on a terminal]
    #[arg(long)]
    hints: bool,
    /// Print JSON Lines on a terminal too
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    will: WillArgs,
    #[command(flatten)]
    brokers: Brokers,
    #[command(flatten)]
    member: MemberArgs,
}

/// A subscription on its way to standard output.
struct Run {
    client: Client,
    subscription: Subscription,
    file: Option<SessionFile>,
    printer: Printer,
    last_gap: Option<Gap>,
    events: ConnectionEvents,
    /// The task that looks for hints, until an item has come.
    sampling: Option<JoinHandle<Option<()>>>,
}

impl Subscribe {
    pub async fn run(self) -> Outcome {
        let filter = self.filter.as_deref().map(Filter::parse).transpose()?;
        filter.iter().for_each(|filter| hints::note_all(Hints::new(filter).list()));
        let file = self.session.as_deref().map(SessionFile::new);
        check_range(self.since, self.until).map_err(Stop::bad_input)?;
        let mut builder =
            self.brokers.builder(Duration::MAX)?.streamed_history_buffer(HISTORY_BUFFER_BYTES);
        builder = self.will.apply(builder)?;
        if file.is_some() {
            builder = builder.receive_buffer(SESSION_BUFFER_BYTES);
        }
        if self.member.group.is_some() {
            let (client, ending) =
                (builder.connect().await?, Ending { count: self.count, idle: self.idle });
            report_connections(&client);
            return self
                .member
                .run(&client, self.subscribe(&client, filter), Printer::new(self.json), ending)
                .await;
        }
        let (client, subscription) =
            match file.as_ref().map(SessionFile::load).transpose()?.flatten() {
                Some(token) => resume(builder, token, filter).await?,
                None => self.begin(builder, filter, file.as_ref()).await?,
            };
        report_connections(&client);
        report_out_of_reach(&client);
        let interrupted = runtime::interrupted_with_forced_exit()?;
        note("subscribed");
        let printer = Printer::new(self.json);
        let events = client.events();
        let wants_hints = (self.hints || std::io::stderr().is_terminal())
            && !subscription.filter().text().is_empty();
        let sampler = wants_hints.then(|| self.brokers.builder(Duration::ZERO)).transpose()?;
        let sampling =
            sampler.map(|builder| hints::sample_later(builder, subscription.filter().clone()));
        let mut run = Run { client, subscription, file, printer, last_gap: None, events, sampling };
        let printed = match run.save() {
            Ok(()) => run.print(self.count, self.idle, interrupted).await,
            unsaved => unsaved,
        };
        run.finish(printed).await
    }

    fn subscribe(&self, client: &Client, filter: Option<Filter>) -> eddy_client::Subscribe {
        let filter = filter.unwrap_or_else(Filter::everything);
        let mut subscribe =
            if self.history { client.history(filter) } else { client.subscribe(filter) };
        if let Some(reach) = self.reach {
            subscribe = subscribe.reach(reach.into());
        }
        subscribe = self.since.into_iter().fold(subscribe, eddy_client::Subscribe::since_time);
        subscribe = self
            .latest_by
            .as_deref()
            .into_iter()
            .fold(subscribe, eddy_client::Subscribe::latest_by);
        self.until.into_iter().fold(subscribe, eddy_client::Subscribe::until)
    }

    async fn begin(
        &self,
        builder: Builder,
        filter: Option<Filter>,
        file: Option<&SessionFile>,
    ) -> Outcome<(Client, Subscription)> {
        let client = builder.connect().await?;
        let subscription = self.subscribe(&client, filter).await?;
        if let Some(Err(stop)) = file.map(|file| file.save(&client.checkpoint())) {
            client.close().await?;
            return Err(stop);
        }
        // A history with a gap is not read yet, and that gap or an absent broker may be the cause.
        if self.history
            && self.latest_by.is_none()
            && !subscription.is_in_history()
            && client.out_of_reach().is_empty()
        {
            note(explain_empty_answer(&client, self.reach, true).await);
        }
        Ok((client, subscription))
    }
}

/// Warns of the brokers that are out of reach, now and whenever that changes.
fn report_out_of_reach(client: &Client) {
    let (mut events, mut reported) = (client.events(), client.out_of_reach());
    warn_out_of_reach(&reported);
    tokio::spawn(async move {
        while let Some(event) = events.next().await {
            if let ConnectionEvent::OutOfReach { brokers, .. } = &event
                && *brokers != reported
            {
                reported.clone_from(brokers);
                if brokers.is_empty() { note(&event) } else { warn_out_of_reach(brokers) }
            }
        }
    });
}

async fn resume(
    builder: Builder,
    token: Token,
    given: Option<Filter>,
) -> Outcome<(Client, Subscription)> {
    let [kept] = token.filters().collect::<Vec<_>>()[..] else {
        return Err(Stop::bad_input("the session does not have exactly one subscription"));
    };
    if given.is_some_and(|given| !given.is_equivalent(kept)) {
        return Err(Stop::bad_input(format_args!(
            "the session is for the filter {:?}; leave the filter out, or name another file",
            kept.text()
        )));
    }
    let (client, mut subscriptions) = builder.resume(token).await?;
    Ok((client, subscriptions.remove(0)))
}

impl Run {
    async fn print(
        &mut self,
        count: Option<u64>,
        idle: Option<Duration>,
        interrupted: impl Future<Output = ()>,
    ) -> Outcome {
        let (mut interrupted, mut output_closed) =
            (pin!(interrupted), pin!(runtime::output_closed()));
        let (mut left, mut save_at) = (count.unwrap_or(u64::MAX), None);
        let mut idling = pin!(sleep(idle.unwrap_or(Duration::MAX)));
        let (mut is_idling, mut is_up_to_date) = (false, true);
        while left > 0 && interrupted.as_mut().now_or_never().is_none() {
            if save_at.take_if(|at| Instant::now() >= *at).is_some() {
                self.save()?;
            }
            let event = match self.subscription.try_next() {
                Some(event) => Some(event),
                None => {
                    self.printer.flush()?;
                    if !std::mem::replace(&mut is_idling, true) {
                        idling.set(sleep(idle.unwrap_or(Duration::MAX)));
                    }
                    // Waiting for more of a history is not being idle.
                    let is_in_history = self.subscription.is_in_history();
                    is_idling &= !is_in_history;
                    let next = async {
                        match is_in_history {
                            true => self.subscription.next_past().await,
                            false => self.subscription.next().await,
                        }
                    };
                    tokio::select! {
                        biased;
                        () = &mut interrupted => break,
                        event = next => match event {
                            None if is_in_history && !self.subscription.is_in_history() => continue,
                            event => event,
                        },
                        () = &mut output_closed => return Err(Stop::PipeClosed),
                        () = &mut idling, if !is_in_history => {
                            // A process that was stopped meanwhile has not been listening all that time.
                            is_idling = idling.deadline().elapsed() < LONGEST_TIMER_LAG;
                            match is_idling {
                                true => {
                                    is_up_to_date = self.is_up_to_date().await;
                                    let Some(event) = self.subscription.try_next() else {
                                        warn_out_of_reach(&self.client.out_of_reach());
                                        break;
                                    };
                                    Some(event)
                                }
                                false => continue,
                            }
                        }
                        () = sleep_until(save_at.unwrap_or_else(Instant::now)), if save_at.is_some() => continue,
                    }
                }
            };
            let Some(event) = event else {
                // Only `--until` ends a stream that its broker would carry on with.
                if self.client.is_connected() && !matches!(self.last_gap, Some(Gap::Refused(_))) {
                    warn_out_of_reach(&self.client.out_of_reach());
                    break;
                }
                let why = self
                    .last_gap
                    .take()
                    .map_or("the subscription ended".into(), |gap| gap.to_string());
                return self.save().and(Err(Stop::failed(why)));
            };
            left -= self.show(event)?;
            (is_idling, is_up_to_date) = (false, true);
            if self.file.is_some() {
                save_at.get_or_insert_with(|| Instant::now() + SAVE_INTERVAL);
            }
        }
        if left > 0 && self.file.is_none() && !(is_up_to_date && self.client.is_connected()) {
            let reason = eddy_client::Close::new(CloseCode::Broken, "no broker could be reached");
            self.show(Event::Gap(Gap::Closed(reason)))?;
        }
        Ok(self.printer.flush()?)
    }

    /// Pings the broker. Its answer comes after all that it had sent before, so nothing is then in
    /// flight.
    async fn is_up_to_date(&self) -> bool {
        const PING_TIMEOUT: Duration = Duration::from_secs(2);
        self.client.is_connected()
            && tokio::time::timeout(PING_TIMEOUT, self.client.ping()).await.is_ok()
    }

    /// Prints an event, and returns how many items that was.
    fn show(&mut self, event: Event) -> Outcome<u64> {
        match &event {
            Event::Item(item) => {
                self.sampling.take().iter().for_each(JoinHandle::abort);
                self.printer.item(item, None)?
            }
            Event::Gap(gap) => {
                self.last_gap = Some(gap.clone());
                self.printer.gap(gap)?;
            }
        }
        Ok(u64::from(matches!(event, Event::Item(_))))
    }

    /// Saves the session, once all that it counts as read has been written.
    fn save(&mut self) -> Outcome {
        self.printer.flush()?;
        self.give_up_file_if_superseded();
        self.file.as_ref().map_or(Ok(()), |file| file.save(&self.client.checkpoint()))
    }

    /// The file belongs to the command that resumed the session last.
    fn give_up_file_if_superseded(&mut self) {
        while let Some(Some(event)) = unconstrained(self.events.next()).now_or_never() {
            if matches!(event, ConnectionEvent::Closed { reason } if reason.code == CloseCode::Superseded)
            {
                self.file = None;
            }
        }
    }

    async fn finish(mut self, printed: Outcome) -> Outcome {
        self.give_up_file_if_superseded();
        match &self.file {
            // After a failed write the file stays as it was: better to repeat items than to lose any.
            Some(file) => {
                let token = self.client.detach().await?;
                printed.and_then(|()| file.save(&token))?;
            }
            None => self.client.close().await.map_err(Stop::from).and(printed)?,
        }
        if self.last_gap.is_some() { Err(Stop::Incomplete) } else { Ok(()) }
    }
}
