//! Devices that publish to themselves flat out, while they move and brokers are killed.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::num::NonZeroU16;
use std::time::Duration;

use nix::sys::signal::Signal;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rmqtt_codec::types::Publish;
use rmqtt_codec::v5::Packet;
use tokio::time::Instant;

use crate::client::{Client, ack, message, packet_id, persistent, second_ack};
use crate::support::soon;
use crate::{Broker, mesh};

/// A client's side of a session, as the specification has it. It publishes 1,000 numbers a second.
struct Device {
    qos: u8,
    began: Instant,
    published: u32,
    unacknowledged: VecDeque<Publish>,
    released: VecDeque<NonZeroU16>,
    /// The packet ids of QoS 2 that it has taken, until the broker releases them.
    held: BTreeSet<NonZeroU16>,
    received: Vec<u32>,
}

impl Device {
    async fn new(qos: u8, address: &str) -> Self {
        let mut client = Client::connect(address, persistent(&qos.to_string())).await;
        client.subscribe(&format!("loop/{qos}"), qos).await;
        let (published, unacknowledged, released, held, received) = Default::default();
        Self { qos, began: Instant::now(), published, unacknowledged, released, held, received }
    }

    async fn connect(&mut self, address: &str) -> Client {
        let mut client = Client::connect(address, persistent(&self.qos.to_string())).await;
        assert!(client.ack.session_present);
        for &id in &self.released {
            client.send(Packet::PublishRelease(second_ack(id))).await;
        }
        for message in &self.unacknowledged {
            client.send(Publish { dup: true, ..message.clone() }.into()).await;
        }
        client
    }

    /// Publishes and receives until it has had so many packets, or its connection ends.
    async fn exchange(&mut self, client: &mut Client, mut packets: usize) {
        while packets > 0 {
            let due = self.began + Duration::from_millis(self.published.into());
            tokio::select! {
                () = tokio::time::sleep_until(due), if self.unacknowledged.len() + self.released.len() < 100 => {
                    let packet_id = Some(packet_id((self.published % 1000) as u16 + 1));
                    let next = Publish { packet_id, ..message(&format!("loop/{}", self.qos), self.published.to_be_bytes(), self.qos) };
                    client.send(self.unacknowledged.push_back_mut(next).clone().into()).await;
                    self.published += 1;
                }
                packet = client.next() => match packet {
                    None | Some(Packet::Disconnect(_)) => return,
                    Some(packet) => {
                        self.handle(packet, client).await;
                        packets -= 1;
                    }
                },
            }
        }
    }

    async fn handle(&mut self, packet: Packet, client: &mut Client) {
        let answer = match packet {
            Packet::Publish(message) => {
                let id = message.packet_id.unwrap();
                if self.qos == 1 || self.held.insert(id) {
                    self.received.push(u32::from_be_bytes(message.payload[..].try_into().unwrap()));
                }
                if self.qos == 1 {
                    Packet::PublishAck(ack(id))
                } else {
                    Packet::PublishReceived(ack(id))
                }
            }
            Packet::PublishRelease(release) => {
                self.held.remove(&release.packet_id);
                Packet::PublishComplete(second_ack(release.packet_id))
            }
            Packet::PublishAck(done) | Packet::PublishReceived(done) => {
                assert_eq!(done, ack(self.unacknowledged.pop_front().unwrap().packet_id.unwrap()));
                if self.qos == 1 {
                    return;
                }
                Packet::PublishRelease(second_ack(*self.released.push_back_mut(done.packet_id)))
            }
            Packet::PublishComplete(done) => {
                return assert_eq!(self.released.pop_front(), Some(done.packet_id));
            }
            other => panic!("{other:?}"),
        };
        client.send(answer).await;
    }

    /// Waits for all that it has published, and then for 200 more, behind which any repeats would have come.
    async fn check(mut self, address: &str) -> u32 {
        let (mut client, count) = (self.connect(address).await, self.published + 200);
        let missing = |received: &[u32]| {
            Vec::from_iter(
                BTreeSet::from_iter(0..count)
                    .difference(&received.iter().copied().collect())
                    .copied(),
            )
        };
        let deadline = Instant::now() + Duration::from_secs(20);
        while !missing(&self.received).is_empty() {
            assert!(
                Instant::now() < deadline,
                "QoS {} has lost {:?}",
                self.qos,
                missing(&self.received)
            );
            self.exchange(&mut client, 100).await;
        }
        let repeats = self.received.len() - BTreeSet::from_iter(&self.received).len();
        println!(
            "QoS {}: {count} messages, {repeats} repeats, {:.0} a second",
            self.qos,
            f64::from(self.published) / self.began.elapsed().as_secs_f64()
        );
        assert!(self.qos == 1 || repeats == 0, "{repeats} repeats");
        count
    }
}

#[tokio::test]
async fn devices_move_100_times_among_three_brokers_of_which_one_is_killed() {
    let brokers: [Broker; 3] = mesh(&["--set", "journal.copies=2"]).await;
    let (alive, turn) = (RefCell::new(Vec::from_iter(&brokers)), tokio::sync::Mutex::new(()));
    let roam = async |qos: u8| {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(qos.into());
        let (mut device, mut half_open) = (Device::new(qos, &brokers[0].mqtt).await, Vec::new());
        for step in 0..100 {
            // The kill waits for the other device's handshake, which this test's client could not repeat.
            let connecting = turn.lock().await;
            let broker = alive.borrow()[step % alive.borrow().len()];
            let mut client = device.connect(&broker.mqtt).await;
            drop(connecting);
            device.exchange(&mut client, random.random_range(1..200) * usize::from(qos)).await;
            if (qos, step) == (2, 50) {
                let kill = async {
                    let _turn = turn.lock().await;
                    alive.borrow_mut().retain(|other| other.mqtt != broker.mqtt);
                    broker.process.signal(Signal::SIGKILL);
                };
                tokio::join!(kill, device.exchange(&mut client, usize::MAX));
            }
            match random.random_range(0..3) {
                0 => client.disconnect().await,
                1 => half_open.push(client),
                _ => drop(client),
            }
        }
        device
    };
    let (at_least_once, exactly_once) = tokio::join!(roam(1), roam(2));
    let last = alive.borrow()[0];
    tokio::join!(at_least_once.check(&last.mqtt), exactly_once.check(&last.mqtt));
}

#[tokio::test]
async fn qos_2_is_exactly_once_through_restarts_on_a_data_folder() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), Xoshiro256PlusPlus::seed_from_u64(7));
    let arguments = [
        "--name",
        "a",
        "--data-dir",
        folder.path().to_str().unwrap(),
        "--store",
        "topic = 'loop/2'",
    ];
    let mut broker = Broker::start(&arguments).await;
    let mut device = Device::new(2, &broker.mqtt).await;
    for round in 0..12 {
        let mut client = device.connect(&broker.mqtt).await;
        device.exchange(&mut client, random.random_range(1..600)).await;
        tokio::join!(
            broker.end(if round % 4 == 3 { Signal::SIGTERM } else { Signal::SIGKILL }),
            device.exchange(&mut client, usize::MAX)
        );
        broker = Broker::start(&arguments).await;
    }
    let count = device.check(&broker.mqtt).await;

    let stored = soon(broker.sdk().await.request("topic = 'loop/2'").await.unwrap().collect())
        .await
        .unwrap();
    let mut numbers = Vec::from_iter(
        stored
            .iter()
            .map(|item| u32::from_be_bytes(item.body().try_into().unwrap()))
            .filter(|&n| n < count),
    );
    numbers.sort_unstable();
    assert!(numbers == Vec::from_iter(0..count), "{} are stored of {count}", numbers.len());
}
