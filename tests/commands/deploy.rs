//! What `eddy deploy` does before it reaches a host. `tests/system` has the rest.

use std::collections::BTreeMap;
use std::path::Path;

use eddy_broker::Settings;
use serde_json::Value as Json;

use crate::process::{Finished, contents, file, run};

async fn write(folder: &Path, topology: &str, hosts: &str) -> Finished {
    let [file, out] = ["hosts", "out"].map(|name| folder.join(name).to_str().unwrap().to_owned());
    std::fs::write(&file, hosts).unwrap();
    run(&["deploy", "write", topology, "--hosts", &file, "--dir", &out, "--set", "cache.items=7"])
        .await
}

/// Each broker's host and port.
fn places(folder: &Path) -> BTreeMap<String, String> {
    let manifest: Json =
        std::fs::read_to_string(folder.join("out/deployment.json")).unwrap().parse().unwrap();
    let of_host = |host: &Json| {
        let place =
            |broker: &Json| format!("{} {}", host["address"].as_str().unwrap(), broker["port"]);
        let brokers = host["brokers"].as_array().unwrap().iter();
        Vec::from_iter(
            brokers.map(|broker| (broker["name"].as_str().unwrap().to_owned(), place(broker))),
        )
    };
    manifest["hosts"].as_array().unwrap().iter().flat_map(of_host).collect()
}

#[tokio::test]
async fn writing_twice_changes_nothing_and_brokers_keep_their_places_as_hosts_come() {
    let scratch = tempfile::tempdir().unwrap();
    let (folder, hosts) =
        (scratch.path(), "# two\r\nada@one:2222 broker=b2\r\n\r\n[::1]:22 address=two # here\r\n");
    write(folder, "ring 4", hosts).await.expect(0, "wrote 4 brokers");
    let (first, placed) = (contents(&folder.join("out")), places(folder));
    assert_eq!(Vec::from_iter(placed.values()), ["two 7440", "one 7442", "one 7440", "two 7442"]);
    write(folder, "ring 4", hosts).await.expect(0, "");
    assert!(contents(&folder.join("out")) == first);

    write(folder, "ring 5", &format!("three\n{hosts}")).await.expect(0, "");
    let mut grown = places(folder);
    assert_eq!((grown.remove("b4").unwrap().as_str(), grown), ("three 7440", placed));
}

#[tokio::test]
async fn an_option_persists_until_it_is_given_again() {
    let (scratch, hosts) = file("hosts", "one");
    let out = scratch.path().join("out");
    let write = async |flags: &[&str]| {
        let plan = ["deploy", "write", "line 2", "--hosts", &hosts, "--dir", out.to_str().unwrap()];
        run(&[&plan, flags].concat()).await
    };
    let chosen = || {
        let mut settings = Settings::default();
        settings.apply_toml(&contents(&out)[&out.join("brokers/b0/broker.toml")]).unwrap();
        (settings.listen.ends_with(":9000"), settings.data_dir.is_some(), settings.cache.items)
    };
    write(&["--durable", "--port", "9000", "--set", "cache.items=7"]).await.expect(0, "");
    write(&[]).await.expect(0, "");
    assert_eq!(chosen(), (true, true, Some(7)));
    write(&["--durable=false", "--set", "cache.items=8"]).await.expect(0, "");
    assert_eq!(chosen(), (true, false, Some(8)));

    for (flags, expected) in [
        (&["--mqtt", "1883"][..], Some("[::]:1884")),
        (&[], Some("[::]:1884")),
        (&["--mqtt", "0"], None),
    ] {
        write(flags).await.expect(0, "");
        let mut settings = Settings::default();
        settings.apply_toml(&contents(&out)[&out.join("brokers/b1/broker.toml")]).unwrap();
        assert_eq!(settings.mqtt.listen.as_deref(), expected);
    }

    std::fs::write(out.join("users.toml"), "slip").unwrap();
    write(&[]).await.expect(1, "users.toml: line 1");
}

#[tokio::test]
async fn any_name_stays_text_in_settings_and_reaches_no_unit_or_path() {
    let name = "../$(x) %h 'a' \\b";
    let (scratch, topology) = file("net.gml", format!(r#"graph [ node [ id 0 label "{name}" ] ]"#));
    write(scratch.path(), &topology, "host").await.expect(0, "");
    let files = contents(&scratch.path().join("out/brokers"));
    let named =
        |ending| files.iter().find(|(path, _)| path.extension().unwrap() == ending).unwrap();
    let mut settings = Settings::default();
    settings.apply_toml(named("toml").1).unwrap();
    assert_eq!((settings.name.as_str(), settings.cache.items), (name, Some(7)));
    let (path, unit) = named("service");
    assert!(
        !format!("{path:?}{unit}").contains("$(x)") && unit.matches("%h").count() == 1,
        "{unit}"
    );
}

#[tokio::test]
async fn a_bad_hosts_file_is_named_by_its_line_and_nothing_is_written() {
    let cases = [
        ("a\n-oProxyCommand=x", "line 2: expected [USER@]HOST[:PORT]"),
        ("a;b", "line 1: expected [USER@]HOST[:PORT]"),
        ("a:port", "line 1: expected [USER@]HOST[:PORT]"),
        ("a\nb\na", "line 3: a is listed twice"),
        ("a b", "expected broker=NAME or address=HOST"),
        ("a adress=b", "the nearest is address"),
        ("a broker=b9", "b9"),
        ("a broker=b0\nb broker=b0", "line 2: the broker \"b0\" has a host already"),
        ("# none", "it lists no host"),
    ];
    let scratch = tempfile::tempdir().unwrap();
    for (hosts, words) in cases {
        write(scratch.path(), "ring 3", hosts).await.expect(2, words);
        assert!(!scratch.path().join("out").exists());
    }
}

#[tokio::test]
async fn a_folder_from_a_later_release_or_none_at_all_is_refused() {
    let (folder, _) = file("deployment.json", r#"{"version": 2}"#);
    let folder = folder.path().to_str().unwrap();
    run(&["deploy", "status", "--dir", folder]).await.expect(2, "its format is 2");
    run(&["deploy", "down", "--dir", &format!("{folder}/absent")]).await.expect(2, "no deployment");
}

#[tokio::test]
async fn the_host_of_a_revoked_broker_gets_no_new_key_and_is_forgotten_once_it_is_replaced() {
    let scratch = tempfile::tempdir().unwrap();
    let (folder, out) = (scratch.path(), scratch.path().join("out"));
    write(folder, "line 2", "safe\nlost").await.expect(0, "");
    let file = out.join("brokers/b1/cert.pem");
    let revoke =
        ["certificate", "--revoke", file.to_str().unwrap(), "--dir", out.to_str().unwrap()];
    run(&revoke).await.expect(0, "added 1 certificate");
    let revoked = std::fs::read(&file).unwrap();

    write(folder, "line 4", "safe\nlost").await.expect(1, "b3 would go to lost");
    write(folder, "line 2", "safe\nlost address=other").await.expect(0, "b1 is revoked");
    assert_eq!(std::fs::read(&file).unwrap(), revoked);
    write(folder, "line 2", "safe\nspare").await.expect(0, "");
    assert_ne!(std::fs::read(&file).unwrap(), revoked);
    assert!(!contents(&out)[&out.join("deployment.json")].contains("lost"));
}
