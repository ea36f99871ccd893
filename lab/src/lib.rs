//! Eddy's lab. It runs overlays on real topologies, as processes or in a simulator, and measures
//! them. The simulator drives the real broker core and the real client state machine on a virtual
//! clock, so a run measures the product, and repeats exactly from its seed.
//!
//! A [`Script`] says what happens on a [`topology`], and runs unchanged in either:
//!
//! ```
//! let file = tempfile::NamedTempFile::new()?;
//! std::fs::write(&file, "topology line 3\n0s app attach b2\n0s app subscribe\n1s app publish n=1")?;
//! let script = eddy_lab::Script::load(file.path(), &Default::default(), 0)?;
//! assert_eq!(script.simulate(&mut |_| {})?.summary.delivered, 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! An [`Experiment`] sweeps a script's variables. A [`Plan`] is a random overlay under random
//! faults, with a check of the whole promise:
//!
//! ```
//! let report = eddy_lab::Plan::from_seed(7).run();
//! assert!(report.breaches.is_empty(), "{report}");
//! ```

mod bench;
mod chaos;
mod check;
mod client;
mod clock;
pub mod deploy;
mod experiment;
pub mod model;
mod oracle;
pub mod planning;
mod replay;
mod report;
mod script;
mod step;
mod workload;
mod world;

pub use bench::{Bench, Figures};
/// The earlier name of [`PlantedFault`].
pub use chaos::PlantedFault as Sabotage;
pub use chaos::{AnyFault, Plan, PlantedFault, Report, Tally};
pub use check::{Breach, Point};
pub use eddy_deploy::{Addresses, ClusterError, InputError, Launch, Layout, topology};
pub use experiment::{Experiment, Results};
pub use replay::{
    BrokerSummary, ClientSummary, Control, LinkLoad, Measure, Replay, Summary, Verdict,
};
pub use report::rounded;
pub use script::Script;
