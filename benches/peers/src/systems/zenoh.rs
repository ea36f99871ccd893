//! Zenoh clients through routers: TCP only, with no scouting, and publishers that block
//! rather than drop. Subscribers use callbacks, which is its fastest way, and for latency items go
//! as express. Its low-latency transport, which does not batch, takes part as a system of its own.

use anyhow::{Result, anyhow};
use bytes::Bytes;
use serde_json::json;
use zenoh::qos::CongestionControl;
use zenoh::{Config, Session, Wait, pubsub};

use super::{Publisher, System};
use crate::Programs;
use crate::load::Load;
use crate::server::{Server, free_address};
use crate::tally::Tally;

fn key_expression(key: u64) -> String {
    format!("quake/{key}")
}

pub struct Zenoh<const IS_LOW_LATENCY: bool = false> {
    sessions: Vec<Session>,
    routers: Vec<Server>,
    keys: u64,
}

/// Runs a router until the process is killed.
pub async fn route(peer: Option<String>, is_low_latency: bool) -> Result<()> {
    let address = free_address()?;
    let _session = open("router", Some(&address), peer.as_deref(), is_low_latency).await?;
    println!("listening on {address}");
    std::future::pending().await
}

async fn open(
    mode: &str,
    listen: Option<&str>,
    connect: Option<&str>,
    is_low_latency: bool,
) -> Result<Session> {
    let endpoints = |address: Option<&str>| json!({"endpoints": Vec::from_iter(address.map(|address| format!("tcp/{address}")))});
    let config = json!({
        "mode": mode,
        "listen": endpoints(listen),
        "connect": endpoints(connect),
        "scouting": {"multicast": {"enabled": false}, "gossip": {"enabled": false}},
        "transport": {
            "unicast": {"max_sessions": 10_000, "lowlatency": is_low_latency, "qos": {"enabled": !is_low_latency}},
            // The deepest queue that it allows, which is a little faster than the default.
            "link": {"tx": {"queue": {"size": {"data": 16}}}},
        },
    });
    zenoh::open(Config::from_json5(&config.to_string()).map_err(fault)?).await.map_err(fault)
}

fn fault(error: zenoh::Error) -> anyhow::Error {
    anyhow!(error)
}

impl<const IS_LOW_LATENCY: bool> Zenoh<IS_LOW_LATENCY> {
    async fn connect(&mut self, router: usize) -> Result<&Session> {
        let session =
            open("client", None, Some(&self.routers[router].address), IS_LOW_LATENCY).await?;
        Ok(self.sessions.push_mut(session))
    }
}

impl<const IS_LOW_LATENCY: bool> System for Zenoh<IS_LOW_LATENCY> {
    /// One for each key.
    type Publisher = Vec<pubsub::Publisher<'static>>;

    async fn start(_: &Programs, load: Load) -> Result<Self> {
        let kind = if IS_LOW_LATENCY { "zenoh-low-latency" } else { "zenoh" };
        Ok(Self {
            keys: load.keys,
            sessions: Vec::new(),
            routers: Server::copies_of_this(kind, load).await?,
        })
    }

    async fn subscribe(&mut self, tallies: Vec<Tally>) -> Result<()> {
        let session = self.connect(self.routers.len() - 1).await?;
        for mut tally in tallies {
            let subscriber = session.declare_subscriber(key_expression(tally.key));
            let subscriber =
                subscriber.callback_mut(move |got| tally.note(&got.payload().to_bytes()));
            subscriber.background().await.map_err(fault)?;
        }
        Ok(())
    }

    async fn publisher(&mut self, is_for_latency: bool) -> Result<Self::Publisher> {
        let (keys, session) = (self.keys, self.connect(0).await?);
        let declare = |key| {
            let publisher = session.declare_publisher(key_expression(key)).express(is_for_latency);
            publisher.congestion_control(CongestionControl::Block).wait().map_err(fault)
        };
        (0..keys).map(declare).collect()
    }
}

impl Publisher for Vec<pubsub::Publisher<'static>> {
    async fn publish(&mut self, number: u64, body: Bytes) -> Result<()> {
        let key = if self.len() == 1 { 0 } else { number as usize % self.len() };
        self[key].put(body).wait().map_err(fault)
    }
}
