//! `eddy pub`

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use eddy_broker::settings::parse_duration;
use eddy_client::{Attributes, Client, Error, Item};
use tokio::time::Instant;

use crate::args::parse_attributes;
use crate::connect::Brokers;
use crate::input::{Input, RecordArgs};
use crate::outcome::{Outcome, Stop};
use crate::runtime;
use crate::terminal::{count, note};

/// Publish one item, or each record of a file
///
/// It exits 0 once the broker has acknowledged everything.
#[derive(Args)]
#[command(after_help = "\
Examples:
  eddy pub mag=5.1 place=Crete 'tags=[\"felt\"]' --body 'details to follow'
  eddy pub --file quakes.csv --rate 500")]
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
        let item = |attributes: Attributes| match self.ttl {
            Some(ttl) => Item::from(attributes).ttl(ttl),
            None => Item::from(attributes),
        };
        let Some(file) = self.file else {
            let body = match self.body_file {
                Some(path) => read_body(&path)?,
                None => self.body.unwrap_or_default().into_bytes(),
            };
            let client = self.brokers.connect().await?;
            client.publish(item(given).body(body)).await?;
            return Ok(client.close().await?);
        };

        let input = self.records.open(&file)?;
        let client = self.brokers.connect().await?;
        report_if_interrupted(client.clone())?;
        let with_given = |attributes: Attributes| {
            item(given.view().iter().fold(attributes, |all, (name, value)| all.with(&name, value)))
        };
        let read =
            publish_records(&client, input, self.rate.map(RateLimiter::new), with_given).await;
        let closed = client.close().await;
        let published = count(client.acknowledged(), "item");
        match read.and(closed.map_err(Stop::from)) {
            Ok(()) if io::stderr().is_terminal() => note(format_args!("published {published}")),
            Ok(()) => {}
            Err(stop) => {
                Err(stop.reword(|error| format!("{error}\n{published} went out before it.")))?
            }
        }
        Ok(())
    }
}

/// The command may be blocked on its input, so another task ends it.
fn report_if_interrupted(client: Client) -> Outcome {
    const GRACE: Duration = Duration::from_secs(1);
    let interrupted = runtime::interrupted()?;
    tokio::spawn(async move {
        interrupted.await;
        let _ = tokio::time::timeout(GRACE, client.flush()).await;
        let published = count(client.acknowledged(), "item");
        note(format_args!("error: interrupted; the first {published} went out, and maybe more"));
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
        let place = |error| format!("{}: line {}: {error}", input.name, record.line);
        let published = client.publish(item(record.attributes)).await;
        published.map_err(|error| match error {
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
