//! What an operator can set, and the defaults. `config/broker.toml` describes each key.

mod check;
mod environment;
mod error;
mod file;
mod keys;
mod layer;
mod layers;
mod measured;
pub(crate) mod policies;
mod stores;
mod users;
mod values;

use std::path::PathBuf;
use std::time::Duration;

pub use eddy_placement::{ManagerAlgorithm, Manner};
use eddy_protocol::frame::Reach;
pub use eddy_protocol::frame::StoreSpec;
use eddy_protocol::transport::Dialler;
use eddy_protocol::{AccessToken, DEFAULT_ADDRESS, Limits};
pub use error::SettingsError;
pub use file::explain_toml;
pub use layers::Layers;
pub(crate) use policies::{Preference, Routing};
pub use users::{MoreRights, User, Users, toml_string};
pub use values::{check_name, nearest, parse_address, parse_duration, parse_size};

/// A broker's settings. [`Layers`] builds them from files, the environment and flags. Or start from
/// the defaults, and change them with [`apply_toml`](Self::apply_toml),
/// [`apply_environment`](Self::apply_environment) and [`set`](Self::set). All check every value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The broker's name in the overlay. If empty, the server uses its host's name and its port.
    pub name: String,
    /// Where to listen for clients and peers.
    pub listen: String,
    /// Where to serve HTTP, if anywhere. The `eddy-gateway` crate does that.
    pub http: Option<String>,
    /// The origins of the web pages that may use the HTTP port, such as `https://app.example.org`.
    pub http_origins: Vec<String>,
    /// Whether to listen beyond loopback even without TLS and users.
    pub insecure: bool,
    /// Brokers to dial.
    pub peers: Vec<String>,
    /// How many threads `eddy broker` serves connections on. With none, it goes by the machine's cores. A [`Server`](crate::Server)
    /// within another program uses the threads of that program's runtime instead.
    pub threads: Option<usize>,
    /// What to log, in the notation of `tracing`'s target filters.
    pub log: String,
    /// Whether each line of the log is a JSON object. The key is `log_format`.
    pub is_log_json: bool,
    /// Where to keep stores, the journal and detached sessions. With none, all is in memory.
    pub data_dir: Option<PathBuf>,
    /// The stores that the broker creates when it starts.
    pub stores: Vec<StoreSpec>,
    /// Who may connect. With `None`, anybody may connect and do anything.
    pub users: Option<Users>,
    /// The keys under `tls`.
    pub tls: TlsSettings,
    /// The keys under `mqtt`.
    pub mqtt: MqttSettings,
    /// The keys under `store`.
    pub store: StoreSettings,
    /// The keys under `cache`.
    pub cache: CacheSettings,
    /// The keys under `files`.
    pub files: FileSettings,
    /// The keys under `manager`.
    pub manager: ManagerSettings,
    /// The keys under `routing`.
    pub routing: RoutingSettings,
    /// The keys under `journal`.
    pub journal: JournalSettings,
    /// The keys under `overlay`.
    pub overlay: OverlaySettings,
    /// The keys under `request`.
    pub request: RequestSettings,
    /// The keys under `session`.
    pub session: SessionSettings,
    /// The keys under `flow`.
    pub flow: FlowSettings,
    /// The keys under `limits`.
    pub limits: LimitSettings,
}

/// The PEM files of TLS. It needs all of the first three.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TlsSettings {
    /// The broker's certificate, followed by any intermediate ones.
    pub cert: Option<PathBuf>,
    /// Its private key.
    pub key: Option<PathBuf>,
    /// The certificate authority. Whoever has a certificate from it may link as a peer.
    pub ca: Option<PathBuf>,
    /// Certificate revocation lists. A peer whose certificate is on one is refused.
    pub crl: Option<PathBuf>,
}

impl TlsSettings {
    /// Whether every connection is encrypted.
    pub fn is_on(&self) -> bool {
        *self != Self::default()
    }
}

/// The listener for MQTT, which the `eddy-gateway` crate serves.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct MqttSettings {
    /// Where it listens, if anywhere. A broker with a listener keeps stores of retained messages and of sessions.
    pub listen: Option<String>,
    /// The token of the user whose rights a client without a password has, if it is not empty.
    pub guest_token: AccessToken,
    /// The longest keep-alive that a client of version 5 is given.
    pub keep_alive: Option<Duration>,
    /// How many messages of QoS 1 and 2 may be unacknowledged, each way.
    pub in_flight: u16,
}

/// The limits of each store that has none of its own.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct StoreSettings {
    /// The most bytes of items. With none, it depends on whether there is a data folder.
    pub size_bytes: Option<u64>,
    /// The most items.
    pub items: Option<u64>,
    /// How long after their acceptance items are kept.
    pub age: Option<Duration>,
}

/// Which items are cached, which are evicted first, and how far requests go.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CacheSettings {
    /// Which passing items to keep, unless [`Settings::set`] has named a policy that the enum lacks.
    pub placement: Placement,
    /// Which item to evict, unless [`Settings::set`] has named a policy that the enum lacks.
    pub replacement: Replacement,
    /// How far a request goes when its client does not say.
    pub request: Reach,
    /// The most memory that the cache takes.
    pub size_bytes: usize,
    /// The most items that it holds.
    pub items: Option<usize>,
    /// How long after its start a broker with neighbourhood caching only counts answers, and caches none.
    pub warmup: Duration,
    pub(crate) preference: Preference,
    named_placement: Option<&'static str>,
    named_replacement: Option<&'static str>,
}

/// Which passing items a broker keeps (thesis 5.3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// SEL: those that its own clients subscribed to or requested.
    Selective,
    /// NRT: all of them.
    EnRoute,
    /// None.
    Nowhere,
}

/// Which item a full cache evicts (thesis 5.3.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replacement {
    /// PRT: as LRU, but an item goes to the bottom when its last subscriber here leaves.
    Priority,
    /// LRU: the one that has gone longest without being requested.
    LeastRecent,
    /// LFU: the one requested least often, and the oldest of those.
    LeastFrequent,
    /// FIFO: the oldest.
    Oldest,
}

/// The space for the pieces of files.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct FileSettings {
    /// The most bytes of pieces. With none, it depends on whether there is a data folder.
    pub size_bytes: Option<u64>,
    pub(crate) replacement: &'static str,
}

/// The cache manager, which moves copies of stores toward the brokers that request them (thesis 4.4).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ManagerSettings {
    /// With none, the broker has no manager.
    pub algorithm: Option<ManagerAlgorithm>,
    /// How many slots the broker has for copies of stores.
    pub capacity: usize,
    /// The size of a slot; a larger copy takes several. With `None`, it is a store's default size.
    pub slot_bytes: Option<u64>,
    /// Whether the stores in these settings are pinned: never moved, and not counted in `capacity`.
    pub pins: bool,
    /// How often the manager reports, and how long managers wait once none has a change to make.
    pub interval: Duration,
    /// A request's weight falls by a factor of e in this time.
    pub memory: Duration,
    /// By how much a copy must be worth more than the one that it replaces.
    pub margin_percent: u8,
    /// The fewest copies of each stored filter that managers keep, as far as they have room.
    pub copies: usize,
}

/// How requests for the first matching item are routed (thesis 6).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RoutingSettings {
    /// Whether they go through the caches that are likely to answer, or else by a shortest path.
    pub is_cache_aware: bool,
    /// How often hits and popularity are reported, and paths reviewed.
    pub interval: Duration,
    /// How many copies of a request, and of an answer, Spray-and-Wait makes.
    pub copies: u32,
    /// The most memory for the requests and answers that a broker carries.
    pub buffer_bytes: usize,
    /// The longest that it carries one.
    pub longest_wait: Duration,
    other_algorithm: Routing,
}

/// What a broker keeps of the items that it accepts, for subscribers that miss them.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct JournalSettings {
    /// The most memory that the journal takes.
    pub size_bytes: usize,
    /// How many brokers must have an item before it is acknowledged: 1 or 2.
    pub copies: u8,
}

/// This broker's part in the overlay.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct OverlaySettings {
    /// Brokers of one zone fetch the pieces of files from each other first.
    pub zone: String,
    /// The broker with the highest priority is the root of the tree.
    pub priority: i64,
    /// What each of this broker's links adds to a path.
    pub link_cost: u32,
    /// Whether links cost their measured round trips instead.
    pub is_cost_by_delay: bool,
    /// Whether this broker becomes the root when it is the most central, in place of having a `priority`.
    pub is_central: bool,
    /// How long looking up a peer's name may take.
    pub lookup_timeout: Duration,
    /// A link that is silent for this long is dead.
    pub link_timeout: Duration,
    /// Subscribers stop waiting for a broker that is out of reach for this long.
    pub forget_after: Duration,
    /// A broker that is out of reach, and its stores, are expected back for this long.
    pub remember: Duration,
}

/// Bounds on one request.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RequestSettings {
    /// A request ends as incomplete when the overlay has sent nothing for it for this long.
    pub timeout: Duration,
    /// The most runs of ids in a request's list of the items that were already found (APID).
    pub apid_runs: usize,
    /// The most runs of ids that are remembered to drop duplicates.
    pub remembered_runs: usize,
}

/// How clients' sessions are kept.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SessionSettings {
    /// A client's connection that is silent for this long is dead.
    pub timeout: Duration,
    /// How long a detached session is kept.
    pub ttl: Duration,
    /// How long a session is kept after its connection drops, if it never asked to be kept.
    pub linger: Duration,
    /// How long a client whose connection dropped has to come back, before its will is published.
    pub will_delay: Duration,
    /// The percentage of the cache that items buffered for sessions may take.
    pub share_percent: u8,
    /// A subscriber that reads nothing for this long is treated as detached.
    pub stall: Duration,
}

/// Back-pressure.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct FlowSettings {
    /// How much a publisher or a peer may send ahead of this broker's credit. If it is left alone, this is
    /// only where each window starts.
    pub window_bytes: usize,
    is_window_set: bool,
    /// How much all windows together may grow by.
    pub memory_bytes: usize,
    /// How much may wait for a subscriber or a peer before its senders get no more credit.
    pub queue_bytes: usize,
}

/// What a broker refuses.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LimitSettings {
    /// The limits on each client, which it learns in the handshake.
    pub client: Limits,
    /// Connections at once.
    pub connections: usize,
    /// How deeply the attributes of an item that comes as JSON nest.
    pub json_nesting: usize,
    /// Stores at one broker.
    pub stores: usize,
    /// Sessions without a connection.
    pub detached_sessions: usize,
    /// The time to finish a handshake.
    pub handshake: Duration,
    /// Control frames waiting for one connection.
    pub backlog_bytes: usize,
    /// The text of all of one client's subscriptions.
    pub filter_total_bytes: usize,
    /// One user's connections.
    pub user_connections: Option<usize>,
    /// One user's subscriptions, with those of its detached sessions.
    pub user_subscriptions: Option<usize>,
    /// The text of all those.
    pub user_filter_total_bytes: Option<usize>,
    /// One user's open requests.
    pub user_requests: Option<usize>,
}

impl Settings {
    /// The stores that MQTT needs here. `stores` may list them again, with other limits.
    pub(crate) fn mqtt_stores(&self) -> impl Iterator<Item = StoreSpec> + use<> {
        self.mqtt.listen.as_ref().map(|_| eddy_protocol::mqtt::stores()).into_iter().flatten()
    }

    pub(crate) fn default_store_bytes(&self) -> u64 {
        self.store.size_bytes.unwrap_or(self.automatic_bytes())
    }

    /// The most bytes of pieces: `files.size`, also where that is `auto`.
    pub fn file_bytes(&self) -> u64 {
        self.files.size_bytes.unwrap_or(self.automatic_bytes())
    }

    fn automatic_bytes(&self) -> u64 {
        if self.data_dir.is_some() { 16 << 30 } else { 256 << 20 }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: String::new(),
            listen: DEFAULT_ADDRESS.into(),
            http: None,
            http_origins: Vec::new(),
            insecure: false,
            peers: Vec::new(),
            threads: None,
            log: "info".into(),
            is_log_json: false,
            data_dir: None,
            stores: Vec::new(),
            users: None,
            tls: TlsSettings::default(),
            mqtt: MqttSettings {
                listen: None,
                guest_token: AccessToken::default(),
                keep_alive: None,
                in_flight: 128,
            },
            store: StoreSettings::default(),
            cache: CacheSettings {
                placement: Placement::Selective,
                replacement: Replacement::Priority,
                request: Reach::Subscribed,
                size_bytes: 64 << 20,
                items: None,
                warmup: Duration::ZERO,
                preference: Preference::All,
                named_placement: None,
                named_replacement: None,
            },
            files: FileSettings { size_bytes: None, replacement: "mfu" },
            manager: ManagerSettings {
                algorithm: None,
                capacity: 16,
                slot_bytes: None,
                pins: true,
                interval: Duration::from_secs(10),
                memory: Duration::from_secs(120),
                margin_percent: 10,
                copies: 1,
            },
            routing: RoutingSettings {
                is_cache_aware: false,
                interval: Duration::from_secs(30),
                copies: 8,
                buffer_bytes: 16 << 20,
                longest_wait: Duration::from_secs(30 * 24 * 60 * 60),
                other_algorithm: Routing::Shortest,
            },
            journal: JournalSettings { size_bytes: 64 << 20, copies: 1 },
            overlay: OverlaySettings {
                zone: String::new(),
                priority: 0,
                link_cost: 1,
                is_cost_by_delay: false,
                is_central: false,
                lookup_timeout: Dialler::LOOKUP_TIMEOUT,
                link_timeout: Duration::from_secs(5),
                forget_after: Duration::from_secs(60),
                remember: Duration::from_secs(24 * 60 * 60),
            },
            request: RequestSettings {
                timeout: Duration::from_secs(30),
                apid_runs: 16_384,
                remembered_runs: 1_000_000,
            },
            session: SessionSettings {
                timeout: Duration::from_secs(30),
                ttl: Duration::from_secs(3600),
                linger: Duration::from_secs(30),
                will_delay: Duration::from_secs(2),
                share_percent: 75,
                stall: Duration::from_secs(1),
            },
            flow: FlowSettings {
                window_bytes: FlowSettings::FIRST_WINDOW_BYTES,
                is_window_set: false,
                memory_bytes: 256 << 20,
                queue_bytes: 2 << 20,
            },
            limits: LimitSettings {
                client: Limits::default(),
                connections: 20_000,
                json_nesting: 64,
                stores: 64,
                detached_sessions: 100_000,
                handshake: Duration::from_secs(5),
                backlog_bytes: 256 << 20,
                filter_total_bytes: 32 << 20,
                user_connections: None,
                user_subscriptions: None,
                user_filter_total_bytes: None,
                user_requests: None,
            },
        }
    }
}
