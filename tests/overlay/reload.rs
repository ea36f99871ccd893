//! New peers, users and certificates for a broker that is running.

use eddy_broker::ReloadError;
use eddy_client::{CloseCode, Gap};

use crate::harness::{Broker, expect, next_gap};
use crate::secure::{TestAuthority, USERS, publish_pairs, settings, until_status};

#[tokio::test]
async fn peers_come_and_go_and_nothing_is_lost_meanwhile() {
    let ca = TestAuthority::new();
    let (a, b) = (ca.start("a", &[], "").await, ca.start("b", &[], "").await);
    let relist = async |peers: &[&Broker]| {
        b.handle.reload(&ca.settings("b", peers, "")).unwrap();
        until_status(&b, |status| status.brokers.len() == 1 + peers.len()).await;
    };
    relist(&[&a]).await;
    let mut subscription = ca.client(&b, "alaska").await.subscribe("").await.unwrap();
    let admin = ca.client(&a, "admin").await;
    publish_pairs(&admin, 0..5).await;
    relist(&[]).await;
    publish_pairs(&admin, 5..10).await;
    relist(&[&a]).await;
    expect(&mut subscription, 0..10).await;
}

#[tokio::test]
async fn changed_rights_apply_to_open_subscriptions_and_a_removed_user_is_disconnected() {
    let ca = TestAuthority::new();
    let broker = ca.start("a", &[], "").await;
    let reload = |users: &[(&str, &str)]| {
        let mut new = ca.settings("a", &[], "");
        new.users = settings("", users).users;
        broker.handle.reload(&new).unwrap();
    };
    let admin = ca.client(&broker, "admin").await;
    let mut subscription = ca.client(&broker, "alaska").await.subscribe("").await.unwrap();
    publish_pairs(&admin, 0..2).await;
    expect(&mut subscription, 0..2).await;

    reload(&[USERS[0], ("alaska", "receive = 'n >= 4'")]);
    publish_pairs(&admin, 2..6).await;
    expect(&mut subscription, 4..6).await;

    reload(&USERS[..1]);
    publish_pairs(&admin, 6..8).await;
    let gap = next_gap(&mut subscription).await;
    assert!(matches!(&gap, Gap::Closed(reason) if reason.code == CloseCode::WrongToken), "{gap}");

    reload(&[]);
    assert!(ca.builder(&broker, "").connect().await.is_err(), "no users must let nobody in");
}

#[tokio::test]
async fn adding_the_first_user_disconnects_anonymous_clients_and_peers() {
    let a = Broker::with(settings("name = 'a'", &[])).await;
    let b = Broker::start("b", &[&a.address], &[]).await;
    until_status(&b, |status| status.brokers.len() == 2).await;
    let mut subscription = a.subscribe("").await;
    a.handle.reload(&settings("name = 'a'", &USERS)).unwrap();
    let gap = next_gap(&mut subscription).await;
    assert!(matches!(&gap, Gap::Closed(reason) if reason.code == CloseCode::NoToken), "{gap}");
    assert_eq!(a.handle.status().brokers, ["a"]);
}

#[tokio::test]
async fn a_new_authority_ends_the_links_of_the_old_and_a_bad_reload_changes_nothing() {
    let (old, new) = (TestAuthority::new(), TestAuthority::new());
    let a = old.start("a", &[], "").await;
    let b = old.start("b", &[&a], "").await;

    let mut mismatched = new.settings("a", &[], "");
    (mismatched.tls.key, mismatched.users) = (Some(old.0.path().join("key.pem")), None);
    assert!(matches!(a.handle.reload(&mismatched), Err(ReloadError::Tls(_))));
    assert!(matches!(a.handle.reload(&settings("", &USERS)), Err(ReloadError::TlsSwitched)));
    assert_eq!(old.client(&a, "admin").await.status().await.unwrap().brokers.len(), 2);

    a.handle.reload(&new.settings("a", &[], "")).unwrap();
    assert_eq!(new.client(&a, "admin").await.status().await.unwrap().brokers.len(), 1);
    b.handle.reload(&new.settings("b", &[&a], "")).unwrap();
    until_status(&a, |status| status.brokers.len() == 2).await;
}
