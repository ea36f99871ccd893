//! Links coming and going, the flooding of link state, and what a new tree means for each link.

use eddy_protocol::frame::{Close, CloseCode, LinkState, Neighbour, Peer};
use eddy_protocol::{BrokerId, PathStamp};
use rand::RngExt;
use tracing::{debug, info, warn};

use super::handshake::name_in_use;
use super::{Outcome, violation};
use crate::core::connections::Party;
use crate::core::{ConnectionId, Core};
use crate::settings::check_name;

impl Core {
    pub(super) fn add_link(&mut self, connection: ConnectionId, peer: BrokerId, name: String) {
        // The other end chose this connection, so it has given up on any earlier one.
        if let Some(earlier) = self.links.connection_to(peer) {
            self.close(earlier, Close::new(CloseCode::AlreadyLinked, "the link was made anew"));
        }
        info!(peer = name, "link up");
        self.connections.identify(connection, Party::Peer);
        self.dialer.linked(connection);
        self.links.add(connection, peer, name);
        self.subscriptions.add_link(connection);
        for state in self.overlay.reachable() {
            self.connections.send(connection, Peer::State(state.clone()));
        }
        for notice in
            self.origins.iter().filter_map(|(id, _)| self.origins.notice(id, self.now.moment))
        {
            self.connections.send(connection, Peer::Notice(notice));
        }
        self.announce_links();
    }

    pub(super) fn remove_link(&mut self, connection: ConnectionId, reason: &Close) {
        let Some(link) = self.links.remove(connection, reason, self.now.moment) else { return };
        match reason.code {
            CloseCode::Stopping => info!(peer = link.name, "link down: {reason}"),
            _ => warn!(peer = link.name, "link down: {reason}"),
        }
        self.subscriptions.remove_link(connection);
        self.origins.remove_link(connection);
        self.announce_links();
    }

    fn announce_links(&mut self) {
        let cost = self.settings.overlay.link_cost;
        let neighbours = self.links.up().map(|(_, link)| Neighbour { id: link.peer, cost });
        self.overlay.set_neighbours(neighbours.collect());
    }

    pub(super) fn learn_state(&mut self, from: ConnectionId, state: LinkState) -> Outcome {
        check_name(&state.name).map_err(|expected| violation(format!("a name: {expected}")))?;
        self.overlay.learn(state, from);
        Ok(())
    }

    /// If link state has changed: floods the news, and moves links into and out of the tree.
    pub(super) fn refresh_tree(&mut self) {
        let Some(news) = self.overlay.refresh(self.now.moment) else { return };
        if self.overlay.take_growth() {
            self.fill_after_growth();
        }
        self.overlay_changed = true;
        for (state, heard_on) in news {
            for (link, _) in self.links.up().filter(|(link, _)| Some(*link) != heard_on) {
                self.connections.send(link, Peer::State(state.clone()));
            }
        }
        let tree = self.overlay.tree();
        debug!(brokers = tree.len(), digest = tree.digest(), "derived the tree");
        self.advertisements.replace(self.overlay.reachable().flat_map(|state| {
            state.stores.iter().map(|store| (state.id, tree.distance_to(state.id), store))
        }));
        // New links first, so that a filter which only changes sides is never withdrawn elsewhere.
        for in_tree in [true, false] {
            for (connection, link) in self.links.up_mut() {
                let is_change = self.subscriptions.is_in_tree(connection) != in_tree;
                if is_change && tree.is_neighbour(link.peer) == in_tree {
                    link.stamp = PathStamp(self.random.random());
                    self.subscriptions.set_in_tree(connection, in_tree);
                }
            }
        }
    }

    /// Leaves the overlay if an older broker in it has this one's name. This broker's own last run
    /// can look like one until every link to it has timed out, so that much is waited for.
    pub(super) fn yield_name(&mut self) {
        let now = self.now.moment;
        let since = self.overlay.has_older_namesake().then(|| self.namesake_since.unwrap_or(now));
        self.namesake_since = since;
        if since.is_some_and(|since| now.since(since) > self.settings.overlay.link_timeout) {
            let links: Vec<_> = self.links.up().map(|(connection, _)| connection).collect();
            links.into_iter().for_each(|link| self.close(link, name_in_use(&self.settings.name)));
        }
    }

    pub(super) fn forget_absent_brokers(&mut self) {
        let horizon = self.now.moment - self.settings.overlay.forget_after;
        self.overlay.forget(horizon);
        let dialled = self.dialer.targets().iter().filter_map(|target| target.reached.as_ref());
        self.links.forget(horizon, |name| dialled.clone().any(|(_, reached)| reached == name));
    }
}
