//! Which broker goes on which host, and at which port. A broker that has a place keeps it, since its
//! data folder is there.

use std::fmt;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Hosts;
use crate::error::DeployError;
use crate::topology::Topology;

/// A machine, and the brokers on it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Host {
    /// `[USER@]HOST`, for `ssh`.
    pub(crate) destination: String,
    pub(crate) ssh_port: Option<u16>,
    /// What peers and clients call it.
    pub(crate) address: String,
    /// Its brokers.
    pub brokers: Vec<Placed>,
}

/// A broker on a host.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Placed {
    /// Its name.
    pub name: String,
    /// The name of its folder, here and on the host.
    pub(crate) folder: String,
    /// The port for clients and peers. HTTP has the next.
    pub(crate) port: u16,
    /// The brokers that it has links with.
    pub(crate) neighbours: Vec<String>,
}

impl Host {
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        (&self.destination, self.ssh_port) == (&other.destination, other.ssh_port)
    }

    pub(crate) fn with_only(&self, broker: &Placed) -> Self {
        Self { brokers: vec![broker.clone()], ..self.clone() }
    }

    /// Hosts may share a home over the network, so each has a folder of its own in it.
    pub(crate) fn folder(&self) -> String {
        folder_for(&self.to_string())
    }

    /// `HOST:PORT`, for one of its brokers' clients and peers.
    pub fn address_of(&self, broker: &Placed) -> String {
        join(&self.address, broker.port)
    }

    /// The address of that broker's dashboard.
    pub fn url_of(&self, broker: &Placed) -> String {
        format!("https://{}/", join(&self.address, broker.port + 1))
    }

    /// A wildcard address, since behind a NAT the host cannot bind the address that it is reached by.
    /// A name may stand for either IP family, and `::` serves both.
    pub(crate) fn listen_at(&self, port: u16) -> String {
        join(if self.address.parse::<Ipv4Addr>().is_ok() { "0.0.0.0" } else { "::" }, port)
    }

    pub(crate) fn loopback_at(&self, port: u16) -> String {
        join(if self.address.contains(':') { "::1" } else { "127.0.0.1" }, port)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.destination)?;
        self.ssh_port.map_or(Ok(()), |port| write!(formatter, ":{port}"))
    }
}

fn join(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

/// Assigns brokers to hosts and ports. The result ends with the hosts from `before` that have lost
/// all their brokers, which must still be stopped.
pub(crate) fn place(
    topology: &Topology,
    Hosts { listed, .. }: &Hosts,
    first_port: u16,
    before: &[Host],
    keeps_ports: bool,
) -> Result<Vec<Host>, DeployError> {
    let mut hosts = Vec::from_iter(listed.iter().map(|(host, _)| host.clone()));
    let name_of = |broker: usize| topology.nodes()[broker].name.clone();
    // The host that each broker must or may stay on, and the port that it has there.
    let mut preferences = Vec::from_iter((0..topology.nodes().len()).map(|broker| {
        let old = before.iter().find_map(|old| {
            let placed = old.brokers.iter().find(|placed| placed.name == name_of(broker))?;
            Some((hosts.iter().position(|host| host.is_same(old))?, placed.port))
        });
        let pinned = listed.iter().position(|(_, pinned)| pinned.contains(&broker));
        let host = pinned.or(old.map(|(host, _)| host));
        let port = old.filter(|(old, _)| keeps_ports && Some(*old) == host).map(|(_, port)| port);
        (broker, host, port)
    }));
    preferences.sort_by_key(|&(broker, host, port)| (port.is_none(), host.is_none(), broker));

    for (broker, host, port) in preferences {
        let emptiest = (0..hosts.len()).min_by_key(|&host| hosts[host].brokers.len());
        let host = host.or(emptiest).expect("a hosts file lists at least one");
        let is_free = |port: &u16| {
            let alike = hosts.iter().filter(|other| other.address == hosts[host].address);
            alike.flat_map(|other| &other.brokers).all(|placed| placed.port != *port)
        };
        let port = port.into_iter().chain((first_port..u16::MAX).step_by(2)).find(is_free);
        let port = port.ok_or_else(|| DeployError("the ports run past 65535".into()))?;
        let neighbours = topology.neighbours(broker).iter().copied().map(name_of).collect();
        let name = name_of(broker);
        hosts[host].brokers.push(Placed { folder: folder_for(&name), name, port, neighbours });
    }
    hosts.retain(|host| !host.brokers.is_empty());
    hosts.iter_mut().for_each(|host| host.brokers.sort_by_key(|placed| placed.port));
    let is_left = |old: &&Host| !hosts.iter().any(|host| host.is_same(old));
    let left = before.iter().filter(is_left).map(|old| Host { brokers: Vec::new(), ..old.clone() });
    let left = Vec::from_iter(left);
    Ok([hosts, left].concat())
}

/// Whether a name needs no quoting in any shell, path or unit.
pub(crate) fn is_plain(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

/// A folder name that needs no quoting. Any other name is simplified, and gets a hash to keep it
/// unique.
pub(crate) fn folder_for(name: &str) -> String {
    const LONGEST: usize = 32;
    if is_plain(name) && name.len() <= LONGEST {
        return name.into();
    }
    let name_in_lower_case = name.to_lowercase();
    let words = name_in_lower_case.split(|c: char| !c.is_ascii_alphanumeric());
    let mut start = Vec::from_iter(words.filter(|word| !word.is_empty())).join("-");
    start.truncate(LONGEST);
    format!("{start}-{}", digest(name.as_bytes())).trim_start_matches('-').into()
}

/// The first twelve hexadecimal digits of the SHA-256.
pub(crate) fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes)[..6].iter().map(|byte| format!("{byte:02x}")).collect()
}
