//! The `eddy` binary, as separate processes.
#![cfg(unix)]

mod abilene;
mod broker;
mod faults;
mod lab;
mod offline;
mod process;
mod pub_sub;
mod sessions;
mod storage;
#[path = "../support/mod.rs"]
mod support;
mod up;
