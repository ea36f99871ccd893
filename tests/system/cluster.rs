//! A Kubernetes cluster in network namespaces. Its API server, etcd and StatefulSet controller are
//! the real ones. There is no container engine, so this module does the work of the kubelet and of
//! the cluster's DNS, from the objects that the API server holds.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};

use base64::prelude::{BASE64_STANDARD, Engine};
use nix::sys::signal::Signal;
use serde_json::Value as Json;

use crate::network::{Network, address};
use crate::process::{Finished, Process};
use crate::sandbox::{Sandbox, first_process};
use crate::{EDDY, developer_tool, output_of};

pub const NAMESPACE: &str = "geo";

/// The operator's address, where the control plane and DNS are too.
const CONTROL_PLANE: &str = "10.77.0.254";

pub struct Cluster {
    pods: BTreeMap<String, Pod>,
    dns: Process,
    _control_plane: Vec<Process>,
    /// The names of the network namespaces: the operator's, and then each node's.
    namespaces: Vec<String>,
    pub network: Network,
}

/// A running pod. It is alone on its node, and has that node's address.
struct Pod {
    process: Process,
    spec: Json,
    node: usize,
    dns_name: String,
}

fn text(value: &Json) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

fn list(value: &Json) -> &[Json] {
    value.as_array().unwrap_or_else(|| panic!("{value} is not a list"))
}

fn named<'a>(values: &'a Json, name: &Json) -> &'a Json {
    list(values).iter().find(|value| value["name"] == *name).unwrap()
}

impl Cluster {
    /// The nodes are numbered from 1.
    pub async fn new(nodes: usize) -> Self {
        let network = Network::new(nodes).await;
        let mut namespaces = Vec::new();
        for host in 0..=nodes {
            namespaces.push(network.shell(host, "ip netns identify").await.trim().to_owned());
        }
        let (secret, folder) = (format!("{:x}", rand::random::<u128>()), network.path(""));
        network.write("tokens.csv", &format!("{secret},admin,1,system:masters\n"));
        let server = format!("https://{CONTROL_PLANE}:6443");
        let kubeconfig = serde_json::json!({
            "current-context": "test",
            "clusters": [{"name": "test", "cluster": {
                "server": server, "certificate-authority": "api/apiserver.crt"}}],
            "users": [{"name": "admin", "user": {"token": secret}}],
            "contexts": [{"name": "test", "context": {
                "cluster": "test", "user": "admin", "namespace": NAMESPACE}}],
        });
        network.write("kubeconfig", &kubeconfig.to_string());
        network.write("records", "");
        let search = format!("{NAMESPACE}.svc.cluster.local svc.cluster.local cluster.local");
        let resolver = format!("nameserver {CONTROL_PLANE}\nsearch {search}\noptions ndots:5\n");
        network.write("resolv.conf", &resolver);
        output_of(&["openssl", "genrsa", "-out", &network.path("accounts.key")]).await;

        // They log more than a pipe holds.
        let start = |line: &str| {
            let script = format!("exec {line} >{}.log 2>&1", line.split(' ').next().unwrap());
            let enter = ["-C", &folder, "ip", "netns", "exec", &namespaces[0]];
            developer_tool(&[&enter[..], &["sh", "-c", &script]].concat())
        };
        let dns = start(&format!(
            "dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/#/ \
             --addn-hosts={folder}records"
        ));
        let mut control_plane = vec![
            start("etcd --data-dir=etcd"),
            start(&format!(
                "kube-apiserver --etcd-servers=http://127.0.0.1:2379 --cert-dir=api \
                 --advertise-address={CONTROL_PLANE} --service-cluster-ip-range=10.96.0.0/24 \
                 --token-auth-file=tokens.csv --disable-admission-plugins=ServiceAccount \
                 --service-account-issuer=test --service-account-key-file=accounts.key \
                 --service-account-signing-key-file=accounts.key"
            )),
        ];
        let ready = format!(
            "curl -fsS --noproxy '*' --retry 50 --retry-delay 1 --retry-all-errors \
             --cacert {folder}api/apiserver.crt --oauth2-bearer {secret} {server}/readyz \
             || ! tail {folder}*.log"
        );
        network.shell(0, &ready).await;
        control_plane.push(start(
            "kube-controller-manager --kubeconfig=kubeconfig --controllers=statefulset \
             --leader-elect=false --secure-port=0",
        ));

        let cluster =
            Self { pods: BTreeMap::new(), dns, _control_plane: control_plane, namespaces, network };
        cluster.kubectl(&["create", "namespace", NAMESPACE]).await;
        let strictest = "pod-security.kubernetes.io/enforce=restricted";
        cluster.kubectl(&["label", "namespace", NAMESPACE, strictest]).await;
        cluster
    }

    /// Starts a program as the operator would, in their folder. It looks names up as a pod does.
    pub fn spawn(&self, words: &[&str]) -> Process {
        let folder = self.network.path("");
        let script = r#"mount --bind resolv.conf /etc/resolv.conf; exec "$@""#;
        let settings =
            ["KUBECONFIG=kubeconfig", "KUBECACHEDIR=cache", "HELM_CACHE_HOME=cache", "NO_PROXY=*"];
        let enter = ["ip", "netns", "exec", &self.namespaces[0], "sh", "-ec", script, "sh"];
        developer_tool(&[&["-C", &folder], &settings[..], &enter, words].concat())
    }

    pub async fn run(&self, words: &[&str]) -> String {
        let finished = self.spawn(words).finish().await;
        assert_eq!(finished.code, Some(0), "{words:?}: {finished:#?}");
        finished.stdout
    }

    pub async fn kubectl(&self, words: &[&str]) -> String {
        self.run(&[&["kubectl"], words].concat()).await
    }

    pub async fn get(&self, kind: &str, name: &str) -> Json {
        self.kubectl(&["get", kind, name, "--output=json"]).await.parse().unwrap()
    }

    /// Waits for the controller to create a pod, runs it, and waits until it listens.
    pub async fn start_pod(&mut self, name: &str, node: usize) {
        self.kubectl(&["wait", "--for=create", "--timeout=50s", "pod", name]).await;
        let pod = self.get("pod", name).await;
        let (spec, container) = (&pod["spec"], &pod["spec"]["containers"][0]);
        let [user, group] = ["runAsUser", "fsGroup"]
            .map(|key| spec["securityContext"][key].as_u64().unwrap() as u32);

        let mut sandbox = Sandbox::new();
        sandbox.mount(EDDY, "/usr/local/bin/eddy", false);
        sandbox.mount(&self.network.path("resolv.conf"), "/etc/resolv.conf", false);
        for mount in list(&container["volumeMounts"]) {
            let folder =
                self.fill_volume(name, named(&spec["volumes"], &mount["name"]), group).await;
            sandbox.mount(&folder, text(&mount["mountPath"]), mount["readOnly"] != true);
        }
        for variable in list(&container["env"]) {
            let value = match variable["valueFrom"]["fieldRef"]["fieldPath"].as_str() {
                None => text(&variable["value"]).into(),
                Some("metadata.name") => name.into(),
                Some("status.podIPs") => address(node),
                Some(other) => panic!("these tests do not know the field {other}"),
            };
            sandbox.set_variable(text(&variable["name"]), &value);
        }
        let command: Vec<_> =
            ["command", "args"].iter().flat_map(|key| list(&container[key])).map(text).collect();
        let enter = ["ip", "netns", "exec", &self.namespaces[node]];
        let mut process = sandbox.spawn(&enter, user, group, &command);
        if !process.line().await.starts_with("listening on") {
            panic!("{:#?}", process.finish().await);
        }

        let dns_name = self.dns_name(&pod).await;
        self.pods.insert(name.into(), Pod { process, spec: spec.clone(), node, dns_name });
        self.publish_records();
    }

    /// A pod has a name in DNS only under a headless Service that selects it.
    async fn dns_name(&self, pod: &Json) -> String {
        let [host, service] = ["hostname", "subdomain"].map(|key| text(&pod["spec"][key]));
        let spec = &self.get("service", service).await["spec"];
        assert!(spec["clusterIP"] == "None" && spec["publishNotReadyAddresses"] == true, "{spec}");
        assert!(selects(&spec["selector"], pod), "{spec}");
        format!("{host}.{service}.{NAMESPACE}.svc.cluster.local")
    }

    fn publish_records(&self) {
        let record = |pod: &Pod| format!("{} {}\n", address(pod.node), pod.dns_name);
        self.network.write("records", &self.pods.values().map(record).collect::<String>());
        self.dns.signal(Signal::SIGHUP);
    }

    /// Brings a volume up to date, and returns its folder. Root owns it, and `group` may use it.
    async fn fill_volume(&self, pod: &str, volume: &Json, group: u32) -> String {
        let give = |path: &str, mode: u32| {
            chown(path, None, Some(group)).unwrap();
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        };
        let folder = self.network.path(&format!("volumes/{pod}/{}", text(&volume["name"])));
        fs::create_dir_all(&folder).unwrap();
        give(&folder, 0o2775);
        let (object, mode, decode) = match (&volume["secret"], &volume["configMap"]) {
            (Json::Null, Json::Null) => {
                self.get("pvc", text(&volume["persistentVolumeClaim"]["claimName"])).await;
                return folder;
            }
            (Json::Null, map) => {
                (self.get("configmap", text(&map["name"])).await, &map["defaultMode"], false)
            }
            (secret, _) => (
                self.get("secret", text(&secret["secretName"])).await,
                &secret["defaultMode"],
                true,
            ),
        };
        for (key, content) in object["data"].as_object().unwrap() {
            let path = format!("{folder}/{key}");
            let content = text(content);
            let bytes =
                if decode { BASE64_STANDARD.decode(content).unwrap() } else { content.into() };
            fs::write(&path, bytes).unwrap();
            give(&path, mode.as_u64().unwrap() as u32);
        }
        folder
    }

    /// Brings changed Secrets to a running pod, as the kubelet does in time.
    pub async fn refresh_volumes(&self, name: &str) {
        let spec = &self.pods[name].spec;
        for volume in list(&spec["volumes"]) {
            let group = spec["securityContext"]["fsGroup"].as_u64().unwrap() as u32;
            self.fill_volume(name, volume, group).await;
        }
    }

    /// The id of a pod's broker, as this machine knows it.
    pub fn process_of(&self, name: &str) -> String {
        first_process(&self.pods[name].process)
    }

    /// Does what `kubectl exec POD -- sh -c SCRIPT` does, and waits for the pod to log `words`.
    pub async fn exec(&mut self, name: &str, script: &str, words: &str) {
        let enter = ["nsenter", "--mount", "--pid", "--target", &self.process_of(name)];
        output_of(&[&enter[..], &["/bin/sh", "-c", script]].concat()).await;
        self.pods.get_mut(name).unwrap().process.until_it_says(words).await;
    }

    /// Makes the request of one of a pod's probes, which trusts any certificate. Returns its status.
    pub async fn probe(&self, name: &str, probe: &str) -> String {
        let pod = &self.pods[name];
        let container = &pod.spec["containers"][0];
        let request = &container[probe]["httpGet"];
        let port = &named(&container["ports"], &request["port"])["containerPort"];
        let (scheme, path) = (text(&request["scheme"]), text(&request["path"]));
        let url = format!("{scheme}://{}:{port}{path}", address(pod.node));
        self.run(&["curl", "-sSk", "--noproxy", "*", "-o/dev/null", "-w%{http_code}", &url]).await
    }

    pub async fn stop_pod(&mut self, name: &str, signal: Signal) -> Finished {
        let process = self.pods.remove(name).unwrap().process;
        self.publish_records();
        output_of(&["kill", "-s", signal.as_str(), &first_process(&process)]).await;
        process.finish().await
    }
}

/// Whether a pod has every label of a selector.
pub fn selects(selector: &Json, pod: &Json) -> bool {
    let labels = &pod["metadata"]["labels"];
    selector.as_object().unwrap().iter().all(|(key, value)| labels[key] == *value)
}
