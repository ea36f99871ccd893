//! Costs that no placement can go below.

pub(crate) mod lagrangian;
pub(crate) mod regular;
