//! Core NATS with `async-nats`, on a plain subject for each key. Two servers on loopback are a cluster. Those that
//! are far apart are leaf nodes, since a cluster is a full mesh and would go round the links.

use anyhow::{Context, Result};
use async_nats::{Client, ConnectOptions, Subject};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::task::JoinSet;

use super::{Publisher, System};
use crate::Programs;
use crate::load::Load;
use crate::server::{Certificate, ReadyLine, Server, free_address};
use crate::tally::Tally;

const SUBJECT: Subject = Subject::from_static("quake");

/// The first key's subject is a constant, which is the cheapest kind to clone.
fn subject(key: u64) -> Subject {
    if key == 0 { SUBJECT } else { format!("quake.{key}").into() }
}

pub struct Nats {
    load: Load,
    certificate: Option<Certificate>,
    servers: Vec<Server>,
    subscribers: JoinSet<()>,
}

pub async fn serve(programs: &Programs, settings: &str) -> Result<Server> {
    // By default the server cuts off a subscriber that is 64 MiB behind.
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, format!("max_pending: 4GB\n{settings}"))?;
    let path = file.path().to_str().context("a path")?;
    let arguments = ["--addr", "127.0.0.1", "--port", "-1", "--config", path];
    let ready_line = ReadyLine::OnStderr("Listening for client connections on");
    Server::start(&programs.nats_server, &arguments, ready_line).await
}

/// Compression is off, since the bodies are mostly zeros.
async fn leaf_nodes(programs: &Programs, load: Load) -> Result<Vec<Server>> {
    let (mut servers, mut remotes) = (Vec::new(), String::new());
    for _ in 0..=load.hops {
        let own = free_address()?;
        let settings = format!(
            "leafnodes {{ listen: {own:?}, no_advertise: true, compression: off, remotes: [{remotes}] }}"
        );
        let peer =
            servers.push_mut(serve(programs, &settings).await?).way_to(Some(&own), load).await;
        remotes = format!("{{ url: \"nats://{peer}\", compression: off }}");
    }
    Ok(servers)
}

impl Nats {
    async fn connect(&self, server: &Server) -> Result<Client> {
        // The client drops what does not fit its queue, so the queue is made to fit everything.
        let mut options = ConnectOptions::new().subscription_capacity(2 * self.load.count as usize);
        if let Some(files) = &self.certificate {
            options = options.add_root_certificates(files.ca.clone().into()).require_tls(true);
        }
        Ok(options.connect(&server.address).await?)
    }
}

impl System for Nats {
    /// A client, and the subject of each key.
    type Publisher = (Client, Vec<Subject>);

    async fn start(programs: &Programs, load: Load) -> Result<Self> {
        if load.is_far {
            return Ok(Self {
                load,
                certificate: None,
                servers: leaf_nodes(programs, load).await?,
                subscribers: JoinSet::new(),
            });
        }
        let certificate = load.is_encrypted.then(|| Certificate::new(programs)).transpose()?;
        let settings = match &certificate {
            Some(Certificate { cert, key, .. }) => {
                vec![format!("tls {{ cert_file: {cert:?}, key_file: {key:?} }}")]
            }
            None if load.hops > 0 => {
                let (first, second) = (free_address()?, free_address()?);
                let cluster = |own| {
                    format!("cluster {{ name: c, listen: {own:?}, routes: [\"nats://{first}\"] }}")
                };
                vec![cluster(&first), cluster(&second)]
            }
            None => vec![String::new()],
        };
        let mut servers = Vec::new();
        for settings in settings {
            servers.push(serve(programs, &settings).await?);
        }
        Ok(Self { load, certificate, servers, subscribers: JoinSet::new() })
    }

    async fn subscribe(&mut self, tallies: Vec<Tally>) -> Result<()> {
        let client = self.connect(&self.servers[self.servers.len() - 1]).await?;
        for mut tally in tallies {
            let mut messages = client.subscribe(subject(tally.key)).await?;
            self.subscribers.spawn(async move {
                while let Some(message) = messages.next().await {
                    tally.note(&message.payload);
                }
            });
        }
        Ok(client.flush().await?)
    }

    async fn publisher(&mut self, _: bool) -> Result<Self::Publisher> {
        Ok((self.connect(&self.servers[0]).await?, (0..self.load.keys).map(subject).collect()))
    }
}

impl Publisher for (Client, Vec<Subject>) {
    async fn publish(&mut self, number: u64, body: Bytes) -> Result<()> {
        let subject = if self.1.len() == 1 {
            SUBJECT
        } else {
            self.1[number as usize % self.1.len()].clone()
        };
        Ok(self.0.publish(subject, body).await?)
    }
}
