//! Replaying a script. One director takes its steps, and the same actors make its clients' calls,
//! whether the stage is the simulator or real processes. The actors write a record, from which the
//! verdict and the measures follow.

mod actor;
mod connectivity;
mod director;
mod live;
mod measures;
mod record;
mod report;
mod simulated;
mod summary;
#[cfg(test)]
mod tests;
mod verdict;

pub use measures::Measure;
pub use summary::{ClientSummary, Control, LinkLoad, Replay, Summary};
pub use verdict::Verdict;
