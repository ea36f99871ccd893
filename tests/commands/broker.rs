//! `eddy broker` and `eddy status`.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::process::{Broker, file, run, spawn_with};
use crate::support::{converged, status};

#[tokio::test]
async fn flags_override_the_environment_which_overrides_the_file() {
    let text = "name = 'file'\nlisten = '127.0.0.1:0'\n[cache]\nplacement = 'nrt'\n\
                replacement = 'lfu'\nrequest = 'sub'\n";
    let (_folder, path) = file("broker.toml", text);
    let environment =
        [("EDDY_NAME", "env"), ("EDDY_CACHE_REPLACEMENT", "fifo"), ("EDDY_CACHE_REQUEST", "sub")];
    let arguments = ["broker", "--config", &path, "--name", "flag", "--set", "cache.request=fld"];
    let broker = Broker::ready(spawn_with(&arguments, &environment)).await;
    let status = status(&broker.address).await;
    assert_eq!((status.name.as_str(), status.cache.policy.as_str()), ("flag", "NRT-FIFO-FLD"));
}

#[tokio::test]
async fn a_settings_file_saved_on_windows_reads_the_same() {
    let utf16 = "\u{feff}name = 'Zürich'\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    let (_folder, path) = file("broker.toml", utf16.collect::<Vec<_>>());
    let broker = Broker::start(&["--config", &path]).await;
    assert_eq!(status(&broker.address).await.name, "Zürich");
}

#[tokio::test]
async fn a_bad_setting_is_named_with_the_nearest_good_one() {
    let (_folder, path) = file("broker.toml", "[cache]\nsise = '1GiB'\n");
    let cases = [
        (
            ["--config", &path],
            "line 2: there is no setting \"cache.sise\"; the nearest is cache.size",
        ),
        (["--set", "cache.replacement=lur"], "the nearest is lru"),
        (["--set", "log=inof"], "the nearest is info"),
        (["--config", "no-such.toml"], "no-such.toml"),
        (["--peer", "localhost"], "expected HOST:PORT"),
    ];
    for ([flag, value], words) in cases {
        run(&["broker", "--listen", "127.0.0.1:0", flag, value]).await.expect(2, words);
    }
}

#[tokio::test]
async fn a_port_in_use_is_a_failure_that_names_it() {
    let first = Broker::start(&[]).await;
    run(&["broker", "--listen", &first.address]).await.expect(1, &first.address);
}

#[tokio::test]
async fn sigterm_stops_a_broker_cleanly_and_its_peer_is_told() {
    let mut a = Broker::start(&["--name", "a"]).await;
    let b = Broker::start(&["--name", "b", "--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;
    b.process.signal(Signal::SIGTERM);
    b.process.finish().await.expect(0, "stopped");
    a.process.until_it_says("link down: the broker is stopping").await;
}

#[tokio::test]
async fn a_broker_refused_for_a_duplicate_name_logs_the_reason() {
    let first = Broker::start(&["--name", "a"]).await;
    let mut second = Broker::start(&["--name", "a", "--peer", &first.address]).await;
    second.process.until_it_says("the name \"a\" is already in use").await;
}

#[tokio::test]
async fn status_has_the_fields_that_scripts_depend_on() {
    let a = Broker::start(&["--name", "a"]).await;
    let b = Broker::start(&["--name", "b", "--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;
    let mut subscriber = a.subscribe(&["n = 1"]).await;
    b.run(&["pub", "n=1"]).await.expect(0, "");
    subscriber.line().await;

    let environment = [("EDDY_BROKER", a.address.as_str())];
    let status = &mut spawn_with(&["status", "--json"], &environment).finish().await.lines()[0];
    for measured in ["round_trip_ms", "bytes_sent", "bytes_received"] {
        let value = status["links"][0].as_object_mut().unwrap().remove(measured);
        assert!(value.unwrap().as_f64() > Some(0.0), "{measured}");
    }
    let expected = json!({
        "/name": "a", "/brokers": ["a", "b"], "/subscriptions": 1, "/pending_requests": 0,
        "/cache/items": 1, "/sessions/attached": 1, "/sessions/detached": 0,
        "/links": [{
            "peer": "b", "up": true, "tree": true, "filters_sent": 1, "filters_received": 0,
            "filters_wanted": 1,
            "items_sent": 0, "items_received": 1, "responses_sent": 0, "responses_received": 0,
            "repairs_sent": 0, "repairs_received": 0, "queued_bytes": 0, "file_bytes_sent": 0,
            "requests_sent": 0, "requests_received": 0,
        }],
    });
    for (pointer, value) in expected.as_object().unwrap() {
        assert_eq!(status.pointer(pointer), Some(value), "{pointer}");
    }
    assert!(status["cache"]["bytes"].as_u64() > Some(0));
}

#[test]
fn the_sample_file_lists_every_key_with_its_default() {
    let sample = include_str!("../../config/broker.toml");
    let mut settings = eddy_broker::Settings::default();
    settings.apply_toml(sample).unwrap();
    assert_eq!(settings, eddy_broker::Settings::default());

    let (mut section, mut keys) = (String::new(), Vec::new());
    for line in sample.lines().filter(|line| !line.starts_with('#')) {
        if let Some(name) = line.strip_prefix('[') {
            section = name.replace(']', ".");
        }
        keys.extend(line.split_once(" = ").map(|(key, _)| format!("{section}{key}")));
    }
    assert_eq!(keys, eddy_broker::Settings::keys().collect::<Vec<_>>());
}
