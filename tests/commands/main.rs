//! The `eddy` binary, as separate processes.
#![cfg(unix)]

mod abilene;
mod broker;
mod offline;
mod process;
mod pub_sub;
#[path = "../support/mod.rs"]
mod support;
