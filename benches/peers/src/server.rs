//! A broker's process, which ends when this is dropped.

use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tokio::process::{Child, Command};

use crate::Programs;
use crate::link::{Link, Speed};
use crate::load::Load;

pub struct Server {
    pub address: String,
    pub child: Child,
    /// The long link over which the next broker reaches it, if there is one.
    _link: Option<Link>,
}

#[derive(Clone, Copy)]
pub enum ReadyLine {
    OnStdout(&'static str),
    OnStderr(&'static str),
}

/// The files of a certificate for loopback, which go when this is dropped.
pub struct Certificate {
    pub ca: String,
    pub cert: String,
    pub key: String,
    /// Eddy's settings that use them.
    pub settings: String,
    _folder: tempfile::TempDir,
}

/// For programs that cannot say which port they have picked.
pub fn free_address() -> Result<String> {
    Ok(std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string())
}

impl Certificate {
    pub fn new(programs: &Programs) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let mut command = std::process::Command::new(&programs.eddy);
        let made =
            command.args(["certificate", "localhost", "--dir"]).arg(folder.path()).output()?;
        ensure!(made.status.success(), "{made:?}");
        let [ca, cert, key, settings] =
            ["ca.pem", "broker-localhost.pem", "broker-localhost.key", "tls.toml"]
                .map(|name| folder.path().join(name).display().to_string());
        std::fs::write(&settings, made.stdout)?;
        Ok(Self { ca, cert, key, settings, _folder: folder })
    }
}

impl Server {
    /// Starts this program as a broker of some kind, and again for each hop, each linked to the last.
    pub async fn copies_of_this(kind: &str, load: Load) -> Result<Vec<Self>> {
        let (program, ready_line) = (std::env::current_exe()?, ReadyLine::OnStdout("listening on"));
        let mut all = vec![Self::start(&program, &[kind], ready_line).await?];
        for last in 0..load.hops {
            let peer = all[last].way_to(None, load).await;
            all.push(Self::start(&program, &[kind, &peer], ready_line).await?);
        }
        Ok(all)
    }

    /// What the next broker dials to reach this one, at its usual address or at another.
    pub async fn way_to(&mut self, address: Option<&str>, load: Load) -> String {
        const FAR: Speed = Speed { bytes_per_second: Some(25_000_000), ..Speed::delayed(50) };
        let address = address.unwrap_or(&self.address);
        match load.is_far {
            true => self._link.insert(Link::with_speed(address, FAR).await).address.clone(),
            false => address.into(),
        }
    }

    /// Starts a program, and waits for the line in which its address follows some words.
    pub async fn start(program: &Path, arguments: &[&str], ready_line: ReadyLine) -> Result<Self> {
        let mut command = Command::new(program);
        command.args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        let mut child = command.spawn().with_context(|| program.display().to_string())?;
        let (output, words): (Box<dyn AsyncRead + Send + Unpin>, _) = match ready_line {
            ReadyLine::OnStdout(words) => {
                (Box::new(child.stdout.take().context("no pipe")?), words)
            }
            ReadyLine::OnStderr(words) => {
                (Box::new(child.stderr.take().context("no pipe")?), words)
            }
        };
        let mut lines = BufReader::new(output).lines();
        while let Some(line) = lines.next_line().await? {
            if let Some((_, address)) = line.split_once(words) {
                // The pipe stays open and read, so that logging neither blocks nor kills it.
                tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
                return Ok(Self { address: address.trim().into(), child, _link: None });
            }
        }
        bail!("{} ended without listening", program.display())
    }
}
