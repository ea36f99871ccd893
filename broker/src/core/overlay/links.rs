//! This broker's links to others: those that are up, and a record of those that lately were.

use std::collections::BTreeMap;

use eddy_protocol::frame::Close;
use eddy_protocol::status::Traffic;
use eddy_protocol::{BrokerId, Moment, PathStamp};

use super::costs::MeasuredCost;
use crate::core::ids::ConnectionId;

pub struct Link {
    pub peer: BrokerId,
    pub name: String,
    pub is_in_tree: bool,
    /// This end's share of the stamp of each path over the link. It is drawn anew whenever the link
    /// joins or leaves the tree.
    pub stamp: PathStamp,
    pub traffic: Traffic,
    /// The bytes that earlier connections to its peer have sent and received.
    pub earlier_bytes: [u64; 2],
    pub cost: MeasuredCost,
}

impl Link {
    pub fn total_bytes(&self, on_connection: [u64; 2]) -> [u64; 2] {
        [0, 1].map(|way| self.earlier_bytes[way] + on_connection[way])
    }
}

/// Kept by name, so that a link's counts go on from where they were when its peer comes back.
pub struct DownLink {
    pub traffic: Traffic,
    pub reason: Close,
    pub bytes: [u64; 2],
    since: Moment,
}

#[derive(Default)]
pub struct Links {
    up: BTreeMap<ConnectionId, Link>,
    down: BTreeMap<String, DownLink>,
}

impl Links {
    pub fn up(&self) -> impl Iterator<Item = (ConnectionId, &Link)> {
        self.up.iter().map(|(&connection, link)| (connection, link))
    }

    pub fn up_mut(&mut self) -> impl Iterator<Item = (ConnectionId, &mut Link)> {
        self.up.iter_mut().map(|(&connection, link)| (connection, link))
    }

    pub fn down(&self) -> impl Iterator<Item = (&String, &DownLink)> {
        self.down.iter()
    }

    pub fn get_mut(&mut self, connection: ConnectionId) -> Option<&mut Link> {
        self.up.get_mut(&connection)
    }

    pub fn get(&self, connection: ConnectionId) -> Option<&Link> {
        self.up.get(&connection)
    }

    pub fn connection_to(&self, peer: BrokerId) -> Option<ConnectionId> {
        self.up().find(|(_, link)| link.peer == peer).map(|(connection, _)| connection)
    }

    pub fn add(&mut self, connection: ConnectionId, peer: BrokerId, name: String) {
        let (traffic, earlier_bytes) =
            self.down.remove(&name).map(|link| (link.traffic, link.bytes)).unwrap_or_default();
        let cost = MeasuredCost::default();
        self.up.insert(
            connection,
            Link {
                peer,
                name,
                is_in_tree: false,
                stamp: PathStamp::default(),
                traffic,
                earlier_bytes,
                cost,
            },
        );
    }

    pub fn remove(
        &mut self,
        connection: ConnectionId,
        (reason, bytes): (&Close, [u64; 2]),
        now: Moment,
    ) -> Option<Link> {
        let link = self.up.remove(&connection)?;
        let record = DownLink {
            traffic: link.traffic,
            bytes: link.total_bytes(bytes),
            reason: reason.clone(),
            since: now,
        };
        self.down.insert(link.name.clone(), record);
        Some(link)
    }

    /// Keeps only the records for which `keep` is true, given the peer's name and when the link went down.
    pub fn retain_down(&mut self, keep: impl Fn(&str, Moment) -> bool) {
        self.down.retain(|name, link| keep(name, link.since));
    }
}
