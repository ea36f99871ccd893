//! The link state database: every broker's list of its links, and the tree that follows from them.

use std::collections::BTreeMap;

use eddy_protocol::frame::{Advertisement, LinkState, Neighbour};
use eddy_protocol::{BrokerId, Moment};

use super::numbered::NumberedGraph;
use super::tree::Tree;
use crate::core::ids::ConnectionId;

/// More states than this are ignored, until some have been forgotten. Hop counts are 16 bits too.
const MOST_BROKERS: usize = u16::MAX as usize;

/// Revisions count on from the first position of a broker's run, so a restart adds at least this.
const RESTART_JUMP: u64 = 1 << 20;

/// Whether a broker has not restarted between two revisions of its state.
pub fn is_same_run(earlier: u64, later: u64) -> bool {
    later.saturating_sub(earlier) < RESTART_JUMP
}

struct Known {
    state: LinkState,
    /// The link that it came by. It is not flooded back there.
    heard_on: Option<ConnectionId>,
    /// Whether the neighbours have been sent it since it last changed or came within reach.
    flooded: bool,
    is_reachable: bool,
    out_of_reach_since: Option<Moment>,
    /// The neighbour through which the tree leads to it. This is kept when it goes out of reach,
    /// since its last items may still be on their way.
    upstream: Option<BrokerId>,
}

pub struct LinkStates {
    own: BrokerId,
    known: BTreeMap<BrokerId, Known>,
    tree: Tree,
    stale: bool,
    /// Only managers and cache-aware routes need this, so it is built when they ask.
    graph: Option<NumberedGraph>,
    is_graph_stale: bool,
    /// When a broker last came within reach.
    grew: Moment,
    has_grown: bool,
    has_name_conflict: bool,
}

impl LinkStates {
    pub fn new(own_state: LinkState) -> Self {
        let own = own_state.id;
        let tree = Tree::derive(own, &[&own_state]);
        let mut overlay = Self {
            own,
            known: BTreeMap::new(),
            tree,
            stale: false,
            graph: None,
            is_graph_stale: true,
            grew: Moment::LONG_AGO,
            has_grown: false,
            has_name_conflict: false,
        };
        overlay.store(own_state, None);
        overlay
    }

    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    pub fn update_graph(&mut self) {
        if std::mem::take(&mut self.is_graph_stale) {
            let last = self.graph.take();
            self.graph = NumberedGraph::build(&Vec::from_iter(self.reachable()), last);
        }
    }

    pub fn graph(&self) -> Option<&NumberedGraph> {
        self.graph.as_ref()
    }

    /// Whether a broker has come within reach since the last call.
    pub fn take_growth(&mut self) -> bool {
        std::mem::take(&mut self.has_grown)
    }

    pub fn last_growth(&self) -> Moment {
        self.grew
    }

    pub fn get(&self, broker: BrokerId) -> Option<&LinkState> {
        self.known.get(&broker).map(|known| &known.state)
    }

    /// The states of the brokers within reach, this one included.
    pub fn reachable(&self) -> impl Iterator<Item = &LinkState> {
        self.known.values().filter(|known| known.is_reachable).map(|known| &known.state)
    }

    /// The neighbour through which the tree leads, or last led, to `origin`.
    pub fn upstream(&self, origin: BrokerId) -> Option<BrokerId> {
        self.known.get(&origin)?.upstream
    }

    pub fn set_neighbours(&mut self, neighbours: Vec<Neighbour>) {
        self.change_own(|state| state.neighbours = neighbours);
    }

    pub fn set_stores(&mut self, stores: Vec<Advertisement>) {
        self.change_own(|state| state.stores = stores);
    }

    pub fn set_priority(&mut self, priority: i64) {
        self.change_own(|state| state.priority = priority);
    }

    fn change_own(&mut self, change: impl FnOnce(&mut LinkState)) {
        if let Some(mut state) = self.get(self.own).cloned() {
            state.revision += 1;
            change(&mut state);
            self.store(state, None);
        }
    }

    /// Takes in another broker's state, if it is newer than the one that is known.
    pub fn learn(&mut self, state: LinkState, link: ConnectionId) {
        let is_newer = match self.get(state.id) {
            Some(known) => known.revision < state.revision,
            None => self.known.len() < MOST_BROKERS,
        };
        if is_newer && state.id != self.own {
            self.store(state, Some(link));
        }
    }

    fn store(&mut self, state: LinkState, heard_on: Option<ConnectionId>) {
        let before = self.known.get(&state.id);
        // A broker that has restarted on its data folder has joined anew, even if nobody saw it go.
        let is_same_run = |known: &Known| is_same_run(known.state.revision, state.revision);
        let known = Known {
            heard_on,
            flooded: false,
            is_reachable: state.id == self.own
                || before.is_some_and(|known| known.is_reachable && is_same_run(known)),
            out_of_reach_since: before.and_then(|known| known.out_of_reach_since),
            upstream: before.and_then(|known| known.upstream),
            state,
        };
        self.known.insert(known.state.id, known);
        self.stale = true;
    }

    /// Derives the tree anew if any state has changed, and returns the states to flood, each with
    /// the link to leave out.
    ///
    /// Only states within reach are passed on, so those of dead brokers die out. One that comes
    /// back within reach is passed on again, since others may have forgotten it.
    pub fn refresh(&mut self, now: Moment) -> Option<Vec<(LinkState, Option<ConnectionId>)>> {
        if !std::mem::take(&mut self.stale) {
            return None;
        }
        let states: Vec<_> = self.known.values().map(|known| &known.state).collect();
        (self.tree, self.is_graph_stale) = (Tree::derive(self.own, &states), true);
        let (mut to_flood, mut members) = (Vec::new(), self.tree.directions().peekable());
        for (&id, known) in &mut self.known {
            let heard_on = known.heard_on.take();
            if let Some((_, toward)) = members.next_if(|(member, _)| *member == id) {
                if !std::mem::replace(&mut known.is_reachable, true) {
                    (self.grew, self.has_grown) = (now, true);
                }
                (known.out_of_reach_since, known.upstream) = (None, toward);
                if !std::mem::replace(&mut known.flooded, true) {
                    to_flood.push((known.state.clone(), heard_on));
                }
            } else {
                known.out_of_reach_since.get_or_insert(now);
                (known.flooded, known.is_reachable) = (false, false);
            }
        }
        self.has_name_conflict = self.get(self.own).is_some_and(|own| {
            let is_older = |other: &LinkState| (other.started, other.id) < (own.started, own.id);
            self.reachable().any(|other| is_older(other) && other.name == own.name)
        });
        Some(to_flood)
    }

    /// Forgets the brokers that have been out of reach since before `horizon`.
    pub fn forget(&mut self, horizon: Moment) {
        if !self.stale && self.known.len() > self.tree.len() {
            self.known.retain(|_, known| known.out_of_reach_since.is_none_or(|at| at > horizon));
        }
    }

    /// Whether an older broker within reach has this one's name. Handshakes refuse a name in use,
    /// but two overlays can join, or two brokers of one name can arrive at once in different places.
    pub fn has_name_conflict(&self) -> bool {
        self.has_name_conflict
    }
}
