//! Users' tokens and rights, and TLS.

use eddy_client::{Authority, Item};
use eddy_protocol::AccessToken;
use eddy_protocol::transport::{self, Connector};
use rmqtt_codec::v5::{Connect, ConnectAckReason};

use crate::Broker;
use crate::client::{Client, clean, message, persistent, retained, subscription, will};
use crate::packets::answer;
use crate::process::file;
use crate::support::soon;

/// A user's token is its name.
async fn with_users(settings: &str) -> Broker {
    let own = |name| {
        format!("publish = \"TOPIC(topic, '{name}/#')\"\nreceive = \"TOPIC(topic, '{name}/#')\"")
    };
    let users = [
        ("admin", "publish = true\nreceive = true".into()),
        ("ada", own("ada")),
        ("guest", own("open")),
    ];
    let entry = |(name, rights): (&str, String)| {
        format!(
            "[[users]]\nname = '{name}'\ntoken_hash = '{}'\n{rights}\n",
            AccessToken::new(name).hash()
        )
    };
    let (_folder, path) = file("broker.toml", format!("{settings}\n{}", users.map(entry).concat()));
    Broker::start(&["--config", &path]).await
}

fn as_user(name: &'static str, connect: Connect) -> Connect {
    Connect { password: Some(name.into()), ..connect }
}

#[tokio::test]
async fn the_password_is_a_token_under_its_users_rights() {
    let broker = with_users("").await;
    let refused = [
        (clean("c"), ConnectAckReason::NotAuthorized),
        (as_user("nobody", clean("c")), ConnectAckReason::BadUserNameOrPassword),
        (
            as_user("ada", Connect { last_will: will("other", 0), ..clean("c") }),
            ConnectAckReason::NotAuthorized,
        ),
    ];
    for (connect, code) in refused {
        assert_eq!(
            Client::over(Box::new(transport::dial(&broker.mqtt).await.unwrap()), connect)
                .await
                .ack
                .reason_code,
            code
        );
    }
    let mut admin = Client::connect(&broker.mqtt, as_user("admin", clean("c"))).await;
    let mut ada = Client::connect(&broker.mqtt, as_user("ada", persistent("c"))).await;
    admin.publish(retained("ada/1", "hers")).await;
    admin.publish(retained("other", "secret")).await;
    assert_eq!(ada.subscribe_with(subscription("other", 0)).await, [0x87]);
    assert_eq!(ada.subscribe_with(subscription("$share/g/#", 0)).await, [0x87]);
    ada.subscribe("#", 1).await;
    admin.publish(message("other", "secret", 1)).await;
    for qos in [1, 2] {
        assert_eq!(ada.try_publish(message("other", "", qos)).await, 0x87);
    }
    ada.publish(message("ada/2", "own", 2)).await;
    ada.expect(&["hers", "own"]).await;

    // Version 3.1.1 has no way to refuse a message but to close the connection.
    let connect = b"\x10\x14\0\x04MQTT\x04\xc2\0\0\0\x01x\0\0\0\x03ada";
    assert_eq!(answer(&broker, &[connect, b"\x32\x05\0\x01t\0\x01"]).await, b"\x20\x02\0\0");
}

#[tokio::test]
async fn one_user_cannot_take_read_or_replace_anothers_session() {
    let broker = with_users("").await;
    let native =
        soon(eddy_client::Client::builder().broker(&broker.native).access_token("admin").connect())
            .await
            .unwrap();
    let mut records = soon(native.subscribe("")).await.unwrap();
    let mut ada = Client::connect(&broker.mqtt, as_user("ada", persistent("same"))).await;
    ada.subscribe("ada/private", 1).await;
    assert!(
        !Client::connect(&broker.mqtt, as_user("admin", persistent("same")))
            .await
            .ack
            .session_present
    );

    for _ in 0..2 {
        let record = soon(records.next()).await.unwrap().into_item().unwrap();
        assert!(!String::from_utf8_lossy(record.body()).contains("private"));
        native
            .publish(Item::from(eddy_client::Attributes::from(record.attributes())))
            .await
            .unwrap();
        assert!(soon(native.flush()).await.is_err());
    }
    ada.publish(message("ada/private", "still here", 1)).await;
    ada.expect(&["still here"]).await;
}

#[tokio::test]
async fn a_client_without_a_password_is_the_guest_and_tls_covers_the_port() {
    let folder = tempfile::tempdir().unwrap();
    let [cert, key, ca] = ["cert.pem", "key.pem", "ca.pem"].map(|name| folder.path().join(name));
    eddy_lab::deploy::Signer::open(folder.path()).unwrap().issue(&[], &cert, &key).unwrap();
    let broker = with_users(&format!(
        "mqtt.guest_token = 'guest'\ntls = {{ cert = {cert:?}, key = {key:?}, ca = {ca:?} }}"
    ))
    .await;
    let plain = transport::dial(&broker.mqtt).await.unwrap();
    let stream =
        Connector::new(&Authority::load(ca).unwrap()).secure(&broker.mqtt, plain).await.unwrap();
    let mut guest = Client::over(stream, clean("")).await;
    assert!(guest.ack.assigned_client_id.is_some());
    assert_eq!(guest.try_publish(message("ada/1", "", 1)).await, 0x87);
    guest.publish(message("open/1", "", 1)).await;
}

#[tokio::test]
async fn an_operator_can_kick_a_device_and_not_the_gateway() {
    let broker = Broker::start(&[]).await;
    let (device, operator) = (broker.client("mqtt gateway").await, broker.sdk().await);
    soon(operator.kick("mqtt gateway")).await.unwrap();
    device.expect_end(0x8e).await;
    Client::connect(&broker.mqtt, persistent("later")).await;
}
