//! Filters with terms that the first release cannot read.

use nix::sys::signal::Signal;

use crate::process::{file, numbers};
use crate::support::{status, status_when};
use crate::version::Version::{New, Old};
use crate::version::{chain, requested, stop};

/// Of the items from 0 to 999, it matches those that end in 3 and lie from 111 to 888. Only its ranges can be widened to
/// anything but `TRUE`.
const FILTER: &str = "n % 10 = 3 AND NOT (LENGTH(CAST(n AS TEXT)) < 3 OR n < 0x6F) AND (n <= 888 OR TOPIC(t, 'a/+') OR DISTANCE(x, y, 1, 2) < 3)";

fn expected() -> Vec<i64> {
    (113..888).step_by(10).collect()
}

#[tokio::test]
async fn a_new_filter_gets_exactly_its_items_through_an_old_broker_live_and_from_the_past() {
    let [a, b, mut c] = chain([New, Old, New], &[]).await;
    a.run(&["store", "add", "n >= 0 OR ABS(m) >= 0"]).await.expect(0, "");
    status_when(&c.address, |status| status.advertisements.len() == 1).await;
    let live = c.subscribe(&[FILTER, "--count", "78"]).await;
    a.publish(0..1000).await;
    assert_eq!(numbers(&live.finish().await.lines()), expected());
    assert!(status(&c.address).await.link("b1").unwrap().traffic.items_received <= 889);

    let client = New.client(&c);
    assert_eq!(requested(&client, &[FILTER, "--reach", "fld"]).await, expected());
    assert_eq!(
        numbers(&c.run(&["sub", FILTER, "--history", "--count", "78"]).await.lines()),
        expected()
    );
    // The store does not cover this filter, and no journal can be asked across the old broker.
    let uncovered = c.run(&["sub", "n % 10 = 3", "--history", "--count", "100"]).await;
    assert!(
        uncovered.code == Some(3) && uncovered.stdout.starts_with(r#"{"gap""#),
        "{uncovered:?}"
    );
    assert_eq!(
        numbers(
            &c.run(&["request", "n % 10 = 4", "--order", "newest", "--limit", "2"]).await.lines()
        ),
        [994, 984]
    );
    assert_eq!(requested(&client, &["n % 10 = 5", "--limit", "3"]).await.len(), 3);
    c.run(&["request", "n % 1000 = 950", "--first"]).await.expect(3, "has no `%`");

    // A repair crosses it too.
    let (_folder, session) = file("session", "");
    let d = New.broker(&["--name", "d", "--peer", &b.address]).await;
    crate::support::converged(&[&a.address, &b.address, &c.address, &d.address], 3).await;
    c.run(&["sub", FILTER, "--session", &session, "--count", "0"]).await.expect(0, "");
    stop(&mut c, Signal::SIGKILL).await;
    a.publish(0..1000).await;
    assert_eq!(
        numbers(&d.run(&["sub", "--session", &session, "--count", "78"]).await.lines()),
        expected()
    );
}

#[tokio::test]
async fn an_old_broker_refuses_a_new_term_of_its_own_clients_by_name() {
    let broker = Old.broker(&[]).await;
    for command in [&["sub"][..], &["request"], &["store", "add"]] {
        New.client(&broker)
            .run(&[command, &["a = 1 AND lower(b) = 'x'"]].concat())
            .await
            .expect(1, "has no `lower`");
    }
}
