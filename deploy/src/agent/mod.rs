//! The agent: what `eddy deploy` runs on a host, in the deployment's folder there.

mod daemon;
mod replay;
mod systemd;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use eddy_client::{Authority, Client};
use eddy_protocol::AccessToken;
use eddy_protocol::transport::revocation_lists;
use futures_util::future::join_all;
use serde::Serialize;

use self::daemon::Daemon;
use self::systemd::Unit;
use crate::agent_protocol::{
    AgentRequest, BrokerFiles, CERTIFICATE, Change, LINE_PREFIX, Staged, StatusAnswer, UNREADABLE,
};
use crate::certificates::{AUTHORITY, Certificate};

/// The symlink to the build that brokers run.
const PROGRAM: &str = "eddy";

type Answers<T> = io::Result<Vec<Result<T, String>>>;

/// Reads one request from standard input, and answers on standard output.
pub async fn run() -> io::Result<()> {
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    // The parser's own error might quote a secret.
    let request = serde_json::from_str(&line).map_err(|_| io::Error::other(UNREADABLE))?;
    // Purging deletes the working folder, so that must be one that `eddy deploy` made.
    if std::env::current_exe()?.parent() != Some(&std::env::current_dir()?) {
        return Err(io::Error::other("an agent runs only in the folder that it was put in"));
    }
    match request {
        AgentRequest::Up(brokers) => answer(
            up(&brokers, true)
                .await
                .map(|all| Vec::from_iter(all.into_iter().map(|one| one.map(Staged::change)))),
        ),
        AgentRequest::Stage(brokers) => answer(up(&brokers, false).await),
        AgentRequest::Restart(broker) => answer(Ok(each(&[broker], restart).await)),
        AgentRequest::Reload(brokers) => answer(reload(&brokers).await),
        AgentRequest::Down { folders, purge } => answer(down(&folders, purge).await),
        AgentRequest::Logs(folders, lines) => {
            answer(Ok(each(&folders, async |folder| Daemon::at(folder).log_tail(lines)).await))
        }
        AgentRequest::Status(brokers, token) => {
            answer(Ok(each(&brokers, async |(folder, address)| {
                status(folder, address, &token).await
            })
            .await))
        }
        AgentRequest::Replay(brokers) => replay::run(brokers).await?,
    }
    Ok(())
}

fn answer<T: Serialize>(outcome: io::Result<T>) {
    send(&outcome.map_err(|error| error.to_string()));
}

fn send(message: &impl Serialize) {
    let json = serde_json::to_string(message).expect("an answer is plain data");
    // The work must be finished even if the connection has been lost.
    let _ = writeln!(io::stdout(), "{LINE_PREFIX}{json}");
}

async fn each<A, T>(all: &[A], work: impl AsyncFn(&A) -> io::Result<T>) -> Vec<Result<T, String>> {
    join_all(all.iter().map(async |one| work(one).await.map_err(|error| error.to_string()))).await
}

/// Without `may_restart`, a running broker that must restart is left running.
async fn up(brokers: &[BrokerFiles], may_restart: bool) -> Answers<Staged> {
    let _lock = lock_folder()?;
    let build = own_build()?;
    stop_all_but(&Vec::from_iter(brokers.iter().map(|broker_files| broker_files.folder.clone())))
        .await?;
    // Those that must start again all stop first, since one may be taking another's port.
    let prepared = each(brokers, async |broker_files| {
        let daemon = Daemon::at(&broker_files.folder);
        if daemon.process()?.is_none() {
            return daemon.install(broker_files).map(|_| Staged::Done(Change::Started));
        }
        if !daemon.needs_restart(broker_files, &build) {
            return daemon.reload(broker_files).await.map(Staged::Done);
        }
        if !may_restart {
            daemon.reload(&broker_files.only_tls()).await?;
            let has_new_ports = daemon.has_new_ports(broker_files, brokers.len() > 1);
            return Ok(Staged::NeedsRestart { has_new_ports });
        }
        daemon.install(broker_files)?;
        daemon.stop().await.map(|_| Staged::Done(Change::Restarted))
    })
    .await;
    let must_start = |one: &_| matches!(one, Ok(Staged::Done(Change::Started | Change::Restarted)));
    // Until a broker here starts with the new build, systemd must go on finding the old one.
    if prepared.iter().any(must_start)
        || prepared.iter().all(|one| matches!(one, Ok(Staged::Done(_))))
    {
        adopt_build(&build)?;
    }
    let start = async |(broker_files, prepared): &(&BrokerFiles, Result<Staged, String>)| {
        if must_start(prepared) {
            Daemon::at(&broker_files.folder).start(&build).await?;
        }
        prepared.clone().map_err(io::Error::other)
    };
    Ok(each(&Vec::from_iter(brokers.iter().zip(prepared.clone())), start).await)
}

async fn restart(broker_files: &BrokerFiles) -> io::Result<Change> {
    let _lock = lock_folder()?;
    let (daemon, build) = (Daemon::at(&broker_files.folder), own_build()?);
    daemon.install(broker_files)?;
    // An upgrade sends the broker's files, and runs as the new build. A plain restart sends none and runs as the old one,
    // so it must not discard a new build that an unfinished upgrade has uploaded.
    if !broker_files.files.is_empty() {
        adopt_build(&build)?;
    }
    let was_running = daemon.stop().await? == Change::Stopped;
    daemon.start(&build).await?;
    Ok(if was_running { Change::Restarted } else { Change::Started })
}

async fn reload(brokers: &[BrokerFiles]) -> Answers<Change> {
    let _lock = lock_folder()?;
    let build = own_build()?;
    let reload = async |broker_files: &BrokerFiles| {
        let daemon = Daemon::at(&broker_files.folder);
        let change = daemon.reload(broker_files).await?;
        let revokes = broker_files
            .files
            .get(AUTHORITY)
            .is_some_and(|pem| revocation_lists(pem.as_bytes()).is_ok());
        if revokes && daemon.process()?.is_some() && daemon.started_settings(&build).is_none() {
            return Err(io::Error::other(
                "it still runs another build, which may ignore revocations; run `eddy deploy up`",
            ));
        }
        Ok(change)
    };
    Ok(each(brokers, reload).await)
}

async fn down(folders: &[String], purge: bool) -> Answers<Change> {
    let _lock = lock_folder()?;
    let changes = each(folders, async |folder| Daemon::at(folder).stop().await).await;
    stop_all_but(folders).await?;
    if purge && changes.iter().all(Result::is_ok) {
        for unit in entries()?.iter().filter_map(|folder| Unit::in_use(folder)) {
            unit.disable().await;
        }
        remove_folder()?;
    }
    Ok(changes)
}

async fn status(folder: &str, address: &str, token: &AccessToken) -> io::Result<StatusAnswer> {
    if Daemon::at(folder).process()?.is_none() {
        let is_at_risk =
            Unit::in_use(folder.as_ref()).is_none() && systemd::kills_at_logout().await;
        let advice =
            if is_at_risk { format!("; {}", systemd::LOGOUT_ADVICE) } else { String::new() };
        return Err(io::Error::other(format!("it is not running{advice}")));
    }
    let authority = Authority::load(Path::new(folder).join(AUTHORITY)).map_err(io::Error::other)?;
    let builder = Client::builder().broker(address).tls(&authority).access_token(token.reveal());
    let client =
        builder.reconnect_for(Default::default()).connect().await.map_err(io::Error::other)?;
    let status = client.status().await.map_err(io::Error::other)?;
    client.close().await.map_err(io::Error::other)?;
    let expires =
        Certificate::read(&Path::new(folder).join(CERTIFICATE)).ok().map(|own| own.expires);
    let certificate_expires =
        expires.and_then(|end| end.duration_since(UNIX_EPOCH).ok()?.as_secs().try_into().ok());
    Ok(StatusAnswer { status, certificate_expires })
}

/// Waits for any other agent in this folder to finish, and keeps others out until the file is
/// dropped.
fn lock_folder() -> io::Result<File> {
    let file = File::create("agent.lock")?;
    file.lock().map(|()| file)
}

fn own_build() -> io::Result<String> {
    Ok(std::env::current_exe()?.file_name().unwrap_or_default().to_string_lossy().into_owned())
}

/// Points the `eddy` symlink at a build, and deletes all others.
fn adopt_build(build: &str) -> io::Result<()> {
    let is_old = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with("eddy.") && name != build
    };
    let link = format!("link.{}", std::process::id());
    std::os::unix::fs::symlink(build, &link)?;
    fs::rename(link, PROGRAM)?;
    entries()?.iter().filter(|path| is_old(path)).try_for_each(fs::remove_file)
}

async fn stop_all_but(kept: &[String]) -> io::Result<()> {
    let mut others = entries()?;
    others.retain(|path| path.is_dir() && !kept.iter().any(|folder| path.ends_with(folder)));
    let stopped = each(&others, async |folder| Daemon::at(folder).stop().await).await;
    stopped.into_iter().try_for_each(|outcome| outcome.map(drop)).map_err(io::Error::other)
}

fn entries() -> io::Result<Vec<PathBuf>> {
    fs::read_dir(".")?.map(|entry| Ok(entry?.path())).collect()
}

/// Deletes the deployment's folder, and the two above it unless they hold another's.
fn remove_folder() -> io::Result<()> {
    let folder = std::env::current_dir()?;
    fs::remove_dir_all(&folder)?;
    folder.ancestors().skip(1).take(2).for_each(|above| _ = fs::remove_dir(above));
    Ok(())
}
