//! The features for apps, where a broker or a client is of the first release.

use crate::process::numbers;
use crate::version::Version::{New, Old};
use crate::version::{chain, requested};

#[tokio::test]
async fn an_old_broker_refuses_each_feature_by_name_and_ignores_a_clients_name() {
    let (broker, folder) = (Old.broker(&[]).await, tempfile::tempdir().unwrap());
    let (client, outbox) = (New.client(&broker), folder.path().to_str().unwrap());
    let cases: [(&[&str], _); 8] = [
        (&["store", "add", "n > 0", "--latest-by", "veh"], "latest_by"),
        (&["request", "--latest-by", "veh"], "latest_by"),
        (&["sub", "--group", "work"], "group"),
        (&["sub", "--will", "n=1"], "will"),
        (&["retract", "n = 1"], "retract"),
        (&["call", "n=1"], "call"),
        (&["clients"], "clients"),
        (&["pub", "n=1", "--deadline", "1s"], "deadline"),
    ];
    for (arguments, feature) in cases {
        client.run(arguments).await.expect(1, &format!("has no `{feature}`"));
    }
    // The outbox has the item, as it would with no broker in reach.
    client.run(&["pub", "n=1", "--outbox", outbox]).await.expect(0, "has no `outbox`");
    client.run(&["pub", "n=2", "--client-name", "v7"]).await.expect(0, "");
    assert_eq!(requested(&client, &["--reach", "all"]).await, [2]);
}

#[tokio::test]
async fn calls_and_last_values_cross_an_old_broker_and_a_retraction_says_that_it_did_not() {
    let [a, _b, c] = chain([New, Old, New], &[]).await;
    a.run(&["store", "add", "n > 0", "--latest-by", "veh"]).await.expect(0, "");
    let _member = a.subscribe(&["ask = 1", "--group", "clock", "--exec", "echo noon"]).await;
    assert_eq!(c.run(&["call", "ask=1"]).await.lines()[0]["body"], "noon\n");

    for n in ["n=1", "n=2"] {
        Old.client(&c).run(&["pub", n, "veh=7"]).await.expect(0, "");
    }
    assert_eq!(numbers(&c.run(&["request", "n > 0", "--latest-by", "veh"]).await.lines()), [2]);
    c.run(&["retract", "veh = 7"]).await.expect(3, "b1");
}
