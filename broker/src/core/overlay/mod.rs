//! The other brokers: the links to them, the spanning tree over them, and messages to one of them.

mod central;
mod costs;
mod dialer;
mod graph;
mod link_states;
mod linking;
mod links;
mod numbered;
mod reports;
mod routed;
mod survey;
mod tree;
mod unicast;

use std::collections::VecDeque;

use eddy_protocol::frame::{Advertisement, AnyFrame, Identity, LinkState, Peer, Unicast};
use eddy_protocol::status::Traffic;
use eddy_protocol::{BrokerId, Moment, PathStamp};
use rand::RngExt;
use tracing::debug;

use self::dialer::Dialer;
use self::link_states::LinkStates;
use self::links::Links;
pub use self::numbered::NumberedGraph;
pub use self::reports::Reports;
pub use self::routed::lane_of;
use self::survey::Survey;
pub use self::tree::Tree;
use super::context::Context;
use super::events::Event;
use super::ids::ConnectionId;
use super::transport::{Outcome, Transport, violation};
use crate::settings::check_name;

pub struct Overlay {
    own: BrokerId,
    states: LinkStates,
    links: Links,
    dialer: Dialer,
    /// Unicast messages from this broker to itself.
    loopback: VecDeque<Unicast>,
    /// The same for messages about apps.
    routed_here: VecDeque<eddy_protocol::frame::Routed>,
    survey: Survey,
    /// Whether any link state has changed since the last tick.
    has_changed: bool,
    /// Since when an older broker within reach has had this one's name.
    name_conflict_since: Option<Moment>,
    /// The root that this broker is more central than, and since when.
    more_central_since: Option<(BrokerId, Moment)>,
}

impl Overlay {
    pub fn new(context: &Context, Identity { origin, name, started }: Identity) -> Self {
        let own_state = LinkState {
            id: origin,
            revision: context.run_start.0,
            name,
            started,
            priority: context.settings.overlay.priority,
            neighbours: Vec::new(),
            stores: Vec::new(),
        };
        Self {
            own: origin,
            states: LinkStates::new(own_state),
            links: Links::default(),
            dialer: Dialer::new(&context.settings.peers),
            loopback: VecDeque::new(),
            routed_here: VecDeque::new(),
            survey: Survey::default(),
            has_changed: false,
            name_conflict_since: None,
            more_central_since: None,
        }
    }

    pub fn own(&self) -> BrokerId {
        self.own
    }

    /// The tree as of the last [`refresh`](Self::refresh).
    pub fn tree(&self) -> &Tree {
        self.states.tree()
    }

    pub fn state(&self, broker: BrokerId) -> Option<&LinkState> {
        self.states.get(broker)
    }

    /// A broker's name, or the empty string if it is unknown.
    pub fn name_of(&self, broker: BrokerId) -> String {
        self.state(broker).map(|state| state.name.clone()).unwrap_or_default()
    }

    /// The states of the brokers within reach, this one included.
    pub fn reachable(&self) -> impl Iterator<Item = &LinkState> {
        self.states.reachable()
    }

    /// Whether a broker with this name is within reach.
    pub fn reaches(&self, name: &str) -> bool {
        self.reachable().any(|state| state.name == name)
    }

    /// Whether a broker is still in the run that began with a revision. `None` if it is out of reach.
    pub fn is_in_run(&self, broker: BrokerId, first_revision: u64) -> Option<bool> {
        let state = self.reachable().find(|state| state.id == broker)?;
        Some(link_states::is_same_run(first_revision, state.revision))
    }

    /// When a broker last came within reach.
    pub fn last_growth(&self) -> Moment {
        self.states.last_growth()
    }

    /// Whether any link state has changed since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Brings [`graph`](Self::graph) up to date with the tree.
    pub fn update_graph(&mut self) {
        self.states.update_graph();
    }

    /// The overlay as the placement algorithms take it. There is none for one that is too large.
    pub fn graph(&self) -> Option<&NumberedGraph> {
        self.states.graph()
    }

    /// Puts this broker's stores into its link state, and so tells every broker of them.
    pub fn advertise(&mut self, stores: Vec<Advertisement>) {
        self.states.set_stores(stores);
    }

    /// Each link that is up, with the name of its peer.
    pub fn links(&self) -> impl Iterator<Item = (ConnectionId, &str)> {
        self.links.up().map(|(connection, link)| (connection, link.name.as_str()))
    }

    pub fn link_to(&self, peer: BrokerId) -> Option<ConnectionId> {
        self.links.connection_to(peer)
    }

    pub fn peer_of(&self, link: ConnectionId) -> Option<BrokerId> {
        self.links.get(link).map(|link| link.peer)
    }

    /// This end's share of the stamp of every path over a link.
    pub fn stamp(&self, link: ConnectionId) -> PathStamp {
        self.links.get(link).map(|link| link.stamp).unwrap_or_default()
    }

    /// Updates the traffic counts of a connection, if it is a link.
    pub fn count_traffic(&mut self, link: ConnectionId, count: impl FnOnce(&mut Traffic)) {
        if let Some(link) = self.links.get_mut(link) {
            count(&mut link.traffic);
        }
    }

    /// Whether the tree leads to `source` through this link. What spreads from a broker is taken
    /// from that link only, so it cannot loop while brokers disagree about the tree.
    pub fn is_upstream(&self, link: ConnectionId, source: BrokerId) -> bool {
        self.states.upstream(source) == self.links.get(link).map(|link| link.peer)
    }

    /// Whether a frame may cross another link. One that has crossed as many links as there are
    /// brokers is in a loop.
    pub fn is_within_hop_limit(&self, hops: u16) -> bool {
        usize::from(hops) < self.tree().len()
    }

    /// Sends a control frame on every link but one.
    pub fn flood(
        &self,
        transport: &mut Transport,
        except: Option<ConnectionId>,
        frame: &(impl Clone + Into<AnyFrame>),
    ) {
        for (link, _) in self.links.up().filter(|(link, _)| Some(*link) != except) {
            transport.send(link, frame.clone());
        }
    }

    /// Whether a link state has this broker's id, and a revision that this run has not reached.
    pub fn is_of_later_run(&self, state: &LinkState) -> bool {
        state.id == self.own
            && self.state(self.own).is_some_and(|own| own.revision < state.revision)
    }

    pub fn receive_state(&mut self, from: ConnectionId, state: LinkState) -> Outcome {
        check_name(&state.name).map_err(|expected| violation(format!("a name: {expected}")))?;
        self.states.learn(state, from);
        Ok(())
    }

    /// If any link state has changed: derives the tree anew, floods the new states, and raises
    /// `TreeChanged`.
    pub fn refresh(&mut self, context: &mut Context, transport: &mut Transport) {
        let Some(new_states) = self.states.refresh(context.now.moment) else { return };
        self.has_changed = true;
        self.survey.overlay_changed();
        for (state, heard_on) in new_states {
            self.flood(transport, heard_on, &Peer::State(state));
        }
        let (has_grown, tree) = (self.states.take_growth(), self.states.tree());
        debug!(brokers = tree.len(), digest = tree.digest(), "derived the tree");
        // Joining links come first, so that a filter which only moves from one link to another is
        // never withdrawn from a third.
        let mut links = Vec::new();
        for in_tree in [true, false] {
            for (connection, link) in self.links.up_mut() {
                if link.is_in_tree != in_tree && tree.is_neighbour(link.peer) == in_tree {
                    (link.is_in_tree, link.stamp) = (in_tree, PathStamp(context.random.random()));
                    links.push((connection, in_tree));
                }
            }
        }
        context.raise(Event::TreeChanged { has_grown, links });
    }

    /// Forgets the brokers and links that have been gone for `overlay.forget_after`, and old
    /// survey reports. A link that is still dialled stays, and `is_expected` may overrule the time for any other.
    pub fn forget_absent(
        &mut self,
        context: &Context,
        is_expected: impl Fn(&str, Moment) -> Option<bool>,
    ) {
        let horizon = context.now.moment - context.settings.overlay.forget_after;
        self.states.forget(horizon);
        let dialled = self.dialer.targets().iter().filter_map(|target| target.reached.as_ref());
        self.links.retain_down(|name, since| {
            dialled.clone().any(|(_, reached)| reached == name)
                || is_expected(name, since).unwrap_or(since > horizon)
        });
        self.survey.forget(context.now.moment);
    }
}
