//! An overlay on other machines. A folder holds each broker's settings, certificate and systemd unit.
//! The system's `ssh` takes them and the program to each host, where a copy of the program acts as
//! an agent, so a host needs only a POSIX shell.

mod certificates;
mod files;
mod health;
mod operations;
mod rejoin;
mod rolling;
mod ssh;
mod ssh_failure;
mod staging;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub use self::operations::Outcome;
pub use self::rolling::{Progress, Restarts, Rollout};
pub use self::ssh::Program;
pub(crate) use self::ssh::{AgentConnection, CONCURRENT_HOSTS};
use crate::error::DeployError;
use crate::hosts::{Host, is_plain};
use crate::secrets::write_secret;
use crate::text::read_text;

/// The version of the manifest's format, and of the layout of a deployment's folders.
const VERSION: u32 = 1;

const MANIFEST: &str = "deployment.json";

/// A deployment's folder.
#[derive(Debug)]
pub struct Deployment {
    folder: PathBuf,
    manifest: Manifest,
    warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Manifest {
    version: u32,
    /// Tells this deployment from others on the same hosts.
    id: String,
    #[serde(flatten)]
    choices: Choices,
    /// How long new certificates last, if that was chosen.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    certificate_days: Option<u32>,
    ssh_config: Option<PathBuf>,
    /// A host that has left the hosts file stays, with no brokers, until those that it had are stopped.
    hosts: Vec<Host>,
}

/// The options for all of a deployment's brokers. They are saved, and hold until they are given
/// again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Choices {
    /// Each host's brokers take two ports each, from this one up.
    pub first_port: u16,
    /// Whether each broker has a data folder.
    #[serde(default)]
    pub durable: bool,
    /// The text of each key that was set.
    #[serde(default)]
    pub settings: BTreeMap<String, String>,
}

impl Choices {
    /// No settings, and no data folders.
    pub fn from_port(first_port: u16) -> Self {
        Self { first_port, durable: false, settings: BTreeMap::new() }
    }

    /// The saved options of the deployment in a folder, or the defaults if there is none yet.
    pub fn of(folder: &Path) -> Result<Self, DeployError> {
        const FIRST_PORT: u16 = 7440;
        Ok(Manifest::read(folder)?.map_or(Self::from_port(FIRST_PORT), |manifest| manifest.choices))
    }
}

impl Deployment {
    /// Opens a folder that [`write`](Self::write) has filled.
    pub fn open(folder: &Path) -> Result<Self, DeployError> {
        let absent =
            "there is no deployment here; make one with `eddy deploy up TOPOLOGY --hosts FILE`";
        let manifest =
            Manifest::read(folder)?.ok_or_else(|| DeployError::in_file(folder, absent))?;
        let folder = folder.canonicalize().map_err(|error| DeployError::in_file(folder, error))?;
        Ok(Self { folder, manifest, warnings: Vec::new() })
    }

    /// Its hosts, each with its brokers.
    pub fn hosts(&self) -> &[Host] {
        &self.manifest.hosts
    }

    /// What has come up since the last call that its user should know. This is plumbing between Eddy's
    /// own crates.
    #[doc(hidden)]
    pub fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.warnings)
    }

    fn save(&self) -> Result<(), DeployError> {
        let json = serde_json::to_string_pretty(&self.manifest);
        let path = self.folder.join(MANIFEST);
        write_secret(&path, &(json.map_err(|error| DeployError::in_file(&path, error))? + "\n"))
    }

    fn read(&self, name: impl AsRef<Path>) -> Result<String, DeployError> {
        let path = self.folder.join(name);
        read_text(&path, &mut Vec::new()).map_err(|cause| DeployError::in_file(&path, cause))
    }
}

impl Manifest {
    fn read(folder: &Path) -> Result<Option<Self>, DeployError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let path = folder.join(MANIFEST);
        let bad = |cause: &dyn std::fmt::Display| DeployError::in_file(&path, cause);
        if !path.exists() {
            return Ok(None);
        }
        let text = read_text(&path, &mut Vec::new()).map_err(|cause| bad(&cause))?;
        let Versioned { version } = serde_json::from_str(&text).map_err(|error| bad(&error))?;
        if version != VERSION {
            return Err(bad(&format_args!(
                "its format is {version}, and this release reads {VERSION}"
            )));
        }
        let manifest: Self = serde_json::from_str(&text).map_err(|error| bad(&error))?;
        // These go into commands for other machines' shells, and into paths there.
        let folders = manifest.hosts.iter().flat_map(|host| &host.brokers).map(|one| &one.folder);
        if !folders.chain([&manifest.id]).all(|name| is_plain(name)) {
            return Err(bad(&"an id or a folder's name is damaged"));
        }
        Ok(Some(manifest))
    }
}
