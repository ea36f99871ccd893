//! A broker's report on itself, as `eddy status --json` prints it.
//!
//! Counts of filters, subscriptions, sessions and cached items are current values. The other counts
//! are totals since the broker started.

mod apps;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

pub use self::apps::{ClientStatus, GroupStatus};

/// One broker's links, tables and cache, and the overlay as it sees it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// The broker's name.
    pub name: String,
    /// The version of Eddy that it runs.
    pub version: String,
    /// How long it has run.
    pub uptime_seconds: u64,
    /// The names of the brokers that it can reach, itself included, sorted.
    pub brokers: Vec<String>,
    /// The name of the tree's root.
    pub root: String,
    /// The tree's links, each as the names of a parent and its child.
    pub tree: Vec<(String, String)>,
    /// Subscriptions of its own clients.
    pub subscriptions: usize,
    /// Requests that are being answered here or further on.
    pub pending_requests: usize,
    /// Items that it has accepted from its own publishers.
    pub items_accepted: u64,
    /// Responses that it has dropped because it had sent the same item for the same request.
    pub duplicates_dropped: u64,
    /// What requests have found here, and what their duplicates have cost.
    pub requests: RequestsStatus,
    /// Its cache.
    pub cache: CacheStatus,
    /// Its journal.
    pub journal: JournalStatus,
    /// Fetches from journals and buffers that are under way for its subscribers.
    pub pending_repairs: usize,
    /// How many origins it knows of, including those that have gone. An origin is a broker that has
    /// accepted items.
    pub origins: usize,
    /// Its clients' sessions. The one that asks is left out.
    pub sessions: SessionsStatus,
    /// Its stores.
    pub stores: Vec<StoreStatus>,
    /// Its advertisement table: each filter that is stored anywhere within reach.
    pub advertisements: Vec<AdvertisementStatus>,
    /// Whether it has a data folder.
    pub durable: bool,
    /// Why it cannot write to its data folder, if its last attempt failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk_error: Option<String>,
    /// How many callers and calls it has refused, by the names of [`Refusal`](crate::Refusal).
    pub refusals: BTreeMap<String, u64>,
    /// Its links, and the peers that it is trying to reach.
    pub links: Vec<LinkStatus>,
    /// Its cache manager, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub manager: Option<ManagerStatus>,
    /// Its cache-aware routes, if it uses them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub routes: Option<RoutesStatus>,
}

/// What a cache manager knows, and has done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ManagerStatus {
    /// Its `manager.algorithm`.
    pub algorithm: String,
    /// Its capacity, in slots of `manager.slot` bytes.
    pub capacity: u64,
    /// The slots that its copies take.
    pub used: u64,
    /// The managers that it hears from, itself included.
    pub managers: usize,
    /// The name of the coordinator: the manager that gives out turns.
    pub chair: String,
    /// Whether it is in the middle of a change.
    pub moving: bool,
    /// Copies that it has fetched.
    pub fetched: u64,
    /// Copies that it has deleted after migrating them.
    pub dropped: u64,
}

/// How a broker sends its own clients' first requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RoutesStatus {
    /// How many distinct requests had their paths checked at the last review.
    pub paths: usize,
    /// How many of those take a cache-aware route in place of a shortest path.
    pub detours: usize,
    /// Whether at least 95% of the paths needed no change at that review.
    pub settled: bool,
    /// The reviews that changed paths.
    pub rounds: u64,
}

/// What a cache holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CacheStatus {
    /// How many items.
    pub items: usize,
    /// The memory that they take, with their share of the cache's tables.
    pub bytes: usize,
    /// Its policies, as the thesis writes them: `SEL-PRT-SUB`.
    pub policy: String,
    /// How many items it has checked against a filter. The index is there to keep this low.
    pub examined: u64,
    /// How many of the latest arrivals the index does not cover yet.
    pub unindexed: usize,
    /// How many of the items are buffered for sessions that are away or behind.
    pub buffered_items: usize,
    /// Their part of `bytes`.
    pub buffered_bytes: usize,
}

/// A broker's part in answering requests. Journal reads and backfills are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RequestsStatus {
    /// Requests that were looked up in its cache.
    pub lookups: u64,
    /// Those that got at least one item from it.
    pub hits: u64,
    /// Items that its cache and stores gave.
    pub responses: u64,
    /// Matches that its cache held back, since the request said that they were answered already.
    pub skipped: u64,
    /// Responses that it dropped as duplicates on their way back.
    pub dropped: u64,
    /// The links that those had crossed by then, added up.
    pub dropped_hops: u64,
}

/// What a journal holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct JournalStatus {
    /// How many items.
    pub items: u64,
    /// The memory that they take.
    pub bytes: usize,
}

/// What a store holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StoreStatus {
    /// Its filter.
    pub filter: String,
    /// How many items.
    pub items: u64,
    /// Their size, without the index.
    pub bytes: u64,
    /// Its limit on that size.
    pub max_bytes: u64,
    /// Its limit on items.
    pub max_items: Option<u64>,
    /// Its limit on their age.
    pub max_age_seconds: Option<f64>,
    /// Whether it is backfilling: copying past items from the overlay.
    pub filling: bool,
    /// How many gaps it has had over its whole life. At each, it may have missed items.
    pub gaps: u64,
    /// How many requests it has been asked.
    pub requests: u64,
    /// How many items it has checked against their filters. The index is there to keep this low.
    pub examined: u64,
}

/// The nearest stores of one filter.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct AdvertisementStatus {
    /// The filter.
    pub filter: String,
    /// The names of their brokers, which take turns.
    pub stores: Vec<String>,
    /// The cost of the path to each: its hops, unless links have been given costs.
    pub distance: u64,
}

/// How many sessions a broker holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SessionsStatus {
    /// Those with a connection.
    pub attached: usize,
    /// Those without a connection.
    pub detached: usize,
    /// Those of the attached that are treated as detached, for reading too slowly or not at all.
    pub lagging: usize,
    /// The batches, holes and gaps that wait for them or for their acknowledgement, wherever held.
    pub queued_batches: usize,
    /// Items that wait for them, or for their acknowledgement, outside the cache.
    pub queued_bytes: usize,
}

/// One link.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LinkStatus {
    /// The other broker's name, or its address until that is known.
    pub peer: String,
    /// Whether the link is connected.
    pub up: bool,
    /// Whether it is part of the tree.
    pub tree: bool,
    /// Distinct filters that are wanted from the other broker, before covering.
    pub filters_wanted: usize,
    /// Filters that this broker has registered at the other, after covering.
    pub filters_sent: usize,
    /// Filters that the other broker has registered here.
    pub filters_received: usize,
    /// Items that wait to cross it.
    pub queued_bytes: usize,
    /// What has crossed it.
    #[serde(flatten)]
    pub traffic: Traffic,
    /// Why it is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// Items that have crossed a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    /// Live items to the other broker.
    pub items_sent: u64,
    /// Live items from it.
    pub items_received: u64,
    /// Items to it in answer to requests.
    pub responses_sent: u64,
    /// Items from it in answer to requests.
    pub responses_received: u64,
    /// Requests to it.
    pub requests_sent: u64,
    /// Requests from it.
    pub requests_received: u64,
    /// Items to it from journals and buffers, for subscribers that missed them.
    pub repairs_sent: u64,
    /// Such items from it.
    pub repairs_received: u64,
}

/// How often a broker's own clients have lately requested a filter.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Demand {
    /// Its text, as they gave it.
    pub filter: String,
    /// Requests a second, from a decaying counter: a request's weight falls by a factor of e in ten
    /// minutes.
    pub rate: f64,
}

/// The parts of a status that [`Status`] has no fields for. Both are read from the same JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Details {
    /// One for each of [`Status::stores`], in the same order.
    pub stores: Vec<StoreDetails>,
    /// One for each of [`Status::links`], in the same order.
    pub links: Vec<LinkDetails>,
    /// The brokers that are out of reach, and are still expected back.
    pub absent: Vec<AbsentBroker>,
    /// Second copies of journals: this broker's own, and those that it keeps for others.
    pub copies: CopyDetails,
    /// How many sessions are matched apart from the others because of what their filters cost, and have
    /// lately needed more than their share.
    pub costly_sessions: usize,
    /// How many requests have shared the answer to an identical one that was under way, and so went no further.
    pub shared_requests: u64,
    /// How many of its stores have fewer copies within reach than `manager.copies`.
    pub short_of_copies: usize,
    /// The part of `flow.memory` that windows have taken, in bytes.
    pub window_bytes: usize,
    /// The requests and answers that it holds until it can pass them on.
    pub carried: CarriedDetails,
    /// The files that it provides, and the pieces that it caches.
    pub files: FileDetails,
    /// The groups whose home it is.
    pub groups: Vec<GroupStatus>,
    /// How many times it has dropped an item whose deadline had passed.
    pub late_items: u64,
    /// How many retractions it remembers.
    pub retractions: usize,
    /// The age of the oldest item that a subscriber has yet to take, unless that has detached on purpose.
    pub behind_seconds: u64,
    /// How many gaps it has sent to its clients.
    pub gaps_sent: u64,
    /// How many of its clients' requests have ended as incomplete.
    pub incomplete_answers: u64,
    /// How many of its clients have left a will with it.
    pub wills: usize,
    /// The file system of its data folder, if it has one.
    pub disk: Option<DiskDetails>,
    /// Its certificate, if it has one.
    pub certificate: Option<CertificateDetails>,
    /// How long it has spent on the work that only one thread can do at a time. If this grows by nearly a second each second,
    /// more threads will not make the broker faster.
    pub routing_seconds: f64,
}

/// The room on a file system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DiskDetails {
    /// What a user other than root may still write.
    pub free_bytes: u64,
    /// Its size.
    pub total_bytes: u64,
}

/// How much longer a broker's certificate is valid. The times are below zero once they have passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CertificateDetails {
    /// Until the first of the certificates in `tls.cert` expires.
    pub expires_in_seconds: i64,
    /// Until its authority's does.
    pub authority_expires_in_seconds: i64,
}

/// A broker's part in files.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FileDetails {
    /// Its `overlay.zone`.
    pub zone: String,
    /// How many files it provides.
    pub provided: usize,
    /// The part of `files.size` that they take, with the puts that are under way.
    pub pinned_bytes: u64,
    /// The part that other files' pieces take.
    pub cached_bytes: u64,
    /// Its `files.size`.
    pub max_bytes: u64,
    /// How many pieces the files that it provides lack, because they were damaged on its disk.
    pub lacking_pieces: u64,
    /// How many pieces its clients have asked for.
    pub requests: u64,
    /// How many requests for a piece it has answered from its cache.
    pub hits: u64,
    /// How many of those began in its own zone.
    pub zone_hits: u64,
}

/// The requests and answers that a broker carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CarriedDetails {
    /// How many requests it holds.
    pub requests: usize,
    /// How many answers it holds.
    pub answers: usize,
    /// The part of `routing.buffer` that they take.
    pub bytes: usize,
    /// How many it has dropped or turned down because of its limits.
    pub dropped: u64,
}

/// Where journals have their second copies.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CopyDetails {
    /// The name of the neighbour that has a whole copy of this broker's journal.
    pub at: Option<String>,
    /// Why publishers' items are waiting for a copy, if they have been for a while.
    pub paused: Option<String>,
    /// The names of the brokers whose items it keeps copies of.
    pub kept_for: Vec<String>,
    /// The memory that those take.
    pub bytes: usize,
}

impl Details {
    /// A status and its details as one JSON object, with the status's keys in their own order. This is
    /// plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn merged_with(&self, status: &Status) -> Box<RawValue> {
        #[derive(Serialize)]
        struct More<'a> {
            absent: &'a [AbsentBroker],
            copies: &'a CopyDetails,
            costly_sessions: usize,
            shared_requests: u64,
            short_of_copies: usize,
            window_bytes: usize,
            carried: CarriedDetails,
            files: &'a FileDetails,
            groups: &'a [GroupStatus],
            late_items: u64,
            retractions: usize,
            behind_seconds: u64,
            gaps_sent: u64,
            incomplete_answers: u64,
            wills: usize,
            disk: Option<DiskDetails>,
            certificate: Option<CertificateDetails>,
            routing_seconds: f64,
        }
        let own = Status { stores: Vec::new(), links: Vec::new(), ..status.clone() };
        let json = to_json(&Both {
            status: own,
            more: More {
                absent: &self.absent,
                copies: &self.copies,
                costly_sessions: self.costly_sessions,
                shared_requests: self.shared_requests,
                short_of_copies: self.short_of_copies,
                window_bytes: self.window_bytes,
                carried: self.carried,
                files: &self.files,
                groups: &self.groups,
                late_items: self.late_items,
                retractions: self.retractions,
                behind_seconds: self.behind_seconds,
                gaps_sent: self.gaps_sent,
                incomplete_answers: self.incomplete_answers,
                wills: self.wills,
                disk: self.disk,
                certificate: self.certificate,
                routing_seconds: self.routing_seconds,
            },
        });
        // Quotes are escaped within strings, so the first match is the key itself.
        let stores = format!("\"stores\":{}", to_json(&self.stores_with(&status.stores)));
        let links = format!("\"links\":{}", to_json(&paired(&status.links, &self.links)));
        let json = json.replacen("\"links\":[]", &links, 1).replacen("\"stores\":[]", &stores, 1);
        RawValue::from_string(json).expect("it is JSON")
    }

    /// Each store's status and details as one JSON object. This is plumbing too.
    #[doc(hidden)]
    pub fn stores_with(&self, stores: &[StoreStatus]) -> Vec<impl Serialize + use<>> {
        paired(stores, &self.stores)
    }
}

fn paired<A: Clone, B: Clone + Default>(statuses: &[A], details: &[B]) -> Vec<Both<A, B>> {
    let details = details.iter().cloned().chain(std::iter::repeat_with(B::default));
    statuses.iter().cloned().zip(details).map(|(status, more)| Both { status, more }).collect()
}

/// More about one link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LinkDetails {
    /// Its round trip with no queue, in milliseconds. A link that is down has none, and nor has one to a
    /// broker of the first release.
    pub round_trip_ms: Option<f64>,
    /// The bytes of all frames to the other broker, before any encryption.
    pub bytes_sent: u64,
    /// The same, from it.
    pub bytes_received: u64,
    /// The part of `bytes_sent` that was pieces of files.
    pub file_bytes_sent: u64,
}

/// The fields of two structs, serialised as one.
#[derive(Serialize)]
struct Both<A, B> {
    #[serde(flatten)]
    status: A,
    #[serde(flatten)]
    more: B,
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("a status is plain data")
}

/// More about one store.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct StoreDetails {
    /// The ranges of items that it is meant to keep, and lacks now.
    pub holes: Vec<Hole>,
    /// If it keeps only the latest item of each key: the key's attribute.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latest_by: Option<String>,
}

/// A range of the items that one broker accepted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Hole {
    /// That broker's name.
    pub broker: String,
    /// The range starts after this position.
    pub after: u64,
    /// It ends with this one. Positions jump when a broker with a data folder restarts, so the
    /// difference is only an upper bound on the number of items.
    pub upto: u64,
}

/// A broker that has gone out of reach within `overlay.remember`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AbsentBroker {
    /// Its name.
    pub name: String,
    /// How long it has been out of reach.
    pub seconds: u64,
    /// The filters of its stores.
    pub stores: Vec<String>,
    /// The names of the groups whose home it is.
    pub groups: Vec<String>,
    /// The names of the brokers that it had links with, if this broker saw it go.
    pub neighbours: Vec<String>,
}

impl Status {
    /// The link with the broker of this name.
    pub fn link(&self, peer: &str) -> Option<&LinkStatus> {
        self.links.iter().find(|link| link.peer == peer)
    }
}
