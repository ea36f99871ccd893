//! Analytical models, for sizing a deployment before it exists. Each is a pure function of its
//! parameters. `docs/models.md` gives their assumptions, and their errors against the simulator.
//!
//! ```
//! use eddy_lab::model::{CacheTree, Popularity};
//!
//! let tree = CacheTree::new(Popularity::zipf(100, 1.0)?, 4)?;
//! assert!(tree.best_split(4, 1024)?.hops < tree.solve(&[16, 0, 0, 0])?.hops);
//! # Ok::<(), eddy_lab::model::ModelError>(())
//! ```

mod cache;
mod files;
mod paths;
mod plots;
mod survival;

use std::fmt::{self, Display};
use std::ops::RangeInclusive;

pub use self::cache::{CacheTree, Level, Popularity, TreeOutcome};
pub use self::files::{FileDemand, FileTrees};
pub use self::paths::{LinkShare, PlanePaths, TopologyPaths};
pub use self::survival::{Method, Survival, SurvivalOutcome};

/// Why a model has no result. It prints as one line, which names the parameter at fault.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ModelError(String);

impl Display for ModelError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl std::error::Error for ModelError {}

/// Refuses a parameter that is out of its range.
fn within<T: PartialOrd + fmt::Debug>(
    name: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<T, ModelError> {
    match range.contains(&value) {
        true => Ok(value),
        false => Err(ModelError(format!(
            "{name} must be from {:?} to {:?}, not {value:?}",
            range.start(),
            range.end()
        ))),
    }
}
