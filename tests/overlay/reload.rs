//! New peers, users and certificates for a broker that is running.

use eddy_broker::ReloadError;
use eddy_client::{Authority, CloseCode, Gap};
use eddy_lab::deploy::Signer;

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

#[tokio::test]
async fn a_revoked_peer_is_cut_off_whichever_end_dials_and_clients_can_refuse_it() {
    let (ca, next) = (TestAuthority::new(), TestAuthority::new());
    let file = |name: &str| ca.0.path().join(name);
    let signer = Signer::open(ca.0.path()).unwrap();
    let issue = || signer.issue(&[], &file("bad.pem"), &file("bad.key")).unwrap();
    issue();
    let dialled = ca.start("dialled", &[], "").await;
    let mut own = ca.settings("bad", &[&dialled], "");
    (own.tls.cert, own.tls.key) = (Some(file("bad.pem")), Some(file("bad.key")));
    let bad = Broker::with(own).await;
    let dialler = ca.start("dialler", &[&bad, &dialled], "").await;
    until_status(&bad, |status| status.links.iter().filter(|link| link.up).count() == 2).await;

    // It goes on with the certificate that this replaces, which must be revoked too.
    issue();
    assert_eq!(signer.revoke(&[file("bad.pem")]).unwrap(), 2);
    assert_eq!(signer.revoke(&[file("bad.pem")]).unwrap(), 0);
    let mut for_dialled = ca.settings("dialled", &[], "");
    for_dialled.tls.crl = Some(file("crl.pem"));
    let mut for_dialler = ca.settings("dialler", &[&bad, &dialled], "");
    for_dialler.tls.ca = Some(file("ca-with-crl.pem"));
    dialled.handle.reload(&for_dialled).unwrap();
    dialler.handle.reload(&for_dialler).unwrap();
    for broker in [&bad, &dialler] {
        until_status(broker, |status| {
            status.links.iter().flat_map(|link| &link.error).any(|why| why.contains("revoked"))
        })
        .await;
    }
    until_status(&dialled, |status| status.brokers == ["dialled", "dialler"]).await;
    assert_eq!(bad.handle.status().brokers, ["bad"]);

    let with_list = Authority::load(file("ca-with-crl.pem")).unwrap();
    let refusal = ca.builder(&bad, "admin").tls(&with_list).connect().await.err().unwrap();
    assert!(refusal.to_string().contains("has been revoked"), "{refusal}");
    ca.builder(&dialled, "admin").tls(&with_list).connect().await.unwrap();

    // The list must not affect a second authority, as there is while one is being replaced.
    let both = [&ca, &next].map(|one| std::fs::read(one.0.path().join("ca.pem")).unwrap());
    std::fs::write(file("both.pem"), both.concat()).unwrap();
    for_dialled.tls.ca = Some(file("both.pem"));
    dialled.handle.reload(&for_dialled).unwrap();
    let mut of_next = next.settings("next", &[&dialled], "");
    of_next.tls.ca = Some(file("both.pem"));
    until_status(&Broker::with(of_next).await, |status| status.brokers.len() > 1).await;
}
