//! Each kind of flow over links of 200 Mbit/s with a round trip of 100 ms, beside a bare TCP stream.

use std::path::Path;
use std::time::{Duration, Instant};

use eddy_client::Store;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::items::{expect, number, publish};
use crate::link::{Link, Speed};
use crate::processes::Broker;

const SPEED: Speed = Speed { delay: Duration::from_millis(50), bytes_per_second: Some(25_000_000) };

const ITEMS: i64 = 200_000;
const BODY_BYTES: usize = 1000;
const BYTES: usize = ITEMS as usize * BODY_BYTES;

/// Brokers in a row. The first has a store of everything.
struct Chain<'a> {
    brokers: Vec<Broker<'a>>,
    links: Vec<Link>,
}

impl<'a> Chain<'a> {
    async fn start(binary: &'a Path, hops: usize) -> Self {
        let (mut brokers, mut links) =
            (vec![Broker::with_defaults(binary, "b0", &["--store", ""]).await], Vec::new());
        for hop in 1..=hops {
            let link = Link::with_speed(&brokers[hop - 1].address, SPEED).await;
            brokers.push(
                Broker::with_defaults(binary, &format!("b{hop}"), &["--peer", &link.address]).await,
            );
            links.push(link);
        }
        let chain = Self { brokers, links };
        chain.until_joined().await;
        chain
    }

    fn ends(&self) -> [&Broker<'a>; 2] {
        [&self.brokers[0], &self.brokers[self.links.len()]]
    }

    async fn until_joined(&self) {
        self.ends()[1].status_when(|status| status.brokers.len() == self.brokers.len()).await;
    }

    async fn cut(&self) {
        self.links[0].cut();
        self.ends()[1].status_when(|status| status.brokers.len() < self.brokers.len()).await;
    }

    async fn heal(&self) {
        self.links[0].heal();
        self.until_joined().await;
    }
}

async fn time(what: impl Future) -> Duration {
    let began = Instant::now();
    what.await;
    began.elapsed()
}

/// Only bodies count as bytes, and each time runs from the start to the last item. Each flow has new brokers,
/// so none gains from an earlier one's windows.
pub async fn flows(binary: &Path, hops: usize) {
    let bare = bare_stream(&vec![SPEED; hops], BYTES).await;
    let report = |flow: &str, took: Duration| {
        let (rate, share) =
            (BYTES as f64 / 1e6 / took.as_secs_f64(), 100.0 * bare.div_duration_f64(took));
        println!("{hops} hops, {flow}: {rate:.1} MB/s, {share:.0}% of a bare stream");
    };
    report("bare stream", bare);
    report("live", live(&Chain::start(binary, hops).await).await);
    report("request", request(&Chain::start(binary, hops).await).await);
    report("repair", repair(&Chain::start(binary, hops).await).await);
    report("backfill", backfill(&Chain::start(binary, hops).await).await);
}

/// The time that so many bytes take over links in a row.
pub async fn bare_stream(speeds: &[Speed], bytes: usize) -> Duration {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (mut address, mut links) = (listener.local_addr().unwrap().to_string(), Vec::new());
    for &speed in speeds {
        links.push(Link::with_speed(&address, speed).await);
        address.clone_from(&links[links.len() - 1].address);
    }
    let mut sender = TcpStream::connect(address).await.unwrap();
    let mut receiver =
        BufReader::with_capacity(256 << 10, listener.accept().await.unwrap().0.take(bytes as u64));
    let (bytes, mut sink) = (vec![0; bytes], tokio::io::sink());
    let both = async {
        tokio::try_join!(sender.write_all(&bytes), tokio::io::copy_buf(&mut receiver, &mut sink))
            .unwrap()
    };
    time(both).await
}

async fn live(chain: &Chain<'_>) -> Duration {
    let [near, far] = chain.ends();
    let mut items = far.client.subscribe("").await.unwrap();
    time(async {
        tokio::join!(publish(&near.client, 0..ITEMS, BODY_BYTES), expect(&mut items, 0..ITEMS))
    })
    .await
}

async fn request(chain: &Chain<'_>) -> Duration {
    let [near, far] = chain.ends();
    publish(&near.client, 0..ITEMS, BODY_BYTES).await;
    near.until_it_stores(ITEMS).await;
    let (began, mut numbers) = (Instant::now(), Vec::new());
    let mut responses = far.client.request("").await.unwrap();
    while let Some(item) = responses.next().await {
        numbers.push(number(&item));
    }
    let took = began.elapsed();
    numbers.sort_unstable();
    assert!(responses.is_complete() && numbers.into_iter().eq(0..ITEMS));
    took
}

/// The journal has only the last of the items, so most come from the store.
async fn repair(chain: &Chain<'_>) -> Duration {
    let [near, far] = chain.ends();
    let mut items = far.client.subscribe("").await.unwrap();
    tokio::join!(publish(&near.client, -1..0, BODY_BYTES), expect(&mut items, -1..0));
    chain.cut().await;
    publish(&near.client, 0..ITEMS, BODY_BYTES).await;
    chain.heal().await;
    time(expect(&mut items, 0..ITEMS)).await
}

async fn backfill(chain: &Chain<'_>) -> Duration {
    let [near, far] = chain.ends();
    publish(&near.client, 0..ITEMS, BODY_BYTES).await;
    near.until_it_stores(ITEMS).await;
    time(async {
        far.client.add_store(Store::new("")).await.unwrap();
        far.until_it_stores(ITEMS).await;
    })
    .await
}

/// A stream goes on during a cut of 12 s and after it. This times how long its subscriber takes to be under a
/// second behind again.
pub async fn catch_up(binary: &Path) {
    const CUT: Duration = Duration::from_secs(12);
    const STEP: Duration = Duration::from_millis(10);
    for items_a_step in [40, 120] {
        let chain = Chain::start(binary, 1).await;
        let [near, far] = chain.ends();
        let (mut items, began) = (far.client.subscribe("").await.unwrap(), Instant::now());
        let publishing = async {
            for step in 0.. {
                tokio::time::sleep_until((began + STEP * step as u32).into()).await;
                publish(&near.client, step * items_a_step..(step + 1) * items_a_step, BODY_BYTES)
                    .await;
            }
        };
        let reading = async {
            expect(&mut items, 0..items_a_step).await;
            chain.cut().await;
            tokio::time::sleep(CUT).await;
            chain.heal().await;
            let (healed, mut step) = (Instant::now(), 1);
            while began.elapsed() > STEP * step as u32 + Duration::from_secs(1)
                && healed.elapsed() < 10 * CUT
            {
                expect(&mut items, step * items_a_step..(step + 1) * items_a_step).await;
                step += 1;
            }
            (healed.elapsed(), began.elapsed().saturating_sub(STEP * step as u32))
        };
        let (took, behind) = tokio::select! {
            () = publishing => unreachable!("the stream has no end"),
            times = reading => times,
        };
        println!(
            "{} MB/s, cut for {CUT:?}: {behind:.1?} behind after {took:.1?}",
            items_a_step / 10
        );
    }
}
