//! Packets as bytes: those of version 3, and those that break the specification.

use rmqtt_codec::types::Publish;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::Broker;
use crate::client::{message, packet_id};
use crate::support::soon;

const CONNECT: &[u8] = b"\x10\x0d\0\x04MQTT\x04\x02\0\0\0\x01c";
const ACCEPTED: &[u8] = b"\x20\x02\0\0";

/// All that the broker sends until it closes the connection.
pub async fn answer(broker: &Broker, parts: &[&[u8]]) -> Vec<u8> {
    let (mut socket, mut answer) = (TcpStream::connect(&broker.mqtt).await.unwrap(), Vec::new());
    socket.write_all(&parts.concat()).await.unwrap();
    soon(socket.read_to_end(&mut answer)).await.unwrap();
    answer
}

#[tokio::test]
async fn a_bad_connect_gets_the_answer_of_its_version() {
    let broker = Broker::start(&[]).await;
    let cases: [(&[u8], &[u8]); 9] = [
        (b"GET / HTTP/1.1\r\n\r\n", b""),
        (b"\x10\x0d\0\x04MQTX\x04\x02\0\0\0\x01c", b""),
        (b"\x10\x0d\0\x04MQTT\x06\x02\0\0\0\x01c", b"\x20\x02\0\x01"),
        (b"\x10\x0c\0\x04MQTT\x04\0\0\0\0\0", b"\x20\x02\0\x02"),
        (b"\x10\x0d\0\x04MQTT\x04\x03\0\0\0\x01c", b""),
        (b"\x10\x0d\0\x04MQTT\x04\x0a\0\0\0\x01c", b""),
        (b"\x10\x10\0\x04MQTT\x04\x42\0\0\0\x01c\0\x01p", b""),
        (b"\x10\x0d\0\x04MQTT\x04\x02\0\0\0\x01\0", b""),
        (b"\x10\xff\xff\xff\x7f", b""),
    ];
    for (sent, expected) in cases {
        assert_eq!(answer(&broker, &[sent]).await, expected, "{sent:?}");
    }
    for (sent, code) in [
        (&b"\x10\x0e\0\x04MQTT\x05\x03\0\0\0\0\x01c"[..], 0x81),
        (b"\x10\x12\0\x04MQTT\x05\x02\0\0\x04\x15\0\x01m\0\x01c", 0x8c),
        (b"\x10\x13\0\x04MQTT\x05\x02\0\0\x05\x27\0\0\0\x2c\0\x01c", 0x83),
    ] {
        assert_eq!(answer(&broker, &[sent]).await[2..4], [0, code], "{sent:?}");
    }
    for good in [
        &b"\x10\x0f\0\x06MQIsdp\x03\x02\0\0\0\x01c"[..],
        b"\x10\x0c\0\x04MQTT\x04\x02\0\0\0\0",
        b"\x10\x0d\0\x04MQTT\x84\x02\0\0\0\x01c",
    ] {
        assert_eq!(answer(&broker, &[good, b"\xc0\0\xe0\0"]).await, [ACCEPTED, b"\xd0\0"].concat());
    }
}

#[tokio::test]
async fn the_largest_connack_fits_the_least_maximum_packet_size() {
    let broker = Broker::start(&["--set", "mqtt.keep_alive=1m"]).await;
    let connack =
        answer(&broker, &[b"\x10\x12\0\x04MQTT\x05\x02\0\0\x05\x27\0\0\0\x2d\0\0\xe0\0"]).await;
    assert_eq!((connack.len(), connack[3]), (45, 0));
}

#[tokio::test]
async fn a_bad_packet_ends_the_connection_and_version_5_is_told_why() {
    let broker = Broker::start(&[]).await;
    let cases: [(&[u8], u8); 14] = [
        (CONNECT, 0x81),
        (b"\0\0", 0x81),
        (b"\xc0\x01\0", 0x81),
        (b"\x30\xff\xff\xff\xff\x01", 0x81),
        (b"\x30\xff\xff\xff\x7f", 0x95),
        (b"\x36\x06\0\x01t\0\x01\0", 0x81),
        (b"\x38\x04\0\x01t\0", 0x81),
        (b"\x32\x06\0\x01t\0\0\0", 0x81),
        (b"\x30\x04\0\x01#\0", 0x90),
        (b"\x30\x04\0\x01\0\0", 0x81),
        (b"\x30\x04\0\x01\xff\0", 0x81),
        (b"\x30\x03\0\0\0", 0x82),
        (b"\x60\x02\0\x01", 0x81),
        (b"\xd0\0", 0x82),
    ];
    for (sent, code) in cases {
        assert_eq!(answer(&broker, &[CONNECT, sent, b"\xc0\0"]).await, ACCEPTED, "{sent:?}");
        let mut client = broker.client("c").await;
        client.send_bytes(sent).await;
        client.expect_end(code).await;
    }
    assert_eq!(answer(&broker, &[CONNECT, b"\x82\x06\0\x01\0\x01t\x04"]).await, ACCEPTED);
    let of_version_5: [(&[u8], u8); 4] = [
        (b"\x30\x07\0\x01t\x03\x23\xff\xff", 0x94),
        (b"\x30\x06\0\0\x03\x23\0\x01", 0x82),
        (b"\x82\x10\0\x01\0\0\x0a$share/g/t\x04", 0x82),
        (b"\xe0\x07\0\x05\x11\0\0\0\x01", 0x82),
    ];
    for (sent, code) in of_version_5 {
        let mut client = broker.client("c").await;
        client.send_bytes(sent).await;
        client.expect_end(code).await;
    }
}

#[tokio::test]
async fn packets_may_be_split_at_any_byte_and_sent_before_the_connack() {
    let broker = Broker::start(&[]).await;
    let mut watcher = broker.client("watcher").await;
    watcher.subscribe("t", 0).await;
    let sent = [CONNECT, b"\x30\x04\0\x01tx\xe0\0"].concat();
    for place in 1..=sent.len() {
        let mut socket = TcpStream::connect(&broker.mqtt).await.unwrap();
        socket.set_nodelay(true).unwrap();
        socket.write_all(&sent[..place]).await.unwrap();
        watcher.ask(rmqtt_codec::v5::Packet::PingRequest).await;
        socket.write_all(&sent[place..]).await.unwrap();
        socket.shutdown().await.unwrap();
        watcher.expect(&["x"]).await;
    }
}

#[tokio::test]
async fn a_client_that_exceeds_the_receive_maximum_is_disconnected() {
    let broker = Broker::start(&["--set", "mqtt.in_flight=3"]).await;
    let mut client = broker.client("c").await;
    let numbered = |n| Publish { packet_id: Some(packet_id(n)), ..message("t", "", 2) }.into();
    for n in [1, 2, 3, 3] {
        client.ask(numbered(n)).await;
    }
    client.send(numbered(4)).await;
    client.expect_end(0x93).await;
}
