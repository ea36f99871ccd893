//! Today's `eddy` beside the release's, as processes on loopback. `.ci/compat` builds the release
//! and runs these tests. With a binary at hand:
//! `EDDY_RELEASED_BINARY=path/to/eddy cargo test --test compat`.
#![cfg(unix)]

mod apps;
mod clients;
mod deployment;
mod filters;
#[expect(dead_code, reason = "the overlay tests use the rest")]
#[path = "../overlay/http_client.rs"]
mod http_client;
#[expect(dead_code, reason = "the command tests use the rest")]
#[path = "../commands/link.rs"]
mod link;
mod migration;
mod overlay;
mod past;
#[expect(dead_code, reason = "the command tests use the rest")]
#[path = "../commands/process.rs"]
mod process;
mod stored;
#[path = "../support/mod.rs"]
mod support;
mod upgrade;
mod version;
