//! A broker's process, which ends when this is dropped.

use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, bail};
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tokio::process::{Child, Command};

pub struct Server {
    pub address: String,
    _child: Child,
}

pub enum Says {
    OnStdout(&'static str),
    OnStderr(&'static str),
}

impl Server {
    /// Starts a program, and waits for the line in which its address follows some words.
    pub async fn start(program: &Path, arguments: &[&str], says: Says) -> Result<Self> {
        let mut command = Command::new(program);
        command.args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        let mut child = command.spawn().with_context(|| program.display().to_string())?;
        let (output, words): (Box<dyn AsyncRead + Send + Unpin>, _) = match says {
            Says::OnStdout(words) => (Box::new(child.stdout.take().context("no pipe")?), words),
            Says::OnStderr(words) => (Box::new(child.stderr.take().context("no pipe")?), words),
        };
        let mut lines = BufReader::new(output).lines();
        while let Some(line) = lines.next_line().await? {
            if let Some((_, address)) = line.split_once(words) {
                // The pipe stays open and read, so that logging neither blocks nor kills it.
                tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
                return Ok(Self { address: address.trim().into(), _child: child });
            }
        }
        bail!("{} ended without listening", program.display())
    }
}
