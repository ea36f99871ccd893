//! Reading a hosts file: `[USER@]HOST[:PORT] [address=HOST] [broker=NAME]...`, a host a line.

mod placement;

use std::net::{IpAddr, Ipv6Addr};
use std::path::{Path, PathBuf};

use eddy_broker::settings::nearest;

pub use self::placement::{Host, Placed};
pub(crate) use self::placement::{digest, folder_for, is_plain, place};
use crate::text::{InputError, read_text, split_word, unquote};
use crate::topology::Topology;

/// The machines that an overlay is to run on.
#[derive(Clone, Debug)]
pub struct Hosts {
    /// Each with the brokers that must be on it, by their numbers in the topology.
    listed: Vec<(Host, Vec<usize>)>,
    /// A configuration for `ssh` to use in place of the user's own.
    pub ssh_config: Option<PathBuf>,
}

impl Hosts {
    /// Reads a hosts file. The brokers that it names are those of `topology`.
    pub fn load(file: &Path, topology: &Topology) -> Result<Self, InputError> {
        let fault = |line, cause| InputError::new(file, line, cause);
        let text = read_text(file, &mut Vec::new()).map_err(|cause| fault(None, cause))?;
        let mut hosts = Self { listed: Vec::new(), ssh_config: None };
        for (line, number) in text.lines().zip(1..) {
            hosts.read_line(line, topology).map_err(|cause| fault(Some(number), cause))?;
        }
        match hosts.listed.is_empty() {
            true => {
                Err(fault(None, "it lists no host; write one a line, such as ada@10.0.0.1".into()))
            }
            false => Ok(hosts),
        }
    }

    fn read_line(&mut self, line: &str, topology: &Topology) -> Result<(), String> {
        let Some((first, mut rest)) = split_word(line)? else { return Ok(()) };
        let (mut host, mut brokers) = (read_host(&unquote(first))?, Vec::new());
        if self.listed.iter().any(|(other, _)| other.is_same(&host)) {
            return Err(format!("{host} is listed twice; one line can name several brokers"));
        }
        while let Some((word, after)) = split_word(rest)? {
            rest = after;
            let (key, value) = word.split_once('=').unwrap_or((word, ""));
            let quoted = |mark| value.strip_prefix(mark)?.strip_suffix(mark);
            let value = quoted('"').or(quoted('\'')).unwrap_or(value);
            match key {
                "address" if is_host(value.trim_matches(['[', ']'])) => {
                    host.address = value.trim_matches(['[', ']']).into();
                }
                "address" => return Err(format!("{value:?} is not a host's name or address")),
                "broker" => {
                    let broker = topology.find(value).map_err(|error| error.to_string())?;
                    let mut placed = self.listed.iter().flat_map(|(_, all)| all).chain(&brokers);
                    if placed.any(|other| *other == broker) {
                        return Err(format!("the broker {value:?} has a host already"));
                    }
                    brokers.push(broker);
                }
                _ if !word.contains('=') => {
                    return Err(format!(
                        "expected broker=NAME or address=HOST, and found {word:?}"
                    ));
                }
                _ => {
                    let nearest = nearest(key, ["address", "broker"].into_iter());
                    return Err(format!("a host has no {key:?}; the nearest is {nearest}"));
                }
            }
        }
        self.listed.push((host, brokers));
        Ok(())
    }
}

fn read_host(word: &str) -> Result<Host, String> {
    let (user, place) =
        word.rsplit_once('@').map_or((None, word), |(user, place)| (Some(user), place));
    let (name, port) = match place.rsplit_once(':') {
        Some((name, port)) if place.parse::<Ipv6Addr>().is_err() && !place.ends_with(']') => {
            (name, Some(port.parse().ok().filter(|port| *port > 0)))
        }
        _ => (place, None),
    };
    let name = name.trim_matches(['[', ']']);
    if !is_host(name) || !user.is_none_or(is_name) || port == Some(None) {
        return Err(format!("expected [USER@]HOST[:PORT], as for ssh, and found {word:?}"));
    }
    Ok(Host {
        destination: user.map_or(name.into(), |user| format!("{user}@{name}")),
        ssh_port: port.flatten(),
        address: name.into(),
        brokers: Vec::new(),
    })
}

pub(crate) fn is_host(text: &str) -> bool {
    is_name(text) || text.parse::<IpAddr>().is_ok()
}

/// Nothing that `ssh` would take for an option, or that its configuration could hand to a shell.
fn is_name(text: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    !text.is_empty() && !text.starts_with('-') && text.chars().all(is_allowed)
}
