//! Names, wills, and listing and kicking clients.

use eddy_client::{Client, CloseCode, Error, Event, Gap};

use crate::gate::Gate;
use crate::harness::{chain, expect, item};
use crate::support::soon;

#[tokio::test]
async fn a_will_is_published_for_a_lost_client_and_not_for_one_that_leaves_moves_or_comes_back() {
    let [a, b] = chain(&[("session.will_delay", "1s")]).await;
    let mut wills = b.subscribe("").await;
    let with_will = async |n, addresses: &[&str]| {
        Client::builder().brokers(addresses).will(item(n)).connect().await.unwrap()
    };
    with_will(1, &[&a.address]).await.close().await.unwrap();
    with_will(2, &[&a.address]).await.detach().await.unwrap();
    let moved = with_will(3, &[&a.address]).await;
    moved.move_to(&b.address).await.unwrap();
    let (first, second) = (Gate::to(&a.address).await, Gate::to(&a.address).await);
    let back = with_will(4, &[&first.address, &b.address]).await;
    let (_lost, mut events) = (with_will(5, &[&second.address]).await, back.events());
    drop(first);
    while back.broker_name() != "b" {
        soon(events.next()).await;
    }
    drop(second);
    expect(&mut wills, [5]).await;
    a.publish(6..7).await;
    expect(&mut wills, [6]).await;
}

#[tokio::test]
async fn clients_are_listed_by_name_and_a_kicked_one_ends_with_its_will() {
    let [a, b] = chain(&[]).await;
    let (mut wills, operator) = (b.subscribe("n = 7").await, a.client().await);
    let vehicle =
        Client::builder().broker(&a.address).name("v7").will(item(7)).connect().await.unwrap();
    let mut orders = vehicle.subscribe("veh = 7").await.unwrap();
    let _jobs = soon(vehicle.subscribe("trip > 0").group("trips")).await.unwrap();
    let [listed] = &operator.clients().await.unwrap()[..] else {
        panic!("there is one other client")
    };
    assert_eq!(
        (listed.name.as_deref(), &listed.filters[..], &listed.groups[..]),
        (Some("v7"), &["veh = 7".into()][..], &["trips".into()][..])
    );
    assert!(listed.address.as_ref().is_some_and(|address| address.starts_with("127.0.0.1:")));

    assert!(matches!(operator.kick("v8").await, Err(Error::Refused(_))));
    assert_eq!(operator.kick("v7").await.unwrap(), 1);
    assert!(
        matches!(soon(orders.next()).await, Some(Event::Gap(Gap::Closed(reason))) if reason.code == CloseCode::Superseded)
    );
    expect(&mut wills, [7]).await;
    assert!(operator.clients().await.unwrap().is_empty());
    assert!(matches!(
        Client::builder().broker(&a.address).name("a\nb").connect().await,
        Err(Error::Invalid(_))
    ));
}
