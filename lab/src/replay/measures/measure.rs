//! The names and units of the measures.

use serde::{Deserialize, Serialize};

macro_rules! measures {
    ($($name:ident: $key:literal, $title:literal, $unit:literal;)+) => {
        /// Something that a replay measures.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Measure {
            $(#[doc = $title] #[serde(rename = $key)] $name,)+
        }

        impl Measure {
            /// All of them, in the order of reports.
            pub const ALL: &[Self] = &[$(Self::$name),+];

            /// Its name in JSON, CSV and experiments' files.
            pub fn key(self) -> &'static str {
                match self { $(Self::$name => $key),+ }
            }

            /// Its name for people.
            pub fn title(self) -> &'static str {
                match self { $(Self::$name => $title),+ }
            }

            /// What it is counted in.
            pub fn unit(self) -> &'static str {
                match self { $(Self::$name => $unit),+ }
            }
        }
    };
}

measures! {
    AbsorptionTime: "absorption_time_s", "Absorption time", "s";
    StillCached: "still_cached", "Still cached at the end", "items";
    CachedShare: "cached_share", "Ever cached", "share of items";
    HopDistance: "hop_distance", "Minimum hop distance", "hops";
    TrafficOverhead: "traffic_overhead", "Traffic overhead", "hops per answered request";
    Satisfaction: "satisfaction", "Satisfaction", "items per request";
    CacheHitRatio: "cache_hit_ratio", "Cache hit ratio", "share of lookups";
    EdgeHitRatio: "edge_hit_ratio", "Hits at the client's broker", "share of requests";
    DuplicateDroppingRatio: "duplicate_dropping_ratio", "Duplicate dropping ratio", "share of responses";
    LatencyP50: "latency_p50_ms", "Live latency, median", "ms";
    LatencyP90: "latency_p90_ms", "Live latency, 90th percentile", "ms";
    LatencyP99: "latency_p99_ms", "Live latency, 99th percentile", "ms";
    LatencyMax: "latency_max_ms", "Live latency, longest", "ms";
    HandOverMean: "hand_over_mean_ms", "Hand-over time, mean", "ms";
    HandOverMax: "hand_over_max_ms", "Hand-over time, longest", "ms";
    LinkLoadMean: "link_load_mean", "Link load, mean", "items per second";
    LinkLoadMax: "link_load_max", "Link load, busiest link", "items per second";
    PathStretch: "path_stretch", "Path stretch", "times the fewest hops";
    StoreHitRatio: "store_hit_ratio", "Answered by a store", "share of requests";
    CopiesFetched: "copies_fetched", "Fetched by managers", "copies";
    LatencyMeanMs: "latency_mean_ms", "Live latency, mean", "ms";
    DeliveryRatio: "delivery_ratio", "Delivery ratio", "share of items subscribed to";
    DelayMean: "delay_mean_s", "Delay of all deliveries, mean", "s";
    DelayP50: "delay_p50_s", "Delay of all deliveries, median", "s";
    DelayP90: "delay_p90_s", "Delay of all deliveries, 90th percentile", "s";
    DelayP99: "delay_p99_s", "Delay of all deliveries, 99th percentile", "s";
    DelayMax: "delay_max_s", "Delay of all deliveries, longest", "s";
    RequestLatencyP50: "request_latency_p50_ms", "Request latency, median", "ms";
    RequestLatencyP99: "request_latency_p99_ms", "Request latency, 99th percentile", "ms";
    AnsweredRatio: "answered_ratio", "Answered", "share of requests";
    AggregationRatio: "aggregation_ratio", "Aggregated with another", "share of requests";
    NetworkHitRatio: "network_hit_ratio", "Answered by any cache", "share of requests";
    SurvivalTime: "survival_time_s", "Survival time over all items", "s";
    ReachableDeliveryRatio: "reachable_delivery_ratio", "Delivery ratio where there was a way", "share of items that could come";
    RequestTraffic: "request_traffic", "Requests and answers on links", "link crossings per request";
    DownloadTime: "download_time_s", "Download time, mean", "s";
    BytesBetweenZones: "file_bytes_between_zones", "Pieces on links between zones", "bytes";
    BytesWithinZones: "file_bytes_within_zones", "Pieces on links within zones", "bytes";
    PieceHitRatio: "piece_hit_ratio", "Pieces from a cache", "share of requests";
    ZoneHitRatio: "zone_hit_ratio", "Pieces from a cache in the zone", "share of requests";
    PieceHops: "piece_hops", "Distance that pieces travel", "link crossings per byte downloaded";
}

impl Measure {
    /// Its title with its unit, as on an axis.
    pub fn label(self) -> String {
        format!("{} ({})", self.title(), self.unit())
    }
}
