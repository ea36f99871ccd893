//! Sessions and wills across brokers, step by step.

use std::num::NonZeroU32;
use std::time::Duration;

use nix::sys::signal::Signal;
use rmqtt_codec::types::Publish;
use rmqtt_codec::v5::{Connect, Packet, PublishProperties, Subscribe};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::client::{
    Client, ack, clean, message, packet_id, persistent, retained, second_ack, subscription, will,
};
use crate::support::soon;
use crate::{Broker, mesh};

#[tokio::test]
async fn unfinished_exchanges_go_on_at_another_broker_under_the_same_packet_ids() {
    let [a, b] = mesh(&[]).await;
    let (mut old, mut source) =
        (Client::connect(&a.mqtt, persistent("d")).await, b.client("source").await);
    assert!(!old.ack.session_present);
    old.subscribe("t", 2).await;
    source.subscribe("up", 0).await;
    for (payload, qos) in [
        ("unacknowledged", 1),
        ("acknowledged", 1),
        ("released", 2),
        ("unreceived", 2),
        ("at most once", 0),
    ] {
        source.publish(message("t", payload, qos)).await;
    }
    let mut sent = Vec::new();
    for _ in 0..5 {
        sent.push(old.peek().await);
    }
    let id = |at: usize| sent[at].packet_id.unwrap();
    old.send(Packet::PublishAck(ack(id(1)))).await;
    old.ask(Packet::PublishReceived(ack(id(2)))).await;
    let up = message("up", "once", 2);
    old.ask(up.clone().into()).await;

    let mut new = Client::connect(&b.mqtt, persistent("d")).await;
    assert!(new.ack.session_present);
    old.expect_end(0x8e).await;
    assert_eq!(new.next().await, Some(Packet::PublishRelease(second_ack(id(2)))));
    for at in [0, 3] {
        assert_eq!(new.peek().await, Publish { dup: true, ..sent[at].clone() });
    }
    new.publish(Publish { dup: true, ..up }).await;
    new.publish(message("up", "next", 2)).await;
    source.expect(&["once", "next"]).await;
    source.publish(message("t", "later", 1)).await;
    new.expect(&["later"]).await;
}

#[tokio::test]
async fn a_session_gets_what_came_while_it_was_away_even_if_its_broker_is_gone() {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let [a, b] = mesh(&[]).await;
        let (mut device, mut source) =
            (Client::connect(&a.mqtt, persistent("d")).await, b.client("source").await);
        device.subscribe("t", 1).await;
        // Its record is at the other broker once a later message from the same broker is.
        source.subscribe("up", 0).await;
        device.publish(message("up", "", 1)).await;
        source.receive().await;
        a.end(signal).await;
        let brief = Some(PublishProperties {
            message_expiry_interval: NonZeroU32::new(1),
            ..Default::default()
        });
        for one in [
            message("t", "1", 1),
            message("t", "not kept", 0),
            Publish { properties: brief, ..message("t", "expired", 1) },
            message("t", "2", 2),
        ] {
            source.publish(one).await;
        }
        tokio::time::sleep(Duration::from_millis(1100)).await;
        let mut device = Client::connect(&b.mqtt, persistent("d")).await;
        assert!(device.ack.session_present);
        device.expect(&["1", "2"]).await;
    }
}

#[tokio::test]
async fn a_message_that_is_sent_again_after_a_crash_is_not_published_again_and_displaces_none() {
    for expiry in [3600, 0] {
        let [a, b] = mesh(&[]).await;
        let (mut device, mut watcher) =
            (Client::connect(&a.mqtt, persistent("d")).await, b.client("watcher").await);
        watcher.subscribe("t", 2).await;
        let numbered = |n, payload| Publish {
            retain: true,
            packet_id: Some(packet_id(n)),
            ..message("t", payload, 2)
        };
        for (n, payload) in [(1, "skipped"), (2, "old")] {
            device.ask(numbered(n, payload).into()).await;
        }
        watcher.expect(&["skipped", "old"]).await;
        a.end(Signal::SIGKILL).await;
        watcher.publish(retained("t", "new")).await;

        let mut device = Client::connect(
            &b.mqtt,
            Connect { session_expiry_interval_secs: expiry, ..persistent("d") },
        )
        .await;
        device.publish(Publish { dup: true, ..numbered(2, "old") }).await;
        device.subscribe("t", 0).await;
        device.expect(&["new"]).await;
        device.publish(Publish { dup: true, ..numbered(3, "never arrived") }).await;
        watcher.expect(&["new", "never arrived"]).await;
    }
}

#[tokio::test]
async fn waiting_messages_outlast_changes_of_the_content_filter_and_a_move() {
    let [a, b] = mesh(&[]).await;
    let one_at_a_time = || Connect { receive_max: 1.try_into().ok(), ..persistent("d") };
    let (mut device, mut source) =
        (Client::connect(&a.mqtt, one_at_a_time()).await, b.client("source").await);
    let above = |x| Subscribe {
        user_properties: vec![("filter".into(), format!("payload.x > {x}").into())],
        ..subscription("t", 1)
    };
    device.subscribe_with(above(0)).await;
    // They are more than the gateway takes from the broker at once.
    let payload = |x| format!(r#"{{"x":{x}}}{}"#, " ".repeat(50_000));
    for x in [3, 1].into_iter().chain(4..40) {
        source.publish(message("t", payload(x), 1)).await;
    }
    for x in [1, 2] {
        device.subscribe_with(above(x)).await;
    }
    source.publish(message("t", payload(2), 1)).await;
    source.publish(message("t", payload(40), 1)).await;
    for x in 3..=40 {
        assert_eq!(device.receive().await.payload[..8], payload(x).as_bytes()[..8]);
        if x == 10 {
            device.disconnect().await;
            device = Client::connect(&b.mqtt, one_at_a_time()).await;
        }
    }
    crate::support::status_when(&b.native, |status| status.subscriptions == 1).await;
}

#[tokio::test]
async fn a_clean_start_anywhere_ends_the_session_and_its_connection() {
    let [a, b] = mesh(&[]).await;
    let mut old = Client::connect(&a.mqtt, persistent("d")).await;
    old.subscribe("t", 1).await;
    let new = b.client("d").await;
    assert!(!new.ack.session_present);
    old.expect_end(0x8e).await;
    assert!(!Client::connect(&a.mqtt, persistent("d")).await.ack.session_present);
    new.expect_end(0x8e).await;
}

#[tokio::test]
async fn retained_messages_go_on_where_they_were_after_a_move() {
    let [a, b] = mesh(&[]).await;
    let mut source = a.client("source").await;
    for n in 0..300 {
        source.publish(retained(&format!("r/{n}"), &n.to_string())).await;
    }
    let mut device = Client::connect(&a.mqtt, persistent("d")).await;
    device.subscribe("r/+", 1).await;
    for n in (0..300).rev() {
        device.expect(&[&n.to_string()]).await;
        if n % 100 == 50 {
            device.disconnect().await;
            device = Client::connect(&[&b, &a][n / 100 % 2].mqtt, persistent("d")).await;
        }
    }
    source.publish(message("r/x", "live", 1)).await;
    device.expect(&["live"]).await;
}

#[tokio::test]
async fn a_will_is_published_unless_its_client_leaves_or_is_back_anywhere_in_time() {
    let [a, b] = mesh(&[]).await;
    let mut watcher = b.client("watcher").await;
    watcher.subscribe("wills/+", 1).await;
    let with_will = async |id: &str, delay, keep_alive| {
        Client::connect(
            &a.mqtt,
            Connect {
                last_will: will(&format!("wills/{id}"), delay),
                keep_alive,
                ..persistent(id)
            },
        )
        .await
    };
    with_will("leaves", 0, 0).await.disconnect().await;
    drop(with_will("returns", 1, 0).await);
    let _back = Client::connect(&b.mqtt, persistent("returns")).await;

    drop(with_will("drops", 0, 0).await);
    assert_eq!(watcher.receive().await.topic, "wills/drops");
    drop(with_will("replaced", 3000, 0).await);
    let _new = b.client("replaced").await;
    assert_eq!(watcher.receive().await.topic, "wills/replaced");
    with_will("silent", 1, 1).await.expect_end(0x8d).await;
    assert_eq!(watcher.receive().await.topic, "wills/silent");
}

#[tokio::test]
async fn a_gap_is_logged_counted_and_published() {
    let mut broker = Broker::start(&["--set", "journal.size=0", "--set", "cache.size=64KiB"]).await;
    let (mut device, mut watcher) =
        (Client::connect(&broker.mqtt, persistent("slow")).await, broker.client("watcher").await);
    device.subscribe("t", 1).await;
    watcher.subscribe("$SYS/eddy/gaps", 1).await;
    device.disconnect().await;
    for _ in 0..100 {
        watcher.publish(message("t", [0; 10_000], 1)).await;
    }
    let _device = Client::connect(&broker.mqtt, persistent("slow")).await;
    let notice: serde_json::Value =
        serde_json::from_slice(&watcher.receive().await.payload).unwrap();
    assert_eq!(notice["client"], "slow");
    assert_eq!(watcher.try_publish(message("$SYS/eddy/gaps", "forged", 1)).await, 0x87);

    let (mut http, mut metrics) =
        (tokio::net::TcpStream::connect(&broker.http).await.unwrap(), String::new());
    http.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await.unwrap();
    soon(http.read_to_string(&mut metrics)).await.unwrap();
    assert!(
        metrics.contains("\neddy_mqtt_clients 2\n")
            && metrics.contains("\neddy_mqtt_gaps_total ")
            && !metrics.contains("gaps_total 0"),
        "{metrics}"
    );
    broker.process.until_it_says("an MQTT client may have missed messages").await;
}

#[tokio::test]
async fn a_message_that_is_too_large_for_a_client_is_skipped_with_a_gap() {
    let broker = Broker::start(&[]).await;
    let (mut small, mut watcher) = (
        Client::connect(
            &broker.mqtt,
            Connect { max_packet_size: NonZeroU32::new(64), ..clean("small") },
        )
        .await,
        broker.client("w").await,
    );
    small.subscribe("t", 1).await;
    watcher.subscribe("$SYS/#", 0).await;
    // A packet has 8 bytes besides its payload here.
    watcher.publish(message("t", [0; 57], 1)).await;
    watcher.publish(message("t", [0; 56], 1)).await;
    assert_eq!(small.receive().await.payload.len(), 56);
    assert!(
        String::from_utf8_lossy(&watcher.receive().await.payload).contains("Maximum Packet Size")
    );
}

#[tokio::test]
async fn eddy_up_opens_a_port_at_each_broker() {
    let mut up = crate::process::spawn(&["up", "ring", "3", "--mqtt", "127.0.0.1:0", "--json"]);
    let mut clients = Vec::new();
    for id in ["a", "b", "c"] {
        let line: serde_json::Value = up.line().await.parse().unwrap();
        clients.push(Client::connect(line["mqtt"].as_str().unwrap(), clean(id)).await);
    }
    clients[0].subscribe("t", 1).await;
    clients[2].publish(message("t", "across", 1)).await;
    clients[0].expect(&["across"]).await;
}
