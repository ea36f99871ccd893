//! The spanning tree: shortest paths from a root, as a pure function of the link states, so that
//! brokers with the same states agree on it without exchanging any message.

use std::cmp::Reverse;

use eddy_protocol::BrokerId;
use eddy_protocol::frame::LinkState;

use super::graph::{Graph, Reached};

/// 2^64 over the golden ratio: an odd multiplier that spreads bits well.
const MIX: u64 = 0x9e37_79b9_7f4a_7c15;

#[derive(Clone, Copy)]
struct Member {
    id: BrokerId,
    /// The root is its own parent.
    parent: BrokerId,
    /// The neighbour on the tree's path to it.
    toward: BrokerId,
    /// The neighbour on a shortest path to it over all links.
    shortcut: BrokerId,
    /// The broker before it on that path, and the path's cost.
    before: BrokerId,
    distance: u64,
}

/// The tree over the brokers that one broker can reach, as that broker sees it.
pub struct Tree {
    own: BrokerId,
    root: BrokerId,
    /// In the order of their ids.
    members: Vec<Member>,
    digest: u64,
    total_distance_from_root: u64,
}

impl Tree {
    /// `states` are in the order of their ids, and that of `own` is among them.
    pub fn derive(own: BrokerId, states: &[&LinkState]) -> Self {
        let (graph, here) = (Graph::new(states), states.partition_point(|state| state.id < own));
        let id = |place: usize| states[place].id;
        let from_here = graph.shortest_paths(here);
        let rank = |&place: &usize| (Reverse(states[place].priority), &states[place].name, place);
        let root = from_here.iter().map(|reached| reached.broker).min_by_key(rank).unwrap_or(here);
        let from_root = graph.shortest_paths(root);

        let mut parents = vec![root; states.len()];
        from_root.iter().for_each(|reached| parents[reached.broker] = reached.before);
        let toward = first_hops(here, &from_root, vec![parents[here]; states.len()]);
        let shortcuts = first_hops(here, &from_here, vec![here; states.len()]);
        let mut members = vec![None; states.len()];
        for Reached { broker, before, distance } in from_here {
            members[broker] = Some(Member {
                id: id(broker),
                parent: id(parents[broker]),
                toward: id(toward[broker]),
                shortcut: id(shortcuts[broker]),
                before: id(before),
                distance,
            });
        }
        let members: Vec<_> = members.into_iter().flatten().collect();
        let ids = members.iter().flat_map(|member| [member.id.0, member.parent.0]);
        let digest = ids.fold(0u64, |digest, id| (digest.rotate_left(23) ^ id).wrapping_mul(MIX));
        let total_distance_from_root = from_root.iter().map(|reached| reached.distance).sum();
        Self { own, root: id(root), members, digest, total_distance_from_root }
    }

    fn member(&self, broker: BrokerId) -> Option<&Member> {
        Some(&self.members[self.members.binary_search_by_key(&broker, |member| member.id).ok()?])
    }

    fn other(&self, broker: BrokerId) -> Option<&Member> {
        self.member(broker).filter(|_| broker != self.own)
    }

    pub fn root(&self) -> BrokerId {
        self.root
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn contains(&self, broker: BrokerId) -> bool {
        self.member(broker).is_some()
    }

    pub fn members(&self) -> impl Iterator<Item = BrokerId> {
        self.members.iter().map(|member| member.id)
    }

    /// Each member in the order of their ids, with what [`toward`](Self::toward) gives for it.
    pub fn directions(&self) -> impl Iterator<Item = (BrokerId, Option<BrokerId>)> {
        self.members
            .iter()
            .map(|member| (member.id, (member.id != self.own).then_some(member.toward)))
    }

    /// Each link, as parent and child.
    pub fn links(&self) -> impl Iterator<Item = (BrokerId, BrokerId)> {
        let links = self.members.iter().map(|member| (member.parent, member.id));
        links.filter(|(parent, child)| parent != child)
    }

    pub fn toward(&self, broker: BrokerId) -> Option<BrokerId> {
        self.other(broker).map(|member| member.toward)
    }

    pub fn shortcut_to(&self, broker: BrokerId) -> Option<BrokerId> {
        self.other(broker).map(|member| member.shortcut)
    }

    pub fn distance_to(&self, broker: BrokerId) -> u64 {
        self.member(broker).map_or(u64::MAX, |member| member.distance)
    }

    /// The costs of the shortest paths from here to every member, added up.
    pub fn total_distance(&self) -> u64 {
        self.members.iter().map(|member| member.distance).sum()
    }

    pub fn total_distance_from_root(&self) -> u64 {
        self.total_distance_from_root
    }

    /// The brokers after this one on a shortest path to another.
    pub fn route_to(&self, broker: BrokerId) -> Vec<BrokerId> {
        let back = std::iter::successors(self.other(broker), |member| self.other(member.before));
        let mut route: Vec<_> = back.map(|member| member.id).collect();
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

/// For each broker of a tree, the neighbour of `here` that leads to it. A descendant of `here` is
/// reached through one of its children. Every other broker keeps the value that `hops` comes with.
fn first_hops(here: usize, tree: &[Reached], mut hops: Vec<usize>) -> Vec<usize> {
    for &Reached { broker, before, .. } in tree.iter().filter(|reached| reached.broker != here) {
        hops[broker] = if before == here { broker } else { hops[before] };
    }
    hops
}
