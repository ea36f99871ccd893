//! The requests that an agent takes, and its answers. Each is a line of JSON, so that no secret and
//! no user's text is ever part of a shell command. A host may have the agent of an earlier release,
//! so the JSON names must stay.

use std::collections::BTreeMap;

use eddy_client::status::Status;
use eddy_protocol::AccessToken;
use serde::{Deserialize, Serialize};

/// Starts each of an agent's lines, to tell it from whatever a login script prints.
pub(crate) const LINE_PREFIX: &str = "eddy-agent-1 ";

/// An agent's error for a request that it does not know. Every release has these words.
pub(crate) const UNREADABLE: &str = "the order cannot be read";

pub(crate) const CERTIFICATE: &str = "cert.pem";
pub(crate) const KEY: &str = "key.pem";
pub(crate) const SETTINGS: &str = "broker.toml";
pub(crate) const USERS: &str = "users.toml";
pub(crate) const LOG: &str = "broker.log";
pub(crate) const PID: &str = "broker.pid";

/// How a broker is started in its folder, by an agent and by systemd alike.
pub(crate) const BROKER_ARGUMENTS: [&str; 6] =
    ["--config", SETTINGS, "--config", USERS, "--pid-file", PID];

/// The answer to every request but `Replay` is a `Result` of a list, which has a `Result` for each
/// broker.
#[derive(Serialize, Deserialize)]
pub(crate) enum AgentRequest {
    /// Makes exactly these brokers run, with these files.
    Up(Vec<BrokerFiles>),
    /// For each folder and address, the broker's status.
    Status(Vec<(String, String)>, AccessToken),
    /// For each folder, so many lines from the end of its log.
    Logs(Vec<String>, usize),
    /// Stops these brokers and any others. With `purge`, it deletes all that they had.
    Down { folders: Vec<String>, purge: bool },
    /// Runs these brokers until the input ends. Meanwhile the agent reads an `OverlayChange` from
    /// each line, and writes the brokers' `ProcessEvent`s.
    #[serde(rename = "Play")]
    Replay(Vec<ReplayBroker>),
    /// Like `Up`, but a running broker that must restart gets only its TLS files, and goes on running.
    /// The first release lacks this request and the next two.
    Stage(Vec<BrokerFiles>),
    /// Stops one broker, writes these files, and starts it with the agent's build.
    Restart(BrokerFiles),
    /// Writes these files, and has the brokers that are running reload.
    Reload(Vec<BrokerFiles>),
}

/// The answer to `Stage` for one broker.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Staged {
    Done(Change),
    /// With new ports it cannot restart alone: it may need another's, and its peers dial the old ones.
    NeedsRestart {
        has_new_ports: bool,
    },
}

impl Staged {
    pub fn change(self) -> Change {
        match self {
            Self::Done(change) => change,
            Self::NeedsRestart { .. } => Change::Postponed,
        }
    }
}

/// The answer to `Status` for one broker. The first release sends and reads only the status.
#[derive(Serialize, Deserialize)]
pub(crate) struct StatusAnswer {
    #[serde(flatten)]
    pub status: Status,
    /// When the certificate on the host expires, in seconds since 1970.
    #[serde(default, rename = "host_certificate_expires")]
    pub certificate_expires: Option<u32>,
}

/// One broker's files, by their names.
#[derive(Serialize, Deserialize)]
pub(crate) struct BrokerFiles {
    pub folder: String,
    pub files: BTreeMap<String, String>,
}

impl BrokerFiles {
    /// Its certificate, its key and the authority, which every release can reload.
    pub fn only_tls(&self) -> Self {
        let mut files = self.files.clone();
        files.retain(|name, _| name.ends_with(".pem"));
        Self { folder: self.folder.clone(), files }
    }
}

/// One broker of a replay.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReplayBroker {
    pub broker: usize,
    #[serde(rename = "kit")]
    pub broker_files: BrokerFiles,
    /// The links that it dials, each with the address of its other end.
    pub links: Vec<(usize, String)>,
    /// Those of them that are down at first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub down: Vec<usize>,
}

/// What became of a broker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Change {
    /// Nothing had to change.
    Unchanged,
    /// It was not running, and is now.
    Started,
    /// It has taken on new peers, users or certificates.
    Reloaded,
    /// It had to start again, for a new program or other settings.
    Restarted,
    /// It was running, and is not now.
    Stopped,
    /// It is due to restart, but was left as it was, since the restarts stopped before its turn.
    Postponed,
}

impl std::fmt::Display for Change {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::processes::{OverlayChange, ProcessEvent};

    #[track_caller]
    fn assert_round_trip<T: Serialize + for<'a> Deserialize<'a>>(line: &str) {
        let message: T = serde_json::from_str(line).unwrap();
        assert_eq!(serde_json::to_string(&message).unwrap(), line);
    }

    #[test]
    fn lines_keep_the_names_that_released_agents_use() {
        for request in [
            r#"{"Up":[{"folder":"b0","files":{"ca.pem":"text"}}]}"#,
            r#"{"Logs":[["b0"],20]}"#,
            r#"{"Down":{"folders":["b0"],"purge":true}}"#,
            r#"{"Play":[{"broker":1,"kit":{"folder":"b1","files":{}},"links":[[0,"a:1"]]}]}"#,
        ] {
            assert_round_trip::<AgentRequest>(request);
        }
        assert_round_trip::<OverlayChange>(r#"{"Broker":[1,"Crash"]}"#);
        assert_round_trip::<OverlayChange>(r#"{"Link":[0,"Silent"]}"#);
        assert_round_trip::<ProcessEvent>(r#"{"Failed":{"status":"1","last_words":"text"}}"#);
    }
}
