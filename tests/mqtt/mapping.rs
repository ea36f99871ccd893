//! Messages as items and items as messages, and the options of subscriptions.

use std::num::NonZeroU32;

use eddy_client::{Item, Value};
use rmqtt_codec::types::Publish;
use rmqtt_codec::v5::{
    Connect, Packet, PublishProperties, RetainHandling, Subscribe, SubscriptionOptions,
};
use serde_json::json;

use crate::client::{Client, clean, message, retained, subscription};
use crate::support::soon;
use crate::{Broker, mesh};

fn with_options(name: &str, options: SubscriptionOptions) -> Subscribe {
    Subscribe { topic_filters: vec![(name.into(), options)], ..subscription(name, 0) }
}

#[tokio::test]
async fn native_and_mqtt_clients_hear_each_other_across_brokers() {
    let [a, b] = mesh(&[]).await;
    let (native, mut device, mut other) =
        (a.sdk().await, b.client("device").await, a.client("other").await);
    let mut hot = soon(native.subscribe("payload.t.c > 30 AND site = 'x'")).await.unwrap();
    other.subscribe("#", 2).await;

    let pairs =
        [("site", "x"), ("z", "1"), ("topic", "forged"), ("z", "2"), ("eddy.deadline", "1")];
    let properties = Some(PublishProperties {
        user_properties: pairs.map(|(name, value)| (name.into(), value.into())).into(),
        correlation_data: Some(vec![0, 255].into()),
        content_type: Some("application/json".into()),
        response_topic: Some("back".into()),
        is_utf8_payload: true,
        ..Default::default()
    });
    let payload = " {\"t\": {\"c\": 31.50}}\n";
    device.publish(Publish { properties: properties.clone(), ..message("a/b", payload, 2) }).await;
    let item = soon(hot.next()).await.unwrap().into_item().unwrap();
    assert_eq!(
        (item.body(), item.get("topic"), item.get("z")),
        (payload.as_bytes(), Some("a/b".into()), Some(["1", "2"].into()))
    );
    assert_eq!(
        (item.get("payload.t.c"), item.get("eddy.deadline")),
        (Some(Value::Float(31.5)), None)
    );
    let heard = other.receive().await;
    assert_eq!(
        (&*heard.topic, &*heard.payload, heard.qos.value(), heard.properties),
        ("a/b", payload.as_bytes(), 2, properties)
    );

    for payload in [
        &b""[..],
        b"{broken",
        b"{\"a\":1} and more",
        b"{\"a.b\":1,\"a\":{\"b\":2}}",
        &Vec::from_iter(0..=255),
    ] {
        device.publish(message("raw", payload, 1)).await;
        assert_eq!(other.receive().await.payload, payload);
    }

    for item in [
        Item::new().with("n", 1),
        Item::new().with("topic", 7),
        Item::new().with("topic", "n").with("at", 2),
        Item::new().with("topic", "n").body("text"),
    ] {
        native.publish(item).await.unwrap();
    }
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&other.receive().await.payload).unwrap(),
        json!({"topic": "n", "at": 2})
    );
    other.expect(&["text"]).await;
}

#[tokio::test]
async fn a_content_filter_comes_as_a_user_property_or_in_the_topic_filter() {
    let broker = Broker::start(&[]).await;
    let (mut device, mut by_property, mut by_topic) =
        (broker.client("d").await, broker.client("p").await, broker.client("t").await);
    // The latest retained message of `t/1` does not match, so the one before it must not come.
    for (topic, payload) in [("t/1", r#"{"c":40}"#), ("t/1", r#"{"c":1}"#), ("t/2", r#"{"c":41}"#)]
    {
        device.publish(retained(topic, payload)).await;
    }
    let filtered = |text: &str| Subscribe {
        user_properties: vec![("filter".into(), text.into())],
        ..subscription("t/+", 1)
    };
    assert_eq!(by_property.subscribe_with(filtered("payload.c > 30")).await, [1]);
    by_topic.subscribe("$where/payload.c%20%2F%202%20%3E%2015/t/#", 1).await;
    for payload in [r#"{"c":2}"#, "text", r#"{"c":42}"#] {
        device.publish(message("t/1", payload, 1)).await;
    }
    by_property.expect(&[r#"{"c":41}"#, r#"{"c":42}"#]).await;
    by_topic.expect(&[r#"{"c":41}"#, r#"{"c":42}"#]).await;

    assert_eq!(by_property.subscribe_with(filtered("payload.c < 30")).await, [1]);
    device.publish(message("t/1", r#"{"c":43}"#, 1)).await;
    device.publish(message("t/1", r#"{"c":3}"#, 1)).await;
    by_property.expect(&[r#"{"c":1}"#, r#"{"c":3}"#]).await;
    for bad in [
        filtered("c >"),
        subscription("$where/c/", 0),
        subscription("$where/c%3E/t", 0),
        subscription("a/#/b", 0),
        subscription("$share//t", 0),
    ] {
        assert_eq!(by_property.subscribe_with(bad).await, [0x8f]);
    }
}

#[tokio::test]
async fn retained_messages_span_brokers_and_outlast_the_one_that_took_them() {
    let [a, b] = mesh(&[]).await;
    let (mut device, mut live) = (a.client("d").await, b.client("live").await);
    live.subscribe("s/+", 1).await;
    for (topic, payload) in
        [("s/1", "old"), ("s/2", "deleted"), ("s/1", "new"), ("s/2", ""), ("s/3", "last")]
    {
        device.publish(retained(topic, payload)).await;
        assert!(!live.receive().await.retain);
    }
    a.end(nix::sys::signal::Signal::SIGKILL).await;

    let mut late = b.client("late").await;
    late.subscribe("s/#", 0).await;
    assert!(late.receive().await.retain);
    late.expect(&["new"]).await;
    for retain_handling in [RetainHandling::AtSubscribeNew, RetainHandling::NoAtSubscribe] {
        late.subscribe_with(with_options(
            "s/#",
            SubscriptionOptions {
                retain_handling,
                retain_as_published: true,
                ..Default::default()
            },
        ))
        .await;
    }
    live.publish(retained("s/4", "live")).await;
    let next = late.receive().await;
    assert_eq!((&*next.topic, next.retain), ("s/4", true));
}

#[tokio::test]
async fn overlapping_subscriptions_get_one_message_with_all_their_identifiers() {
    let broker = Broker::start(&[]).await;
    let mut client =
        Client::connect(&broker.mqtt, Connect { topic_alias_max: 1, ..clean("c") }).await;
    for (name, qos, id) in [("a/+", 0, 5), ("#", 1, 7)] {
        client
            .subscribe_with(Subscribe { id: NonZeroU32::new(id), ..subscription(name, qos) })
            .await;
    }
    client
        .subscribe_with(with_options(
            "$own",
            SubscriptionOptions { no_local: true, ..Default::default() },
        ))
        .await;
    for topic in ["$own", "a/b", "a/b", "c"] {
        client.publish(message(topic, "", 2)).await;
    }
    for (topic, alias, ids) in
        [("a/b", Some(1), vec![5, 7]), ("", Some(1), vec![5, 7]), ("c", None, vec![7])]
    {
        let Publish { topic: found, qos, properties, .. } = client.receive().await;
        let PublishProperties { topic_alias, mut subscription_ids, .. } = properties.unwrap();
        subscription_ids.sort();
        assert_eq!((&*found, qos.value(), topic_alias.map(u16::from)), (topic, 1, alias));
        assert_eq!(Vec::from_iter(subscription_ids.into_iter().map(u32::from)), ids);
    }
}

#[tokio::test]
async fn a_shared_subscription_spans_brokers_and_passes_on_what_a_lost_member_had() {
    let [a, b] = mesh(&[]).await;
    let one_at_a_time = |id| Connect { receive_max: 1.try_into().ok(), ..clean(id) };
    let (mut lost, mut other) = (
        Client::connect(&a.mqtt, one_at_a_time("lost")).await,
        Client::connect(&b.mqtt, one_at_a_time("other")).await,
    );
    assert_eq!(lost.subscribe_with(subscription("$share/g/jobs/+", 2)).await, [1]);
    other.subscribe("$share/g/jobs/+", 1).await;
    let mut source = a.client("source").await;
    for n in 0..20 {
        source.publish(message("jobs/x", [n], 1)).await;
    }
    let unfinished = lost.peek().await.payload[0];
    let mut done = Vec::new();
    for _ in 0..19 {
        done.push(other.receive().await.payload[0]);
    }
    assert!(!done.contains(&unfinished));
    drop(lost);
    done.push(other.receive().await.payload[0]);
    done.sort_unstable();
    assert_eq!(done, Vec::from_iter(0..20));
}

#[tokio::test]
async fn a_client_gets_no_more_at_once_than_its_receive_maximum() {
    let broker = Broker::start(&[]).await;
    let mut client =
        Client::connect(&broker.mqtt, Connect { receive_max: 2.try_into().ok(), ..clean("c") })
            .await;
    client.subscribe("t", 1).await;
    for payload in ["1", "2", "3"] {
        client.publish(message("t", payload, 1)).await;
    }
    let (first, _second) = (client.peek().await, client.peek().await);
    client.send(Packet::PingRequest).await;
    assert_eq!(client.next().await, Some(Packet::PingResponse));
    client.send(Packet::PublishAck(crate::client::ack(first.packet_id.unwrap()))).await;
    client.expect(&["3"]).await;
}
