//! Reaching a host's agent through the system's `ssh`. The shell commands hold only names that need
//! no quoting.

use std::fmt;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Split};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use super::Deployment;
use super::ssh_failure::SshFailure;
use crate::agent_protocol::{AgentRequest, LINE_PREFIX, UNREADABLE};
use crate::error::DeployError;
use crate::hosts::{Host, digest};

/// How many hosts are contacted at a time.
pub(crate) const CONCURRENT_HOSTS: usize = 32;

/// A host must need no password, and is given up after 10 s without an answer. A command or a
/// forwarded port in the user's configuration is meant for interactive logins, and would make this fail.
const OPTIONS: [&str; 5] = [
    "BatchMode=yes",
    "ConnectTimeout=10",
    "ServerAliveInterval=5",
    "RemoteCommand=none",
    "ClearAllForwardings=yes",
];

/// A connection ends after 15 s of silence, or 2 minutes in an upload, where the probes queue behind
/// the program's bytes.
const SILENCE: &str = "ServerAliveCountMax=3";
const SILENCE_IN_UPLOAD: &str = "ServerAliveCountMax=24";

/// More uploads at once would only share this machine's link, and starve other hosts' logins.
static UPLOADS: Semaphore = Semaphore::const_new(4);

/// The mean pause before the second attempt. It doubles with each one, up to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);

/// The exit status of a host's shell when the agent is not there.
const ABSENT: i32 = 97;

/// A build of the `eddy` program, to be uploaded to hosts.
pub struct Program {
    bytes: Vec<u8>,
    /// Its name on a host, which tells it from any other build.
    pub(super) name: String,
}

/// An SSH connection to a running agent.
pub(crate) struct AgentConnection {
    ssh: Child,
    input: Option<ChildStdin>,
    lines: Split<BufReader<ChildStdout>>,
    stderr: JoinHandle<String>,
}

/// Why a host gave no answer.
pub(crate) enum AgentError {
    NotInstalled,
    /// The agent is of an earlier release, which lacks this request.
    UnknownRequest,
    Ssh(SshFailure),
    Failed(String),
}

impl Program {
    /// Reads it from a file.
    pub fn read(path: &Path) -> Result<Self, DeployError> {
        let bytes = std::fs::read(path).map_err(|error| DeployError::in_file(path, error))?;
        Ok(Self { name: format!("eddy.{}", digest(&bytes)), bytes })
    }
}

impl Deployment {
    /// Sends a request, and returns the first answer and the open connection. If a `program` is
    /// given, it is the agent, and is uploaded if the host lacks it. Otherwise the agent is the
    /// build that was last deployed.
    pub(super) async fn send_request<T: DeserializeOwned>(
        &self,
        host: &Host,
        program: Option<&Program>,
        request: &AgentRequest,
    ) -> Result<(T, AgentConnection), AgentError> {
        let (home, agent) = (self.home_on(host), program.map_or("eddy", |program| &program.name));
        let script = format!(
            "test -f {home}/{agent} || exit {ABSENT}; cd {home} && exec ./{agent} deploy agent"
        );
        let attempt = || async {
            let mut connection = self.connect(host, &script, SILENCE)?;
            connection.send(request).await;
            match connection.receive::<Result<T, String>>().await {
                Some(answer) => Ok((answer.map_err(AgentError::Failed)?, connection)),
                None => Err(connection.finish().await),
            }
        };
        match (with_retries(attempt).await, program) {
            (Err(AgentError::NotInstalled), Some(program)) => {
                let _turn = UPLOADS.acquire().await;
                with_retries(|| self.upload(host, program)).await?;
            }
            (outcome, _) => return outcome,
        }
        with_retries(attempt).await
    }

    /// The file gets its final name only once all of it has arrived.
    async fn upload(
        &self,
        host: &Host,
        Program { bytes, name }: &Program,
    ) -> Result<(), AgentError> {
        let (home, size) = (self.home_on(host), bytes.len());
        let script = format!(
            "umask 077 && mkdir -p {home} && cd {home} && cat >eddy.$$ && test $(wc -c <eddy.$$) -eq {size} \
             && chmod 700 eddy.$$ && mv eddy.$$ {name} && echo \"{LINE_PREFIX}null\""
        );
        let mut connection = self.connect(host, &script, SILENCE_IN_UPLOAD)?;
        connection.write(bytes).await;
        connection.hang_up();
        let (answer, error) = (connection.receive().await, connection.finish().await);
        answer.ok_or(error)
    }

    fn connect(
        &self,
        host: &Host,
        script: &str,
        silence: &str,
    ) -> Result<AgentConnection, AgentError> {
        let mut command = Command::new("ssh");
        command
            .arg("-T")
            .args(OPTIONS.into_iter().chain([silence]).flat_map(|option| ["-o", option]));
        // Options do not reach the `ssh` for a jump host, which would wait at a prompt that nobody sees.
        if std::env::var_os("SSH_ASKPASS").is_none() {
            command.env("SSH_ASKPASS", "false").env("SSH_ASKPASS_REQUIRE", "force");
        }
        command.args(
            self.manifest.ssh_config.iter().flat_map(|file| ["-F".as_ref(), file.as_os_str()]),
        );
        command.args(host.ssh_port.iter().flat_map(|port| ["-p".into(), port.to_string()]));
        // The login shell may be of any kind, so it is only asked to start a POSIX one.
        command.args(["--", &host.destination, &format!("sh -c '{script}'")]);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        // Ctrl-C must reach only this process, which then closes the connection in order.
        #[cfg(unix)]
        command.process_group(0);
        let mut ssh = command
            .spawn()
            .map_err(|error| AgentError::Failed(format!("cannot run ssh: {error}")))?;
        let (output, mut errors) =
            ssh.stdout.take().zip(ssh.stderr.take()).expect("they are piped");
        let stderr = tokio::spawn(async move {
            let mut bytes = Vec::new();
            let _ = errors.read_to_end(&mut bytes).await;
            String::from_utf8_lossy(&bytes).into_owned()
        });
        let (input, lines) = (ssh.stdin.take(), BufReader::new(output).split(b'\n'));
        Ok(AgentConnection { ssh, input, lines, stderr })
    }
}

/// Every request is safe to repeat. The pauses are random, so that hosts that failed together do not
/// try again together.
async fn with_retries<T, F: Future<Output = Result<T, AgentError>>>(
    attempt: impl Fn() -> F,
) -> Result<T, AgentError> {
    let (mut made, mut pause) = (1, FIRST_PAUSE);
    loop {
        match attempt().await {
            Err(AgentError::Ssh(failure)) if made < failure.attempts => {}
            Err(AgentError::Ssh(failure)) if made > 1 => {
                return Err(AgentError::Failed(format!("{} ({made} attempts)", failure.message)));
            }
            outcome => return outcome,
        }
        tokio::time::sleep(pause.mul_f64(rand::random_range(0.5..1.5))).await;
        (made, pause) = (made + 1, (pause * 2).min(LONGEST_PAUSE));
    }
}

impl AgentConnection {
    pub async fn send(&mut self, message: &impl Serialize) {
        let line = serde_json::to_string(message).expect("a request is plain data") + "\n";
        self.write(line.as_bytes()).await;
    }

    /// If this fails there will be no answer, and `finish` says why.
    async fn write(&mut self, bytes: &[u8]) {
        if let Some(input) = &mut self.input {
            let _ = input.write_all(bytes).await;
        }
    }

    pub fn hang_up(&mut self) {
        self.input = None;
    }

    /// The agent's next line. It can be cancelled without loss.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        loop {
            let line = self.lines.next_segment().await.ok()??;
            if let Some((_, json)) = String::from_utf8_lossy(&line).split_once(LINE_PREFIX) {
                return serde_json::from_str(json).ok();
            }
        }
    }

    /// Waits for `ssh` to exit, and returns the likeliest reason for a missing answer.
    pub async fn finish(mut self) -> AgentError {
        self.hang_up();
        drop(self.lines);
        let code = self.ssh.wait().await.ok().and_then(|status| status.code());
        // A master connection that `ssh` leaves behind may keep the pipe open.
        let stderr = tokio::time::timeout(Duration::from_secs(1), self.stderr).await;
        let stderr = stderr.ok().and_then(Result::ok).unwrap_or_default();
        let last = stderr.lines().map(str::trim).rfind(|line| !line.is_empty());
        let last = last.unwrap_or("the agent ended without an answer");
        AgentError::Failed(match code {
            Some(ABSENT) => return AgentError::NotInstalled,
            Some(255) | None => return AgentError::Ssh(SshFailure::read(&stderr)),
            Some(_) if last.ends_with(UNREADABLE) => return AgentError::UnknownRequest,
            Some(_) if last.contains("eddy.") => {
                format!("{last}; if this build cannot run there, give one that can with --binary")
            }
            Some(_) => last.into(),
        })
    }
}

impl fmt::Display for AgentError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NotInstalled => "it has not been deployed there",
            Self::UnknownRequest => {
                "the build there is too old for this; upgrade it with `eddy deploy up`"
            }
            Self::Ssh(failure) => &failure.message,
            Self::Failed(cause) => cause,
        })
    }
}
