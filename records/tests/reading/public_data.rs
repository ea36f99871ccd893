//! A sweep of public event data, in the `events` folder below `EDDY_PUBLIC_DATA`.

use std::path::{Path, PathBuf};
use std::{env, fs};

use eddy_filter::{Attributes, Filter};
use eddy_records::{Options, Records};

use crate::support::{Outcome, stream};

fn events() -> PathBuf {
    Path::new(&env::var_os("EDDY_PUBLIC_DATA").expect("EDDY_PUBLIC_DATA is not set")).join("events")
}

#[track_caller]
fn assert_counts(name: &str, counts: &[(&str, usize)]) {
    let records = Records::open(&events().join(name), &Options::default()).unwrap();
    let records: Vec<Attributes> = records.map(|record| record.unwrap().attributes).collect();
    for &(text, expected) in counts {
        let filter = Filter::parse(text).unwrap();
        let matching = records.iter().filter(|&record| filter.matches(record));
        assert_eq!(matching.count(), expected, "{name}: {text}");
    }
}

#[test]
#[ignore = "needs the public data in EDDY_PUBLIC_DATA"]
fn every_file_reads_without_warnings_and_the_same_as_a_stream() {
    for entry in fs::read_dir(events()).unwrap() {
        let path = entry.unwrap().path();
        let stored = Outcome::of(Records::open(&path, &Options::default()));
        assert_eq!((&stored.error, &stored.warnings), (&None, &Vec::new()), "{path:?}");
        let streamed = stream([&fs::read(&path).unwrap()[..]], &Options::default());
        assert!(streamed == stored, "{path:?} reads differently as a stream");
    }
}

#[test]
#[ignore = "needs the public data in EDDY_PUBLIC_DATA"]
fn filters_match_as_many_earthquakes_as_sqlite_counts() {
    let counts = [
        ("", 11_413),
        ("mag >= 4.5", 452),
        ("place LIKE '%Alaska' AND depth BETWEEN 10 AND 70", 1039),
        ("net IN ('ci', 'nc') AND type <> 'earthquake'", 58),
        ("NOT (gap > 100)", 3577),
        ("nst IS NULL OR time >= '2020-02-20'", 4921),
    ];
    assert_counts("usgs_all_month.csv", &counts);
}

#[test]
#[ignore = "needs the public data in EDDY_PUBLIC_DATA"]
fn the_other_files_keep_their_records_codes_and_nulls() {
    assert_counts(
        "airports.csv",
        &[("", 3376), ("iata IN ('0E0', '0E8')", 2), ("state = 'NA'", 12)],
    );
    assert_counts(
        "birdstrikes.csv",
        &[("[Cost Total $] >= 0", 10_000), ("[Effect Amount of damage] = 'None'", 8939)],
    );
    assert_counts("earthquakes.json", &[("", 1707), ("properties.felt IS NULL", 1580)]);
    assert_counts("flights-20k.json", &[("", 20_000), ("delay < 0", 9720)]);
}
