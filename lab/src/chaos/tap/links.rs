//! Which connections between brokers work, as the network has them.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::world::{Network, Node, SocketId, SocketState};

/// A connection between brokers that is younger than this may not be a link of their overlay yet.
const LINK_AGE: Duration = Duration::from_millis(500);

/// Each end of a working connection between brokers that both ends have had open for a while, with
/// the broker at that end and the one at the other.
pub(super) fn working(
    network: &Network,
    time: Duration,
) -> impl Iterator<Item = (SocketId, usize, usize)> {
    let is_old = move |socket| {
        let state = network.get(socket).map(|socket| socket.state);
        matches!(state, Some(SocketState::Open { since }) if since + LINK_AGE <= time)
    };
    network.ends().filter_map(move |(socket, own, far)| match (own, far) {
        (Node::Broker(a), Node::Broker(b)) if is_old(socket) && is_old(socket.far_end()) => {
            network.is_working(own, far).then_some((socket, a, b))
        }
        _ => None,
    })
}

/// The brokers that working links join to one, and that one itself.
pub(super) fn joined_to(broker: usize, network: &Network, time: Duration) -> BTreeSet<usize> {
    crate::check::joined_to(broker, &Vec::from_iter(working(network, time).map(|(_, a, b)| (a, b))))
}
