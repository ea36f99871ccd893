//! The dashboard, and other pages, in a real browser.

use nix::sys::signal::Signal;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::browser::Browser;
use crate::process::{Broker, file, run};
use crate::support::status;

const MARKUP: &str = "<script>window.hit = 1</script><img src=x onerror='window.hit = 1'>";

pub async fn with_http(arguments: &[&str]) -> (Broker, String) {
    let mut broker = Broker::start(&[&["--http", "127.0.0.1:0"], arguments].concat()).await;
    let url = broker.process.line().await.replace("http on ", "http://");
    (broker, url)
}

#[tokio::test]
async fn it_shows_a_link_going_down_and_markup_as_text() {
    let (a, url) = with_http(&["--name", "a"]).await;
    let b = Broker::start(&["--name", "b", "--peer", &a.address]).await;
    let c = Broker::start(&["--name", MARKUP, "--peer", &a.address, "--peer", &b.address]).await;
    let browser = Browser::start().await;
    browser.visit(&url).await;
    browser.sees("#summary", "3 brokers · 3 links · 0 down").await;
    browser.sees("#graph line.spare", "b").await;
    browser.sees("#brokers", MARKUP).await;

    let (_folder, session) = file("session", "");
    let filter = format!("note = \"{MARKUP}\"");
    b.run(&["sub", &filter, "--session", &session, "--count", "0"]).await.expect(0, "");
    browser.sees("#detached", &filter).await;

    browser.enter("#filter", "note >").await;
    browser.sees("#preview-state.failed", "expected").await;
    browser.enter("#filter", "retry-count > 2").await;
    browser.sees("#hints", "is a subtraction").await;
    browser.enter("#filter", "note IS NOT NULL").await;
    browser.sees("#preview-state", "Watching").await;
    browser.sees("#links", "note IS NOT NULL").await;
    c.run(&["pub", &format!("note={MARKUP}"), "big=9007199254740993", "--body", MARKUP])
        .await
        .expect(0, "");
    browser.sees("#items", &format!("note=\"{MARKUP}\"")).await;
    browser.sees("#items", "big=9007199254740993").await;

    b.process.signal(Signal::SIGKILL);
    browser.sees("#graph line.down", "a – b: down").await;
    browser.sees("#brokers tr.down", "out of reach").await;
    let harm = "[window.hit ?? 0, document.querySelectorAll('main script, main img').length, \
        performance.getEntriesByType('resource').filter(r => !r.name.startsWith(location.origin))]";
    assert_eq!(browser.evaluate(harm).await, json!([0, 0, []]));
}

#[tokio::test]
async fn it_asks_for_a_token_where_there_are_users() {
    let (folder, config) = file("broker.toml", "");
    let token = folder.path().join("token");
    let user = run(&["user", "ada", "--status", "--token-file", token.to_str().unwrap()]).await;
    std::fs::write(&config, user.stdout).unwrap();
    let (_broker, url) = with_http(&["--config", &config]).await;
    let browser = Browser::start().await;
    browser.visit(&url).await;
    browser.sees("#sign-in:not([hidden])", "Access token").await;
    browser.enter("#token", "wrong").await;
    browser.sees("#problem", "no user of this broker").await;
    browser.enter("#token", std::fs::read_to_string(token).unwrap().trim()).await;
    browser.sees("#summary", "1 broker").await;
    browser.enter("#filter", "").await;
    browser.sees("#preview-state", "ada may not receive anything").await;
}

#[tokio::test]
async fn a_page_from_another_origin_gets_nowhere() {
    let (broker, url) = with_http(&[]).await;
    let site = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let page = format!("http://{}/", site.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut caller, _)) = site.accept().await {
            tokio::spawn(async move {
                let _ = caller.read(&mut [0; 8192]).await;
                caller
                    .write_all(b"HTTP/1.0 200 OK\r\ncontent-type: text/html\r\n\r\nElsewhere")
                    .await
            });
        }
    });
    let browser = Browser::start().await;
    browser.visit(&page).await;
    let publish = "{method: 'POST', mode: 'no-cors', body: '{\"attributes\": {}}'}";
    let attempts = format!(
        "Promise.allSettled([fetch('{url}/publish', {publish}), fetch('http://{}/', {publish}), \
         fetch('{url}/request?reach=all').then(r => r.text())]).then(all => all[2].status)",
        broker.address
    );
    assert_eq!(browser.evaluate(&attempts).await, "rejected");
    let status = status(&broker.address).await;
    assert_eq!((status.items_accepted, status.refusals["origin"]), (0, 2));
}
