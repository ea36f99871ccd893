//! Any bytes from an MQTT client, to a broker in this process. The broker must answer with whole packets, and hang up.
#![no_main]

use std::cell::RefCell;
use std::net::SocketAddr;

use bytes::BytesMut;
use eddy_broker::{Server, Settings};
use eddy_gateway::MqttGateway;
use rmqtt_codec::{MqttCodec, v3, v5};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};
use tokio_util::codec::Decoder;

/// A broker serves so many inputs, so that they meet each other's sessions and retained messages.
const INPUTS: u32 = 1000;

/// At these bytes the client pauses, so that the broker can answer.
const PAUSE: [u8; 2] = [0xff; 2];

thread_local!(static BROKER: RefCell<Option<(Runtime, SocketAddr, u32)>> = const { RefCell::new(None) });

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    BROKER.with_borrow_mut(|broker| {
        broker.take_if(|(.., served)| *served == INPUTS);
        let (runtime, address, served) = broker.get_or_insert_with(start);
        *served += 1;
        check(runtime.block_on(exchange(*address, bytes)));
    });
});

fn start() -> (Runtime, SocketAddr, u32) {
    let (runtime, mut settings) =
        (Builder::new_current_thread().enable_all().build().unwrap(), Settings::default());
    let own = [
        ("listen", "127.0.0.1:0"),
        ("mqtt.listen", "127.0.0.1:0"),
        ("mqtt.in_flight", "4"),
        ("limits.item_size", "8KiB"),
    ];
    own.into_iter().for_each(|(key, value)| settings.set(key, value).unwrap());
    let server = runtime.block_on(Server::bind(settings)).unwrap();
    let mqtt = runtime.block_on(MqttGateway::bind(server.handle())).unwrap();
    let address = mqtt.address();
    runtime.spawn(server.run(mqtt.run(std::future::pending())));
    (runtime, address, 0)
}

async fn exchange(address: SocketAddr, mut bytes: &[u8]) -> BytesMut {
    let (mut socket, mut answer) = (TcpStream::connect(address).await.unwrap(), BytesMut::new());
    socket.set_nodelay(true).unwrap();
    while !bytes.is_empty() {
        let end = bytes.windows(2).position(|pair| pair == PAUSE).unwrap_or(bytes.len());
        let _ = socket.write_all(&bytes[..end]).await;
        for _ in 0..8 {
            tokio::task::yield_now().await;
        }
        bytes = bytes.get(end + PAUSE.len()..).unwrap_or_default();
    }
    let _ = socket.shutdown().await;
    while let Ok(1..) = socket.read_buf(&mut answer).await {}
    answer
}

/// A CONNACK of version 3 has two bytes after its header.
fn check(mut answer: BytesMut) {
    assert!(answer.first().is_none_or(|&kind| kind == 0x20), "the first packet is not CONNACK");
    let mut codec = match answer.get(1) {
        Some(2) => MqttCodec::V3(v3::Codec::default()),
        _ => MqttCodec::V5(v5::Codec::default()),
    };
    while codec.decode(&mut answer).unwrap().is_some() {}
}
