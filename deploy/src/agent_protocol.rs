//! What an agent is told, and what it answers: a line of JSON each, so that no secret and no user's
//! text is ever part of a command.

use std::collections::BTreeMap;

use eddy_protocol::AccessToken;
use serde::{Deserialize, Serialize};

/// Starts each of an agent's lines, to tell it from whatever a login script prints.
pub(crate) const LINE_PREFIX: &str = "eddy-agent-1 ";

pub(crate) const SETTINGS: &str = "broker.toml";
pub(crate) const USERS: &str = "users.toml";
pub(crate) const LOG: &str = "broker.log";
pub(crate) const PID: &str = "broker.pid";

/// How a broker is started in its folder, by an agent and by systemd alike.
pub(crate) const BROKER_ARGUMENTS: [&str; 6] =
    ["--config", SETTINGS, "--config", USERS, "--pid-file", PID];

/// All but `Replay` are answered by one `Result` of a list, with a `Result` for each broker.
#[derive(Serialize, Deserialize)]
pub(crate) enum AgentRequest {
    /// Has exactly these brokers run, with these files.
    Up(Vec<BrokerFiles>),
    /// For each folder and address, the broker's status.
    Status(Vec<(String, String)>, AccessToken),
    /// For each folder, so many lines from the end of its log.
    Logs(Vec<String>, usize),
    /// Stops these brokers and any others. With `purge`, it deletes all that they had.
    Down { folders: Vec<String>, purge: bool },
    /// Runs these brokers until the input ends, taking cues and giving news meanwhile.
    #[serde(rename = "Play")]
    Replay(Vec<ReplayBroker>),
}

/// One broker's files, by their names.
#[derive(Serialize, Deserialize)]
pub(crate) struct BrokerFiles {
    pub folder: String,
    pub files: BTreeMap<String, String>,
}

/// One broker of a replay.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReplayBroker {
    pub broker: usize,
    #[serde(rename = "kit")]
    pub broker_files: BrokerFiles,
    /// The links that it dials, each with the address of its other end.
    pub links: Vec<(usize, String)>,
}

/// What became of a broker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Change {
    /// It was as it should be.
    Unchanged,
    /// It was not running, and is now.
    Started,
    /// It has taken on new peers, users or certificates.
    Reloaded,
    /// It had to start again, for a new program or other settings.
    Restarted,
    /// It was running, and is not now.
    Stopped,
}

impl std::fmt::Display for Change {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(formatter)
    }
}
