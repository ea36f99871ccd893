//! The admission hook (thesis 5.3.1): which of the items that pass through a broker its cache keeps.

mod centrality;
mod en_route;
mod leave_copy_down;
mod neighbourhood;
mod nowhere;
mod probabilistic;
mod selective;

use std::panic::UnwindSafe;

use eddy_protocol::frame::{CacheSignal, PathNotes};
use eddy_protocol::{Batch, ItemId, Selection};

use crate::core::context::Context;
use crate::core::ids::ConnectionId;
use crate::core::overlay::Overlay;

/// Who wants the items of a batch that is passing through.
#[derive(Clone, Copy, Default)]
pub struct WantedBy {
    /// The items that this broker's own clients subscribed to or requested.
    pub local: Selection,
    /// The items that go on to another broker.
    pub onward: Selection,
}

impl WantedBy {
    pub fn local(items: Selection) -> Self {
        Self { local: items, ..Self::default() }
    }

    pub fn onward(items: Selection) -> Self {
        Self { onward: items, ..Self::default() }
    }
}

/// Responses that are passing through, on their way to an asker.
pub struct Passing<'a> {
    pub items: &'a Batch,
    /// Whether the asker is a client of this broker.
    pub is_local: bool,
    /// How many links they have crossed since the cache or store that gave them.
    pub hops: u16,
    /// The request's filter, if it is a first request.
    pub first: Option<&'a str>,
    /// What the brokers between the asker and this one have noted on the request.
    pub request_notes: PathNotes,
    /// What the brokers before this one have noted on the responses. A policy may add to it.
    pub notes: &'a mut PathNotes,
}

impl Passing<'_> {
    fn all_if(&self, is_cached: bool) -> Selection {
        Selection::first(if is_cached { self.items.len() } else { 0 })
    }
}

/// A policy overrides what it needs. Without that, it caches what this broker's own clients want, and
/// cooperates with nobody.
pub trait Admission: Send + UnwindSafe {
    /// The items to cache, out of a batch that is on its way to subscribers.
    fn select(&mut self, wanted: WantedBy) -> Selection {
        wanted.local
    }

    /// The responses to cache.
    fn select_responses(
        &mut self,
        passing: Passing<'_>,
        _: &mut Context,
        _: &mut Overlay,
    ) -> Selection {
        let all = passing.all_if(true);
        self.select(if passing.is_local { WantedBy::local(all) } else { WantedBy::onward(all) })
    }

    /// Adds to the notes of a request that this broker sends on.
    fn note_request(&mut self, _notes: &mut PathNotes, _: &mut Overlay) {}

    /// A link to a neighbour whose cache has an answer to the first request with a filter.
    fn redirect(&self, _filter: &str) -> Option<ConnectionId> {
        None
    }

    /// Whether it needs [`note_gone`](Self::note_gone), which costs something for each eviction.
    fn follows_items(&self) -> bool {
        false
    }

    /// An item has left the cache, or was selected and did not fit.
    fn note_gone(&mut self, _id: ItemId) {}

    /// A link has come up, or a connection has closed.
    fn note_link(&mut self, _link: ConnectionId, _is_up: bool) {}

    /// Takes in a neighbour's signal, and returns any item that must leave the cache.
    fn receive_signal(&mut self, _from: ConnectionId, _signal: CacheSignal) -> Option<ItemId> {
        None
    }

    /// What to send to which neighbours now.
    fn take_signals(&mut self, _: &Context) -> Vec<(ConnectionId, CacheSignal)> {
        Vec::new()
    }
}

/// The policy that `cache.placement` names.
pub fn policy(name: &str) -> Box<dyn Admission> {
    match name {
        "sel" => Box::new(selective::Selective),
        "nrt" => Box::new(en_route::EnRoute),
        "none" => Box::new(nowhere::Nowhere),
        "lcd" => Box::new(leave_copy_down::LeaveCopyDown),
        "probcache" => Box::new(probabilistic::ProbCache),
        "cl4m" => Box::<centrality::MostCentral>::default(),
        "neighbourhood" => Box::<neighbourhood::Neighbourhood>::default(),
        _ => unreachable!("the settings take no admission policy {name:?}"),
    }
}
