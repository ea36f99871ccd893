//! A store's age limit, with publishers whose clocks are wrong.

use std::time::{Duration, SystemTime};

use eddy_client::Item;
use eddy_protocol::frame::{FromClient, Hello, Role, ToClient};
use eddy_protocol::{BatchBuilder, Codec, Frame, ItemId, ItemRef, Secret, Wire};
use tokio::net::TcpStream;

use crate::process::Broker;
use crate::sites::{broker, expect_answer, until_it_stores};
use crate::support::soon;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// Publishes item 0 as a client whose clock shows this time. The SDK would use the machine's.
async fn publish_dated(broker: &Broker, time: SystemTime) {
    let secret = Secret([1; 32]);
    let publisher = secret.session().publisher(Default::default());
    let mut wire = Wire::new(TcpStream::connect(&broker.address).await.unwrap(), Codec::WIDEST);
    let mut next = Some(Hello::new(Role::Client { secret }, DAY, 1 << 20).into());
    loop {
        wire.fill(|| next.take()).unwrap();
        match wire.next_frame().unwrap() {
            Some(Frame::ToClient(ToClient::Welcome(_))) => {
                let (item, mut encoded) = (Item::new().with("n", 0), Vec::new());
                ItemRef {
                    id: ItemId { publisher, sequence: 1 },
                    published: time.into(),
                    ttl_millis: 0,
                    attributes: item.attributes().view(),
                    body: b"",
                }
                .encode(&mut encoded);
                let mut items = BatchBuilder::default();
                items.push_encoded(&encoded);
                next = Some(FromClient::Publish { resent: false, items: items.finish() }.into());
            }
            Some(Frame::ToClient(ToClient::Accepted(_))) => return,
            Some(_) => {}
            None => _ = soon(wire.progress()).await.unwrap(),
        }
    }
}

#[tokio::test]
async fn an_item_from_a_clock_that_is_ahead_ages_and_holds_no_other_back() {
    let a = broker("a", &[], &["--store", "", "--set", "store.age=1h"]).await;
    publish_dated(&a, SystemTime::now() + DAY).await;
    a.publish(1..5000).await;
    until_it_stores(&a, 5000).await;
    a.run(&["store", "add", "", "--age", "1s"]).await.expect(0, "");
    until_it_stores(&a, 0).await;
    expect_answer(&a, &[], 0..0).await;
}

#[tokio::test]
async fn an_item_from_a_clock_that_is_behind_is_kept_for_the_whole_age() {
    let a = broker("a", &[], &["--store", "", "--set", "store.age=1h"]).await;
    publish_dated(&a, SystemTime::now() - DAY).await;
    a.publish(1..10).await;
    expect_answer(&a, &[], 0..10).await;
    a.run(&["store", "add", "", "--age", "1s"]).await.expect(0, "");
    until_it_stores(&a, 0).await;
}
