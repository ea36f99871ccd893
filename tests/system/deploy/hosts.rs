//! Hosts and SSH settings that are out of the ordinary.

use std::fs;

use super::{assert_clean, changes, deploy, list_hosts, network_of, up};
use crate::network::Network;
use crate::output_of;

/// Stands in for `busctl`, `loginctl` and `systemctl` on a host with `KillUserProcesses=yes`, since a
/// test host has no running systemd. It logs each call, and starts a unit from the unit's own lines.
const SYSTEMD: &str = r#"#!/bin/sh
echo "${0##*/} $*" >>"$HOME/calls"
units=$HOME/.config/systemd/user
case "${0##*/} $2" in
busctl*) echo 'b true' ;;
*link) mkdir -p "$units" && ln -s "$3" "$units" ;;
*disable) rm "$units/$3" ;;
*restart)
    cd "$(sed -n "s|^WorkingDirectory=%h|$HOME|p" "$units/$3")"
    sh -c "exec $(sed -n 's/^ExecStart=//p' "$units/$3")" </dev/null >/dev/null 2>&1 & ;;
esac
"#;

#[tokio::test]
async fn a_jump_host_that_drops_logins_and_a_remote_command_do_no_harm() {
    // Each `sshd` drops every login but the first of those that are under way.
    let network = list_hosts(Network::with_sshd_flags(4, "-o MaxStartups=1").await, 3);
    network.jump_through(4).await;
    let settings = fs::read_to_string(network.path("ssh_config")).unwrap();
    network.write("ssh_config", &format!("{settings}RemoteCommand tmux\nRequestTTY force\n"));
    let started = up(&network, &["line", "3"]).await;
    started.expect(0, "");
    assert_eq!(changes(&started), "started started started");
    assert!(fs::read_to_string(network.path("sshd.log")).unwrap().contains("MaxStartups"));

    network.write("known_hosts", "");
    deploy(&network, &["logs", "b0"]).await.expect(1, "log in once with ssh");
}

#[tokio::test]
async fn hosts_whose_names_have_only_ipv6_addresses_link() {
    let network = network_of(2).await;
    for host in [1, 2] {
        network.shell(host, &format!("ip addr add fd77::{host}/64 dev eth0 nodad")).await;
    }
    network.write("hosts", "ada@10.77.0.1 address=host1.test\nada@10.77.0.2 address=host2.test\n");
    up(&network, &["line", "2"]).await.expect(0, "https://host1.test:7441/");
    assert!(network.shell(1, "ss -Htn state established").await.contains("[fd77::1]:7440"));
}

#[tokio::test]
async fn a_host_that_kills_at_logout_runs_its_broker_under_a_unit_that_only_it_starts() {
    let flags = r#"-o "SetEnv=XDG_SESSION_ID=1 PATH=$folder/bin:/usr/bin:/bin""#;
    let network = list_hosts(Network::with_sshd_flags(1, flags).await, 1);
    let (script, bin) = (network.write("systemd", SYSTEMD), network.path("bin"));
    let install =
        format!("for name in busctl loginctl systemctl; do install -D {script} {bin}/$name; done");
    network.shell(0, &install).await;
    up(&network, &["line", "1"]).await.expect(0, "");
    assert_eq!(changes(&up(&network, &["line", "1", "--durable"]).await), "restarted");
    assert_eq!(changes(&deploy(&network, &["restart"]).await), "restarted");
    let home = network.home(1);
    let calls = fs::read_to_string(format!("{home}/calls")).unwrap();
    assert!(
        calls.contains("enable-linger") && calls.matches("--user restart").count() == 3,
        "{calls}"
    );

    let unit = network.shell(0, &format!("cat {home}/.config/systemd/user/*.service")).await;
    let condition = unit.lines().find(|line| line.starts_with("ConditionHost")).unwrap();
    for (name, outcome) in [("host1", "succeeded"), ("host2", "failed")] {
        let check =
            format!("hostname {name}; systemd-analyze condition '{condition}' 2>&1 || true");
        let said = output_of(&["unshare", "--uts", "sh", "-c", &check]).await;
        assert!(said.contains(&format!("Conditions {outcome}")), "{said}");
    }

    deploy(&network, &["down", "--purge"]).await.expect(0, "");
    network.shell(0, &format!("cd {home} && rm calls && rmdir -p .config/systemd/user")).await;
    assert_clean(&network, 1).await;
}
