//! Seeded runs: random overlays under random faults, checked against the whole promise.
//!
//! `generate` turns a seed into a [`Plan`], and for some seeds `past`, `load`, `cooperation` and `files` add to it. `run` carries the
//! plan out in the simulator, with a `tap` on every connection. `verdict` gives the evidence to the checker.
//! Some seeds also have a second run, about `apps`, with clients and rules of its own.

mod apps;
mod cooperation;
mod files;
mod generate;
mod load;
mod past;
mod plan;
mod planted;
mod report;
mod run;
mod tap;
#[cfg(test)]
mod tests;
mod verdict;

pub use plan::Plan;
pub use planted::{AnyFault, PlantedFault};
pub use report::{Report, Tally};
