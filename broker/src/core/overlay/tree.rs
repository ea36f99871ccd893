//! The spanning tree: shortest paths from a root, as a pure function of the link states, so that
//! brokers with the same states agree on it without a further word.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use eddy_protocol::BrokerId;
use eddy_protocol::frame::LinkState;

type States<'a> = BTreeMap<BrokerId, &'a LinkState>;

/// The tree over the brokers that one broker can reach, as that broker sees it.
pub(in crate::core) struct Tree {
    root: BrokerId,
    /// Each member's parent. The root is its own.
    parents: BTreeMap<BrokerId, BrokerId>,
    /// For each other member, the neighbour on the tree's path to it.
    toward: BTreeMap<BrokerId, BrokerId>,
    /// For each other member, the neighbour on a shortest path to it over all links.
    shortcuts: BTreeMap<BrokerId, BrokerId>,
    /// For each member, the broker before it on that path, and the path's cost.
    paths: BTreeMap<BrokerId, (BrokerId, u64)>,
    digest: u64,
}

impl Tree {
    pub fn derive(own: BrokerId, states: &States<'_>) -> Self {
        let rank = |id: &BrokerId| (Reverse(states[id].priority), &states[id].name, *id);
        let from_here = shortest_paths(own, states);
        let root = from_here.iter().map(|(broker, ..)| *broker).min_by_key(rank).unwrap_or(own);
        let paths = shortest_paths(root, states);
        let parents: BTreeMap<_, _> =
            paths.iter().map(|&(broker, parent, _)| (broker, parent)).collect();
        let toward = first_hops(own, &paths, parents[&own]);
        let ids = parents.iter().flat_map(|(child, parent)| [child.0, parent.0]);
        let digest = ids.fold(0u64, |digest, id| (digest.rotate_left(23) ^ id).wrapping_mul(MIX));
        let shortcuts = first_hops(own, &from_here, own);
        let paths =
            from_here.into_iter().map(|(broker, before, cost)| (broker, (before, cost))).collect();
        Self { root, parents, toward, shortcuts, paths, digest }
    }

    pub fn root(&self) -> BrokerId {
        self.root
    }

    pub fn len(&self) -> usize {
        self.parents.len()
    }

    pub fn contains(&self, broker: BrokerId) -> bool {
        self.parents.contains_key(&broker)
    }

    pub fn members(&self) -> impl Iterator<Item = BrokerId> {
        self.parents.keys().copied()
    }

    /// Each link, as parent and child.
    pub fn links(&self) -> impl Iterator<Item = (BrokerId, BrokerId)> {
        let links = self.parents.iter().map(|(&child, &parent)| (parent, child));
        links.filter(|(parent, child)| parent != child)
    }

    pub fn toward(&self, broker: BrokerId) -> Option<BrokerId> {
        self.toward.get(&broker).copied()
    }

    pub fn shortcut_to(&self, broker: BrokerId) -> Option<BrokerId> {
        self.shortcuts.get(&broker).copied()
    }

    pub fn distance_to(&self, broker: BrokerId) -> u64 {
        self.paths.get(&broker).map_or(u64::MAX, |(_, cost)| *cost)
    }

    /// The brokers after this one on a shortest path to another.
    pub fn route_to(&self, mut broker: BrokerId) -> Vec<BrokerId> {
        let mut route = Vec::new();
        while let Some(&(before, _)) =
            self.paths.get(&broker).filter(|(before, _)| *before != broker)
        {
            route.push(std::mem::replace(&mut broker, before));
        }
        route.reverse();
        route
    }

    pub fn is_neighbour(&self, broker: BrokerId) -> bool {
        self.toward(broker) == Some(broker)
    }

    /// The same at two brokers when they have the same tree.
    pub fn digest(&self) -> u64 {
        self.digest
    }
}

/// For each broker of a tree but `own`, the neighbour of `own` that leads to it. What hangs below a
/// child is reached through that child, and the rest through `parent`.
fn first_hops(
    own: BrokerId,
    paths: &[(BrokerId, BrokerId, u64)],
    parent: BrokerId,
) -> BTreeMap<BrokerId, BrokerId> {
    let mut hops = BTreeMap::new();
    for &(broker, above, _) in paths.iter().filter(|(broker, ..)| *broker != own) {
        let first_hop = match hops.get(&above) {
            Some(&first_hop) => first_hop,
            None if above == own => broker,
            None => parent,
        };
        hops.insert(broker, first_hop);
    }
    hops
}

/// 2^64 over the golden ratio: an odd multiplier that spreads bits well.
const MIX: u64 = 0x9e37_79b9_7f4a_7c15;

/// Dijkstra's algorithm. Returns each broker with its parent and distance, nearest first. Ties go to the parent
/// with the lowest name, so that a restart, which changes an id, does not reshape the tree.
fn shortest_paths(from: BrokerId, states: &States<'_>) -> Vec<(BrokerId, BrokerId, u64)> {
    let mut unvisited = states.clone();
    let mut paths = Vec::with_capacity(states.len());
    let mut frontier = BinaryHeap::from([Reverse((0u64, "", from, from))]);
    while let Some(Reverse((distance, _, parent, broker))) = frontier.pop() {
        let Some(state) = unvisited.remove(&broker) else { continue };
        paths.push((broker, parent, distance));
        for link in &state.neighbours {
            // A link counts only if both ends list it: a dead broker's last state still does.
            let far_end = unvisited.get(&link.id).map_or(&[][..], |far| &far.neighbours);
            if let Some(back) = far_end.iter().find(|back| back.id == broker) {
                let cost = u64::from(link.cost.max(back.cost));
                frontier.push(Reverse((distance + cost, &state.name, broker, link.id)));
            }
        }
    }
    paths
}
