//! The sequences that cross several subsystems. The work itself is the subsystems'.
//!
//! Start with `publish`, `request` and `resume`, whose stages are named in the order in which they run.

mod apps;
mod backup;
mod call;
mod clients;
mod commit;
mod connect;
mod publish;
mod report;
mod request;
mod resume;
mod retract;
mod status;
mod stop;
#[cfg(test)]
mod store_tests;
