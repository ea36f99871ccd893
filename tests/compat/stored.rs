//! Data folders, session tokens and event ids that the old binary writes and the new one reads.

use nix::sys::signal::Signal;

use crate::http_client::{HttpServer, get};
use crate::process::{Broker, file, numbers};
use crate::support::{status, status_when};
use crate::version::Version::{self, New, Old};
use crate::version::{requested, stop};

#[tokio::test]
async fn an_old_data_folder_opens_with_its_name_stores_journal_and_session() {
    let (folder, (_session_folder, session)) = (tempfile::tempdir().unwrap(), file("session", ""));
    let flags = ["--data-dir", folder.path().to_str().unwrap(), "--set", "cache.placement=none"];
    let mut old = Old.broker(&[&flags[..], &["--name", "keeper"]].concat()).await;
    let client = Old.client(&old);
    client.run(&["store", "add", "n >= 0", "--age", "1h"]).await.expect(0, "");
    client.run(&["store", "add", "n < 0", "--items", "10"]).await.expect(0, "");
    client.run(&["sub", "n >= 250", "--session", &session, "--count", "0"]).await.expect(0, "");
    client.publish(-50..300).await;
    let items = client.run(&["request", "n >= 0"]).await.lines();
    let before = status(&old.address).await;
    stop(&mut old, Signal::SIGTERM).await;

    let new = New.broker(&flags).await;
    let after = status(&new.address).await;
    assert_eq!((&*after.name, after.journal.items), ("keeper", 350));
    assert_eq!((after.sessions.detached, after.cache.buffered_items), (1, 50));
    let [before, after] = [before, after].map(|status| {
        let stores = status.stores.into_iter();
        Vec::from_iter(stores.map(|s| (s.filter, s.items, s.bytes, s.max_items, s.max_age_seconds)))
    });
    assert_eq!((after.len(), after), (2, before));
    assert_eq!((items.len(), new.run(&["request", "n >= 0"]).await.lines()), (300, items));

    new.publish(300..310).await;
    assert_eq!(requested(&New.client(&new), &[]).await, Vec::from_iter(-10..310));
    let resumed = new.run(&["sub", "--session", &session, "--count", "60"]).await;
    assert_eq!(numbers(&resumed.lines()), Vec::from_iter(250..310));
}

/// The token has the items that had arrived and were not printed, as well as the session's place.
#[tokio::test]
async fn a_new_client_carries_on_from_an_old_token_at_either_broker() {
    for version in [Old, New] {
        let (broker, (_folder, session)) = (version.broker(&[]).await, file("session", ""));
        let client = Old.client(&broker);
        client.run(&["sub", "n >= 0", "--session", &session, "--count", "0"]).await.expect(0, "");
        client.publish(-10..100).await;
        let first = client.run(&["sub", "--session", &session, "--count", "30"]).await;
        assert_eq!(numbers(&first.lines()), Vec::from_iter(0..30));
        client.publish(-10..0).await;
        client.publish(100..200).await;
        let rest = New.client(&broker).run(&["sub", "--session", &session, "--count", "170"]).await;
        assert_eq!(numbers(&rest.lines()), Vec::from_iter(30..200), "{version:?}");
    }
}

struct WithHttp {
    broker: Broker,
    http: String,
}

impl WithHttp {
    async fn start(version: Version, flags: &[&str]) -> Self {
        let mut broker = version.broker(&[&["--http", "127.0.0.1:0"], flags].concat()).await;
        let http = broker.process.line().await.strip_prefix("http on ").unwrap().to_owned();
        Self { broker, http }
    }
}

impl HttpServer for WithHttp {
    fn http_address(&self) -> &str {
        &self.http
    }
}

#[tokio::test]
async fn an_event_stream_carries_on_from_an_id_of_the_other_version() {
    const PATH: &str = "/subscribe?filter=n >= 0";
    let old = WithHttp::start(Old, &[]).await;
    let new = WithHttp::start(New, &["--peer", &old.broker.address]).await;
    for server in [&old, &new] {
        status_when(&server.broker.address, |status| status.brokers.len() == 2).await;
    }
    let mut stream = get(&old, PATH, &[]).await;
    old.broker.publish(0..30).await;
    let old_id = stream.expect_items(0..10).await;
    drop(stream);
    let new_id = get(&new, PATH, &[&old_id]).await.expect_items(10..20).await;
    get(&old, PATH, &[&new_id]).await.expect_items(20..30).await;
}
