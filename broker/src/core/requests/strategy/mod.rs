//! The request strategy hook: where a request goes once this broker has answered it.
//!
//! A strategy chooses, and may note its choice in the routing tables. `forward` sends the request, and
//! tracks its branches.

mod cache_aware;
mod fixed;
mod flood;
mod nearest_store;
mod random_shortest;
mod subscribed;
mod summarised;

use std::collections::VecDeque;
use std::panic::{RefUnwindSafe, UnwindSafe};

use eddy_protocol::frame::{Query, Reach, SourceRoute};

use super::advertisements::Advertisements;
use super::pending::PendingRequests;
use super::request::PendingRequest;
use super::routes::Routes;
use crate::Settings;
use crate::core::cache::Summaries;
use crate::core::context::Context;
use crate::core::ids::ConnectionId;
use crate::core::overlay::Overlay;
use crate::core::subscriptions::Subscriptions;
use crate::settings::Routing;

pub trait Strategy: Send + UnwindSafe + RefUnwindSafe {
    fn choose(&mut self, request: &PendingRequest, tables: Tables<'_>) -> Next;

    /// Whether it is to choose again, once its last choice has answered.
    fn has_more(&self) -> bool {
        false
    }
}

/// What a strategy may consult.
pub struct Tables<'a> {
    pub context: &'a mut Context,
    pub summaries: &'a Summaries,
    pub overlay: &'a mut Overlay,
    pub subscriptions: &'a Subscriptions,
    pub pending: &'a PendingRequests,
    pub advertisements: &'a mut Advertisements,
    pub routes: &'a mut Routes,
}

/// A strategy's choice.
#[derive(Clone)]
pub enum Next {
    /// Over these tree links. Each broker there answers, and chooses again.
    TreeLinks(Vec<ConnectionId>),
    /// To one store, by way of the listed brokers.
    Store(SourceRoute),
    /// To the cache and the journal here, for a request that did not begin with them.
    Here,
    Nowhere,
}

/// The strategies that a request has yet to follow. A first request and a backfill follow them one
/// after another, and any other request follows all at once.
pub type Strategies = VecDeque<Box<dyn Strategy>>;

/// The strategy by which a client's request goes to the best store of a filter.
pub fn to_store(settings: &Settings, query: &Query, store: String) -> Box<dyn Strategy> {
    match settings.routing.algorithm() {
        Routing::CacheAware if query.first => Box::new(cache_aware::CacheAware { store }),
        Routing::RandomShortest if query.first => {
            Box::new(random_shortest::RandomShortest { store })
        }
        _ => Box::new(nearest_store::NearestStore { store }),
    }
}

/// The strategy that a reach names.
pub fn along_tree(reach: Option<Reach>) -> Box<dyn Strategy> {
    match reach {
        Some(Reach::Subscribed) => Box::new(subscribed::Subscribed),
        Some(Reach::Summary) => Box::<summarised::Summarised>::default(),
        _ => Box::new(flood::Flood),
    }
}

pub fn along_route(route: SourceRoute) -> Box<dyn Strategy> {
    Box::new(fixed::Fixed(Next::Store(route)))
}

pub fn here() -> Box<dyn Strategy> {
    Box::new(fixed::Fixed(Next::Here))
}
