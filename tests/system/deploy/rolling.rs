//! Restarts that wait for each broker.

use super::{changes, deploy, network_of, until_each_reaches, up};

#[tokio::test]
async fn restarts_stop_at_a_broker_that_does_not_start_however_often_they_are_tried() {
    let network = network_of(1).await;
    up(&network, &["ring", "3"]).await.expect(0, "");
    let before = network.processes().await;

    // A user who is not root cannot listen on this port.
    let failed = up(&network, &["ring", "3", "--mqtt", "80"]).await;
    failed.expect(1, "the restarts stopped at b0, which leaves 2 brokers running as before");
    failed.expect(1, "there is no data folder at b0, b1, b2");
    let again = up(&network, &["ring", "3"]).await;
    again.expect(1, "no running broker was restarted, since b0 failed");
    assert_eq!([changes(&failed), changes(&again)], ["failed postponed postponed"; 2]);
    let left = network.processes().await;
    assert!(left.len() == 2 && left.iter().all(|process| before.contains(process)), "{left:?}");
    assert_eq!(
        changes(&up(&network, &["ring", "3", "--mqtt", "0"]).await),
        "started unchanged unchanged"
    );

    assert_eq!(changes(&deploy(&network, &["restart", "b2"]).await), "restarted");
    assert_eq!(network.processes().await.iter().filter(|one| before.contains(one)).count(), 1);
    deploy(&network, &["restart", "b9"]).await.expect(2, "there is no broker");
    let moved = up(&network, &["ring", "3", "--port", "7442"]).await;
    moved.expect(0, "the ports change, so the brokers restart all at once");
    assert_eq!(changes(&moved), "restarted restarted restarted");
}

#[tokio::test]
async fn restarts_stop_at_a_broker_that_starts_but_does_not_rejoin() {
    let network = network_of(2).await;
    up(&network, &["line", "2", "--durable"]).await.expect(0, "");
    network.filter(1, "input", "iif eth0 tcp dport 7440 tcp flags syn reject with tcp reset").await;
    let change = ["line", "2", "--set", "cache.items=5", "--timeout", "2s"];
    let cut_off = up(&network, &change).await;
    cut_off.expect(1, "it restarted, but 2s later b0 has no link with b1");
    assert!(changes(&cut_off) == "failed postponed" && !cut_off.stderr.contains("no data folder"));
    let again = up(&network, &change).await;
    again.expect(1, "no running broker was restarted, since b0 has no link with b1");

    network.shell(1, "nft delete table inet cut").await;
    let forced = up(&network, &[&change[..], &["--all-at-once"]].concat()).await;
    assert_eq!(changes(&forced), "unchanged restarted");
    until_each_reaches(&network, [2, 2]).await;
}
