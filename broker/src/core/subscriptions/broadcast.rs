//! Broadcast messages: what one broker tells all the others that follow a topic.
//!
//! A broker follows a topic with a filter in the same table as its clients' filters, so a message
//! goes down only the tree links that lead to a follower. It is not an item. If it were, its sender
//! would be an origin whose crash is a gap for every subscriber, and the empty filter would match it.

use std::sync::LazyLock;

use eddy_filter::{Attributes, Filter, attr};
use eddy_protocol::frame::{Broadcast, BroadcastBody, Peer};
use eddy_protocol::{seal, unseal};

use super::Subscriptions;
use crate::core::budget::SLICE_STEPS;
use crate::core::context::Context;
use crate::core::ids::ConnectionId;
use crate::core::overlay::Overlay;
use crate::core::transport::Transport;

/// The topic of cache managers' reports.
const COPIES: &str = "copies";

/// The topic of the hit rates that cache-aware routing uses.
const HITS: &str = "hits";

static FILTERS: LazyLock<[(&str, Filter); 2]> =
    LazyLock::new(|| [COPIES, HITS].map(|topic| (topic, attr(Broadcast::ATTRIBUTE).eq(topic))));

/// Whether a filter asks for items, and not for a broadcast topic. A topic's filter overlaps nearly
/// every request, but it leads to no cached items.
pub fn is_for_items(filter: &Filter) -> bool {
    FILTERS.iter().all(|(_, own)| own.text() != filter.text())
}

fn follows(context: &Context, topic: &str) -> bool {
    topic == COPIES && context.is_manager()
        || topic == HITS && context.settings.routing.is_cache_aware
}

impl Subscriptions {
    /// Subscribes this broker to the topics that its settings call for.
    pub fn follow_topics(&mut self, context: &Context) {
        for (_, filter) in FILTERS.iter().filter(|(topic, _)| follows(context, topic)) {
            self.covering_sets(None).for_each(|sent| sent.add(filter.clone()));
            self.topics.push(filter.clone());
        }
    }

    /// Sends a message to every other broker that follows its topic.
    pub fn broadcast(&self, context: &Context, transport: &mut Transport, body: &BroadcastBody) {
        let topic = if matches!(body, BroadcastBody::Chances(_)) { HITS } else { COPIES }.into();
        let message = Broadcast { from: context.id, hops: 0, topic, body: seal(body) };
        self.forward_broadcast(transport, None, &message);
    }

    /// Passes a message on, and returns its body if this broker follows its topic.
    pub fn receive_broadcast(
        &self,
        context: &Context,
        transport: &mut Transport,
        overlay: &Overlay,
        link: ConnectionId,
        message: &Broadcast,
    ) -> Option<BroadcastBody> {
        if !overlay.is_upstream(link, message.from) || !overlay.is_within_hop_limit(message.hops) {
            return None;
        }
        self.forward_broadcast(transport, Some(link), message);
        follows(context, &message.topic).then(|| unseal(&message.body))?
    }

    fn forward_broadcast(
        &self,
        transport: &mut Transport,
        except: Option<ConnectionId>,
        message: &Broadcast,
    ) {
        let attributes = Attributes::new().with(Broadcast::ATTRIBUTE, message.topic.as_str());
        for (link, filters) in self.tree_links(except) {
            if filters.may_match(attributes.view(), &mut { SLICE_STEPS }) {
                let onward = Broadcast { hops: message.hops + 1, ..message.clone() };
                transport.send(link, Peer::Bulletin(onward));
            }
        }
    }
}
