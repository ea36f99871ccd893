//! Starting brokers, and publishing and reading numbered items.

use std::ops::Range;

use eddy_broker::{Handle, Server, Settings};
use eddy_client::status::{LinkStatus, Status};
use eddy_client::{Client, Delivery, Event, Gap, Item, Reach, Source, Store, Subscription};
use eddy_gateway::Gateway;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::http_client::HttpServer;
use crate::support::{self, soon};

pub type Overrides<'a> = &'a [(&'a str, &'a str)];

/// Dropping it ends it as a crash would.
pub struct Broker {
    pub address: String,
    pub http: String,
    pub handle: Handle,
    stop: Option<oneshot::Sender<()>>,
    task: JoinHandle<()>,
}

impl HttpServer for Broker {
    fn http_address(&self) -> &str {
        &self.http
    }
}

impl Broker {
    pub async fn start(name: &str, peers: &[&str], overrides: Overrides<'_>) -> Self {
        let mut settings = Settings::default();
        let peers = peers.join(",");
        let own = [("name", name), ("listen", "127.0.0.1:0"), ("peers", &peers)];
        own.iter().chain(overrides).for_each(|(key, value)| settings.set(key, value).unwrap());
        Self::with(settings).await
    }

    pub async fn with(settings: Settings) -> Self {
        let server = Server::bind(settings).await.unwrap();
        let (address, handle) = (server.address().to_string(), server.handle());
        let gateway = Gateway::bind("127.0.0.1:0", server.handle()).await.unwrap();
        let (http, (stop, stopped)) = (gateway.address().to_string(), oneshot::channel());
        let task = tokio::spawn(gateway.run_beside(server.run(async { _ = stopped.await })));
        Self { address, http, handle, stop: Some(stop), task }
    }

    pub async fn alone(overrides: Overrides<'_>) -> Self {
        Self::start("a", &[], overrides).await
    }

    pub async fn stop(mut self) {
        self.stop.take();
        soon(&mut self.task).await.unwrap();
    }

    pub async fn client(&self) -> Client {
        eddy_client::connect(&self.address).await.unwrap()
    }

    pub async fn subscribe(&self, filter: &str) -> Subscription {
        soon(self.client().await.subscribe(filter)).await.unwrap()
    }

    /// Publishes an item for each number, as its attribute `n`.
    pub async fn publish(&self, numbers: Range<i64>) {
        let client = self.client().await;
        publish(&client, numbers).await;
        client.close().await.unwrap();
    }

    /// The numbers in a complete answer, sorted.
    pub async fn request(&self, filter: &str, reach: Reach) -> Vec<i64> {
        let responses = self.client().await.request(filter).reach(reach).await.unwrap();
        let answer = soon(responses.collect()).await.unwrap();
        assert_eq!(answer.incomplete, None);
        sorted_numbers(&answer)
    }

    pub async fn status(&self) -> Status {
        support::status(&self.address).await
    }

    pub async fn status_when(&self, test: impl Fn(&Status) -> bool) -> Status {
        support::status_when(&self.address, test).await
    }

    pub async fn link(&self, peer: &str) -> LinkStatus {
        self.status().await.link(peer).unwrap().clone()
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Brokers named `a`, `b`, ... Each pair is a broker and an earlier one that it dials.
pub async fn overlay<const N: usize>(
    links: &[(usize, usize)],
    overrides: Overrides<'_>,
) -> [Broker; N] {
    let mut brokers = Vec::<Broker>::new();
    for (number, name) in ('a'..='z').take(N).enumerate() {
        let dialled = links.iter().filter(|(from, _)| *from == number);
        let peers: Vec<_> = dialled.map(|(_, to)| brokers[*to].address.as_str()).collect();
        brokers.push(Broker::start(&name.to_string(), &peers, overrides).await);
    }
    converged(&brokers.iter().collect::<Vec<_>>(), links.len()).await;
    brokers.try_into().ok().unwrap()
}

pub async fn chain<const N: usize>(overrides: Overrides<'_>) -> [Broker; N] {
    overlay(&(1..N).map(|number| (number, number - 1)).collect::<Vec<_>>(), overrides).await
}

pub async fn converged(brokers: &[&Broker], links: usize) {
    let addresses: Vec<_> = brokers.iter().map(|broker| broker.address.as_str()).collect();
    support::converged(&addresses, links).await;
}

pub async fn add_store(broker: &Broker, store: Store) {
    soon(broker.client().await.add_store(store)).await.unwrap();
}

pub fn item(n: i64) -> Item {
    Item::new().with("n", n)
}

pub async fn publish(client: &Client, numbers: Range<i64>) {
    for n in numbers {
        soon(client.publish(item(n))).await.unwrap();
    }
    soon(client.flush()).await.unwrap();
}

pub fn number(item: &Delivery) -> i64 {
    item.get("n").unwrap().as_i64().unwrap()
}

pub fn sorted_numbers(items: &[Delivery]) -> Vec<i64> {
    let mut numbers: Vec<_> = items.iter().map(number).collect();
    numbers.sort_unstable();
    numbers
}

pub async fn next(subscription: &mut Subscription) -> Delivery {
    soon(subscription.next()).await.unwrap().into_item().unwrap()
}

/// Checks that the next events are exactly these items, in order.
pub async fn expect(subscription: &mut Subscription, numbers: impl IntoIterator<Item = i64>) {
    for n in numbers {
        assert_eq!(number(&next(subscription).await), n);
    }
}

/// Checks that the next events are exactly these items, in order, and all from one source.
pub async fn expect_from(subscription: &mut Subscription, source: Source, numbers: Range<i64>) {
    for n in numbers {
        let item = next(subscription).await;
        assert_eq!((number(&item), item.source()), (n, source));
    }
}

pub async fn next_gap(subscription: &mut Subscription) -> Gap {
    match soon(subscription.next()).await {
        Some(Event::Gap(gap)) => gap,
        other => panic!("expected a gap, and got {other:?}"),
    }
}
