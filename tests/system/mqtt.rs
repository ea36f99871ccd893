//! Other people's MQTT clients, and a Mosquitto bridge. Node must find MQTT.js through `NODE_PATH`.

use crate::process::{Broker, Process, file, run, spawn_program};
use crate::{output_of, tool};

/// It subscribes and publishes at each QoS, over TCP and WebSocket and in both versions, and prints what comes.
const PAHO: &str = r#"
import queue, sys
import paho.mqtt.client as mqtt
for transport, port in [("tcp", sys.argv[1]), ("websockets", sys.argv[2])]:
    for protocol in [mqtt.MQTTv311, mqtt.MQTTv5]:
        client, messages = mqtt.Client(protocol=protocol, transport=transport), queue.Queue()
        client.on_message = lambda _client, _data, message: messages.put(message)
        client.connect("127.0.0.1", int(port))
        client.loop_start()
        client.subscribe("paho/+", 2)
        for qos in range(3):
            client.publish("paho/a", bytes(range(256)) * 400, qos)
            message = messages.get(timeout=30)
            print(message.qos, message.payload == bytes(range(256)) * 400, end=" ")
        client.disconnect()
        client.loop_stop()
"#;

const MQTT_JS: &str = r#"
(async () => {
  for (const protocolVersion of [4, 5]) {
    const client = await require("mqtt").connectAsync(process.argv[1], { protocolVersion });
    await client.subscribeAsync("js/#", { qos: 2 });
    for (const qos of [0, 1, 2]) {
      const next = new Promise((resolve) => client.once("message", (...all) => resolve(all)));
      await client.publishAsync("js/a", "é", { qos });
      const [topic, payload, packet] = await next;
      process.stdout.write(`${packet.qos} ${topic} ${payload} `);
    }
    await client.endAsync();
  }
})();
"#;

/// Returns the ports of HTTP and MQTT too.
async fn start(arguments: &[&str]) -> (Broker, String, String) {
    let mut broker =
        Broker::start(&[&["--http", "127.0.0.1:0", "--mqtt", "127.0.0.1:0"], arguments].concat())
            .await;
    let mut port = async || broker.process.line().await.rsplit(':').next().unwrap().to_owned();
    let (http, mqtt) = (port().await, port().await);
    (broker, http, mqtt)
}

/// `mosquitto_sub`, once it has subscribed.
async fn subscriber(options: &[&str], topic: &str) -> Process {
    let mut process = tool(
        &[
            &[
                "stdbuf",
                "-oL",
                "mosquitto_sub",
                "-d",
                "-v",
                "-q",
                "2",
                "-h",
                "127.0.0.1",
                "-t",
                topic,
            ],
            options,
        ]
        .concat(),
    );
    loop {
        match process.line().await {
            line if line.starts_with("Subscribed") => return process,
            line if line.is_empty() => panic!("{:#?}", process.finish().await),
            _ => {}
        }
    }
}

async fn message(subscriber: &mut Process) -> String {
    loop {
        match subscriber.line().await {
            line if line.starts_with("Client ") => {}
            line => return line,
        }
    }
}

async fn publish(options: &[&str], topic: &str, text: &str) {
    output_of(&[&["mosquitto_pub", "-h", "127.0.0.1", "-t", topic, "-m", text], options].concat())
        .await;
}

#[tokio::test]
async fn mosquittos_clients_work_in_each_version_with_tls_and_a_token() {
    let (folder, config) = file("broker.toml", "");
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let tls = run(&["certificate", "localhost", "--dir", &path("")]).await.stdout;
    let user = run(&["user", "ada", "--publish", "--receive", "--token-file", &path("token")])
        .await
        .stdout;
    std::fs::write(&config, tls + &user).unwrap();
    let ((_broker, _, port), ca, token) = (
        start(&["--config", &config]).await,
        path("ca.pem"),
        std::fs::read_to_string(path("token")).unwrap(),
    );
    for version in ["mqttv31", "mqttv311", "mqttv5"] {
        let options =
            ["-p", &port, "-V", version, "--cafile", &ca, "-u", "ada", "-P", token.trim()];
        publish(&[&options[..], &["-r", "-q", "1"]].concat(), "t/kept", version).await;
        let mut subscriber = subscriber(&options, "t/#").await;
        assert_eq!(message(&mut subscriber).await, format!("t/kept {version}"));
        for qos in ["0", "1", "2"] {
            publish(&[&options[..], &["-q", qos]].concat(), "t/live", qos).await;
            assert_eq!(message(&mut subscriber).await, format!("t/live {qos}"));
        }
    }
}

#[tokio::test]
async fn paho_and_mqtt_js_work_over_websocket() {
    let (_broker, http, mqtt) = start(&[]).await;
    assert_eq!(
        output_of(&["/usr/bin/python3", "-c", PAHO, &mqtt, &http]).await,
        "0 True 1 True 2 True ".repeat(4)
    );
    let [path, modules] = ["PATH", "NODE_PATH"].map(|name| std::env::var(name).unwrap_or_default());
    let node = spawn_program(
        "/usr/bin/env",
        &["node", "-e", MQTT_JS, &format!("ws://127.0.0.1:{http}/mqtt")],
        &[("PATH", &path), ("NODE_PATH", &modules)],
    );
    let finished = node.finish().await;
    assert_eq!(finished.stdout, "0 js/a é 1 js/a é 2 js/a é ".repeat(2), "{finished:#?}");
}

#[tokio::test]
async fn a_mosquitto_bridge_carries_messages_both_ways_without_a_loop() {
    for version in ["mqttv311", "mqttv50"] {
        let (_broker, _, eddy) = start(&[]).await;
        let own = std::net::TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port()
            .to_string();
        let settings = format!(
            "listener {own} 127.0.0.1\nallow_anonymous true\nconnection eddy\naddress 127.0.0.1:{eddy}\n\
             bridge_protocol_version {version}\ntopic # both 2\n"
        );
        publish(&["-p", &eddy, "-r", "-q", "1"], "t", "retained").await;
        let (_folder, config) = file("mosquitto.conf", settings);
        let mut mosquitto = tool(&["mosquitto", "-c", &config]);
        mosquitto.until_it_says("running").await;
        let mut both =
            [subscriber(&["-p", &eddy], "t").await, subscriber(&["-p", &own], "t").await];
        // A message that came back would be ahead of the next.
        for (port, text) in [
            (None, "retained"),
            (Some(&eddy), "1"),
            (Some(&own), "2"),
            (Some(&own), "3"),
            (Some(&eddy), "4"),
            (Some(&own), "5"),
        ] {
            if let Some(port) = port {
                publish(&["-p", port, "-q", "2"], "t", text).await;
            }
            for subscriber in &mut both {
                assert_eq!(message(subscriber).await, format!("t {text}"), "{version}");
            }
        }
    }
}
