//! Brokers in this process, on real sockets, used through the SDK.

mod caching;
mod connections;
mod convert;
mod flow;
mod gate;
mod harness;
mod history;
mod requests;
mod routing;
#[path = "../support/mod.rs"]
mod support;
mod topology;
