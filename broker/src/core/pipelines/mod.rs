//! The sequences that cross several subsystems, each as named stages in the order in which they run.
//! The work itself is the subsystems'.

mod commit;
mod connect;
mod publish;
mod request;
mod resume;
mod status;
