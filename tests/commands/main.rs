//! The `eddy` binary, as separate processes.
#![cfg(unix)]

mod abilene;
mod backups;
mod bench;
mod broker;
mod deploy;
mod faults;
mod hostile;
mod lab;
mod managers;
mod offline;
mod past;
mod plan;
mod process;
mod pub_sub;
mod security;
mod sessions;
mod storage;
#[path = "../support/mod.rs"]
mod support;
mod syncs;
mod up;
