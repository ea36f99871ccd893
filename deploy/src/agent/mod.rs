//! The agent: what `eddy deploy` runs on a host, in the deployment's folder there.

mod daemon;
mod replay;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use eddy_client::status::Status;
use eddy_client::{Authority, Client};
use eddy_protocol::AccessToken;
use futures_util::future::join_all;
use serde::Serialize;

use self::daemon::Daemon;
use crate::agent_protocol::{AgentRequest, BrokerFiles, Change, LINE_PREFIX};

/// The symlink to the build that brokers run.
const PROGRAM: &str = "eddy";

type Answers<T> = io::Result<Vec<Result<T, String>>>;

/// Reads one request from standard input, and answers on standard output.
pub async fn run() -> io::Result<()> {
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    // The parser's own error might quote a secret.
    let request =
        serde_json::from_str(&line).map_err(|_| io::Error::other("the order cannot be read"))?;
    // Purging deletes the working folder, so that must be one that `eddy deploy` made.
    if std::env::current_exe()?.parent() != Some(&std::env::current_dir()?) {
        return Err(io::Error::other("an agent runs only in the folder that it was put in"));
    }
    match request {
        AgentRequest::Up(brokers) => answer(up(&brokers).await),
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

async fn up(brokers: &[BrokerFiles]) -> Answers<Change> {
    let _lock = lock_folder()?;
    let build = adopt_own_build()?;
    stop_all_but(&Vec::from_iter(brokers.iter().map(|broker_files| broker_files.folder.clone())))
        .await?;
    // Those that must start again all stop first, since one may be taking another's port.
    let prepared = each(brokers, async |broker_files| {
        Daemon::at(&broker_files.folder).prepare(broker_files, &build).await
    })
    .await;
    let start = async |(broker_files, prepared): &(&BrokerFiles, Result<Change, String>)| {
        let change = prepared.clone().map_err(io::Error::other)?;
        if matches!(change, Change::Started | Change::Restarted) {
            Daemon::at(&broker_files.folder).start(&build).await?;
        }
        Ok(change)
    };
    Ok(each(&Vec::from_iter(brokers.iter().zip(prepared)), start).await)
}

async fn down(folders: &[String], purge: bool) -> Answers<Change> {
    let _lock = lock_folder()?;
    let changes = each(folders, async |folder| Daemon::at(folder).stop().await).await;
    stop_all_but(folders).await?;
    if purge && changes.iter().all(Result::is_ok) {
        remove_folder()?;
    }
    Ok(changes)
}

async fn status(folder: &str, address: &str, token: &AccessToken) -> io::Result<Status> {
    if Daemon::at(folder).process()?.is_none() {
        return Err(io::Error::other("it is not running"));
    }
    let authority = Authority::load(Path::new(folder).join("ca.pem")).map_err(io::Error::other)?;
    let builder = Client::builder().broker(address).tls(&authority).access_token(token.reveal());
    let client =
        builder.reconnect_for(Default::default()).connect().await.map_err(io::Error::other)?;
    let status = client.status().await.map_err(io::Error::other)?;
    client.close().await.map(|()| status).map_err(io::Error::other)
}

/// Waits for any other agent in this folder to finish, and keeps others out until the file is
/// dropped.
fn lock_folder() -> io::Result<File> {
    let file = File::create("agent.lock")?;
    file.lock().map(|()| file)
}

/// Points the `eddy` symlink at this agent's own build, deletes earlier builds, and returns the
/// name of this one.
fn adopt_own_build() -> io::Result<String> {
    let build =
        std::env::current_exe()?.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let is_old = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with("eddy.") && name != build
    };
    let link = format!("link.{}", std::process::id());
    std::os::unix::fs::symlink(&build, &link)?;
    fs::rename(link, PROGRAM)?;
    entries()?.iter().filter(|path| is_old(path)).try_for_each(fs::remove_file)?;
    Ok(build)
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
