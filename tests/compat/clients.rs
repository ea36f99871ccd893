//! Clients of one version at a broker of the other.

use serde_json::json;

use crate::process::{file, numbers, records};
use crate::version::Version::{self, New, Old};
use crate::version::requested;

async fn every_client_command_works(clients: Version, broker: Version) {
    let broker = broker.broker(&["--name", "a", "--set", "limits.item_size=1KiB"]).await;
    let client = clients.client(&broker);
    client.run(&["store", "add", "n >= 0", "--items", "5000"]).await.expect(0, "");

    let mut subscriber = client.subscribe(&["n >= 0", "--count", "2000"]).await;
    // In several batches, since one alone is sent without waiting for credit. A new connection
    // would bring new credit, so the publisher may not make one.
    let mut publisher = client.spawn(&["pub", "--file", "-", "--reconnect-for", "0s"]);
    publisher.write(&records(-100..0)).await;
    for first in (0..2000).step_by(500) {
        publisher.write(&records(first..first + 500)).await;
        subscriber.expect_items(first..first + 500).await;
    }
    publisher.finish().await.expect(0, "");
    subscriber.finish().await.expect(0, "");

    assert_eq!(requested(&client, &["n >= 1500"]).await, Vec::from_iter(1500..2000));
    assert_eq!(requested(&client, &["n >= 0", "--first"]).await, [1999]);
    let mut late = client.subscribe(&["n >= 1990", "--history"]).await;
    client.publish(2000..2010).await;
    late.expect_items(1990..2010).await;

    let (_folder, session) = file("session", "");
    client.run(&["sub", "n >= 0", "--session", &session, "--count", "0"]).await.expect(0, "");
    client.publish(2010..2020).await;
    let resumed = client.run(&["sub", "--session", &session, "--count", "10"]).await;
    assert_eq!(numbers(&resumed.lines()), Vec::from_iter(2010..2020));

    let attributes = ["n=2020", "x=1.5", "place=Κρήτη", "felt=true", "tags=[\"a\",2]"];
    client.run(&[&["pub", "--body", "text"], &attributes[..]].concat()).await.expect(0, "");
    let item = &client.run(&["request", "n = 2020"]).await.lines()[0];
    let expected = json!({"n": 2020, "x": 1.5, "place": "Κρήτη", "felt": true, "tags": ["a", 2]});
    assert_eq!((&item["attributes"], &item["body"]), (&expected, &json!("text")));
    client.run(&["pub", "--body", &"x".repeat(2000)]).await.expect(2, "limits.item_size");

    let status = &client.run(&["status", "--json"]).await.lines()[0];
    assert_eq!((&status["name"], &status["items_accepted"]), (&json!("a"), &json!(2121)));
    let store = &client.run(&["store", "list"]).await.lines()[0];
    assert_eq!((&store["items"], &store["max_items"]), (&json!(2021), &json!(5000)));
    client.run(&["store", "remove", "n >= 0"]).await.expect(0, "");
    client.run(&["store", "remove", "n >= 0"]).await.expect(1, "no store with that filter");
}

#[tokio::test]
async fn old_clients_work_at_a_new_broker() {
    every_client_command_works(Old, New).await;
}

#[tokio::test]
async fn an_old_broker_refuses_new_options_by_name_and_gives_a_large_history_whole() {
    let broker = Old.broker(&["--store", ""]).await;
    let client = New.client(&broker);
    client.publish(0..40_000).await;
    client.run(&["request", "--order", "newest"]).await.expect(1, "has no `order`");
    client.run(&["request", "--until", "1s"]).await.expect(1, "has no `until`");
    client.run(&["sub", "--history", "--until", "1s"]).await.expect(1, "has no `until`");
    client.run(&["forget", "edge"]).await.expect(1, "has no `forget`");

    assert_eq!(requested(&client, &["n < 3", "--since", "2020-01-01"]).await, [0, 1, 2]);
    let history = client.run(&["sub", "--history", "--count", "40000"]).await;
    assert_eq!(numbers(&history.lines()), Vec::from_iter(0..40_000));
}

#[tokio::test]
async fn new_clients_work_at_an_old_broker() {
    every_client_command_works(New, Old).await;
}
