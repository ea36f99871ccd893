//! Eddy, with its default settings, so every item is journalled and cached. Each has four attributes
//! besides its body, and a subscriber's filter tests two.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use eddy_client::{Authority, Client, Event, Item};
use tokio::task::JoinSet;

use super::{Publisher, System};
use crate::Programs;
use crate::load::Load;
use crate::server::{Certificate, ReadyLine, Server};
use crate::tally::Tally;

pub struct Eddy {
    load: Load,
    certificate: Option<Certificate>,
    brokers: Vec<Server>,
    subscribers: JoinSet<()>,
}

/// Publishes a load, and waits until the broker's only store has it.
pub async fn fill_store(client: &eddy_client::Client, load: Load) -> Result<()> {
    let began = std::time::Instant::now();
    for number in 1..=load.count {
        client.publish(item(number, load.body(number))).await?;
    }
    client.flush().await?;
    while client.status().await?.stores[0].items < load.count {
        anyhow::ensure!(began.elapsed().as_secs() < 120, "items were lost");
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    Ok(())
}

pub async fn serve(programs: &Programs, flags: &[&str]) -> Result<Server> {
    let threads = programs.threads.map(|threads| format!("--set=threads={threads}"));
    let arguments =
        [&["broker", "--listen", "127.0.0.1:0"], flags, threads.as_deref().as_slice()].concat();
    Server::start(&programs.eddy, &arguments, ReadyLine::OnStdout("listening on")).await
}

pub fn item(number: u64, body: Bytes) -> Item {
    item_at_depth(number, number % 100, body)
}

#[inline]
fn item_at_depth(number: u64, depth: u64, body: Bytes) -> Item {
    let (net, mag) = (["ak", "ci", "nc"][number as usize % 3], (number % 70) as f64 / 10.0);
    let item = Item::new().with("kind", "quake").with("net", net).with("mag", mag);
    item.with("depth", depth as i64).body(body)
}

/// It matches one item in `every`, which is 1 or 100.
pub fn filter(load: Load) -> String {
    format!("kind = 'quake' AND depth < {}", 100 / load.every)
}

impl Eddy {
    /// Of the first broker, in percent.
    pub async fn routing_share(&self) -> Result<f64> {
        let (broker, client) = (&self.brokers[0], self.connect(&self.brokers[0]).await?);
        Ok(crate::share::routing_share(&client, broker.child.id().context("the broker has ended")?)
            .await?)
    }

    async fn connect(&self, broker: &Server) -> Result<Client> {
        let builder = Client::builder().broker(&broker.address);
        Ok(match &self.certificate {
            Some(files) => builder.tls(&Authority::load(&files.ca)?).connect().await?,
            None => builder.connect().await?,
        })
    }
}

impl System for Eddy {
    /// A client, and the number of keys. An item's key is its depth.
    type Publisher = (Client, u64);

    async fn start(programs: &Programs, load: Load) -> Result<Self> {
        let certificate = load.is_encrypted.then(|| Certificate::new(programs)).transpose()?;
        let flags = Vec::from_iter(certificate.iter().flat_map(|files| ["-c", &files.settings]));
        let mut brokers = vec![serve(programs, &flags).await?];
        for last in 0..load.hops {
            let peer = brokers[last].way_to(None, load).await;
            brokers.push(serve(programs, &["--peer", &peer]).await?);
        }
        Ok(Self { load, certificate, brokers, subscribers: JoinSet::new() })
    }

    async fn subscribe(&mut self, tallies: Vec<Tally>) -> Result<()> {
        let client = self.connect(&self.brokers[self.brokers.len() - 1]).await?;
        for mut tally in tallies {
            let filter = match self.load.keys {
                1 => filter(self.load),
                _ => format!("kind = 'quake' AND depth = {}", tally.key),
            };
            let mut events = client.subscribe(filter).await?;
            self.subscribers.spawn(async move {
                while let Some(Event::Item(item)) = events.next().await {
                    tally.note(item.body());
                }
            });
        }
        Ok(())
    }

    async fn publisher(&mut self, _: bool) -> Result<Self::Publisher> {
        Ok((self.connect(&self.brokers[0]).await?, self.load.keys))
    }

    async fn check(&self) -> Result<()> {
        let Load { count, every, .. } = self.load;
        let status = self.connect(&self.brokers[0]).await?.status().await?;
        let wanted = count / every + (status.items_accepted - count);
        let crossed = status.links.iter().map(|link| link.traffic.items_sent).sum::<u64>();
        ensure!(crossed <= wanted, "{crossed} items crossed the link, and {wanted} were wanted");
        Ok(())
    }
}

impl Publisher for (Client, u64) {
    async fn publish(&mut self, number: u64, body: Bytes) -> Result<()> {
        let depth = if self.1 == 1 { number % 100 } else { number % self.1 };
        Ok(self.0.publish(item_at_depth(number, depth, body)).await.map(drop)?)
    }
}
