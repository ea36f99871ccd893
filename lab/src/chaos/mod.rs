//! Seeded runs: random overlays under random faults, checked against the whole promise.
//!
//! `generate` turns a seed into a [`Plan`]. `run` carries the plan out in the simulator, with a `tap`
//! on every connection. `verdict` gives the evidence to the checker.

mod generate;
mod plan;
mod planted;
mod report;
mod run;
mod tap;
mod verdict;

pub use plan::Plan;
pub use planted::PlantedFault;
pub use report::{Report, Tally};
