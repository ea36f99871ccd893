//! Hosts in network namespaces, each with its own `sshd` and a user who is not root. The operator has
//! a namespace too, so nothing here touches the machine's own network.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};

use crate::process::Process;
use crate::{EDDY, output_of, tool};

const USER: u32 = 4242;

pub struct Network {
    /// Ending one ends every process on its host.
    servers: Vec<Process>,
    folder: tempfile::TempDir,
    /// The operator's, and then each host's.
    namespaces: Vec<String>,
}

pub fn address(host: usize) -> String {
    format!("10.77.0.{host}")
}

impl Network {
    /// The hosts are numbered from 1.
    pub async fn new(hosts: usize) -> Self {
        Self::with_sshd_flags(hosts, "").await
    }

    /// The flags are shell text, and `$folder` in them is the network's own.
    pub async fn with_sshd_flags(hosts: usize, flags: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        let mut network = Self { servers: Vec::new(), folder, namespaces: Vec::new() };
        for key in ["user_key", "host_key"] {
            output_of(&["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", &network.path(key)])
                .await;
        }
        let [key, known] = ["user_key", "known_hosts"].map(|name| network.path(name));
        network.write(
            "known_hosts",
            &format!("* {}", fs::read_to_string(network.path("host_key.pub")).unwrap()),
        );
        network.write("ssh_config", &format!("IdentityFile {key}\nUserKnownHostsFile {known}\n"));

        // Each host also has a name, which stands only for an IPv6 address.
        let names = (1..=hosts).map(|host| format!("fd77::{host} host{host}.test\n"));
        network.write("names", &format!("127.0.0.1 localhost\n{}", String::from_iter(names)));

        network.add_namespace().await;
        let bridge = "ip link add hub type bridge && ip addr add 10.77.0.254/24 dev hub && ip link set hub up";
        network.shell(0, bridge).await;
        for host in 1..=hosts {
            let namespace = network.add_namespace().await;
            let cable = format!("ip link add to{host} type veth peer eth0 netns {namespace}");
            network.shell(0, &format!("{cable} && ip link set to{host} master hub up")).await;
            network
                .shell(
                    host,
                    &format!("ip addr add {}/24 dev eth0 && ip link set eth0 up", address(host)),
                )
                .await;
            network.start_sshd(host, flags).await;
        }
        network
    }

    async fn add_namespace(&mut self) -> String {
        let name = format!(
            "eddy{}-{}",
            self.folder.path().file_name().unwrap().display(),
            self.namespaces.len()
        );
        output_of(&["ip", "netns", "add", &name]).await;
        self.namespaces.push(name.clone());
        output_of(&["ip", "-n", &name, "link", "set", "lo", "up"]).await;
        name
    }

    async fn start_sshd(&mut self, host: usize, flags: &str) {
        let home = self.home(host);
        fs::create_dir(&home).unwrap();
        chown(&home, Some(USER), Some(USER)).unwrap();
        let users =
            format!("sshd:*:4241:4241::/:/bin/false\nada:*:{USER}:{USER}::{home}:/bin/sh\n");
        let passwd = self.write(&format!("passwd{host}"), &users);
        let [key, keys, log] = ["host_key", "user_key.pub", "sshd.log"].map(|name| self.path(name));
        let folder = self.path("");
        let script = format!(
            "folder={folder} && hostname host{host} && mount --bind $folder/names /etc/hosts && \
             mount --bind {passwd} /etc/passwd && mount -t tmpfs none /run && mkdir -m 755 /run/sshd && \
             exec /usr/sbin/sshd -D -E {log} -f /dev/null -h {key} -o AuthorizedKeysFile={keys} -o StrictModes=no {flags}"
        );
        let alone =
            ["unshare", "--pid", "--uts", "--mount-proc", "--kill-child", "sh", "-c", &script];
        self.servers.push(self.spawn(host, &alone));
        self.shell(
            host,
            "for i in $(seq 999); do ss -Hltn | grep -q :22 && exit; sleep 0.02; done; false",
        )
        .await;
    }

    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().into()
    }

    pub fn home(&self, host: usize) -> String {
        self.path(&format!("home{host}"))
    }

    pub fn write(&self, name: &str, text: &str) -> String {
        fs::write(self.path(name), text).unwrap();
        self.path(name)
    }

    fn spawn(&self, host: usize, words: &[&str]) -> Process {
        tool(&[&["ip", "netns", "exec", &self.namespaces[host]], words].concat())
    }

    /// Has the operator reach every other host's `sshd` only through this one.
    pub async fn jump_through(&self, jump: usize) {
        let (gate, settings) =
            (address(jump), fs::read_to_string(self.path("ssh_config")).unwrap());
        self.write("ssh_config", &format!("{settings}Host * !{gate}\nProxyJump ada@{gate}\n"));
        self.filter(0, "output", &format!("ip daddr != {gate} tcp dport 22 reject")).await;
    }

    /// Adds a firewall rule to a host's table `cut`.
    pub async fn filter(&self, host: usize, hook: &str, rule: &str) {
        let chain = format!("chain {hook} {{ type filter hook {hook} priority 0; {rule}; }}");
        self.shell(host, &format!("echo 'table inet cut {{ {chain}; }}' | nft -f -")).await;
    }

    /// Runs commands as root on a host, or with 0 at the operator's.
    pub async fn shell(&self, host: usize, script: &str) -> String {
        let finished = self.spawn(host, &["sh", "-c", script]).finish().await;
        assert_eq!(finished.code, Some(0), "{script}: {finished:#?}");
        finished.stdout
    }

    /// Starts `eddy` as the operator would, in a folder of their own, with a deployment's variables.
    pub fn eddy(&self, arguments: &[&str]) -> Process {
        self.run(EDDY, arguments)
    }

    /// The same, with another build.
    pub fn run(&self, program: &str, arguments: &[&str]) -> Process {
        let script =
            r#"cd "$0"; test ! -f eddy-deploy/client.env || . eddy-deploy/client.env; exec "$@""#;
        self.spawn(0, &[&["sh", "-c", script, &self.path(""), program], arguments].concat())
    }

    /// The command lines of the processes that the hosts' user has.
    pub async fn processes(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for namespace in &self.namespaces[1..] {
            for pid in output_of(&["ip", "netns", "pids", namespace]).await.lines() {
                let read =
                    |name| fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap_or_default();
                let line = read("cmdline").replace('\0', " ");
                if read("status").contains(&format!("Uid:\t{USER}"))
                    && !line.starts_with("sshd")
                    && !line.is_empty()
                {
                    lines.push(format!("{pid} {line}"));
                }
            }
        }
        lines
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.servers.clear();
        for namespace in &self.namespaces {
            let _ = std::process::Command::new("ip").args(["netns", "delete", namespace]).status();
        }
    }
}
