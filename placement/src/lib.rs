//! Decides which brokers keep copies of what, and which way requests go, so that they travel the
//! fewest hops. It follows chapters 3.4, 4 and 6 of Vasilis Sourlas, *Replication Management and Cache
//! Aware Routing in Information-Centric Networking*. There is no I/O here, and a seed fixes every result.
//!
//! A [`Problem`] is planned off-line, all at once. A running broker asks its [`Manager`] for one
//! change at a time, and uses a [`RouteQuery`] to find a route past the best caches.
//!
//! Brokers and units are identified by their indexes. A *unit* is whatever is copied whole: an
//! item, or a filter's items.
//!
//! ```
//! use eddy_placement::{Algorithm, Network, Problem, Unit};
//!
//! let line = Network::new(&[vec![1], vec![0, 2], vec![1]])?;
//! let units = [[9.0, 0.0, 1.0], [0.0, 0.0, 5.0]].map(|rates| Unit { size: 1, rates: rates.into() });
//! let plan = Problem::new(line, units.into(), 1, None)?.plan(Algorithm::Best, 0)?;
//! assert_eq!(plan.placement, [[0], [0], [1]]);
//! assert_eq!(plan.cost, 1.0);
//! # Ok::<(), eddy_placement::PlanError>(())
//! ```

mod annealing;
mod baselines;
mod bound;
mod broker_vector;
mod error;
mod limits;
mod managers;
mod modified_greedy;
mod network;
mod plan;
mod problem;
mod routes;
mod sites;
mod weighted_graph;
mod working_placement;

pub use error::PlanError;
pub use managers::{Holding, Manager, ManagerAlgorithm, PlacementInput, Replacement};
pub use network::Network;
pub use plan::{Algorithm, Plan};
pub use problem::{Problem, Unit};
pub use routes::{Route, RouteQuery};
pub use weighted_graph::WeightedGraph;

/// Earlier names of these types, kept so that code written against them still compiles.
pub use self::{
    ManagerAlgorithm as Manner, PlacementInput as Outlook, RouteQuery as Quest,
    WeightedGraph as Atlas,
};
