//! What came of a seeded run.

use std::fmt;

use crate::check::Breach;

/// The result of a seeded run. It displays as its breaches, and the command that replays it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The seed of its plan.
    pub seed: u64,
    /// How much happened.
    pub tally: Tally,
    /// Where the promise broke.
    pub breaches: Vec<Breach>,
}

macro_rules! tally {
    ($($field:ident: $label:literal,)+) => {
        /// How much happened in one run, or in several added up.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct Tally {
            $(#[doc = $label] pub $field: u64,)+
        }

        impl Tally {
            /// Each number, with what it counts.
            pub fn rows(&self) -> [(&'static str, u64); [$($label),+].len()] {
                [$(($label, self.$field)),+]
            }
        }

        impl std::ops::Add for Tally {
            type Output = Self;

            fn add(self, other: Self) -> Self {
                Self { $($field: self.$field + other.$field),+ }
            }
        }
    };
}

tally! {
    runs: "runs",
    brokers: "brokers",
    faults: "faults",
    resumes: "sessions resumed",
    frames: "frames",
    published: "items published",
    delivered: "items delivered",
    from_buffers: "of those, from buffers",
    from_journals: "of those, from journals",
    gaps: "gaps",
    missing: "items missing within gaps",
    unwitnessed: "items lost with a broker that no survivor knew to have any",
    requests: "requests",
    stored: "items in stores at the end",
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MOST_SHOWN: usize = 5;
        writeln!(
            formatter,
            "seed {} broke the promise in {} ways",
            self.seed,
            self.breaches.len()
        )?;
        for Breach { point, what } in self.breaches.iter().take(MOST_SHOWN) {
            writeln!(formatter, "  {point:?}: {what}")?;
        }
        write!(
            formatter,
            "  replay it: cargo run --release -- simulate --seed {} --trace",
            self.seed
        )
    }
}
