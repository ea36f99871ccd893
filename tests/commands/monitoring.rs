//! What an operator's tools read: JSON logs, metrics, the dashboard's reports, and backups over HTTP.

use nix::sys::signal::Signal;
use serde_json::{Value as Json, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::process::{Broker, file, run};
use crate::storage::end;
use crate::support::{converged, soon, status_when};

struct Monitored {
    broker: Broker,
    http: String,
}

impl Monitored {
    async fn start(arguments: &[&str]) -> Self {
        let mut broker = Broker::start(&[&["--http", "127.0.0.1:0"], arguments].concat()).await;
        Self { http: broker.process.line().await.replace("http on ", ""), broker }
    }

    async fn open(&self, path: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.http).await.unwrap();
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
        stream
    }

    async fn body(&self, path: &str) -> Vec<u8> {
        let mut answer = Vec::new();
        soon(self.open(path).await.read_to_end(&mut answer)).await.unwrap();
        answer.split_off(answer.windows(4).position(|four| four == b"\r\n\r\n").unwrap() + 4)
    }

    async fn text_when(&self, path: &str, test: impl Fn(&str) -> bool) -> String {
        soon(async {
            loop {
                let text = String::from_utf8(self.body(path).await).unwrap();
                if test(&text) {
                    return text;
                }
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            }
        })
        .await
    }
}

fn sample(metrics: &str, series: &str) -> Option<f64> {
    metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

#[tokio::test]
async fn every_line_of_a_json_log_is_an_object_with_users_text_in_a_field() {
    let name = "a \"quoted\" \\ name";
    let mut a = Broker::start(&["--set", "log_format=json"]).await;
    let _b = Broker::start(&["--name", name, "--peer", &a.address]).await;
    let log = a.process.said_up_to("link up").await;
    let lines = Vec::from_iter(log.lines().map(|line| line.parse::<Json>().unwrap()));
    let last = lines.last().unwrap();
    assert_eq!(
        json!([last["level"], last["message"], last["peer"]]),
        json!(["INFO", "link up", name])
    );
    assert!(lines.iter().all(|line| line["timestamp"].is_string()));
}

#[tokio::test]
async fn a_dead_broker_and_its_link_stay_in_the_metrics_until_it_is_forgotten() {
    let a = Monitored::start(&["--name", "a", "--set", "overlay.forget_after=50ms"]).await;
    let mut b = Broker::start(&["--name", "b", "--peer", &a.broker.address]).await;
    let c = Broker::start(&["--name", "c", "--peer", &b.address]).await;
    converged(&[&a.broker.address, &b.address, &c.address], 2).await;
    end(&mut b, Signal::SIGKILL).await;

    let has_waited =
        |text: &str| sample(text, "eddy_broker_absent_seconds{broker=\"c\"}") >= Some(1.0);
    let metrics = a.text_when("/metrics", has_waited).await;
    assert_eq!(sample(&metrics, "eddy_link_up{peer=\"b\"}"), Some(0.0));
    let absent = &a.broker.run(&["status"]).await.lines()[0]["absent"];
    assert_eq!((&absent[1]["name"], &absent[1]["neighbours"]), (&json!("c"), &json!(["b"])));

    a.broker.run(&["forget", "b"]).await.expect(0, "");
    let metrics = a.text_when("/metrics", |text| !text.contains("=\"b\"")).await;
    assert_eq!(sample(&metrics, "eddy_overlay_brokers_absent"), Some(1.0));
}

#[tokio::test]
async fn the_metrics_count_gaps_incomplete_answers_and_groups_and_give_the_room_on_the_disk() {
    let (scratch, session) = file("session", "");
    let data = scratch.path().join("data");
    let small =
        ["--set", "cache.size=0", "--set", "journal.size=0", "--data-dir", data.to_str().unwrap()];
    let a = Monitored::start(&small).await;
    a.broker.run(&["sub", "n < 5", "--session", &session, "--count", "0"]).await.lines();
    a.broker.run(&["sub", "n >= 7", "--group", "work", "--count", "0"]).await.lines();
    for n in 0..10 {
        a.broker.publish(n..n + 1).await;
    }
    assert!(a.broker.spawn(&["sub", "--session", &session]).line().await.contains("\"gap\""));

    let mut b = Broker::start(&["--peer", &a.broker.address, "--store", "m > 0"]).await;
    b.run(&["pub", "m=1"]).await.expect(0, "");
    soon(async { while a.broker.run(&["request", "m > 0"]).await.lines().is_empty() {} }).await;
    end(&mut b, Signal::SIGKILL).await;
    a.text_when("/metrics", |text| sample(text, "eddy_overlay_brokers_absent") == Some(1.0)).await;
    assert_eq!(a.broker.run(&["request", "m > 0"]).await.code, Some(3));

    let metrics = a
        .text_when("/metrics", |text| {
            sample(text, "eddy_group_waiting_jobs{group=\"work\"}") == Some(3.0)
        })
        .await;
    let value = |series| sample(&metrics, series).unwrap();
    assert!(value("eddy_gaps_total") >= 1.0, "{metrics}");
    assert_eq!(value("eddy_answers_incomplete_total"), 1.0);
    assert!(
        0.0 < value("eddy_disk_free_bytes")
            && value("eddy_disk_free_bytes") < value("eddy_disk_size_bytes")
    );
}

#[tokio::test]
async fn a_report_names_every_one_of_thirty_detached_clients_and_counts_their_items() {
    let a = Monitored::start(&[]).await;
    let b = Broker::start(&["--name", "b", "--peer", &a.broker.address]).await;
    for number in 0..30 {
        let builder = eddy_client::Client::builder().broker(&b.address).name(&format!("v{number}"));
        let client = builder.connect().await.unwrap();
        let _subscription = client.subscribe("n < 70").await.unwrap();
        client.detach().await.unwrap();
    }
    b.publish(0..100).await;
    let clients = |text: &str| {
        let reports = text.parse::<Json>().unwrap()["reports"].take();
        let own = reports.as_array().unwrap().iter().find(|report| report["status"]["name"] == "b");
        own.map(|report| report["clients"].as_array().unwrap().clone()).unwrap_or_default()
    };
    let all = clients(&a.text_when("/overlay", |text| clients(text).len() == 30).await);
    for client in all {
        assert_eq!(
            json!([client["pending_items"], client["kept"], client["address"]]),
            json!([70, true, null])
        );
        assert!(client["name"].as_str().unwrap().starts_with('v'));
    }
}

#[tokio::test]
async fn a_stream_that_does_not_linger_leaves_no_session() {
    let a = Monitored::start(&["--set", "session.linger=1h"]).await;
    for (path, detached) in [("/subscribe?linger=false", 0), ("/subscribe", 1)] {
        let stream = a.open(path).await;
        status_when(&a.broker.address, |status| status.subscriptions == 1).await;
        drop(stream);
        let status = status_when(&a.broker.address, |status| status.sessions.attached == 0).await;
        assert_eq!((status.sessions.detached, status.subscriptions), (detached, detached));
    }
}

#[tokio::test]
async fn a_backup_over_http_is_whole() {
    let folder = tempfile::tempdir().unwrap();
    let a = Monitored::start(&["--name", "a", "--data-dir", folder.path().to_str().unwrap()]).await;
    a.broker.publish(0..10_000).await;
    let (_scratch, backup) = file("backup", a.body("/backup").await);
    run(&["restore", &backup, "--check"]).await.expect(0, "has broker \"a\"");
    Monitored::start(&[])
        .await
        .text_when("/backup", |text| text.contains("has no data folder"))
        .await;
}

#[tokio::test]
async fn a_stopped_subscriber_shows_in_the_metrics_with_one_item_waiting() {
    let a = Monitored::start(&[]).await;
    let subscriber = a.broker.subscribe(&[""]).await;
    subscriber.signal(Signal::SIGSTOP);
    a.broker.publish(0..1).await;
    let behind = |text: &str| sample(text, "eddy_sessions_behind_seconds");
    a.text_when("/metrics", |text| behind(text) >= Some(1.0)).await;
    subscriber.signal(Signal::SIGCONT);
    a.text_when("/metrics", |text| behind(text) == Some(0.0)).await;
}
