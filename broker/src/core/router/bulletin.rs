//! Brokers' own publications. They subscribe in the same table as clients, and a bulletin follows those
//! filters down the tree. But it is no item: else a manager would be an origin, whose crash is a gap
//! for every subscriber, and the empty filter would hand its reports to clients.

use std::sync::LazyLock;

use eddy_filter::{Attributes, Filter, attr};
use eddy_protocol::frame::{Bulletin, News, Peer};
use eddy_protocol::{BrokerId, seal, unseal};

use crate::core::{ConnectionId, Core};

/// The topics: what cache managers say, and what cache-aware routes go by.
const COPIES: &str = "copies";
const HITS: &str = "hits";

static FILTERS: LazyLock<[(&str, Filter); 2]> =
    LazyLock::new(|| [COPIES, HITS].map(|topic| (topic, attr(Bulletin::ATTRIBUTE).eq(topic))));

/// A filter for bulletins overlaps nearly every request, but no cache lies behind it.
pub(super) fn is_for_items(filter: &Filter) -> bool {
    FILTERS.iter().all(|(_, own)| own.text() != filter.text())
}

impl Core {
    pub(in crate::core) fn subscribe_to_bulletins(&mut self) {
        for (topic, filter) in &*FILTERS {
            if self.follows(topic) {
                self.subscriptions.subscribe_itself(filter.clone());
            }
        }
    }

    fn follows(&self, topic: &str) -> bool {
        topic == COPIES && self.is_manager()
            || topic == HITS && self.settings.routing.is_cache_aware
    }

    /// Tells every broker that follows such news, this one included.
    pub(super) fn publish_news(&mut self, news: News) {
        self.refresh_tree();
        let topic = if matches!(news, News::Chances(_)) { HITS } else { COPIES }.into();
        self.spread_bulletin(None, &Bulletin { from: self.id, hops: 0, topic, body: seal(&news) });
        self.read_news(self.id, news);
    }

    pub(super) fn relay_bulletin(&mut self, link: ConnectionId, bulletin: &Bulletin) {
        self.refresh_tree();
        let peer = self.links.get_mut(link).map(|link| link.peer);
        if self.overlay.upstream(bulletin.from) != peer || !self.may_travel_on(bulletin.hops) {
            return;
        }
        self.spread_bulletin(Some(link), bulletin);
        if self.follows(&bulletin.topic)
            && let Some(news) = unseal(&bulletin.body)
        {
            self.read_news(bulletin.from, news);
        }
    }

    fn spread_bulletin(&mut self, except: Option<ConnectionId>, bulletin: &Bulletin) {
        let attributes = Attributes::new().with(Bulletin::ATTRIBUTE, bulletin.topic.as_str());
        for (link, filters) in self.subscriptions.tree_links(except) {
            if filters.any_matching(attributes.view()) {
                let onward = Bulletin { hops: bulletin.hops + 1, ..bulletin.clone() };
                self.connections.send(link, Peer::Bulletin(onward));
            }
        }
    }

    fn read_news(&mut self, from: BrokerId, news: News) {
        let (now, management) = (self.now.moment, &mut self.management);
        match news {
            News::Stock(stock) => {
                management.stocks.insert(from, now, stock.interval, stock);
                management.has_news = true;
            }
            News::Demand(rates) => _ = management.demands.insert(from, rates),
            News::Call(round) => self.bid(from, round),
            News::Chances(chances) => {
                self.routes.reports.insert(from, now, chances.interval, chances)
            }
            News::Unknown => {}
        }
    }
}
