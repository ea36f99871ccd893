//! `eddy user` and `eddy certificate`, and a broker that uses what they make.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;

use crate::process::{Broker, file, run, spawn_with};

fn append(path: &str, text: &str) {
    std::fs::File::options().append(true).open(path).unwrap().write_all(text.as_bytes()).unwrap();
}

#[tokio::test]
async fn refusals_are_logged_a_reload_lets_a_new_user_in_and_no_secret_shows() {
    let (folder, config) = file("broker.toml", "log = 'trace'\n");
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let (ca, ada, bob) = (path("tls/ca.pem"), path("ada.token"), path("bob.token"));
    append(&config, &run(&["certificate", "localhost", "--dir", &path("tls")]).await.stdout);
    run(&["certificate", "localhost", "--dir", &path("other")]).await.expect(0, "new authority");
    append(&config, &run(&["user", "ada", "--status", "--token-file", &ada]).await.stdout);
    let entry =
        run(&["user", "bob \"b\"", "--publish", "n = 1", "--token-file", &bob]).await.stdout;
    run(&["user", "ada", "--status", "--token-file", &ada]).await.expect(2, "exists already");
    let mut broker = Broker::start(&["--config", &config]).await;

    let mut log = String::new();
    let strangers: [(&[&str], _, _); 4] = [
        (&[], "with --ca", "takes only TLS"),
        (&["--ca", &ca], "with --token-file", "needs an access token"),
        (&["--ca", &ca, "--token-file", &bob], "no user", "no user"),
        (&["--ca", &path("other/ca.pem")], "another authority", "does not trust"),
    ];
    for (flags, told, logged) in strangers {
        broker.run(&[&["pub", "n=1"], flags].concat()).await.expect(1, told);
        log += &broker.process.said_up_to(logged).await;
    }

    append(&config, &entry);
    broker.process.signal(Signal::SIGHUP);
    log += &broker.process.said_up_to("reloaded").await;
    append(&config, "slip");
    broker.process.signal(Signal::SIGHUP);
    log += &broker.process.said_up_to("cannot reload, and goes on as it was").await;
    let as_bob = ["--ca", &ca, "--token-file", &bob];
    broker.run(&[&["pub", "n=1"], &as_bob[..]].concat()).await.expect(0, "");
    broker.run(&[&["pub", "n=2"], &as_bob[..]].concat()).await.expect(1, "only items with n = 1");
    broker.run(&[&["request"], &as_bob[..]].concat()).await.expect(1, "may not receive");

    let read = |path: &str| std::fs::read_to_string(path).unwrap();
    let variables =
        [("EDDY_BROKER", broker.address.as_str()), ("EDDY_CA", &ca), ("EDDY_TOKEN", &read(&ada))];
    let status = spawn_with(&["status"], &variables).finish().await;
    assert_eq!(status.lines()[0]["refusals"]["wrong_token"], 1);
    let help = spawn_with(&["status", "--help"], &variables).finish().await.stdout;
    broker.process.signal(Signal::SIGTERM);
    let shown =
        [log, broker.process.finish().await.stderr, status.stdout, help, read(&config)].concat();
    for secret in [ada, bob, path("tls/broker-localhost.key"), path("tls/ca.key")] {
        let text = read(&secret);
        assert!(!shown.contains(text.lines().find(|line| !line.starts_with('-')).unwrap()));
        assert_eq!(std::fs::metadata(secret).unwrap().permissions().mode() & 0o077, 0);
    }
}

#[tokio::test]
async fn the_right_to_stores_alone_is_enough_to_add_one() {
    let (folder, config) = file("broker.toml", "");
    let token = folder.path().join("token").to_str().unwrap().to_owned();
    append(&config, &run(&["user", "keeper", "--stores", "--token-file", &token]).await.stdout);
    let broker = Broker::start(&["--config", &config]).await;
    broker.run(&["store", "add", "n > 5", "--token-file", &token]).await.expect(0, "has the store");
}

#[tokio::test]
async fn mistakes_in_appending_to_settings_are_named() {
    let mistakes = [
        ("[tls]\nlog = 'debug'", "line 2: log must go above the first [table]"),
        ("[[users]]\nname = 'a'\npeers = []", "line 3: peers must go above the first [table]"),
        ("[tls]\n[tls]", r#"line 2: this is not valid TOML: "[tls]" is given twice"#),
    ];
    for (text, words) in mistakes {
        let (_folder, config) = file("broker.toml", text);
        run(&["broker", "--listen", "127.0.0.1:0", "--config", &config]).await.expect(2, words);
    }
}

#[tokio::test]
async fn a_broker_that_anybody_could_reach_does_not_start() {
    run(&["broker", "--listen", "0.0.0.0:0"]).await.expect(2, "--insecure");
    run(&["broker", "--listen", "127.0.0.1:0", "--http", "0.0.0.0:0"])
        .await
        .expect(2, "--insecure");
}

#[tokio::test]
async fn a_second_broker_cannot_take_a_pid_file() {
    let (_folder, path) = file("broker.pid", "99999999999\n");
    let first = Broker::start(&["--pid-file", &path]).await;
    run(&["broker", "--listen", "127.0.0.1:0", "--pid-file", &path])
        .await
        .expect(1, "another broker");
    let pid = first.process.child.id().unwrap();
    assert_eq!(std::fs::read_to_string(path).unwrap(), format!("{pid}\n"));
}
