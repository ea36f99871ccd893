//! The Helm chart in a cluster: its pods' own command lines form an overlay.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::{Value as Json, json};

use crate::EDDY;
use crate::chart::CHART;
use crate::cluster::{Cluster, NAMESPACE, selects};
use crate::network::address;
use crate::process::{Process, numbers};
use crate::support::soon;

/// It starts with spaces, and has what YAML, Helm's templates or a shell might take for their own.
const SETTINGS: &str =
    "  stores = [\"note != '{{ .Values }}: $(POD_NAME) # \\\"é\\\"'\", \"n >= 0\"]\n";

/// One test has them all, so that the control plane starts once.
#[tokio::test]
async fn the_charts_pods_form_an_overlay_that_survives_scaling_and_failures() {
    let mut cluster = Cluster::new(7).await;
    install(&cluster).await;
    for number in 0..3 {
        cluster.start_pod(&pod(number), number + 1).await;
    }
    until_linked(&cluster, &[0, 1, 2]).await;
    check_services(&cluster).await;
    expect_delivery(&cluster, 0, 2, 0).await;

    cluster.kubectl(&["scale", "statefulset/eddy", "--replicas=7"]).await;
    for number in 3..7 {
        cluster.start_pod(&pod(number), number + 1).await;
    }
    until_linked(&cluster, &[0, 1, 2, 3, 4, 5, 6]).await;

    // Two pods crash, and each comes back at the other's address.
    for number in [1, 2] {
        cluster.stop_pod(&pod(number), Signal::SIGKILL).await;
    }
    until_linked(&cluster, &[0, 3, 4, 5, 6]).await;
    expect_delivery(&cluster, 6, 5, 1).await;
    cluster.start_pod(&pod(1), 3).await;
    cluster.start_pod(&pod(2), 2).await;
    until_linked(&cluster, &[0, 1, 2, 3, 4, 5, 6]).await;

    scale_down(&mut cluster).await;
    add_user(&mut cluster).await;
    check_failing_disk(&cluster).await;
    check_insecure_release(&mut cluster).await;
    check_upgrade(&cluster).await;
}

fn pod(number: usize) -> String {
    format!("eddy-{number}")
}

fn host(number: usize) -> String {
    format!("{}.eddy-peers.{NAMESPACE}.svc", pod(number))
}

fn client(cluster: &Cluster, user: &str, pod: usize, arguments: &[&str]) -> Process {
    let (token, broker) = (format!("{user}.token"), format!("{}:7440", host(pod)));
    let flags = ["--broker", &broker, "--ca", "tls/ca.pem", "--token-file", &token];
    cluster.spawn(&[&[EDDY], arguments, &flags].concat())
}

async fn install(cluster: &Cluster) {
    let hosts: Vec<_> = (0..7).map(host).collect();
    let mut certificate = vec![EDDY, "certificate", "eddy"];
    certificate.extend(hosts.iter().map(String::as_str));
    cluster.run(&certificate).await;
    let admin = [EDDY, "user", "admin", "--publish", "--receive", "--status", "--stores"];
    cluster.network.write("users.toml", &cluster.run(&admin).await);
    cluster.network.write("settings.toml", SETTINGS);
    cluster.kubectl(&["create", "secret", "generic", "users", "--from-file=users.toml"]).await;

    let values =
        "image.repository=eddy,tls.secretName=tls,users.secretName=users,mqtt.enabled=true";
    let settings = "--set-file=settings=settings.toml";
    let helm = ["helm", "upgrade", "--install", "eddy", CHART, "--set", values, settings];
    let notes = cluster.run(&helm).await;
    assert!(notes.contains("there is no Secret tls") && !notes.contains("Secret users"), "{notes}");

    // `kubectl create secret tls` has no place for the authority.
    let create = [
        "create",
        "secret",
        "tls",
        "tls",
        "--cert=tls/broker-eddy.pem",
        "--key=tls/broker-eddy.key",
    ];
    cluster.kubectl(&create).await;
    cluster.spawn(&helm).finish().await.expect(1, "has nothing under the key ca.crt");
    let files =
        "--from-file=tls.crt=tls/broker-eddy.pem,tls.key=tls/broker-eddy.key,ca.crt=tls/ca.pem";
    replace_secret(cluster, "tls", files).await;
    assert!(!cluster.run(&helm).await.contains("WARNING"));
    assert_eq!(cluster.get("configmap", "eddy").await["data"]["broker.toml"], SETTINGS);
}

async fn replace_secret(cluster: &Cluster, name: &str, files: &str) {
    cluster.kubectl(&["delete", "secret", name]).await;
    cluster.kubectl(&["create", "secret", "generic", name, files]).await;
}

/// Waits until each of these pods sees as many brokers as there are.
async fn until_linked(cluster: &Cluster, pods: &[usize]) {
    for &pod in pods {
        soon(async {
            loop {
                let status = client(cluster, "admin", pod, &["status", "--json"]).finish().await;
                // A new name may not be in DNS yet.
                if status.code == Some(0) && broker_count(&status.lines()[0]) == pods.len() {
                    break;
                }
            }
        })
        .await;
    }
}

fn broker_count(status: &Json) -> usize {
    status["brokers"].as_array().unwrap().len()
}

async fn expect_delivery(cluster: &Cluster, from: usize, to: usize, n: i64) {
    let mut subscriber = client(cluster, "admin", to, &["sub"]);
    subscriber.until_it_says("subscribed").await;
    client(cluster, "admin", from, &["pub", &format!("n={n}")]).finish().await.expect(0, "");
    subscriber.expect_items(n..n + 1).await;
}

async fn check_services(cluster: &Cluster) {
    for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
        assert_eq!(cluster.probe("eddy-1", probe).await, "200", "{probe}");
    }
    let status = client(cluster, "admin", 1, &["status", "--json"]).finish().await.lines();
    assert_eq!(status[0]["name"], "eddy-1");
    let (pod, service) = (cluster.get("pod", "eddy-1").await, cluster.get("service", "eddy").await);
    let budget = cluster.get("poddisruptionbudget", "eddy").await;
    assert!(selects(&service["spec"]["selector"], &pod));
    assert!(selects(&budget["spec"]["selector"]["matchLabels"], &pod));

    let token = fs::read_to_string(cluster.network.path("admin.token")).unwrap();
    let mqtt = ["mosquitto_pub", "-h", &host(1), "-p", "8883", "--cafile", "tls/ca.pem", "-q", "1"];
    cluster.run(&[&mqtt[..], &["-u", "admin", "-P", token.trim(), "-t", "a", "-n"]].concat()).await;
    let stranger = [EDDY, "status", "--broker", &format!("{}:7440", host(1)), "--ca", "tls/ca.pem"];
    cluster.spawn(&stranger).finish().await.expect(1, "token");
}

async fn scale_down(cluster: &mut Cluster) {
    cluster.kubectl(&["scale", "statefulset/eddy", "--replicas=3"]).await;
    cluster.kubectl(&["wait", "--for=delete", "--timeout=50s", "pod", "eddy-3"]).await;
    for number in 3..7 {
        cluster.stop_pod(&pod(number), Signal::SIGTERM).await.expect(0, "");
    }
    until_linked(cluster, &[0, 1, 2]).await;
    for number in 3..7 {
        client(cluster, "admin", 0, &["forget", &pod(number)]).finish().await.expect(0, "");
    }
    // Pod 6 published the second item while pod 1 was down, and is gone now.
    let past = soon(async {
        loop {
            let past = client(cluster, "admin", 1, &["request", "n >= 0"]).finish().await;
            if past.code != Some(3) {
                break past;
            }
        }
    });
    let mut past = numbers(&past.await.lines());
    past.sort();
    assert_eq!(past, [0, 1]);
    cluster.get("pvc", "data-eddy-6").await;
}

async fn add_user(cluster: &mut Cluster) {
    let earlier = fs::read_to_string(cluster.network.path("users.toml")).unwrap();
    let added = cluster.run(&[EDDY, "user", "ada", "--status"]).await;
    cluster.network.write("users.toml", &(earlier + &added));
    replace_secret(cluster, "users", "--from-file=users.toml").await;
    cluster.refresh_volumes("eddy-0").await;
    client(cluster, "ada", 0, &["status"]).finish().await.expect(1, "token");
    cluster.exec("eddy-0", "kill -HUP 1", "reloaded").await;
    client(cluster, "ada", 0, &["status"]).finish().await.expect(0, "");
}

async fn check_failing_disk(cluster: &Cluster) {
    let (owner, id) = (["setpriv", "--reuid=10001", "--regid=10001"], cluster.process_of("eddy-2"));
    cluster
        .run(&[&owner[..], &["--clear-groups", "prlimit", "--fsize=0", "--pid", &id]].concat())
        .await;
    let _publisher = client(cluster, "admin", 2, &["pub", "n=2"]);
    soon(async { while cluster.probe("eddy-2", "readinessProbe").await != "503" {} }).await;
    assert_eq!(cluster.probe("eddy-2", "livenessProbe").await, "200");
}

/// It has no Secrets and no volumes, and a name that YAML would take for a boolean.
async fn check_insecure_release(cluster: &mut Cluster) {
    let values = "image.repository=eddy,insecure=true,persistence.enabled=false,replicas=null";
    let name = "--set-string=fullnameOverride=on";
    let notes = cluster.run(&["helm", "install", "on", CHART, "--set", values, name]).await;
    assert!(notes.contains("there are no users"), "{notes}");
    cluster.kubectl(&["scale", "statefulset/on", "--replicas=2"]).await;
    cluster.start_pod("on-0", 6).await;
    cluster.start_pod("on-1", 7).await;
    for probe in ["livenessProbe", "readinessProbe"] {
        assert_eq!(cluster.probe("on-1", probe).await, "200", "{probe}");
    }
    let status = [EDDY, "status", "--json", "--broker", &format!("{}:7440", address(6))];
    soon(async { while broker_count(&cluster.run(&status).await.parse().unwrap()) != 2 {} }).await;
}

/// New values reach the pods, and with `replicas: null` the scale stays as `kubectl` left it.
async fn check_upgrade(cluster: &Cluster) {
    let before = cluster.get("statefulset", "on").await;
    let for_pods = json!({
        "imagePullSecrets": [{"name": "registry"}],
        "priorityClassName": "high",
        "nodeSelector": {"disk": "true"},
        "tolerations": [{"operator": "Exists"}],
        "affinity": {"nodeAffinity": {}},
        "topologySpreadConstraints":
            [{"topologyKey": "rack", "maxSkew": 2, "whenUnsatisfiable": "DoNotSchedule"}],
    });
    let others = json!({
        "settings": "cache.size = '1GiB'",
        "podLabels": {"team": "no", "app.kubernetes.io/name": "other"},
        "service": {"type": "NodePort", "annotations": {"port": "7440"}},
        "disruptionBudget": {"maxUnavailable": "10%"},
    });
    cluster.network.write("pods.json", &for_pods.to_string());
    cluster.network.write("others.json", &others.to_string());
    let files = "--values=pods.json,others.json";
    cluster.run(&["helm", "upgrade", "on", CHART, "--reset-then-reuse-values", files]).await;

    let after = cluster.get("statefulset", "on").await;
    assert_eq!(after["spec"]["replicas"], 2);
    let [before, after] = [&before, &after].map(|set| &set["spec"]["template"]);
    for (key, value) in for_pods.as_object().unwrap() {
        assert_eq!(after["spec"][key], *value);
    }
    assert_eq!(after["metadata"]["labels"]["team"], "no");
    assert_ne!(after["metadata"]["annotations"], before["metadata"]["annotations"]);
    assert_eq!(cluster.get("service", "on").await["metadata"]["annotations"]["port"], "7440");
    assert_eq!(cluster.get("poddisruptionbudget", "on").await["spec"]["maxUnavailable"], "10%");
}
