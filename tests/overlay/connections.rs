//! Handshakes, limits, and callers that break the protocol.

use std::time::Duration;

use eddy_client::{Client, CloseCode, Error, Event, Gap, Item, ItemError};
use eddy_protocol::frame::{Close, FromClient, Hello, Role, ToClient};
use eddy_protocol::{BatchBuilder, Codec, Frame, ItemId, ItemRef, Secret, Timestamp, Wire};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::harness::{Broker, expect, item};
use crate::support::soon;

pub const SECRET: Secret = Secret([7; 32]);

pub fn hello() -> Hello {
    Hello::new(Role::Client { secret: SECRET }, Duration::from_secs(60), 1 << 20)
}

/// Sends raw bytes and then frames, and returns the first answer that `pick` takes.
pub async fn send_and_read<T>(
    broker: &Broker,
    raw: &[u8],
    frames: Vec<Frame>,
    pick: impl Fn(Frame) -> Option<T>,
) -> T {
    let mut stream = TcpStream::connect(&broker.address).await.unwrap();
    stream.write_all(raw).await.unwrap();
    let (mut wire, mut frames) = (Wire::new(stream, Codec::WIDEST), frames.into_iter());
    wire.fill(|| frames.next()).unwrap();
    loop {
        match wire.next_frame().unwrap().map(&pick) {
            Some(Some(picked)) => return picked,
            Some(None) => {}
            None => _ = soon(wire.progress()).await.unwrap(),
        }
    }
}

pub async fn closed_for(broker: &Broker, raw: &[u8], frames: Vec<Frame>) -> Close {
    let close = |frame| if let Frame::Close(reason) = frame { Some(reason) } else { None };
    send_and_read(broker, raw, frames, close).await
}

pub fn publication(secret: Secret, body: &[u8]) -> Frame {
    let id = ItemId { publisher: secret.session().publisher(Default::default()), sequence: 1 };
    let mut items = BatchBuilder::default();
    let attributes = Default::default();
    items.push(&ItemRef { id, published: Timestamp::now(), ttl_millis: 0, attributes, body });
    FromClient::Publish { resent: false, items: items.finish() }.into()
}

#[tokio::test]
async fn each_bad_opening_is_closed_with_its_reason_and_the_broker_goes_on() {
    let broker = Broker::alone(&[("limits.handshake", "500ms")]).await;
    let from_the_future = Hello { oldest: 900, newest: 901, ..hello() };
    let cases: [(&[u8], Vec<Frame>, _, _); 5] = [
        (b"GET / HTTP/1.1\r\n\r\n", vec![], CloseCode::Protocol, "does not speak Eddy's protocol"),
        (b"\x10", vec![], CloseCode::Silent, "the handshake did not finish in 500ms"),
        (b"", vec![Frame::Ping], CloseCode::Protocol, "must be a hello"),
        (b"", vec![from_the_future.into()], CloseCode::Version, "900 to 901"),
        (
            b"",
            vec![hello().into(), publication(Secret([8; 32]), b"")],
            CloseCode::Protocol,
            "another publisher's id",
        ),
    ];
    for (raw, frames, code, words) in cases {
        let reason = closed_for(&broker, raw, frames).await;
        assert!(reason.code == code && reason.message.contains(words), "{reason:?}");
    }
    assert_eq!(broker.status().await.items_accepted, 0);
}

#[tokio::test]
async fn the_broker_checks_items_itself_and_skips_frames_from_later_versions() {
    let broker = Broker::alone(&[("limits.item_size", "10")]).await;
    let frames = vec![hello().into(), Frame::Unknown, publication(SECRET, &[0; 11])];
    let reason = send_and_read(&broker, b"", frames, |frame| match frame {
        Frame::ToClient(ToClient::Refused { reason, .. }) => Some(reason),
        _ => None,
    });
    assert!(reason.await.contains("at most 10"));
}

#[tokio::test]
async fn a_bad_item_fails_at_the_call_and_the_client_goes_on() {
    let broker = Broker::alone(&[("limits.item_size", "1KiB"), ("limits.attributes", "2")]).await;
    let mut subscription = broker.subscribe("").await;
    let client = broker.client().await;
    let too_large = client.publish(Item::new().body(vec![0; 1025])).await;
    assert!(matches!(too_large, Err(Error::Item(ItemError::TooLarge { limit: 1024, .. }))));
    for bad in [item(1).with("x", 1).with("y", 1), item(1).with("x", f64::NAN)] {
        assert!(matches!(client.publish(bad).await, Err(Error::Item(ItemError::Attributes(_)))));
    }
    assert_eq!(client.publish(item(2)).await.unwrap().sequence, 1);
    expect(&mut subscription, [2]).await;
}

#[tokio::test]
async fn filters_and_subscriptions_are_held_to_the_brokers_limits() {
    let limits = [("limits.subscriptions", "1"), ("limits.filter_size", "20")];
    let broker = Broker::alone(&limits).await;
    let client = broker.client().await;
    for bad in ["n >", "n = 1 OR n = 2 OR n = 3"] {
        assert!(matches!(client.subscribe(bad).await, Err(Error::Filter(_))));
        assert!(matches!(client.request(bad).await, Err(Error::Filter(_))));
    }
    let first = client.subscribe("n = 1").await.unwrap();
    let second = client.history("n = 2").await;
    assert!(matches!(second, Err(Error::Refused(why)) if why.contains("limits.subscriptions")));
    drop(first);
    client.subscribe("n = 2").await.unwrap();
}

#[tokio::test]
async fn connecting_falls_back_in_order_and_reports_every_attempt() {
    let full = Broker::alone(&[("limits.connections", "1")]).await;
    let _occupant = full.client().await;
    let mute = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let bad = [full.address.clone(), mute.local_addr().unwrap().to_string(), "no port".into()];
    let builder = Client::builder().brokers(&bad).connect_timeout(Duration::from_millis(500));

    let Err(Error::Connect { attempts }) = builder.clone().connect().await else { panic!() };
    let codes: Vec<_> = attempts.iter().map(|(_, reason)| reason.code).collect();
    assert_eq!(codes, [CloseCode::Limit, CloseCode::Silent, CloseCode::Broken]);

    let good = Broker::start("good", &[], &[]).await;
    assert_eq!(builder.broker(&good.address).connect().await.unwrap().broker_name(), "good");
}

#[tokio::test]
async fn closing_ends_streams_quietly_and_later_calls_fail() {
    let broker = Broker::alone(&[]).await;
    let client = broker.client().await;
    let mut subscription = client.subscribe("").await.unwrap();
    client.publish(item(1)).await.unwrap();
    expect(&mut subscription, [1]).await;
    client.close().await.unwrap();
    assert_eq!(subscription.next().await, None);
    assert!(matches!(client.publish(item(2)).await, Err(Error::Closed(_))));
}

#[tokio::test]
async fn giving_up_on_the_broker_is_a_gap() {
    let broker = Broker::alone(&[]).await;
    let builder = Client::builder().broker(&broker.address).reconnect_for(Duration::ZERO);
    let mut subscription = builder.connect().await.unwrap().subscribe("").await.unwrap();
    broker.stop().await;
    let Some(Event::Gap(Gap::Closed(reason))) = soon(subscription.next()).await else { panic!() };
    assert_eq!((reason.code, subscription.next().await), (CloseCode::Stopping, None));
}
