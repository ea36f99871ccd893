//! A wall clock that is set forward and back, with libfaketime.

use nix::sys::signal::Signal;

use crate::output_of;
use crate::process::{Broker, file, spawn, spawn_with};

#[tokio::test]
async fn a_client_redials_after_its_wall_clock_has_stepped_forward_and_back() {
    let files = output_of(&["dpkg", "-L", "libfaketime"]).await;
    let library = files.lines().find(|path| path.ends_with("/libfaketimeMT.so.1")).unwrap();
    let (_folder, offset) = file("offset", "+0");
    let faked = [
        ("LD_PRELOAD", library),
        ("FAKETIME_TIMESTAMP_FILE", &offset),
        ("FAKETIME_NO_CACHE", "1"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ];
    let broker = Broker::start(&[]).await;
    let mut client = spawn_with(&["sub", "-b", &broker.address], &faked);
    client.until_it_says("subscribed").await;
    let publisher = Broker::start(&["--peer", &broker.address]).await;
    for (n, step) in [(0, "+1h"), (1, "+0")] {
        std::fs::write(&offset, step).unwrap();
        crate::support::converged(&[&broker.address, &publisher.address], 1).await;
        publisher.publish(n..n + 1).await;
        client.expect_items(n..n + 1).await;
    }
    broker.process.signal(Signal::SIGKILL);
    broker.process.finish().await;
    let broker = Broker::ready(spawn(&["broker", "--listen", &broker.address])).await;
    crate::support::converged(&[&broker.address, &publisher.address], 1).await;
    publisher.publish(2..3).await;
    client.expect_items(2..3).await;
}
