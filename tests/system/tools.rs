//! `curl` and `promtool`.

use crate::process::{Broker, file, run};
use crate::{output_of, tool};

#[tokio::test]
async fn curl_alone_publishes_subscribes_and_requests_and_promtool_takes_the_metrics() {
    let (folder, config) = file("broker.toml", "");
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let tls = run(&["certificate", "localhost", "--dir", &path("")]).await.stdout;
    let user =
        run(&["user", "ada", "--publish", "--receive", "--status", "--token-file", &path("token")])
            .await;
    std::fs::write(&config, format!("{tls}{}", user.stdout)).unwrap();
    let own = ["--config", &config, "--http", "127.0.0.1:0", "--store", "note = 'a\"b\\c\nd'"];
    let peer = Broker::start(&[&own[..], &["--name", "x\"}\\ y"]].concat()).await;
    let mut broker = Broker::start(&[&own[..], &["--peer", &peer.address]].concat()).await;
    broker.process.until_it_says("link up").await;
    let http = broker.process.line().await.replace("http on ", "");
    let url = |route: &str| format!("https://{http}/{route}");
    let bearer =
        format!("Authorization: Bearer {}", std::fs::read_to_string(path("token")).unwrap());
    std::fs::write(path("headers"), bearer).unwrap();
    let (ca, headers) = (path("ca.pem"), format!("@{}", path("headers")));
    let curl =
        ["curl", "-sS", "--noproxy", "*", "--fail-with-body", "--cacert", &ca, "-H", &headers];
    let filter = ["-G", "--data-urlencode", "filter=mag >= 4.5"];

    let mut stream = tool(&[&curl[..], &filter, &["-N", &url("subscribe")]].concat());
    assert_eq!(stream.line().await, ": subscribed");
    let items = r#"{"attributes": {"mag": 1}} {"attributes": {"mag": 5.1}, "body": "Crete"}"#;
    assert_eq!(
        output_of(&[&curl[..], &["-d", items, &url("publish")]].concat()).await,
        "{\"published\":2}\n"
    );
    while !stream.line().await.contains(r#""attributes":{"mag":5.1},"body":"Crete""#) {}
    let past = tool(&[&curl[..], &filter, &[&url("request")]].concat()).finish().await.lines();
    assert!(past.len() == 1 && past[0]["source"] == "cache", "{past:?}");
    let in_the_clear =
        output_of(&["curl", "-sS", "--noproxy", "*", &format!("http://{http}/healthz")]).await;
    assert!(in_the_clear.contains("use https://"), "{in_the_clear}");

    let metrics = output_of(&[&curl[..], &[&url("metrics")]].concat()).await;
    for line in ["eddy_items_accepted_total 2", r#"eddy_link_up{peer="x\"}\\ y"} 1"#] {
        assert!(metrics.lines().any(|found| found == line), "{metrics}");
    }
    let mut promtool = tool(&["promtool", "check", "metrics"]);
    promtool.write(&metrics).await;
    promtool.finish().await.expect(0, "");
}
