//! New peers, users and certificates for a broker that is running.

use eddy_broker::ReloadError;
use eddy_client::{CloseCode, Gap};

use crate::guarded::{Realm, USERS, once, publish_pairs, settings};
use crate::harness::{Broker, expect, next_gap};

#[tokio::test]
async fn peers_come_and_go_and_nothing_is_lost_meanwhile() {
    let realm = Realm::new();
    let (a, b) = (realm.start("a", &[], "").await, realm.start("b", &[], "").await);
    let relist = async |peers: &[&Broker]| {
        b.handle.reload(&realm.settings("b", peers, "")).unwrap();
        once(&b, |status| status.brokers.len() == 1 + peers.len()).await;
    };
    relist(&[&a]).await;
    let mut subscription = realm.client(&b, "alaska").await.subscribe("").await.unwrap();
    let admin = realm.client(&a, "admin").await;
    publish_pairs(&admin, 0..5).await;
    relist(&[]).await;
    publish_pairs(&admin, 5..10).await;
    relist(&[&a]).await;
    expect(&mut subscription, 0..10).await;
}

#[tokio::test]
async fn changed_rights_bind_open_subscriptions_and_a_removed_user_is_put_out() {
    let realm = Realm::new();
    let broker = realm.start("a", &[], "").await;
    let reload = |users: &[(&str, &str)]| {
        let mut new = realm.settings("a", &[], "");
        new.users = settings("", users).users;
        broker.handle.reload(&new).unwrap();
    };
    let admin = realm.client(&broker, "admin").await;
    let mut subscription = realm.client(&broker, "alaska").await.subscribe("").await.unwrap();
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
    assert!(realm.builder(&broker, "").connect().await.is_err(), "no users must let nobody in");
}

#[tokio::test]
async fn a_first_user_puts_out_those_who_came_in_without_one() {
    let a = Broker::with(settings("name = 'a'", &[])).await;
    let b = Broker::start("b", &[&a.address], &[]).await;
    once(&b, |status| status.brokers.len() == 2).await;
    let mut subscription = a.subscribe("").await;
    a.handle.reload(&settings("name = 'a'", &USERS)).unwrap();
    let gap = next_gap(&mut subscription).await;
    assert!(matches!(&gap, Gap::Closed(reason) if reason.code == CloseCode::NoToken), "{gap}");
    assert_eq!(a.handle.status().brokers, ["a"]);
}

#[tokio::test]
async fn a_new_authority_ends_the_links_of_the_old_and_a_bad_reload_changes_nothing() {
    let (old, new) = (Realm::new(), Realm::new());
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
    once(&a, |status| status.brokers.len() == 2).await;
}
