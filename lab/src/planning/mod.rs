//! Planning where stores go: reading the demand, and carrying a plan out on a running overlay. The
//! algorithms are in `eddy-placement`.

mod apply;
mod demand;
mod names;

pub use self::apply::{Applied, ApplyError, apply};
pub(crate) use self::demand::network_of;
pub use self::demand::{Demand, read_item_rates, write_demand};
