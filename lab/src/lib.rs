//! Eddy's simulator. It drives the real broker core and the real client state machine on a virtual
//! clock, through the faults that a seed picks, and holds what happened against the promise.
//!
//! ```
//! let report = eddy_lab::Plan::from_seed(7).run();
//! assert!(report.breaches.is_empty(), "{report}");
//! ```
//!
//! A [`Plan`] says what is to happen. The `world` carries it out and writes a `log`, which is all
//! that `check` reads.

mod chaos;
mod check;
mod log;
mod plan;
mod report;
mod sabotage;
mod world;

pub use plan::Plan;
pub use report::{Breach, Point, Report, Tally};
pub use sabotage::Sabotage;
