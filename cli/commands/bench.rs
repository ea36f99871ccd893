//! `eddy bench`

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, value_parser};
use eddy_broker::settings::{parse_address, parse_size};
use eddy_lab::Figures;
use eddy_protocol::Limits;

use crate::connect::Brokers;
use crate::outcome::{Outcome, Stop};
use crate::terminal::{note, progress_bar, table};

/// Measure a running overlay: latency when idle, then throughput and fan-out
///
/// It counts what its subscribers receive, and exits 3 if any missed an item. Its items are real
/// ones: they push others out of caches and journals, and reach whoever subscribes to everything.
#[derive(Args)]
#[command(after_help = "\
Example, across a link:
  eddy bench --broker 127.0.0.1:7440 --subscribe-at 127.0.0.1:7441 --subscribers 8")]
pub struct Bench {
    /// How many subscribers, each with a connection of its own [default: 1 at each --subscribe-at]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    subscribers: Option<u16>,
    /// How many items to publish [default: 1000000, or as many as make 1GiB]
    #[arg(short = 'n', long, value_name = "N", value_parser = value_parser!(u64).range(1..=1 << 40))]
    count: Option<u64>,
    /// The size of each one's body
    #[arg(long, value_name = "BYTES", default_value = "128", value_parser = parse_body_size)]
    size: usize,
    /// Put the subscribers at this broker, and not at the publisher's. Repeat it to spread them
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = parse_address)]
    subscribe_at: Vec<String>,
    /// Print one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    brokers: Brokers,
}

impl Bench {
    pub async fn run(self) -> Outcome {
        const RECONNECT_FOR: Duration = Duration::from_secs(10);
        let count = self.count.unwrap_or(1_000_000.min((1 << 30) / self.size.max(1) as u64));
        let publisher = self.brokers.builder(RECONNECT_FOR)?;
        let at = |address| self.brokers.builder_at(std::slice::from_ref(address), RECONNECT_FOR);
        let mut places = self.subscribe_at.iter().map(at).collect::<Outcome<Vec<_>>>()?;
        places.extend(places.is_empty().then(|| publisher.clone()));
        let subscribers = self.subscribers.map_or(places.len(), usize::from);
        crate::runtime::allow_many_files();

        let bar = progress_bar(count * subscribers as u64);
        let subscribers = places.into_iter().cycle().take(subscribers).collect();
        let bench = eddy_lab::Bench { publisher, subscribers, count, body_bytes: self.size };
        let delivered = Arc::new(AtomicU64::new(0));
        let mut run = tokio::spawn(bench.run(delivered.clone()));
        let figures = loop {
            match tokio::time::timeout(Duration::from_millis(200), &mut run).await {
                Ok(ended) => break ended.map_err(Stop::failed)?,
                Err(_) => bar.set_position(delivered.load(Ordering::Relaxed)),
            }
        };
        bar.finish_and_clear();
        let figures = figures?;
        print(&figures, self.json)?;
        if !figures.is_whole() {
            note("warning: not every subscriber got every item");
            return Err(Stop::Incomplete);
        }
        Ok(())
    }
}

fn parse_body_size(text: &str) -> Result<usize, String> {
    let size = Some(parse_size(text)?).filter(|size| *size <= Limits::LARGEST_ITEM_BYTES);
    size.ok_or("no broker takes an item of more than 64MiB".into())
}

fn print(figures: &Figures, as_json: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if as_json {
        return writeln!(out, "{}", serde_json::to_string(figures)?);
    }
    let Figures { published, delivered, seconds, size, .. } = *figures;
    let (sent, got) = (figures.published_per_second, figures.delivered_per_second);
    let bytes = ByteSize((got * size as f64) as u64);
    let mut rows = vec![
        ("Published", format!("{published} of {size} bytes, {sent:.0} a second")),
        ("Delivered", format!("{delivered} in {seconds:.2} s, {got:.0} a second ({bytes}/s)")),
    ];
    let faults = [
        ("Missing", figures.missing),
        ("Out of order", figures.out_of_order),
        ("Gaps", figures.gaps),
    ];
    rows.extend(faults.iter().filter(|(_, n)| *n > 0).map(|(label, n)| (*label, n.to_string())));
    if let (Some(p50), Some(p99)) = (figures.latency_p50_us, figures.latency_p99_us) {
        rows.push(("Latency", format!("p50 {p50:.0} µs, p99 {p99:.0} µs, one way and when idle")));
    }
    table(&mut out, &Vec::from_iter(rows.into_iter().map(|(label, text)| [label.into(), text])))
}
