//! Headless Chromium, through WebDriver.

use std::time::Duration;

use serde_json::{Value as Json, json};

use crate::process::Process;
use crate::support::PATIENCE;
use crate::{output_of, tool};

pub struct Browser {
    /// It has a namespace of processes to itself, so the browser ends with it.
    _driver: Process,
    _profile: tempfile::TempDir,
    session: String,
}

async fn post(url: &str, body: Json) -> Json {
    let answer = output_of(&[
        "curl",
        "-sS",
        "--noproxy",
        "*",
        "--fail-with-body",
        "--json",
        &body.to_string(),
        url,
    ])
    .await;
    answer.parse::<Json>().unwrap()["value"].take()
}

impl Browser {
    pub async fn start() -> Self {
        let mut driver =
            tool(&["unshare", "--pid", "--mount-proc", "--kill-child", "chromedriver", "--port=0"]);
        let port = loop {
            let line = driver.line().await;
            assert!(!line.is_empty(), "chromedriver has ended");
            if let Some((_, port)) = line.split_once("successfully on port ") {
                break port.trim_end_matches('.').to_owned();
            }
        };
        let profile = tempfile::tempdir().unwrap();
        // This suite runs as root, where Chromium's sandbox does not. No name but loopback's resolves.
        let flags = json!([
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-quic",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--host-resolver-rules=MAP app.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
            "--window-size=1400,1000",
            format!("--user-data-dir={}", profile.path().display()),
        ]);
        let url = format!("http://127.0.0.1:{port}/session");
        let opened = post(
            &url,
            json!({"capabilities": {"alwaysMatch": {"acceptInsecureCerts": true, "goog:chromeOptions": {"args": flags}}}}),
        )
        .await;
        let session = format!("{url}/{}", opened["sessionId"].as_str().unwrap());
        Self { _driver: driver, _profile: profile, session }
    }

    pub async fn visit(&self, url: &str) {
        post(&format!("{}/url", self.session), json!({ "url": url })).await;
    }

    /// The value of an expression in the page, or of the promise that it gives.
    pub async fn evaluate(&self, expression: &str) -> Json {
        let script = json!({"script": format!("return {expression}"), "args": []});
        post(&format!("{}/execute/sync", self.session), script).await
    }

    /// Waits until an element that a selector matches has some words in its text.
    pub async fn sees(&self, selector: &str, words: &str) {
        let (selector, words) = (json!(selector), json!(words));
        self.until(&format!(
            "[...document.querySelectorAll({selector})].some(e => e.textContent.includes({words}))"
        ))
        .await;
    }

    /// Waits until an expression in the page is true.
    pub async fn until(&self, test: &str) {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        while self.evaluate(test).await != true {
            if tokio::time::Instant::now() > deadline {
                panic!("{test} stayed false: {}", self.evaluate("document.body.innerText").await);
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    /// The text of each element that a selector matches.
    pub async fn texts(&self, selector: &str) -> Vec<String> {
        let all =
            format!("[...document.querySelectorAll({})].map(e => e.textContent)", json!(selector));
        serde_json::from_value(self.evaluate(&all).await).unwrap()
    }

    /// Presses keys, each by its WebDriver code, wherever the focus is.
    pub async fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        let keyboard = json!({"type": "key", "id": "keyboard", "actions": Vec::from_iter(strokes)});
        post(&format!("{}/actions", self.session), json!({ "actions": [keyboard] })).await;
    }

    pub async fn focus(&self, selector: &str) {
        self.evaluate(&format!("document.querySelector({}).focus()", json!(selector))).await;
    }

    /// Gives the page the screen of a phone.
    pub async fn use_phone(&self) {
        let screen = json!({"width": 375, "height": 700, "deviceScaleFactor": 2, "mobile": true});
        let command = json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": screen});
        post(&format!("{}/goog/cdp/execute", self.session), command).await;
    }

    /// Opens a tab, in which the later calls act.
    pub async fn open_tab(&self) {
        let tab = post(&format!("{}/window/new", self.session), json!({"type": "tab"})).await;
        post(&format!("{}/window", self.session), json!({"handle": tab["handle"]})).await;
    }

    /// Types into an element, and presses Enter.
    pub async fn enter(&self, selector: &str, text: &str) {
        let found = post(
            &format!("{}/element", self.session),
            json!({"using": "css selector", "value": selector}),
        )
        .await;
        let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        let url = format!("{}/element/{element}", self.session);
        post(&format!("{url}/clear"), json!({})).await;
        post(&format!("{url}/value"), json!({ "text": format!("{text}\u{e007}") })).await;
    }
}
