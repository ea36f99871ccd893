//! The one list of settings keys: each with how its text is read, and where the value goes.

use std::time::Duration;

use eddy_protocol::Limits;
use eddy_protocol::frame::Reach;

use super::policies::{PIECE_REPLACEMENTS, PREFERENCES};
use super::values::{
    addresses, boolean, check_name, choice, duration, log_filter, nearest, number, optional,
    origins, parse_address, path, percent, size, word, word_or,
};
use super::{ManagerAlgorithm, Settings, SettingsError, stores};

/// Reads a value into the settings, or says what was expected.
type Setter = fn(&mut Settings, &str) -> Result<(), String>;

pub(crate) const REACHES: &[(&str, Reach)] =
    &[("sub", Reach::Subscribed), ("fld", Reach::Flood), ("summary", Reach::Summary)];

const MANAGERS: &[(&str, Option<ManagerAlgorithm>)] = &[
    ("off", None),
    ("cooperative", Some(ManagerAlgorithm::Cooperative)),
    ("holistic", Some(ManagerAlgorithm::Holistic)),
    ("holistic-all", Some(ManagerAlgorithm::HolisticAll)),
    ("myopic", Some(ManagerAlgorithm::Myopic)),
];

/// Intervals are checked on the core's tick, whose period may be this long.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

/// Any shorter, and a busy machine's pauses would be mistaken for failures.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(50);

/// Large enough to mean no limit, and small enough that sums of such sizes cannot overflow.
const MAX: usize = usize::MAX / 8;

/// Each subscription may add 80 bytes to a delivery, which must fit a frame with the largest item.
const MAX_SUBSCRIPTIONS: usize = 750_000;

/// The JSON parser has a limit of its own, just above this.
const MAX_JSON_NESTING: usize = 120;

macro_rules! keys {
    ($settings:ident, $text:ident; $($key:literal => $($field:ident).+ = $value:expr,)+) => {
        &[$(($key, |$settings, $text| $value.map(|value| $settings.$($field).+ = value))),+]
    };
}

const KEYS: &[(&str, Setter)] = keys! { settings, text;
    "name" => name = check_name(text).map(|()| text.into()),
    "listen" => listen = parse_address(text),
    "http" => http = (!text.is_empty()).then(|| parse_address(text)).transpose(),
    "http_origins" => http_origins = origins(text),
    "insecure" => insecure = boolean(text),
    "peers" => peers = addresses(text),
    "threads" => threads = word_or(text, "auto", |text| number(text, 1..=256)),
    "log" => log = log_filter(text),
    "log_format" => is_log_json = choice(text, &[("text", false), ("json", true)]),
    "data_dir" => data_dir = path(text),
    "stores" => stores = stores::at_most_one(text),

    "tls.cert" => tls.cert = path(text),
    "tls.key" => tls.key = path(text),
    "tls.ca" => tls.ca = path(text),
    "tls.crl" => tls.crl = path(text),

    "mqtt.listen" => mqtt.listen = (!text.is_empty()).then(|| parse_address(text)).transpose(),
    "mqtt.guest_token" => mqtt.guest_token = Ok(eddy_protocol::AccessToken::new(text)),
    "mqtt.keep_alive" => mqtt.keep_alive = optional(text, |text| duration(text, Duration::from_secs(1))),
    "mqtt.in_flight" => mqtt.in_flight = number(text, 1..=1024),

    "cache.placement" => cache = settings.cache.with_placement(text),
    "cache.admission" => cache.preference = choice(text, PREFERENCES),
    "cache.warmup" => cache.warmup = duration(text, Duration::ZERO),
    "cache.replacement" => cache = settings.cache.with_replacement(text),
    "cache.request" => cache.request = choice(text, REACHES),
    "cache.size" => cache.size_bytes = size(text, 0..=MAX),
    "cache.items" => cache.items = optional(text, |text| number(text, 0..=MAX)),

    "store.size" => store.size_bytes = stores::size(text),
    "store.items" => store.items = stores::items(text),
    "store.age" => store.age = stores::age(text),

    "files.size" => files.size_bytes = word_or(text, "auto", |text| size(text, 0..=MAX).map(|bytes| bytes as u64)),
    "files.replacement" => files.replacement = choice(text, &PIECE_REPLACEMENTS.map(|name| (name, name))),
    "manager.algorithm" => manager.algorithm = choice(text, MANAGERS),
    "manager.capacity" => manager.capacity = number(text, 0..=MAX),
    "manager.slot" => manager.slot_bytes = stores::slot(text),
    "manager.pin" => manager.pins = boolean(text),
    "manager.interval" => manager.interval = duration(text, SHORTEST_INTERVAL),
    "manager.memory" => manager.memory = duration(text, SHORTEST_INTERVAL),
    "manager.margin" => manager.margin_percent = percent(text),
    "manager.copies" => manager.copies = number(text, 1..=MAX),

    "routing.algorithm" => routing = settings.routing.with_algorithm(text),
    "routing.interval" => routing.interval = duration(text, SHORTEST_INTERVAL),
    "routing.copies" => routing.copies = number(text, 1..=1 << 30),
    "routing.buffer" => routing.buffer_bytes = size(text, 0..=MAX),
    "routing.longest_wait" => routing.longest_wait = duration(text, Duration::ZERO),

    "journal.size" => journal.size_bytes = size(text, 0..=MAX),
    "journal.copies" => journal.copies = number(text, 1..=2).map_err(|_| "expected 1 or 2".to_owned()),

    "overlay.zone" => overlay.zone = if text.is_empty() { Ok(()) } else { check_name(text) }.map(|()| text.into()),
    "overlay.priority" => overlay = settings.overlay.with_priority(text),
    "overlay.link_cost" => overlay = settings.overlay.with_link_cost(text),
    "overlay.link_timeout" => overlay.link_timeout = duration(text, SHORTEST_TIMEOUT),
    "overlay.lookup_timeout" => overlay.lookup_timeout = duration(text, SHORTEST_TIMEOUT),
    "overlay.forget_after" => overlay.forget_after = duration(text, SHORTEST_TIMEOUT),
    "overlay.remember" => overlay.remember = duration(text, SHORTEST_TIMEOUT),

    "request.timeout" => request.timeout = duration(text, SHORTEST_TIMEOUT),
    "request.apid_runs" => request.apid_runs = number(text, 0..=1_000_000),
    "request.remembered_runs" => request.remembered_runs = number(text, 1..=MAX),

    "session.timeout" => session.timeout = duration(text, SHORTEST_TIMEOUT),
    "session.ttl" => session.ttl = duration(text, Duration::ZERO),
    "session.linger" => session.linger = duration(text, Duration::ZERO),
    "session.will_delay" => session.will_delay = duration(text, Duration::ZERO),
    "session.share" => session.share_percent = percent(text),
    "session.stall" => session.stall = duration(text, SHORTEST_TIMEOUT),

    "flow.window" => flow = settings.flow.with_window(text),
    "flow.memory" => flow.memory_bytes = size(text, 0..=MAX),
    "flow.queue" => flow.queue_bytes = size(text, 1 << 10..=MAX),

    "limits.item_size" => limits.client.item_bytes = size(text, 1..=Limits::LARGEST_ITEM_BYTES),
    "limits.attributes" => limits.client.attributes = number(text, 0..=MAX),
    "limits.json_nesting" => limits.json_nesting = number(text, 1..=MAX_JSON_NESTING),
    "limits.filter_size" =>
        limits.client.filter_bytes = size(text, 0..=eddy_filter::Limits::WIDEST.bytes),
    "limits.filter_nesting" =>
        limits.client.filter_nesting = number(text, 1..=eddy_filter::Limits::WIDEST.nesting),
    "limits.subscriptions" => limits.client.subscriptions = number(text, 0..=MAX_SUBSCRIPTIONS),
    "limits.filter_total" => limits.filter_total_bytes = size(text, 0..=MAX),
    "limits.requests" => limits.client.requests = number(text, 0..=MAX),
    "limits.user_connections" => limits.user_connections = optional(text, |text| number(text, 1..=MAX)),
    "limits.user_subscriptions" => limits.user_subscriptions = optional(text, |text| number(text, 0..=MAX)),
    "limits.user_filter_total" => limits.user_filter_total_bytes = optional(text, |text| size(text, 0..=MAX)),
    "limits.user_requests" => limits.user_requests = optional(text, |text| number(text, 0..=MAX)),
    "limits.connections" => limits.connections = number(text, 1..=MAX),
    "limits.stores" => limits.stores = number(text, 0..=MAX),
    "limits.detached_sessions" => limits.detached_sessions = number(text, 0..=MAX),
    "limits.handshake" => limits.handshake = duration(text, SHORTEST_TIMEOUT),
    "limits.backlog" => limits.backlog_bytes = size(text, 1 << 20..=MAX),
};

impl Settings {
    /// Sets one key, such as `cache.size`, from its text.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), SettingsError> {
        if key == "users" {
            return Err(SettingsError::BadUser("they are set only in a settings file".into()));
        }
        let (_, set) = KEYS.iter().find(|(known, _)| *known == key).ok_or_else(|| {
            SettingsError::UnknownKey {
                key: key.into(),
                nearest: nearest(key, Self::keys()).into(),
            }
        })?;
        set(self, value).map_err(|expected| SettingsError::bad_value(key, value, expected))
    }

    /// The name of every key.
    pub fn keys() -> impl Iterator<Item = &'static str> {
        KEYS.iter().map(|(key, _)| *key)
    }

    /// The cache's three policies, as the thesis writes them: `SEL-PRT-SUB`.
    pub fn cache_policy(&self) -> String {
        let words = [
            self.cache.placement_name(),
            self.cache.replacement_name(),
            word(REACHES, &self.cache.request),
        ];
        words.join("-").to_uppercase()
    }

    pub(crate) fn manager_algorithm(&self) -> &'static str {
        word(MANAGERS, &self.manager.algorithm)
    }
}
