//! Brokers in this process, on real sockets, used through the SDK.

mod apps;
mod caching;
mod connections;
mod convert;
mod fairness;
mod files;
mod flow;
mod functions;
mod gate;
mod harness;
mod history;
mod http;
mod http_client;
mod http_pages;
mod managers;
mod mobility;
mod paging;
mod reload;
mod repair;
mod requests;
mod rights;
mod routing;
mod secure;
mod slow;
mod stores;
mod streamed_history;
#[path = "../support/mod.rs"]
mod support;
mod tls;
mod topology;
