//! A status in Prometheus's text format.

mod registry;

use std::sync::atomic::Ordering::Relaxed;

use eddy_client::status::{
    Details, FileDetails, GroupStatus, LinkDetails, LinkStatus, Status, StoreStatus,
};

use self::registry::Metrics;
use crate::mqtt::Counters;

pub(crate) fn render(status: &Status, details: &Details, mqtt: Option<&Counters>) -> String {
    let metrics = Metrics::default();
    add_broker(&metrics, status);
    add_cache(&metrics, status);
    add_links(&metrics, &status.links);
    add_paths(&metrics, &status.links, &details.links);
    add_stores(&metrics, &status.stores, details);
    add_host(&metrics, details);
    add_delivery(&metrics, details);
    add_absences(&metrics, details);
    add_groups(&metrics, &details.groups);
    add_files(&metrics, &details.files);
    add_placement(&metrics, status, details);
    mqtt.into_iter().for_each(|counters| add_mqtt(&metrics, counters));
    metrics.into_text()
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
    let identity = vec![(vec![status.name.as_str(), &status.version, &status.cache.policy], 1.0)];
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
    let states = states.map(|(state, count)| (vec![state], count as f64));
    metrics.add("sessions", "Clients' sessions.", &["state"], states.into());
    metrics.one("sessions_lagging", sessions.lagging, "Attached sessions that read too slowly.");
    metrics.one("sessions_queued_bytes", sessions.queued_bytes, "Items that wait for clients.");
    let refusals =
        status.refusals.iter().map(|(reason, count)| (vec![reason.as_str()], *count as f64));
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

fn add_placement(metrics: &Metrics, Status { manager, routes, .. }: &Status, details: &Details) {
    if let Some(manager) = manager {
        metrics.one(
            "manager_stores_short",
            details.short_of_copies,
            "Stores with fewer than manager.copies.",
        );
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
        let samples = links.iter().map(|link| (vec![link.peer.as_str()], value(link) as f64));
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
                .zip(value(link).map(|count| count as f64))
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

fn add_paths(metrics: &Metrics, links: &[LinkStatus], details: &[LinkDetails]) {
    let each = || links.iter().map(|link| link.peer.as_str()).zip(details);
    let round_trips =
        each().filter_map(|(peer, link)| Some((vec![peer], link.round_trip_ms? / 1000.0)));
    metrics.add(
        "link_round_trip_seconds",
        "The round trip with no queue.",
        &["peer"],
        round_trips.collect(),
    );
    let bytes = each().flat_map(|(peer, link)| {
        [
            (vec![peer, "sent"], link.bytes_sent as f64),
            (vec![peer, "received"], link.bytes_received as f64),
        ]
    });
    let help = "Bytes that have crossed, before any encryption.";
    metrics.add("link_bytes_total", help, &["peer", "direction"], bytes.collect());
    let pieces = each().map(|(peer, link)| (vec![peer], link.file_bytes_sent as f64));
    metrics.add(
        "link_file_bytes_sent_total",
        "Bytes of files' pieces.",
        &["peer"],
        pieces.collect(),
    );
}

fn add_host(metrics: &Metrics, details: &Details) {
    let help = "Time spent on the work that only one thread can do at a time.";
    metrics.add("routing_seconds_total", help, &[], vec![(vec![], details.routing_seconds)]);
    if let Some(disk) = details.disk {
        metrics.one("disk_free_bytes", disk.free_bytes, "Room on the data folder's file system.");
        metrics.one("disk_size_bytes", disk.total_bytes, "Size of that file system.");
    }
    let certificates = details.certificate.iter().flat_map(|both| {
        [("broker", both.expires_in_seconds), ("authority", both.authority_expires_in_seconds)]
    });
    let certificates = certificates.map(|(whose, seconds)| (vec![whose], seconds as f64));
    let help = "Time until a certificate expires. It is negative once it has.";
    metrics.add("certificate_remaining_seconds", help, &["certificate"], certificates.collect());
}

fn add_delivery(metrics: &Metrics, details: &Details) {
    metrics.one(
        "sessions_behind_seconds",
        details.behind_seconds,
        "The age of the oldest item that a subscriber has yet to take, unless it has detached.",
    );
    metrics.one("gaps_total", details.gaps_sent, "Gaps sent to its clients.");
    metrics.one(
        "answers_incomplete_total",
        details.incomplete_answers,
        "Its clients' incomplete answers.",
    );
    metrics.one(
        "requests_shared_total",
        details.shared_requests,
        "Requests that joined an identical one.",
    );
    metrics.one(
        "sessions_costly",
        details.costly_sessions,
        "Sessions behind for the cost of their filters.",
    );
    metrics.one(
        "flow_window_bytes",
        details.window_bytes,
        "The part of flow.memory that windows take.",
    );
    metrics.one(
        "items_late_total",
        details.late_items,
        "Items dropped for a deadline that had passed.",
    );
    metrics.one("retractions", details.retractions, "Retractions that it remembers.");
    metrics.one("wills", details.wills, "Wills that it holds for clients.");

    let copies = &details.copies;
    metrics.one(
        "journal_copied",
        copies.at.is_some(),
        "1 if a neighbour has a whole copy of its journal.",
    );
    metrics.one(
        "journal_paused",
        copies.paused.is_some(),
        "1 while publishers wait for a second copy.",
    );
    metrics.one(
        "journal_copies_kept",
        copies.kept_for.len(),
        "Other brokers' journals that it has copies of.",
    );
    metrics.one("journal_copies_bytes", copies.bytes, "Memory of those copies.");
}

fn add_absences(metrics: &Metrics, Details { absent, carried, .. }: &Details) {
    let help = "Brokers that are out of reach, and are still expected back.";
    metrics.one("overlay_brokers_absent", absent.len(), help);
    let times = absent.iter().map(|broker| (vec![broker.name.as_str()], broker.seconds as f64));
    metrics.add(
        "broker_absent_seconds",
        "How long each of those has been.",
        &["broker"],
        times.collect(),
    );

    let kinds = [("request", carried.requests), ("answer", carried.answers)];
    let kinds = kinds.map(|(kind, count)| (vec![kind], count as f64));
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
}

fn add_groups(metrics: &Metrics, groups: &[GroupStatus]) {
    let each = |name, value: fn(&GroupStatus) -> f64, help| {
        let samples = groups.iter().map(|group| (vec![group.name.as_str()], value(group)));
        metrics.add(name, help, &["group"], samples.collect());
    };
    each("group_members", |group| group.members as f64, "Members of a group whose home it is.");
    each("group_waiting_jobs", |group| group.lag as f64, "Jobs that wait for a member.");
    each("group_lag_seconds", |group| group.lag_seconds, "Age of the oldest job that is not done.");
    each("group_leased_jobs", |group| group.in_flight as f64, "Jobs that members have.");
    each(
        "group_failed_jobs",
        |group| group.failed as f64,
        "Jobs that have used up their attempts.",
    );
    each("group_done_total", |group| group.done as f64, "Jobs that have been acknowledged.");
    each("group_gaps_total", |group| group.gaps as f64, "Times that jobs may have been lost.");
}

fn add_files(metrics: &Metrics, files: &FileDetails) {
    metrics.add("zone_info", "Always 1.", &["zone"], vec![(vec![&files.zone], 1.0)]);
    metrics.one("files_limit_bytes", files.max_bytes, "Its files.size.");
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

fn add_stores(metrics: &Metrics, stores: &[StoreStatus], details: &Details) {
    let holes = stores.iter().zip(&details.stores);
    let holes = holes.map(|(store, more)| (vec![store.filter.as_str()], more.holes.len() as f64));
    let help = "Ranges of items that it is meant to keep, and lacks now.";
    metrics.add("store_holes", help, &["filter"], holes.collect());
    let each = |name, value: fn(&StoreStatus) -> u64, help| {
        let samples = stores.iter().map(|store| (vec![store.filter.as_str()], value(store) as f64));
        metrics.add(name, help, &["filter"], samples.collect());
    };
    each("store_items", |store| store.items, "Items in the store.");
    each("store_bytes", |store| store.bytes, "Size of the store's items.");
    each("store_limit_bytes", |store| store.max_bytes, "The limit on that size.");
    each("store_filling", |store| store.filling.into(), "1 while it asks for past items.");
    each("store_gaps_total", |store| store.gaps, "Times that items may have passed it by.");
    each("store_requests_total", |store| store.requests, "Requests that it has been asked.");
}
