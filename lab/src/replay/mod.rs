//! Replaying a script. The `runner` takes its steps on a backend, which is `simulated` or `live`.
//! The clients write a record, from which the verdict and the measures follow.

mod connectivity;
mod live;
mod measures;
mod report;
mod runner;
mod simulated;
mod summary;
#[cfg(test)]
mod tests;
mod verdict;

pub use measures::Measure;
pub use summary::{BrokerSummary, ClientSummary, Control, LinkLoad, Replay, Summary};
pub use verdict::Verdict;
