//! `eddy filter`

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use crate::hints;
use clap::{Args, Subcommand};
use eddy_client::{Attributes, Filter as Parsed, Hints};
use serde::Serialize;

use crate::input::{Input, RecordArgs};
use crate::outcome::Outcome;
use crate::output::Printer;
use crate::terminal::count;

/// Try filters out, with no broker
#[derive(Args)]
#[command(after_help = "Example:\n  eddy filter match 'mag >= 4.5' --file quakes.csv")]
pub struct Filter {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print the records of a file that match a filter
    #[command(
        after_help = "Example:\n  eddy filter match \"place LIKE '%Alaska'\" --file quakes.csv"
    )]
    Match {
        /// The filter
        filter: String,
        /// CSV, JSON, JSON Lines or GeoJSON. `-` is standard input
        #[arg(short, long, value_name = "FILE")]
        file: PathBuf,
        #[command(flatten)]
        records: RecordArgs,
    },
    /// Print `ok` if a filter is valid, or show what is wrong with it
    #[command(after_help = "Example:\n  eddy filter check 'depth BETWEEN 10 AND 70'")]
    Check {
        /// The filter
        filter: String,
    },
    /// Print `yes` if A is sure to match every item that B does, and otherwise `no`
    #[command(after_help = "Example:\n  eddy filter covers 'mag >= 4' 'mag > 6 AND depth < 10'")]
    Covers(Pair),
    /// Print `no` if no item can match both A and B, and otherwise `yes`
    #[command(after_help = "Example:\n  eddy filter overlaps 'mag >= 4' 'mag < 2'")]
    Overlaps(Pair),
}

#[derive(Args)]
struct Pair {
    /// One filter
    a: String,
    /// The other
    b: String,
}

impl Filter {
    pub fn run(self) -> Outcome {
        let answer = match self.command {
            Command::Match { filter, file, records } => {
                return print_matches(&filter.parse()?, records.open(&file)?);
            }
            Command::Check { filter } => {
                hints::note_all(Hints::new(&filter.parse()?).list());
                "ok"
            }
            Command::Covers(pair) => pair.ask(Parsed::covers)?,
            Command::Overlaps(pair) => pair.ask(Parsed::overlaps)?,
        };
        Ok(writeln!(io::stdout(), "{answer}")?)
    }
}

impl Pair {
    fn ask(&self, relation: fn(&Parsed, &Parsed) -> bool) -> Outcome<&'static str> {
        Ok(if relation(&self.a.parse()?, &self.b.parse()?) { "yes" } else { "no" })
    }
}

fn print_matches(filter: &Parsed, mut input: Input) -> Outcome {
    #[derive(Serialize)]
    struct Line {
        attributes: Attributes,
        #[serde(skip_serializing_if = "Option::is_none")]
        body: Option<String>,
    }
    if !io::stdout().is_terminal() {
        input.show_progress();
    }
    let mut printer = Printer::new(true);
    let (mut read, mut hints) = (0u64, Hints::new(filter));
    // A record stands for an item that is published now.
    let now = eddy_protocol::Timestamp::now().0;
    let said = |error, read| format!("{error}\n{} came before it.", count(read, "record"));
    while let Some(record) = input.next_record().map_err(|stop| stop.reword(|e| said(e, read)))? {
        read += 1;
        hints.observe(&record.attributes);
        if filter.matches(record.attributes.view().published_at(now)) {
            printer.json_line(&Line { attributes: record.attributes, body: input.take_body() })?;
            if input.is_stream() {
                printer.flush()?;
            }
        }
    }
    printer.flush()?;
    drop(input);
    hints::note_all(hints.list());
    Ok(())
}
