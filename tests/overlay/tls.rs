//! Who may connect: certificates, access tokens, and listening beyond loopback.

use eddy_broker::{Server, StartError};
use eddy_client::{Builder, Client, CloseCode, Error};
use eddy_protocol::BrokerId;
use eddy_protocol::frame::{Hello, Role};
use eddy_protocol::transport::{self, Connector};
use eddy_protocol::{AccessToken, Codec, Frame, Wire};

use crate::connections::{closed_for, hello};
use crate::harness::{Broker, expect, publish};
use crate::secure::{TestAuthority, USERS, settings, until_status};
use crate::support::soon;

async fn refusal_of(builder: Builder) -> CloseCode {
    let Err(Error::Connect { attempts }) = builder.connect().await else { panic!("it got in") };
    attempts[0].1.code
}

fn peer_hello() -> Frame {
    let role = Role::Peer { id: BrokerId(1), name: "impostor".into() };
    Hello { role, token: AccessToken::new("admin"), ..hello() }.into()
}

#[tokio::test]
async fn items_cross_an_encrypted_overlay() {
    let ca = TestAuthority::new();
    let a = ca.start("a", &[], "").await;
    let b = ca.start("b", &[&a], "").await;
    let mut subscription = ca.client(&b, "admin").await.subscribe("").await.unwrap();
    let publisher = ca.client(&a, "admin").await;
    tokio::join!(publish(&publisher, 0..50_000), expect(&mut subscription, 0..50_000));
    assert!(a.handle.status().refusals.values().all(|count| *count == 0));
}

#[tokio::test]
async fn each_kind_of_unauthenticated_client_is_refused_and_counted() {
    let ca = TestAuthority::new();
    let broker = ca.start("a", &[], "").await;
    let cases = [
        (ca.builder(&broker, ""), CloseCode::NoToken, "no_token"),
        (ca.builder(&broker, "nobody"), CloseCode::WrongToken, "wrong_token"),
        (TestAuthority::new().builder(&broker, "admin"), CloseCode::BadCertificate, "certificate"),
        (Client::builder().broker(&broker.address), CloseCode::NeedsTls, "plain_text"),
    ];
    for (builder, code, counter) in cases {
        assert_eq!(refusal_of(builder).await, code);
        until_status(&broker, |status| status.refusals[counter] == 1).await;
    }
    assert_eq!(broker.handle.status().refusals.values().sum::<u64>(), 4);
    let plain = Broker::alone(&[]).await;
    assert_eq!(refusal_of(ca.builder(&plain, "admin")).await, CloseCode::Protocol);
}

#[tokio::test]
async fn a_peer_needs_a_certificate_from_the_same_authority() {
    let (ca, other) = (TestAuthority::new(), TestAuthority::new());
    let broker = ca.start("a", &[], "").await;
    // It trusts the broker, so only the broker's own check of its certificate keeps it out.
    let mut foreign = other.settings("foreign", &[&broker], "");
    foreign.tls.ca = Some(ca.0.path().join("ca.pem"));
    let strangers = [
        (Broker::with(foreign).await, "certificate", "does not trust"),
        (Broker::start("plain", &[&broker.address], &[]).await, "plain_text", "only TLS"),
    ];
    for (stranger, counter, words) in &strangers {
        until_status(&broker, |status| status.refusals[*counter] > 0).await;
        until_status(stranger, |status| {
            status.links[0].error.iter().any(|why| why.contains(words))
        })
        .await;
    }
    assert_eq!(broker.handle.status().brokers, ["a"]);
}

#[tokio::test]
async fn a_client_cannot_pose_as_a_peer_with_or_without_tls() {
    let ca = TestAuthority::new();
    let broker = ca.start("a", &[], "").await;
    let authority = eddy_client::Authority::load(ca.0.path().join("ca.pem")).unwrap();
    let stream = transport::dial(&broker.address).await.unwrap();
    let stream = Connector::new(&authority).secure(&broker.address, stream).await.unwrap();
    let (mut wire, mut frame) = (Wire::new(stream, Codec::WIDEST), Some(peer_hello()));
    wire.fill(|| frame.take()).unwrap();
    let answer = loop {
        match wire.next_frame().unwrap() {
            Some(frame) => break frame,
            None => _ = soon(wire.progress()).await.unwrap(),
        }
    };
    assert!(matches!(answer, Frame::Close(reason) if reason.code == CloseCode::BadCertificate));

    let plain = Broker::with(settings("", &USERS)).await;
    let reason = closed_for(&plain, b"", vec![peer_hello()]).await;
    assert_eq!(reason.code, CloseCode::BadCertificate);
}

#[tokio::test]
async fn a_broker_does_not_listen_beyond_loopback_without_both_tls_and_users() {
    let ca = TestAuthority::new();
    let mut without_users = ca.settings("a", &[], "");
    without_users.users = None;
    let cases = [
        (settings("", &[]), "TLS and users"),
        (settings("", &USERS), "TLS"),
        (without_users, "users"),
    ];
    for (mut settings, missing) in cases {
        settings.listen = "0.0.0.0:0".into();
        let error = Server::bind(settings).await.unwrap_err();
        assert!(matches!(error, StartError::Exposed { lacks, .. } if lacks == missing), "{error}");
    }
    let open = Broker::alone(&[]).await;
    let error = eddy_gateway::Gateway::bind("0.0.0.0:0", open.handle.clone()).await.unwrap_err();
    assert!(matches!(error, StartError::Exposed { .. }), "{error}");
}

#[tokio::test]
async fn unusable_tls_files_are_named() {
    let (ca, other) = (TestAuthority::new(), TestAuthority::new());
    let cases = [
        ("tls.key", other.0.path().join("key.pem"), "this is not the key of"),
        ("tls.key", ca.0.path().join("cert.pem"), "expected a private key"),
        ("tls.cert", ca.0.path().join("key.pem"), "expected a certificate"),
        ("tls.ca", ca.0.path().join("absent.pem"), "absent.pem"),
        ("tls.crl", ca.0.path().join("ca.pem"), "expected a certificate revocation list"),
        ("tls.ca", "".into(), "needs all of"),
    ];
    for (key, file, words) in cases {
        let mut settings = ca.settings("a", &[], "");
        settings.set(key, file.to_str().unwrap()).unwrap();
        let error = Server::bind(settings).await.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
