//! Renewing and revoking a running deployment's certificates.

use std::fs;

use super::authorities::{EC_KEY, ROOT, sh};
use super::{changes, deploy, network_of, until_each_reaches, up};

#[tokio::test]
async fn certificates_of_ones_own_authority_are_renewed_and_revoked_without_a_restart() {
    let network = network_of(3).await;
    let folder = network.path("eddy-deploy");
    fs::create_dir(&folder).unwrap();
    sh(&folder, &format!("{EC_KEY} ca.key && {ROOT} -key ca.key -out ca.pem")).await;
    up(&network, &["ring", "3", "--days", "10"]).await.expect(0, "");
    let processes = network.processes().await;
    deploy(&network, &["status"]).await.expect(0, "the certificate of b0 expires on");

    let served = async |host: usize| {
        let ask =
            format!("openssl s_client -connect 10.77.0.{host}:7441 </dev/null | openssl x509");
        network.shell(0, &ask).await
    };
    let in_folder =
        |name: &str| fs::read_to_string(format!("{folder}/brokers/{name}/cert.pem")).unwrap();
    let renewed = deploy(&network, &["renew", "--days", "90"]).await;
    assert_eq!(changes(&renewed), "reloaded reloaded reloaded");
    assert_eq!(served(2).await, in_folder("b1"));
    let status = deploy(&network, &["status"]).await;
    assert!(status.lines()[0]["certificate_expires"].is_string() && status.stderr.is_empty());

    let expire = "openssl req -new -key brokers/b0/key.pem -subj /CN=b0 -addext subjectAltName=IP:10.77.0.1 | \
                  openssl x509 -req -copy_extensions copy -CA ca.pem -CAkey ca.key -days 0 -out brokers/b0/cert.pem";
    sh(&folder, expire).await;
    let due = up(&network, &["ring", "3"]).await;
    due.expect(0, "renewed the certificate of b0");
    assert_eq!(
        (changes(&due), served(1).await),
        ("reloaded unchanged unchanged".into(), in_folder("b0"))
    );

    let revoked = deploy(&network, &["revoke", "b1"]).await;
    revoked.expect(0, "Its host has been sent admin.token");
    assert_eq!(changes(&revoked), "reloaded reloaded");
    until_each_reaches(&network, [2, 2]).await;
    network.eddy(&["status", "-b", "10.77.0.2:7440"]).finish().await.expect(1, "has been revoked");
    // Neither of these may hand the revoked host a new key.
    let before = in_folder("b1");
    up(&network, &["ring", "3"]).await.expect(0, "b1 is revoked, and is left out");
    assert_eq!(changes(&deploy(&network, &["renew"]).await), "reloaded reloaded");
    assert_eq!([served(2).await, in_folder("b1")], [before.clone(), before]);

    assert_eq!(changes(&deploy(&network, &["renew", "b1"]).await), "reloaded");
    until_each_reaches(&network, [3; 3]).await;
    assert_eq!(network.processes().await, processes);
}
