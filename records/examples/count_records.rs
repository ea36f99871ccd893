//! Counts the records of a file and tells how fast they were read.
//!
//! ```text
//! cargo run --release -p eddy-records --example count_records -- quakes.csv
//! ```

use std::error::Error;
use std::path::PathBuf;
use std::time::Instant;

use eddy_records::{Options, Records};

fn main() -> Result<(), Box<dyn Error>> {
    let path = PathBuf::from(std::env::args_os().nth(1).ok_or("name a file")?);
    let start = Instant::now();
    let mut records = Records::open(&path, &Options::default())?;
    let count = records.try_fold(0_u64, |count, record| record.map(|_| count + 1))?;
    let seconds = start.elapsed().as_secs_f64();
    let (per_second, megabytes) = (count as f64 / seconds, records.progress().0 as f64 / 1e6);
    println!("{count} records, {per_second:.0} a second, {:.0} MB/s", megabytes / seconds);
    Ok(())
}
