//! Brokers in this process, on real sockets, used through the SDK.

mod caching;
mod connections;
mod convert;
mod flow;
mod gate;
mod harness;
mod history;
mod mobility;
mod repair;
mod requests;
mod routing;
mod slow;
mod stores;
#[path = "../support/mod.rs"]
mod support;
mod topology;
