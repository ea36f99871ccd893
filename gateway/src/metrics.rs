//! A status in Prometheus's text format.

use std::sync::atomic::Ordering::Relaxed;

use eddy_client::status::{Details, FileDetails, LinkStatus, Status, StoreStatus};
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};

use crate::mqtt::Counters;

/// The values of one metric, each with those of its labels.
type Samples<'a> = Vec<(Vec<&'a str>, u64)>;

#[derive(Default)]
struct Metrics(Registry);

impl Metrics {
    /// A name that ends in `_total` is a counter's, and any other a gauge's.
    fn add(&self, name: &str, help: &str, labels: &[&str], samples: Samples<'_>) {
        let options = Opts::new(name, help).namespace("eddy");
        let registered = if name.ends_with("_total") {
            IntCounterVec::new(options, labels).and_then(|all| {
                samples.iter().for_each(|(labels, n)| all.with_label_values(labels).inc_by(*n));
                self.0.register(Box::new(all))
            })
        } else {
            IntGaugeVec::new(options, labels).and_then(|all| {
                let signed = |value: u64| value.try_into().unwrap_or(i64::MAX);
                samples
                    .iter()
                    .for_each(|(labels, n)| all.with_label_values(labels).set(signed(*n)));
                self.0.register(Box::new(all))
            })
        };
        registered.expect("the names are valid and differ");
    }

    fn one(&self, name: &str, value: impl TryInto<u64>, help: &str) {
        self.add(name, help, &[], vec![(vec![], value.try_into().unwrap_or(u64::MAX))]);
    }
}

pub(crate) fn render(status: &Status, details: &Details, mqtt: Option<&Counters>) -> String {
    let metrics = Metrics::default();
    add_broker(&metrics, status);
    add_cache(&metrics, status);
    add_links(&metrics, &status.links);
    add_stores(&metrics, &status.stores);
    add_details(&metrics, &status.stores, details);
    add_placement(&metrics, status);
    mqtt.into_iter().for_each(|counters| add_mqtt(&metrics, counters));
    TextEncoder::new().encode_to_string(&metrics.0.gather()).expect("every family has a sample")
}

fn add_mqtt(metrics: &Metrics, Counters { clients, received, sent, gaps }: &Counters) {
    metrics.one("mqtt_clients", clients.load(Relaxed), "MQTT clients that are connected.");
    metrics.one("mqtt_received_total", received.load(Relaxed), "Messages from MQTT clients.");
    metrics.one("mqtt_sent_total", sent.load(Relaxed), "Messages to MQTT clients.");
    metrics.one(
        "mqtt_gaps_total",
        gaps.load(Relaxed),
        "Times that an MQTT client may have missed messages.",
    );
}

fn add_broker(metrics: &Metrics, status: &Status) {
    let identity = vec![(vec![status.name.as_str(), &status.version, &status.cache.policy], 1)];
    metrics.add("broker_info", "Always 1.", &["name", "version", "cache_policy"], identity);
    metrics.one("uptime_seconds", status.uptime_seconds, "Time since the broker started.");
    metrics.one("overlay_brokers", status.brokers.len(), "Brokers within reach, with this one.");
    metrics.one("subscriptions", status.subscriptions, "Subscriptions of its own clients.");
    metrics.one("pending_requests", status.pending_requests, "Requests being answered.");
    metrics.one("pending_repairs", status.pending_repairs, "Fetches of missed items under way.");
    metrics.one("items_accepted_total", status.items_accepted, "Items from its own publishers.");
    metrics.one("journal_items", status.journal.items, "Items in the journal.");
    metrics.one("journal_bytes", status.journal.bytes, "Memory of the journal.");
    metrics.one("disk_failing", status.disk_error.is_some(), "1 if the data folder fails.");

    let sessions = &status.sessions;
    let states = [("attached", sessions.attached), ("detached", sessions.detached)];
    let states = states.map(|(state, count)| (vec![state], count as u64));
    metrics.add("sessions", "Clients' sessions.", &["state"], states.into());
    metrics.one("sessions_lagging", sessions.lagging, "Attached sessions that read too slowly.");
    metrics.one("sessions_queued_bytes", sessions.queued_bytes, "Items that wait for clients.");
    let refusals = status.refusals.iter().map(|(reason, count)| (vec![reason.as_str()], *count));
    metrics.add(
        "refusals_total",
        "Callers and calls turned away.",
        &["reason"],
        refusals.collect(),
    );
}

fn add_cache(metrics: &Metrics, Status { cache, requests, duplicates_dropped, .. }: &Status) {
    metrics.one("cache_items", cache.items, "Items in the cache.");
    metrics.one("cache_bytes", cache.bytes, "Memory of the cache.");
    metrics.one("cache_buffered_items", cache.buffered_items, "Items kept for absent subscribers.");
    metrics.one("cache_buffered_bytes", cache.buffered_bytes, "Memory of the buffered items.");
    metrics.one("cache_lookups_total", requests.lookups, "Requests looked up in the cache.");
    metrics.one("cache_hits_total", requests.hits, "Lookups that gave an item.");
    metrics.one("responses_total", requests.responses, "Items given by its cache and stores.");
    metrics.one("duplicates_dropped_total", *duplicates_dropped, "Responses dropped as repeats.");
}

fn add_placement(metrics: &Metrics, Status { manager, routes, .. }: &Status) {
    if let Some(manager) = manager {
        metrics.one("manager_slots", manager.capacity, "Slots that the manager has for copies.");
        metrics.one("manager_slots_used", manager.used, "Slots that its copies take.");
        metrics.one("managers", manager.managers, "Managers that it hears from, with itself.");
        metrics.one("manager_fetched_total", manager.fetched, "Copies that it has fetched.");
        metrics.one("manager_dropped_total", manager.dropped, "Copies that it has given up.");
    }
    if let Some(routes) = routes {
        metrics.one("route_paths", routes.paths, "Paths of first requests at the last review.");
        metrics.one("route_detours", routes.detours, "Those that are not left to a shortest path.");
        metrics.one("route_rounds_total", routes.rounds, "Reviews that changed paths.");
    }
}

fn add_links(metrics: &Metrics, links: &[LinkStatus]) {
    let each = |name, value: fn(&LinkStatus) -> u64, help| {
        let samples = links.iter().map(|link| (vec![link.peer.as_str()], value(link)));
        metrics.add(name, help, &["peer"], samples.collect());
    };
    each("link_up", |link| link.up.into(), "1 if the link is connected.");
    each("link_in_tree", |link| link.tree.into(), "1 if the link is part of the tree.");
    each("link_queued_bytes", |link| link.queued_bytes as u64, "Items that wait to cross.");
    each("link_filters_wanted", |link| link.filters_wanted as u64, "Filters before covering.");

    let both_ways = |name, value: fn(&LinkStatus) -> [u64; 2], help| {
        let samples = links.iter().flat_map(|link| {
            ["sent", "received"]
                .map(|way| vec![link.peer.as_str(), way])
                .into_iter()
                .zip(value(link))
        });
        metrics.add(name, help, &["peer", "direction"], samples.collect());
    };
    both_ways(
        "link_filters",
        |link| [link.filters_sent as u64, link.filters_received as u64],
        "Filters that stand on the link, after covering.",
    );
    both_ways(
        "link_items_total",
        |link| [link.traffic.items_sent, link.traffic.items_received],
        "Live items that have crossed.",
    );
    both_ways(
        "link_requests_total",
        |link| [link.traffic.requests_sent, link.traffic.requests_received],
        "Requests that have crossed.",
    );
    both_ways(
        "link_responses_total",
        |link| [link.traffic.responses_sent, link.traffic.responses_received],
        "Items that have crossed in answer to requests.",
    );
    both_ways(
        "link_repairs_total",
        |link| [link.traffic.repairs_sent, link.traffic.repairs_received],
        "Items that have crossed from journals and buffers.",
    );
}

fn add_details(metrics: &Metrics, stores: &[StoreStatus], details: &Details) {
    let help = "Brokers that are out of reach, and are still expected back.";
    metrics.one("overlay_brokers_absent", details.absent.len(), help);
    let carried = details.carried;
    let kinds = [("request", carried.requests), ("answer", carried.answers)];
    let kinds = kinds.map(|(kind, count)| (vec![kind], count as u64));
    metrics.add(
        "carried",
        "Requests and answers that it holds to pass on.",
        &["kind"],
        kinds.into(),
    );
    metrics.one("carried_bytes", carried.bytes, "The part of routing.buffer that they take.");
    metrics.one(
        "carried_dropped_total",
        carried.dropped,
        "Those dropped or turned down because of its limits.",
    );
    add_files(metrics, &details.files);
    let each = stores.iter().zip(&details.stores);
    let holes = each.map(|(store, more)| (vec![store.filter.as_str()], more.holes.len() as u64));
    let help = "Ranges of items that it is meant to keep, and lacks now.";
    metrics.add("store_holes", help, &["filter"], holes.collect());
}

fn add_files(metrics: &Metrics, files: &FileDetails) {
    metrics.one("files_provided", files.provided, "Files that were put here.");
    metrics.one("files_pinned_bytes", files.pinned_bytes, "The part of files.size that they take.");
    metrics.one(
        "files_cached_bytes",
        files.cached_bytes,
        "The part that other files' pieces take.",
    );
    metrics.one(
        "files_lacking_pieces",
        files.lacking_pieces,
        "Pieces of provided files that were lost to damage.",
    );
    metrics.one("piece_requests_total", files.requests, "Pieces that its clients have asked for.");
    metrics.one(
        "piece_hits_total",
        files.hits,
        "Requests for a piece that its cache has answered.",
    );
    metrics.one("piece_zone_hits_total", files.zone_hits, "Those that began in its own zone.");
}

fn add_stores(metrics: &Metrics, stores: &[StoreStatus]) {
    let each = |name, value: fn(&StoreStatus) -> u64, help| {
        let samples = stores.iter().map(|store| (vec![store.filter.as_str()], value(store)));
        metrics.add(name, help, &["filter"], samples.collect());
    };
    each("store_items", |store| store.items, "Items in the store.");
    each("store_bytes", |store| store.bytes, "Size of the store's items.");
    each("store_filling", |store| store.filling.into(), "1 while it asks for past items.");
    each("store_gaps_total", |store| store.gaps, "Times that items may have passed it by.");
    each("store_requests_total", |store| store.requests, "Requests that it has been asked.");
}
