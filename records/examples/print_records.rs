//! Prints each record of a file, or of standard input, as a line of JSON.
//!
//! ```text
//! cargo run -p eddy-records --example print_records -- quakes.csv
//! ```

use std::error::Error;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::process::ExitCode;

use eddy_records::{Options, Records};

fn main() -> ExitCode {
    match print_records() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

fn print_records() -> Result<(), Box<dyn Error>> {
    let options = Options::default();
    let mut records = match std::env::args_os().nth(1) {
        Some(path) => Records::open(Path::new(&path), &options)?,
        None => Records::from_reader(io::stdin(), &options)?,
    };
    let mut output = BufWriter::new(io::stdout().lock());
    loop {
        let next = records.next();
        for warning in records.take_warnings() {
            eprintln!("warning: {warning}");
        }
        let Some(record) = next else { return Ok(output.flush()?) };
        serde_json::to_writer(&mut output, &record?.attributes)?;
        writeln!(output)?;
    }
}
