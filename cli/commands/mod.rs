//! One module for each subcommand.

pub mod bench;
pub mod broker;
pub mod certificate;
pub mod completions;
pub mod demand;
pub mod demo;
pub mod deploy;
pub mod experiment;
pub mod files;
pub mod filter;
pub mod forget;
pub mod get;
pub mod model;
pub mod plan;
pub mod publish;
pub mod put;
pub mod replay;
pub mod request;
pub mod simulate;
pub mod status;
pub mod store;
pub mod subscribe;
pub mod topology;
pub mod up;
pub mod user;
