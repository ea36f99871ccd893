//! A broker with a cap on its memory, under malformed and abusive input.
#![cfg(target_os = "linux")]

use std::time::Duration;

use eddy_client::{Client, Item, Subscription};
use eddy_protocol::frame::{FromClient, Hello, Role, ToClient};
use eddy_protocol::{Codec, Frame, Secret, SubscriptionId, Wire};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::process::{Broker, spawn_program};
use crate::support::{soon, status};

async fn is_served(client: &Client, subscription: &mut Subscription) {
    let id = client.publish(Item::new().with("good", true)).await.unwrap();
    assert_eq!(soon(subscription.next()).await.unwrap().into_item().unwrap().id(), id);
}

/// Sends bytes, and waits for the broker to close the connection.
async fn send_raw(address: &str, bytes: &[u8]) {
    let mut stream = TcpStream::connect(address).await.unwrap();
    let _ = stream.write_all(bytes).await;
    let _ = soon(stream.read_to_end(&mut Vec::new())).await;
}

/// Why the broker rejects a filter that the SDK would never have sent.
async fn rejection_of(address: &str, filter: String) -> String {
    let hello =
        Hello::new(Role::Client { secret: Secret([1; 32]) }, Duration::from_secs(60), 1 << 20);
    let mut frames =
        [hello.into(), FromClient::Subscribe { id: SubscriptionId(1), filter }.into()].into_iter();
    let mut wire = Wire::new(TcpStream::connect(address).await.unwrap(), Codec::WIDEST);
    wire.fill(|| frames.next()).unwrap();
    loop {
        match wire.next_frame().unwrap() {
            Some(Frame::ToClient(ToClient::Rejected { reason, .. })) => return reason,
            Some(other) => {
                assert!(matches!(other, Frame::ToClient(ToClient::Welcome(_))), "{other:?}")
            }
            None => _ = soon(wire.progress()).await.unwrap(),
        }
    }
}

#[tokio::test]
async fn a_good_client_is_served_throughout() {
    const IDLE: usize = 2000;
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let script = "ulimit -v 1048576 && exec \"$0\" broker --listen 127.0.0.1:0 --http 127.0.0.1:0";
    let capped = spawn_program(
        "/bin/sh",
        &["-c", script, env!("CARGO_BIN_EXE_eddy")],
        &[("EDDY_LOG", "off")],
    );
    let mut broker = Broker::ready(capped).await;
    let (address, http) = (&broker.address, broker.process.line().await.replace("http on ", ""));
    let client = eddy_client::connect(address).await.unwrap();
    let (mut subscription, mut events) = (client.subscribe("good").await.unwrap(), client.events());

    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    for target in [address, &http].repeat(25) {
        send_raw(target, &Vec::from_iter((0..20_000).map(|_| random.random::<u8>()))).await;
    }
    send_raw(address, &[0xff; 64]).await;
    send_raw(&http, b"POST /publish HTTP/1.1\r\ncontent-length: 4294967296\r\n\r\nnot an item")
        .await;
    is_served(&client, &mut subscription).await;

    let mut idle = Vec::new();
    for target in [address, &http].repeat(IDLE) {
        idle.push(TcpStream::connect(target).await.unwrap());
    }
    is_served(&client, &mut subscription).await;

    let nested = format!("{}a{}", "(".repeat(100_000), ")".repeat(100_000));
    assert!(rejection_of(address, nested).await.contains("128"));
    let slow = format!("text LIKE '%{}b%'", "a_".repeat(100_000));
    assert!(rejection_of(address, slow).await.contains("1024"));
    let mut patterns = Vec::new();
    for pattern in [format!("{}b%", "%a".repeat(100_000)), format!("%{}b%", "a_".repeat(511))] {
        patterns.push(client.subscribe(format!("text LIKE '{pattern}'")).await.unwrap());
    }
    client.publish(Item::new().with("text", "a".repeat(1_000_000))).await.unwrap();
    is_served(&client, &mut subscription).await;

    for mut stream in idle {
        let _ = soon(stream.read_to_end(&mut Vec::new())).await;
    }
    let refusals = status(address).await.refusals;
    assert_eq!((refusals["protocol"], refusals["handshake"]), (51, IDLE as u64));
    assert!(futures_util::FutureExt::now_or_never(events.next()).is_none(), "it never reconnected");
}
