//! How long delivery pauses when a broker or a link fails under a steady stream.

use std::time::Duration;

use eddy_client::Client;
use nix::sys::signal::Signal;
use tokio::time::{Instant, sleep};

use crate::cluster::{Broker, chain};
use crate::gate::Gate;
use crate::stream::{RATE, Reader, publish};
use crate::support::converged;

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillOnThePath,
    KillTheSubscribers,
    KillOffThePath,
    SilenceALink,
    SilenceALinkOneWay,
}

pub async fn run() {
    use Fault::*;
    for fault in
        [KillOnThePath, KillTheSubscribers, KillOffThePath, SilenceALink, SilenceALinkOneWay]
    {
        ring(fault).await;
    }
    for how in [Signal::SIGTERM, Signal::SIGKILL] {
        restarts(how).await;
    }
}

/// The publisher is at `a`, and the subscriber across the ring at `c`. The tree joins them by `b`.
async fn ring(fault: Fault) {
    let a = Broker::start("a", &[]).await;
    let link = Gate::to(&a.address).await;
    let mut b = Broker::start("b", &[&link.address]).await;
    let mut c = Broker::start("c", &[&b.address]).await;
    let mut d = Broker::start("d", &[&c.address, &a.address]).await;
    converged(&[&a.address, &b.address, &c.address, &d.address], 4).await;
    let client = Client::builder().brokers([&c.address, &d.address]).connect().await.unwrap();
    let mut subscription = client.subscribe("n >= 0").await.unwrap();
    let publisher = publish(&a.address, RATE, RATE * 10).await;

    let mut reader = Reader::default();
    let inject = async {
        sleep(Duration::from_secs(2)).await;
        match fault {
            Fault::KillOnThePath => b.end(Signal::SIGKILL).await,
            Fault::KillTheSubscribers => c.end(Signal::SIGKILL).await,
            Fault::KillOffThePath => d.end(Signal::SIGKILL).await,
            Fault::SilenceALink => link.hold(),
            Fault::SilenceALinkOneWay => link.hold_answers(),
        }
    };
    tokio::join!(inject, reader.read_up_to(RATE * 10, &mut subscription));
    publisher.await.unwrap();
    println!("ring, {fault:?}: {reader}; longest pause {:.0?}", reader.longest_pause);
}

/// The publisher is at `a` and the subscriber at `c`. Each broker is down for three seconds.
async fn restarts(how: Signal) {
    let mut brokers = chain().await;
    let client = eddy_client::connect(&brokers[2].address).await.unwrap();
    let mut subscription = client.subscribe("n >= 0").await.unwrap();
    let publisher = publish(&brokers[0].address, RATE, RATE * 18).await;
    let (mut reader, mut delays) = (Reader::default(), Vec::new());
    for (turn, broker) in (0..).zip(&mut brokers) {
        reader.read_up_to(RATE * (1 + 6 * turn), &mut subscription).await;
        let outage = async {
            broker.end(how).await;
            sleep(Duration::from_secs(3)).await;
            broker.start_again().await;
        };
        tokio::select! {
            () = outage => {}
            () = reader.read_up_to(u64::MAX, &mut subscription) => {}
        }
        let back = Instant::now();
        reader.read_up_to(reader.next + 1, &mut subscription).await;
        delays.push(back.elapsed());
    }
    reader.read_up_to(RATE * 18, &mut subscription).await;
    publisher.await.unwrap();
    println!("chain, {how} to each in turn: {reader}; resumed {delays:.0?} after each return");
}
