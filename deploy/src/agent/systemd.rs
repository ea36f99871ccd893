//! A broker's systemd user unit, and hosts that end a login's processes at logout.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{env, fs, io};

use tokio::process::Command;

/// Why a broker may not be running on a host for which [`kills_at_logout`] holds.
pub(super) const LOGOUT_ADVICE: &str = "this host ends a user's processes at logout \
    (KillUserProcesses=yes), so have root run `loginctl enable-linger USER` there, and run \
    `eddy deploy up` again";

/// A broker's unit, which the user's systemd knows.
pub(super) struct Unit(String);

impl Unit {
    /// The unit in a broker's folder, if the user has enabled or linked it.
    pub fn in_use(folder: &Path) -> Option<Self> {
        let file = unit_file(folder)?;
        let settings = env::var_os("XDG_CONFIG_HOME").filter(|path| !path.is_empty());
        let settings =
            settings.map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".config")))?;
        let name = file.file_name()?.to_str()?;
        // With a shared home, the link may be to the folder of another host that had this broker.
        let target = settings.join("systemd/user").join(name).canonicalize().ok()?;
        (target == file).then(|| Self(name.into()))
    }

    /// The unit to start a broker with, if there is one. Where only a unit would outlast the login,
    /// this links the broker's, and has the user's systemd linger.
    pub async fn for_start(folder: &Path) -> Option<Self> {
        if kills_at_logout().await {
            run("loginctl", &["--no-ask-password", "enable-linger"]).await.ok()?;
            if Self::in_use(folder).is_none() {
                systemctl(&["link", unit_file(folder)?.to_str()?]).await.ok()?;
            }
        }
        let unit = Self::in_use(folder)?;
        // The file may have changed. This also fails if the user's systemd is not running.
        systemctl(&["daemon-reload"]).await.ok().map(|_| unit)
    }

    pub async fn start(&self) -> io::Result<()> {
        // A unit that has failed too often refuses to start until this.
        let _ = systemctl(&["reset-failed", &self.0]).await;
        systemctl(&["restart", &self.0]).await.map(drop)
    }

    pub async fn is_active(&self) -> bool {
        systemctl(&["is-active", &self.0]).await.is_ok()
    }

    /// A failure is ignored, since the caller goes on to stop the process itself.
    pub async fn stop(&self) {
        let _ = systemctl(&["stop", &self.0]).await;
    }

    /// Removes the links to the unit's file.
    pub async fn disable(&self) {
        let _ = systemctl(&["disable", &self.0]).await;
    }
}

/// Adds conditions to a unit, so that of the hosts that share a home only this one starts it. Either
/// the name or the machine id may match, since a host's name can change.
pub(super) fn for_this_host(unit: &str) -> String {
    let name = gethostname::gethostname().to_string_lossy().into_owned();
    let id = fs::read_to_string("/etc/machine-id").unwrap_or_default();
    let own = [name.trim(), id.trim()].into_iter().filter(|text| crate::hosts::is_host(text));
    let conditions = String::from_iter(own.map(|text| format!("ConditionHost=|{text}\n")));
    unit.replacen("[Unit]\n", &format!("[Unit]\n{conditions}"), 1)
}

/// Whether this login is a session of `systemd-logind` that ends with all its processes.
pub(super) async fn kills_at_logout() -> bool {
    const QUERY: [&str; 5] = [
        "get-property",
        "org.freedesktop.login1",
        "/org/freedesktop/login1",
        "org.freedesktop.login1.Manager",
        "KillUserProcesses",
    ];
    env::var_os("XDG_SESSION_ID").is_some()
        && run("busctl", &QUERY).await.is_ok_and(|answer| answer.trim() == "b true")
}

fn unit_file(folder: &Path) -> Option<PathBuf> {
    let mut files = fs::read_dir(folder).ok()?.filter_map(|entry| Some(entry.ok()?.path()));
    files
        .find(|file| file.extension().is_some_and(|ending| ending == "service"))?
        .canonicalize()
        .ok()
}

async fn systemctl(arguments: &[&str]) -> io::Result<String> {
    run("systemctl", &[&["--user"], arguments].concat()).await
}

async fn run(program: &str, arguments: &[&str]) -> io::Result<String> {
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).output().await?;
    if !output.status.success() {
        let cause = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(format!("{program} failed: {}", cause.trim())));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
