//! `eddy pub`, `eddy sub` and `eddy request`.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::process::{Broker, file, numbers};

#[tokio::test]
async fn values_keep_their_types_and_lines_their_shape() {
    let broker = Broker::start(&[]).await;
    let subscriber = broker.subscribe(&["--count", "3"]).await;
    let (_folder, binary) = file("body", [0xff, 0x00]);
    let typed = [
        "pub",
        "n=5",
        "s=\"5\"",
        "f=4.5",
        "yes=true",
        "zip=00501",
        "eq=a=b",
        "empty=",
        "gone=null",
        "tags=[\"a\",1]",
        "at={\"x\":1}",
        "serial=123456789012345678901234",
        "serials=[99999999999999999999,null]",
        "nothing={}",
        "features=[{\"a\":1}]",
        "type=\"FeatureCollection\"",
    ];
    for arguments in [&typed[..], &["pub", "--body", "héllo"], &["pub", "--body-file", &binary]] {
        broker.run(arguments).await.expect(0, "");
    }

    let lines = subscriber.finish().await.lines();
    let attributes = json!({
        "n": 5, "s": "5", "f": 4.5, "yes": true, "zip": "00501", "eq": "a=b", "empty": "",
        "tags": ["a", 1], "at.x": 1, "serial": "123456789012345678901234",
        "serials.0": "99999999999999999999", "features.0.a": 1, "type": "FeatureCollection",
    });
    let (id, published) =
        (lines[0]["id"].as_str().unwrap(), lines[0]["published"].as_str().unwrap());
    let whole = json!({
        "id": id, "attributes": attributes, "published": published, "source": "live", "hops": 0,
    });
    assert_eq!(lines[0], whole);
    assert!(id.ends_with(":1") && published.len() == "2026-01-01T00:00:00.000Z".len());
    assert_eq!((&lines[1]["body"], &lines[2]["body_base64"]), (&json!("héllo"), &json!("/wA=")));
}

#[tokio::test]
async fn bad_arguments_to_pub_are_bad_input() {
    let broker = Broker::start(&["--set", "limits.item_size=8"]).await;
    let cases = [
        (&["pub", "hello"][..], "is not KEY=VALUE"),
        (&["pub", "n=1", "n=2"], "given twice"),
        (&["pub", "--body", "far too long"], "limits.item_size"),
        (&["pub", "--file", "-", "--rate", "0"], "above zero"),
        (&["pub", "--ttl", "10"], "with its unit"),
    ];
    for (arguments, words) in cases {
        broker.run(arguments).await.expect(2, words);
    }
}

#[tokio::test]
async fn a_pipe_is_published_and_printed_as_it_comes() {
    let broker = Broker::start(&[]).await;
    let mut subscriber = broker.subscribe(&["from = 'pipe'"]).await;
    let mut publisher = broker.spawn(&["pub", "from=pipe", "--file", "-", "--rate", "1000"]);
    for n in 0..3 {
        publisher.write(&format!("{{\"n\": {n}}}\n")).await;
        assert_eq!(numbers(&[subscriber.line().await.parse().unwrap()]), [n]);
    }
    publisher.finish().await.expect(0, "");
    subscriber.signal(Signal::SIGINT);
    assert_eq!(subscriber.finish().await.lines().len(), 0);
}

#[tokio::test]
async fn a_bad_record_is_named_and_those_before_it_go_out() {
    let broker = Broker::start(&[]).await;
    let subscriber = broker.subscribe(&["--count", "2"]).await;
    let (_folder, path) = file("items.jsonl", "{\"n\":1}\n{\"n\":2}\n{\"n\":oops}\n{\"n\":4}\n");
    let published = broker.run(&["pub", "--file", &path]).await;
    published.expect(2, "line 3");
    published.expect(2, "2 items went out before it.\n");
    assert_eq!(numbers(&subscriber.finish().await.lines()), [1, 2]);
}

#[tokio::test]
async fn a_publisher_that_loses_its_broker_does_not_pass_its_count_off_as_exact() {
    let broker = Broker::start(&[]).await;
    let mut subscriber = broker.subscribe(&[]).await;
    let mut publisher =
        broker.spawn(&["pub", "--file", "-", "--format", "jsonl", "--reconnect-for", "1ms"]);
    publisher.write("{\"n\":0}\n").await;
    subscriber.expect_items(0..1).await;
    broker.process.signal(Signal::SIGKILL);
    broker.process.finish().await;
    publisher.write("{\"n\":1}\n").await;
    publisher.finish().await.expect(1, "went out before it. Later ones may have too.");
}

#[tokio::test]
async fn the_past_is_there_for_history_and_for_requests() {
    let broker = Broker::start(&[]).await;
    let early = broker.subscribe(&["--count", "3"]).await;
    let (_folder, path) = file("items.csv", "n\n1\n2\n3\n");
    broker.run(&["pub", "--file", &path]).await.expect(0, "");
    early.finish().await.lines();

    let history = broker.run(&["sub", "--history", "--idle", "50ms"]).await.lines();
    assert_eq!((numbers(&history), &history[0]["source"]), (vec![1, 2, 3], &json!("cache")));
    assert_eq!(numbers(&broker.run(&["request", "n > 1", "--since", "1h"]).await.lines()), [2, 3]);
    assert_eq!(broker.run(&["request", "--limit", "2"]).await.lines().len(), 2);
    assert_eq!(broker.run(&["request", "--first"]).await.lines().len(), 1);
}

#[tokio::test]
async fn an_empty_answer_says_why_and_names_the_ways_out() {
    let broker = Broker::start(&[]).await;
    broker.run(&["pub", "n=1"]).await.expect(0, "");
    let history = ["sub", "n = 2", "--history", "--idle", "1ms"];
    for (arguments, advice) in [(&["request"][..], "--reach all"), (&history, "eddy store add")] {
        let finished = broker.run(arguments).await;
        finished.expect(0, "--reach fld");
        finished.expect(0, advice);
        assert_eq!(finished.stdout, "");
    }
    let found = broker.run(&["request", "--reach", "all"]).await.lines();
    assert_eq!((numbers(&found), &found[0]["source"]), (vec![1], &json!("journal")));
}

#[tokio::test]
async fn an_incomplete_answer_exits_3() {
    let a = Broker::start(&["--name", "a"]).await;
    let b = Broker::start(&["--name", "b", "--peer", &a.address]).await;
    crate::support::converged(&[&a.address, &b.address], 1).await;
    b.process.signal(Signal::SIGSTOP);
    a.run(&["request", "--reach", "fld", "--timeout", "50ms"]).await.expect(3, "time ran out");
    b.run(&["request", "--timeout", "50ms"]).await.expect(3, "before a broker took the connection");
}

#[tokio::test]
async fn a_closed_pipe_ends_a_subscriber_quietly() {
    let broker = Broker::start(&[]).await;
    let subscriber = broker.subscribe(&[]).await;
    let finished = subscriber.finish_unread().await;
    assert_eq!((finished.code, finished.stderr.as_str()), (Some(0), ""));
}

#[tokio::test]
async fn an_interrupted_publisher_says_how_far_it_got() {
    let broker = Broker::start(&[]).await;
    let subscriber = broker.subscribe(&["--count", "2"]).await;
    let mut publisher = broker.spawn(&["pub", "--file", "-"]);
    publisher.write("{\"n\":1}\n{\"n\":2}\n").await;
    subscriber.finish().await.lines();
    publisher.signal(Signal::SIGINT);
    publisher.until_it_says("the first 2 items went out").await;
}
