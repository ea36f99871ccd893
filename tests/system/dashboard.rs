//! The dashboard, and other pages, in a real browser.

use nix::sys::signal::Signal;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::browser::Browser;
use crate::process::{Broker, file, run, spawn};
use crate::support::{status, status_when};
use crate::tool;

const ENTER: &str = "\u{e007}";
const RIGHT: &str = "\u{e014}";
const ARROWS: [&str; 4] = ["\u{e012}", "\u{e013}", RIGHT, "\u{e015}"];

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
    browser.sees("#summary", "3 brokers · 3 links · as a").await;
    browser.sees("#verdict", "Nothing is wrong").await;
    browser.sees("#graph line.spare", "b").await;
    browser.sees("#list", MARKUP).await;

    let (_folder, session) = file("session", "");
    let filter = format!("note = \"{MARKUP}\"");
    b.run(&["sub", &filter, "--session", &session, "--count", "0"]).await.expect(0, "");
    browser.focus("#tab-Clients").await;
    browser.press(ENTER).await;
    browser.sees("#list", &filter).await;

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
    browser.sees("#problems .error", "b has been out of reach").await;
    let harm = "[window.hit ?? 0, document.querySelectorAll('main script, main img').length, \
        performance.getEntriesByType('resource').filter(r => !r.name.startsWith(location.origin))]";
    assert_eq!(browser.evaluate(harm).await, json!([0, 0, []]));
}

#[tokio::test]
async fn over_tls_a_killed_broker_and_those_behind_it_stay_marked_until_they_return_or_are_forgotten()
 {
    let (folder, config) = file("broker.toml", "");
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let tls = run(&["certificate", "localhost", "--dir", &path("")]).await.stdout;
    let user =
        run(&["user", "ada", "--status", "--stores", "--token-file", &path("token")]).await.stdout;
    std::fs::write(&config, tls + &user).unwrap();
    let common = ["--config", &config, "--set", "overlay.forget_after=50ms"];
    let start = async |own: &[&str]| Broker::start(&[&common, own].concat()).await;
    let (a, url) = with_http(&[&common[..], &["--name", "a"]].concat()).await;
    let b = start(&["--name", "b", "--peer", &a.address]).await;
    let c = start(&["--name", "c", "--peer", &b.address, "--store", "n > 1"]).await;
    let (browser, url) = (Browser::start().await, url.replace("http:", "https:"));
    browser.visit(&url).await;
    browser.sees("#sign-in:not([hidden])", "Access token").await;
    browser.enter("#token", std::fs::read_to_string(path("token")).unwrap().trim()).await;
    browser.sees("#summary", "3 brokers · 2 links").await;
    browser.sees("#facts", "expires in").await;

    // A page that is opened long after the kill shows it as well as one that saw it.
    drop(b);
    browser.sees("#problems .error", "b has been out of reach for 2").await;
    browser.visit(&url).await;
    browser.sees("#problems .error", "Behind it: c. That takes away 1 store.").await;
    browser.sees("#summary", "3 brokers, 2 out of reach · 2 links, 2 down").await;
    assert_eq!(browser.texts("#graph g.down").await, ["b: out of reach", "c: out of reach"]);

    // It returns at another address, so c goes on dialling its old one. That is no second broker.
    let b = start(&[
        "--name",
        "b",
        "--peer",
        &a.address,
        "--peer",
        &c.address,
        "--peer",
        "127.0.0.1:1",
    ])
    .await;
    browser.sees("#problems .warning", "b cannot link to its peer 127.0.0.1:1").await;
    browser.until("!document.querySelector('#problems .error')").await;
    assert_eq!(browser.texts("#graph g[data-broker]").await, ["a", "b", "c"]);

    drop((b, c));
    browser.sees("#summary", "2 out of reach").await;
    for name in ["b", "c"] {
        a.run(&["forget", name, "--ca", &path("ca.pem"), "--token-file", &path("token")])
            .await
            .expect(0, "");
    }
    browser.sees("#summary", "1 broker · 0 links").await;
    browser.sees("#verdict", "Nothing is wrong").await;
}

#[tokio::test]
async fn it_names_a_stopped_subscriber_a_full_disk_a_hole_failed_jobs_and_a_certificate_near_expiry()
 {
    let (folder, image) = file("image", "bytes");
    let (a, url) = with_http(&["--name", "a", "--set", "overlay.zone=north"]).await;
    let browser = Browser::start().await;
    browser.visit(&url).await;

    let stopped = a.subscribe(&["n < 10", "--client-name", "billing"]).await;
    stopped.signal(Signal::SIGSTOP);
    let _member =
        a.subscribe(&["n = 1", "--group", "work", "--attempts", "1", "--exec", "false"]).await;
    a.publish(0..3).await;
    a.run(&["put", &image]).await.lines();
    browser.sees("#problems .warning", "a has the subscriber billing").await;
    browser.sees("#problems .warning", "with 3 items held for it").await;
    browser.sees("#problems .warning", "the group work, which has 1 failed job").await;

    // Its file system is in a mount namespace, and so goes with it.
    let disk = folder.path().to_str().unwrap();
    let mount = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        "mount -t tmpfs -o size=8m none \"$0\" && exec \"$@\"",
        disk,
    ];
    let own = [
        "broker",
        "--name",
        "b",
        "--listen",
        "127.0.0.1:0",
        "--data-dir",
        disk,
        "--store",
        "big",
        "--peer",
        &a.address,
    ];
    let b = Broker::ready(tool(&[&mount[..], &[crate::EDDY], &own].concat())).await;
    while b.run(&["pub", "big=true", "--body", &"x".repeat(100_000)]).await.code == Some(0) {}
    browser.sees("#problems .error", "b ").await;
    let red =
        "getComputedStyle(document.querySelector('#graph [data-broker=b] circle:not(.halo)')).fill";
    browser.until(&format!("{red} === 'rgb(198, 47, 47)'")).await;

    // A store that was cut off for longer than the journal reaches has a hole.
    let small = ["--set", "journal.size=0", "--set", "cache.size=0", "--peer", &a.address];
    let c = Broker::start(&[&["--name", "c"], &small[..]].concat()).await;
    let d = Broker::start(&[
        "--name",
        "d",
        "--store",
        "n > 100",
        "--peer",
        &c.address,
        "--set",
        "overlay.link_timeout=500ms",
    ])
    .await;
    status_when(&d.address, |status| status.brokers.len() == 4 && !status.stores[0].filling).await;
    d.process.signal(Signal::SIGSTOP);
    status_when(&c.address, |status| status.brokers.len() == 3).await;
    for n in 101..104 {
        c.publish(n..n + 1).await;
    }
    d.process.signal(Signal::SIGCONT);
    browser
        .sees("#problems .error", "d has 1 hole in its store n > 100, in the items from c")
        .await;

    browser.focus("#tab-Brokers").await;
    for words in ["tree", "has holes", "billing", "work", "image", "north"] {
        browser.press(RIGHT).await;
        browser.sees("#list", words).await;
    }

    let tls = tempfile::tempdir().unwrap();
    let settings =
        run(&["certificate", "localhost", "--days", "10", "--dir", tls.path().to_str().unwrap()])
            .await;
    let (_folder, config) = file("broker.toml", settings.stdout);
    let (_broker, url) = with_http(&["--config", &config]).await;
    browser.visit(&url.replace("http:", "https:")).await;
    browser.sees("#problems .warning", "has a certificate that expires in 9 days").await;
}

#[tokio::test]
async fn trying_filters_in_seven_tabs_leaves_no_subscriber_and_starves_no_page() {
    let (a, url) = with_http(&["--set", "session.linger=1h"]).await;
    let browser = Browser::start().await;
    for number in 0..7 {
        browser.open_tab().await;
        browser.visit(&url).await;
        browser.sees("#summary", "1 broker").await;
        for filter in [format!("n = {number}"), format!("m = {number}")] {
            browser.enter("#filter", &filter).await;
            browser.sees("#preview-state", "Watching").await;
        }
    }
    browser.focus("#stop").await;
    browser.press(ENTER).await;
    let status = status_when(&a.address, |status| status.subscriptions == 0).await;
    assert_eq!(status.sessions.detached, 0);
}

#[tokio::test]
async fn forty_brokers_can_be_searched_sorted_and_chosen_by_keyboard_and_read_on_a_phone() {
    let name = |number: usize| format!("production-europe-west-{number}-broker.example");
    let edges = String::from_iter(
        (1..40).map(|number| format!("{} {}\n", name((number - 1) / 3), name(number))),
    );
    let (_folder, topology) = file("tree.edges", edges);
    let mut overlay = spawn(&["up", &topology, "--json"]);
    let mut brokers = Vec::new();
    for _ in 0..40 {
        brokers.push(overlay.line().await.parse::<serde_json::Value>().unwrap());
    }
    let field = |number, key: &str| {
        brokers.iter().find(|one| one["name"] == name(number)).unwrap()[key]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let browser = Browser::start().await;
    browser.visit(&format!("http://{}/", field(0, "http"))).await;
    browser.sees("#summary", "40 brokers · 39 links").await;

    // Items flow from the last broker to the first, and the arrows say so.
    let mut subscriber = spawn(&["sub", "-b", &field(0, "address")]);
    subscriber.until_it_says("subscribed").await;
    let publisher = eddy_client::connect(field(39, "address")).await.unwrap();
    tokio::spawn(async move {
        while publisher.publish(eddy_client::Item::new()).await.is_ok() {
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
    });
    browser.sees("#graph .arrow", &format!("{} → {}", name(39), name(12))).await;
    browser.focus("[data-sort='Published/s']").await;
    browser.press(ENTER).await;
    browser.sees("#list tr:nth-child(2)", &name(39)).await;

    browser.press("/west-38-").await;
    assert_eq!(browser.texts("#list .name").await, [name(38)]);
    browser.press(&"\u{e003}".repeat(8)).await;
    browser.focus("#canvas").await;
    let in_view = "(() => { const [row, panel] = ['#list tr.chosen', '#panel'].map(one => \
        document.querySelector(one).getBoundingClientRect()); return row.top >= panel.top && row.bottom <= panel.bottom + 1; })()";
    let mut chosen = std::collections::BTreeSet::new();
    for arrow in ARROWS {
        browser.press(&arrow.repeat(3)).await;
        chosen.extend(browser.texts("#broker-title").await);
        assert_eq!(browser.evaluate(in_view).await, true);
    }
    assert!(chosen.len() >= 3, "{chosen:?}");

    browser.use_phone().await;
    browser.until("document.querySelector('#graph').clientWidth < 375").await;
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth").await, 375);
    let heights = "[...document.querySelectorAll('#graph text')].map(text => text.getBoundingClientRect().height)";
    browser.until(&format!("Math.min(...{heights}) >= 12")).await;
    browser.focus("#zoom-in").await;
    browser.press(&ENTER.repeat(4)).await;
    let labels = browser.texts("#graph text[data-broker]").await;
    assert_eq!(std::collections::BTreeSet::from_iter(&labels).len(), 40, "{labels:?}");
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
