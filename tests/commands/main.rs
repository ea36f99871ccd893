//! The `eddy` binary, as separate processes.
#![cfg(unix)]

mod abilene;
mod absences;
mod apps;
mod backups;
mod bench;
mod broker;
mod clocks;
mod copies;
mod deploy;
mod edge_guide;
mod faults;
mod files;
mod guide;
mod hints;
mod histories;
mod hostile;
mod lab;
mod link;
mod managers;
mod model;
mod monitoring;
mod mule;
mod offline;
mod past;
mod plan;
mod process;
mod pub_sub;
mod replicas;
mod restore;
mod security;
mod sessions;
mod sites;
mod storage;
#[path = "../support/mod.rs"]
mod support;
mod syncs;
mod threads;
mod up;
