//! The extensions by which caches cooperate.
//!
//! These types are plumbing between Eddy's own crates, and may change in any release.

use serde::{Deserialize, Serialize};

use super::{Request, Scope};
use crate::FilterDigest;

/// What the brokers that a request or its answer has passed have noted for the cache policies further on.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PathNotes {
    /// On a request: how many links it has crossed.
    pub hops: u16,
    /// The highest betweenness centrality among the caches that have been passed.
    pub centrality: u32,
    /// On a request: whether it has been sent aside to a neighbour's cache, which happens only once.
    pub is_redirected: bool,
    /// On an answer: whether one of those brokers has cached it.
    pub is_cached: bool,
}

/// A [`Request::Forward`] or [`Request::Seek`], with notes.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Noted {
    /// The request.
    pub request: Request,
    /// What narrows it.
    pub scope: Option<Scope>,
    /// The notes.
    pub notes: PathNotes,
    /// Whether it is a redirect: only the receiver's cache is asked.
    pub is_for_cache: bool,
}

impl From<Request> for Noted {
    fn from(request: Request) -> Self {
        Self { request, scope: None, notes: PathNotes::default(), is_for_cache: false }
    }
}

/// What a broker with neighbourhood caching tells its neighbours.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum CacheSignal {
    /// The entries of its table that have changed, by the first request that each is for. An entry with
    /// default values has been removed.
    Changes(Vec<(FilterDigest, Popularity)>),
    /// It has cached the answer to a first request, and the receiver is to drop its own copy.
    Custody(FilterDigest),
}

/// What one broker has seen of the answers to one first request.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Popularity {
    /// How many have passed it.
    pub count: u32,
    /// Whether its cache has one.
    pub is_cached: bool,
}
