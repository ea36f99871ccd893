//! A deployment folder that the old binary wrote. No host is contacted: its brokers run here.

use std::path::Path;

use crate::process::{Broker, contents, file, numbers};
use crate::support::soon;
use crate::version::Version::{self, New, Old};

async fn write(version: Version, folder: &Path, flags: &[&str]) {
    let (_hosts_folder, hosts) = file("hosts", "ada@localhost:2222 address=127.0.0.1");
    let plan = ["deploy", "write", "line 2", "--hosts", &hosts, "--dir", folder.to_str().unwrap()];
    version.run(&[&plan, flags].concat()).await.expect(0, "wrote 2 brokers");
}

/// Starts a broker from its files, on ports of the system's choice.
async fn start(version: Version, folder: &Path, name: &str, peer: &str) -> Broker {
    let (shared, own) = (folder.display(), folder.join("brokers").join(name));
    let own = own.display();
    let flags = [
        format!("--config={own}/broker.toml"),
        format!("--config={shared}/users.toml"),
        format!("--set=tls.cert={own}/cert.pem"),
        format!("--set=tls.key={own}/key.pem"),
        format!("--set=tls.ca={shared}/ca.pem"),
        format!("--set=peers={peer}"),
        "--http=127.0.0.1:0".into(),
    ];
    version.broker(&flags.each_ref().map(String::as_str)).await
}

#[tokio::test]
async fn writing_an_old_folder_again_keeps_its_secrets_ports_and_choices() {
    let folder = tempfile::tempdir().unwrap();
    write(Old, folder.path(), &["--durable", "--port", "9000", "--set", "cache.items=7"]).await;
    let before = contents(folder.path());
    write(New, folder.path(), &[]).await;
    let after = contents(folder.path());
    assert!(before.keys().any(|path| path.ends_with("brokers/b1/key.pem")));
    // Comments may be reworded, and lines may be added, with a comma before them in JSON.
    for (path, text) in &before {
        let new_text = after.get(path).unwrap_or_else(|| panic!("{path:?} is gone"));
        let mut new_lines = new_text.lines().map(|line| line.trim_end_matches(','));
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            assert!(new_lines.any(|new| new == line.trim_end_matches(',')), "{path:?}: {line}");
        }
    }
}

#[tokio::test]
async fn an_old_folders_certificates_users_and_token_serve_a_mixed_overlay() {
    let folder = tempfile::tempdir().unwrap();
    write(Old, folder.path(), &[]).await;
    let path = |name| folder.path().join(name).to_str().unwrap().to_owned();
    let (ca, token) = (path("ca.pem"), path("admin.token"));
    let as_admin =
        |command: &[&'static str]| [command, &["--ca", &ca, "--token-file", &token]].concat();

    for (first, second) in [(Old, New), (New, Old)] {
        let a = start(first, folder.path(), "b0", "").await;
        let b = start(second, folder.path(), "b1", &a.address).await;
        // Each client is of the version that its broker is not.
        let (at_a, at_b) = (second.client(&a), first.client(&b));
        for client in [&at_a, &at_b] {
            let status = async || client.run(&as_admin(&["status", "--json"])).await.lines();
            soon(async { while status().await[0]["brokers"].as_array().unwrap().len() < 2 {} })
                .await;
            client.run(&["pub", "n=0", "--ca", &ca]).await.expect(1, "--token-file");
        }
        let subscriber = at_b.subscribe(&as_admin(&["--count", "1"])).await;
        at_a.run(&as_admin(&["pub", "n=1"])).await.expect(0, "");
        assert_eq!(numbers(&subscriber.finish().await.lines()), [1]);
    }
}

#[tokio::test]
async fn a_certificate_that_the_old_binary_issued_can_be_revoked() {
    let folder = tempfile::tempdir().unwrap();
    write(Old, folder.path(), &[]).await;
    let path = |name| folder.path().join(name).to_str().unwrap().to_owned();
    let revoke = ["certificate", "--revoke", &path("brokers/b1/cert.pem"), "--dir", &path("")];
    New.run(&revoke).await.expect(0, "added 1 certificate");
    // The old binary passes over the list in an authority's file, and today's obeys it.
    std::fs::copy(path("ca-with-crl.pem"), path("ca.pem")).unwrap();
    let mut a = start(New, folder.path(), "b0", "").await;
    let _b = start(Old, folder.path(), "b1", &a.address).await;
    a.process.until_it_says("has been revoked").await;
    let status =
        ["status", "--json", "--ca", &path("ca.pem"), "--token-file", &path("admin.token")];
    assert_eq!(Old.client(&a).run(&status).await.lines()[0]["brokers"], serde_json::json!(["b0"]));
}
