//! Random overlays under random faults, held against all five points of the promise.
//!
//! A [`Plan`] says what is to happen. The `run` carries it out and writes a `log`, which is all that
//! `check` reads.

mod app;
mod check;
mod generate;
mod log;
mod plan;
mod report;
mod run;
mod sabotage;
mod tap;

pub use plan::Plan;
pub use report::{Breach, Point, Report, Tally};
pub use sabotage::Sabotage;
