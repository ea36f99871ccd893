//! Web pages in a real browser, behind nginx with its default settings.

use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::{Value as Json, json};

use crate::browser::Browser;
use crate::dashboard::with_http;
use crate::process::{Broker, Process, contents, records, run, spawn};
use crate::support::soon;
use crate::{output_of, tool};

/// It adds the numbers of its items to the tab's storage, and shows how many there are.
const PAGE: &str = r#"<body><script type="module">
const parameters = new URLSearchParams(location.hash.slice(1));
const show = () => (document.body.textContent = `${JSON.parse(sessionStorage.all ?? "[]").length} items`);
try {
  const { Eddy } = await import(`${parameters.get("broker")}/eddy.js`);
  const tickets = parameters.getAll("ticket");
  window.eddy = new Eddy({ ticket: () => (tickets.length > 1 ? tickets.shift() : tickets[0]) ?? "" });
  show();
  for await (const event of eddy.subscribe("n >= 0", { history: true, remember: "test" })) {
    sessionStorage.all = JSON.stringify([...JSON.parse(sessionStorage.all ?? "[]"), event.gap ?? event.attributes.n]);
    show();
  }
} catch (error) {
  document.body.textContent = `failed: ${error}`;
}
</script>"#;

fn free_ports<const N: usize>() -> [u16; N] {
    let listeners = [(); N].map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    listeners.map(|listener| listener.local_addr().unwrap().port())
}

/// Serves the folder's pages at `/`, and has one more location.
async fn nginx(folder: &Path, ports: &[u16], location: &str) -> Process {
    let root = folder.to_str().unwrap();
    let listens = String::from_iter(ports.iter().map(|port| format!("listen 127.0.0.1:{port};")));
    let config = format!(
        "daemon off; master_process off; pid {root}/pid; error_log {root}/logs/error.log; events {{}}
        http {{ include /etc/nginx/mime.types; access_log {root}/logs/access.log; server {{ {listens} root {root}; {location} }} }}"
    );
    std::fs::create_dir(folder.join("logs")).unwrap();
    std::fs::write(folder.join("index.html"), PAGE).unwrap();
    std::fs::write(folder.join("nginx.conf"), config).unwrap();
    let server = tool(&["nginx", "-e", "stderr", "-c", &format!("{root}/nginx.conf")]);
    soon(async { while tokio::net::TcpStream::connect(("127.0.0.1", ports[0])).await.is_err() {} })
        .await;
    server
}

#[tokio::test]
async fn a_page_of_another_origin_gets_each_item_once_through_a_restart_and_a_reload() {
    let (folder, [proxy, listed, unlisted, http]) = (tempfile::tempdir().unwrap(), free_ports());
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let (config, token, data) = (path("broker.toml"), path("token"), path("data"));
    let user =
        run(&["user", "ada", "--publish", "TRUE", "--receive", "TRUE", "--token-file", &token])
            .await;
    let settings = format!(
        "log = 'trace'\nhttp = '127.0.0.1:{http}'\nhttp_origins = ['http://127.0.0.1:{listed}']\nstores = ['']\n"
    );
    std::fs::write(&config, settings + &user.stdout).unwrap();
    let _nginx = nginx(
        folder.path(),
        &[proxy, listed, unlisted],
        &format!("location /eddy/ {{ proxy_pass http://127.0.0.1:{http}/; }}"),
    )
    .await;
    let start = async || Broker::start(&["--config", &config, "--data-dir", &data]).await;
    let publish = async |broker: &Broker, numbers| {
        let mut publisher =
            spawn(&["pub", "--file", "-", "--token-file", &token, "-b", &broker.address]);
        publisher.write(&records(numbers)).await;
        publisher.finish().await.expect(0, "");
    };
    let (first, url) = (start().await, format!("http://127.0.0.1:{proxy}/eddy"));
    let bearer =
        format!("Authorization: Bearer {}", std::fs::read_to_string(&token).unwrap().trim());
    let ticket = async |ttl: &str| {
        let answer = output_of(&[
            "curl",
            "-sSf",
            "--noproxy",
            "*",
            "-X",
            "POST",
            "-H",
            &bearer,
            &format!("{url}/ticket?ttl={ttl}"),
        ])
        .await;
        answer.parse::<Json>().unwrap()["ticket"].as_str().unwrap().to_owned()
    };
    let ticket = ticket("5m").await;
    publish(&first, 0..300).await;

    let browser = Browser::start().await;
    browser.visit(&format!("http://127.0.0.1:{listed}/#broker={url}&ticket={ticket}")).await;
    browser.sees("body", "300 items").await;
    publish(&first, 300..301).await;
    browser.sees("body", "301 items").await;
    first.process.signal(Signal::SIGKILL);
    let first_log = first.process.finish().await.stderr;
    soon(async {
        while !std::fs::read_to_string(path("logs/access.log")).unwrap().contains(" 502 ") {}
    })
    .await;
    let second = start().await;
    publish(&second, 301..600).await;
    browser.sees("body", "600 items").await;
    let reload = async { browser.evaluate("location.reload()").await };
    tokio::join!(reload, publish(&second, 600..900));
    browser.sees("body", "900 items").await;
    assert_eq!(browser.evaluate("eddy.publish({attributes: {n: 900}})").await, 1);
    browser.sees("body", "901 items").await;
    assert_eq!(browser.evaluate("JSON.parse(sessionStorage.all)").await, Json::from_iter(0..901));

    browser.visit(&format!("http://127.0.0.1:{unlisted}/#broker={url}&ticket={ticket}")).await;
    browser.sees("body", "failed").await;
    let read = format!(
        "fetch('{url}/request', {{headers: {{authorization: 'Bearer {ticket}'}}}}).then(r => r.text(), () => 'nothing')"
    );
    assert_eq!(browser.evaluate(&read).await, "nothing");

    // A plain `EventSource` has to put its ticket in the URL, so it goes to the broker and not to the proxy.
    browser.visit(&format!("http://127.0.0.1:{listed}/logs/")).await;
    let source = format!(
        "new EventSource('http://127.0.0.1:{http}/subscribe?history=true&ticket={ticket}')"
    );
    assert_eq!(
        browser
            .evaluate(&format!(
                "new Promise(done => {source}.onmessage = e => done(JSON.parse(e.data).attributes))"
            ))
            .await,
        json!({"n": 0})
    );
    second.process.signal(Signal::SIGTERM);
    let logs = [first_log, second.process.finish().await.stderr]
        .into_iter()
        .chain(contents(&folder.path().join("logs")).into_values());
    assert!(logs.map(|log| assert!(!log.is_empty() && !log.contains(&ticket[8..]))).count() == 4);
}

/// The recipe is that of docs/browsers.md. A name other than localhost has no `Sec-Fetch-Site` without TLS.
#[tokio::test]
async fn a_page_and_the_broker_work_behind_one_proxy_and_the_example_shows_quakes() {
    let (folder, [port]) = (tempfile::tempdir().unwrap(), free_ports());
    let (broker, url) = with_http(&[
        "--set",
        &format!("http_origins=http://app.test:{port},http://127.0.0.1:{port}"),
    ])
    .await;
    let recipe = include_str!("../../docs/browsers.md")
        .split("```nginx")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let example =
        format!("location /quakes/ {{ alias {}/examples/web/; }}", env!("CARGO_MANIFEST_DIR"));
    let _nginx =
        nginx(folder.path(), &[port], &(recipe.replace("http://127.0.0.1:8080", &url) + &example))
            .await;
    let browser = Browser::start().await;
    browser.visit(&format!("http://app.test:{port}/#broker=/eddy")).await;
    browser.sees("body", "0 items").await;
    assert_eq!(
        browser.evaluate("eddy.publish([{attributes: {n: 0}}, {attributes: {n: 1}}])").await,
        2
    );
    browser.sees("body", "2 items").await;

    broker
        .run(&["pub", "mag=5.1", "place=<b>Crete</b>", "latitude=35", "longitude=25"])
        .await
        .expect(0, "");
    browser.visit(&format!("http://127.0.0.1:{port}/quakes/?broker={url}")).await;
    browser.sees("#latest", "5.1, <b>Crete</b>").await;
    browser.sees("#state", "live").await;
    broker
        .run(&["pub", "mag=6", "place=Adak", "latitude=52", "longitude=-177"])
        .await
        .expect(0, "");
    browser.sees("#latest", "Adak").await;
    assert_eq!(browser.evaluate("document.querySelectorAll('circle').length").await, 2);
}
