//! Runs an Eddy overlay as broker processes, on this machine or on others.
//!
//! A [`Topology`](topology::Topology) says which brokers there are and how they are linked. A
//! [`Layout`] adds each broker's settings:
//!
//! ```
//! use eddy_deploy::Layout;
//! use eddy_deploy::topology::Topology;
//!
//! let mut layout = Layout::new(Topology::load("ring 4", ".".as_ref(), 0)?);
//! layout.set("cache.placement", "nrt", &[])?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Layout::run`] runs a layout for as long as the calling process lasts. A [`Deployment`] installs
//! it on [`Hosts`] through SSH, where it stays up. [`Signer`] makes brokers' certificates, and
//! [`write_token`] saves a user's access token.

#[cfg(unix)]
pub mod agent;
mod agent_protocol;
mod certificates;
mod cluster;
mod deployment;
mod error;
mod hosts;
mod layout;
mod processes;
mod secrets;
mod shaper;
mod text;
pub mod topology;
mod users;

pub use agent_protocol::Change;
pub use certificates::Signer;
pub use cluster::{Addresses, ClusterError, Launch};
pub use deployment::{Choices, Deployment, Outcome, Program};
pub use error::DeployError;
pub use hosts::{Host, Hosts, Placed};
pub use layout::Layout;
pub use secrets::write_secret;
pub use text::InputError;
pub use users::write_token;

/// Plumbing between Eddy's own crates. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::certificates::date_of;
    pub use crate::cluster::{Cluster, ClusterObserver, Directory, has_joined};
    pub use crate::deployment::{Progress, Restarts, Rollout};
    pub use crate::processes::{BrokerChange, LinkChange, OverlayChange};
    pub use crate::shaper::Shaper;
    pub use crate::text::{read_text, split_word, unquote};
    pub use crate::topology::capacity::{parse_loss, parse_rate};
}
