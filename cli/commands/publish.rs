//! `eddy pub`

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use eddy_broker::settings::parse_duration;
use eddy_client::{Attributes, Client, ConnectionEvent, ConnectionEvents, Error, Item, ItemError};
use eddy_filter::AttributesError;
use tokio::time::Instant;

use crate::args::{WillArgs, parse_attributes};
use crate::connect::{Brokers, RECONNECT_FOR, parse_timeout, report_connections};
use crate::input::{Input, RecordArgs};
use crate::outcome::{Outcome, Stop};
use crate::runtime;
use crate::terminal::{count, note};

/// Publish one item, or each record of a file
///
/// It exits 0 once the broker has acknowledged everything, or with --outbox once everything is on disk.
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy pub mag=5.1 place=Crete 'tags=[\"felt\"]' --body 'details to follow'
  eddy pub --file quakes.csv --rate 500
  eddy pub --outbox ~/outbox celsius=21")]
pub struct Publish {
    /// Attributes. A value is JSON if it reads as JSON, and otherwise text: n=5 is a number and
    /// n='"5"' a string. With --file, they are set on every record
    #[arg(value_name = "KEY=VALUE")]
    attributes: Vec<String>,
    /// The item's body
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, group = "content")]
    body: Option<String>,
    /// A file whose bytes are the body. `-` is standard input
    #[arg(long, value_name = "FILE", group = "content")]
    body_file: Option<PathBuf>,
    /// Publish a record an item, from CSV, JSON, JSON Lines or GeoJSON. `-` is standard input
    #[arg(short, long, value_name = "FILE", group = "content")]
    file: Option<PathBuf>,
    /// Publish no faster than this
    #[arg(long, value_name = "PER_SECOND", requires = "file", value_parser = parse_rate)]
    rate: Option<f64>,
    /// How long caches and stores may keep what is published, such as 10s
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    ttl: Option<Duration>,
    /// How long after publishing an item may still be delivered, such as 30s
    #[arg(long, value_name = "DURATION", value_parser = parse_timeout)]
    deadline: Option<Duration>,
    /// Put the items in this folder first, so that no broker need be in reach. All that waits there is sent if one is. With
    /// no item, it only sends
    #[arg(long, value_name = "DIR")]
    outbox: Option<PathBuf>,
    #[command(flatten)]
    will: WillArgs,
    #[command(flatten)]
    brokers: Brokers,
    #[command(flatten)]
    records: RecordArgs,
}

impl Publish {
    pub async fn run(self) -> Outcome {
        let given = parse_attributes(
            &self.attributes,
            "give a body with --body, and a file of records with --file",
        )?;
        let item = |attributes: Attributes| {
            let item = self.ttl.into_iter().fold(Item::from(attributes), Item::ttl);
            self.deadline.into_iter().fold(item, Item::deadline)
        };
        let Some(file) = &self.file else {
            let body = match &self.body_file {
                Some(path) => Some(read_body(path)?),
                None => self.body.clone().map(String::into_bytes),
            };
            let has_item = self.outbox.is_none() || body.is_some() || !self.attributes.is_empty();
            if let Some(folder) =
                self.outbox.as_ref().filter(|folder| !has_item && !folder.exists())
            {
                return Err(Stop::bad_input(format_args!(
                    "there is no outbox {}, and no item to put in one",
                    folder.display()
                )));
            }
            let run = self.connect().await?;
            if has_item {
                run.client.publish(item(given).body(body.unwrap_or_default())).await?;
            }
            return run.close().await;
        };
        let input = self.records.open(file)?;
        let run = self.connect().await?;
        let client = run.client.clone();
        report_if_interrupted(client.clone(), self.outbox.is_some())?;
        // Asking once has the broker acknowledge promptly, so that the count after a failure is close to what it took.
        client.acknowledged();
        let with_given = |attributes: Attributes| {
            item(given.view().iter().fold(attributes, |all, (name, value)| all.with(&name, value)))
        };
        let read =
            publish_records(&client, input, self.rate.map(RateLimiter::new), with_given).await;
        let closed = run.close().await;
        let (published, waiting) =
            (count(client.acknowledged(), "item"), client.waiting_in_outbox());
        let doubt = if closed.is_ok() { "" } else { " Later ones may have too." };
        match read.and(closed) {
            Ok(()) if io::stderr().is_terminal() && waiting == 0 => {
                note(format_args!("published {published}"))
            }
            Ok(()) => {}
            Err(stop) => {
                Err(stop.reword(|error| format!("{error}\n{published} went out before it.{doubt}")))?
            }
        }
        Ok(())
    }

    async fn connect(&self) -> Outcome<Run> {
        let client = match &self.outbox {
            None => self.will.apply(self.brokers.builder(RECONNECT_FOR)?)?.connect().await?,
            Some(folder) if folder.as_os_str().is_empty() => {
                return Err(Stop::bad_input("--outbox needs the name of a folder"));
            }
            Some(folder) => {
                self.will
                    .apply(self.brokers.builder(Duration::MAX)?)?
                    .outbox(folder)
                    .connect_in_background()
                    .await?
            }
        };
        // A client with an outbox makes its first connection later, which is not worth a note.
        if self.outbox.is_none() {
            report_connections(&client);
        }
        Ok(Run { events: client.events(), client })
    }
}

struct Run {
    client: Client,
    events: ConnectionEvents,
}

impl Run {
    /// Closes the client, and says what is left in its outbox and why.
    async fn close(mut self) -> Outcome {
        self.client.close().await?;
        let mut cause = String::new();
        while let Some(event) = self.events.next().await {
            if matches!(
                event,
                ConnectionEvent::Unreachable { .. } | ConnectionEvent::Disconnected { .. }
            ) {
                cause = format!(": {event}");
            }
        }
        match self.client.waiting_in_outbox() {
            0 => {}
            waiting => note(format_args!(
                "the outbox keeps {} for a later `eddy pub --outbox`{cause}",
                count(waiting, "item")
            )),
        }
        Ok(())
    }
}

/// The command may be blocked on its input, so another task ends it.
fn report_if_interrupted(client: Client, has_outbox: bool) -> Outcome {
    const GRACE: Duration = Duration::from_secs(1);
    let interrupted = runtime::interrupted()?;
    tokio::spawn(async move {
        interrupted.await;
        let _ = tokio::time::timeout(GRACE, client.flush()).await;
        let published = count(client.acknowledged(), "item");
        note(match has_outbox {
            true => format!(
                "error: interrupted; {published} went out, and the outbox keeps {}",
                client.waiting_in_outbox()
            ),
            false => format!("error: interrupted; the first {published} went out, and maybe more"),
        });
        std::process::exit(1);
    });
    Ok(())
}

async fn publish_records(
    client: &Client,
    mut input: Input,
    mut limiter: Option<RateLimiter>,
    item: impl Fn(Attributes) -> Item,
) -> Outcome {
    input.show_progress();
    while let Some(record) = input.next_record()? {
        if let Some(limiter) = &mut limiter {
            limiter.wait().await;
        }
        let published = client
            .queue(input.take_body().into_iter().fold(item(record.attributes), Item::body))
            .await;
        let place = |error| format!("{}: line {}: {error}", input.name, record.line);
        published.map_err(|error| match error {
            Error::Item(ItemError::Attributes(AttributesError::TooMany { .. })) => Stop::from(error).reword(|error| {
                place(error) + "\nWith --attributes NAME,... only those fields are attributes, and the whole record is the body."
            }),
            Error::Item(_) | Error::Forbidden(_) => Stop::from(error).reword(place),
            _ => error.into(),
        })?;
    }
    Ok(())
}

/// Spaces items evenly.
struct RateLimiter {
    interval: Duration,
    next: Instant,
}

impl RateLimiter {
    /// Timers are coarse, so the limiter catches up on lost time, but on no more than this. A pause
    /// in the input must not be followed by a burst.
    const CATCH_UP: Duration = Duration::from_millis(100);

    fn new(per_second: f64) -> Self {
        Self { interval: Duration::from_secs_f64(1.0 / per_second), next: Instant::now() }
    }

    async fn wait(&mut self) {
        let now = Instant::now();
        if self.next > now {
            tokio::time::sleep_until(self.next).await;
        } else if now - self.next > Self::CATCH_UP {
            self.next = now;
        }
        self.next += self.interval;
    }
}

fn parse_rate(text: &str) -> Result<f64, String> {
    let rate = text.parse().ok().filter(|rate| (1e-6..f64::INFINITY).contains(rate));
    rate.ok_or_else(|| "expected a number of items a second above zero, such as 500 or 0.5".into())
}

fn read_body(path: &Path) -> Outcome<Vec<u8>> {
    /// No broker takes an item of more than this, so there is no need to read on.
    const LARGEST_BYTES: u64 = 64 << 20;
    let bad = |problem: String| Stop::bad_input(format_args!("{}: {problem}", path.display()));
    let reader: Box<dyn Read> = match path == Path::new("-") {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path).map_err(|error| bad(error.to_string()))?),
    };
    let mut body = Vec::new();
    reader
        .take(LARGEST_BYTES + 1)
        .read_to_end(&mut body)
        .map_err(|error| bad(error.to_string()))?;
    if body.len() as u64 > LARGEST_BYTES {
        return Err(bad("this is over 64 MiB, which no broker takes; split it".into()));
    }
    Ok(body)
}
