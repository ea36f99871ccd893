//! The measures of MultiCache (3.2), from brokers' own counters.

use std::collections::BTreeMap;

use eddy_client::status::{Details, Status};
use eddy_deploy::Layout;

use super::counters::rise;

#[derive(Default)]
struct Reading {
    /// The bytes sent to each peer, by its name.
    bytes_sent: BTreeMap<String, u64>,
    requests: [u64; 3],
}

#[derive(Clone, Copy, Default)]
pub(in crate::replay) struct FileTotals {
    /// The bytes of pieces that have crossed links.
    pub bytes_between_zones: u64,
    pub bytes_within_zones: u64,
    /// Clients' requests for pieces, those that a cache answered, and those that a cache in the client's zone did.
    pub requests: [u64; 3],
}

pub(in crate::replay) struct FileCounters {
    /// Each broker's zone, by its name.
    zones: BTreeMap<String, String>,
    last: BTreeMap<usize, Reading>,
    pub totals: FileTotals,
}

impl FileCounters {
    pub fn new(layout: &Layout) -> Self {
        let zones =
            layout.all_settings().map(|own| (own.name.clone(), own.overlay.zone.clone())).collect();
        Self { zones, last: BTreeMap::new(), totals: FileTotals::default() }
    }

    pub fn restart(&mut self, broker: usize) {
        self.last.remove(&broker);
    }

    pub fn read(&mut self, broker: usize, status: &Status, Details { files, links, .. }: &Details) {
        let (last, totals) = (self.last.entry(broker).or_default(), &mut self.totals);
        for (index, now) in [files.requests, files.hits, files.zone_hits].into_iter().enumerate() {
            totals.requests[index] += rise(&mut last.requests[index], now);
        }
        for (link, more) in
            status.links.iter().zip(links).filter(|(_, more)| more.file_bytes_sent > 0)
        {
            let total = match self.zones.get(&link.peer) == Some(&files.zone) {
                true => &mut totals.bytes_within_zones,
                false => &mut totals.bytes_between_zones,
            };
            *total +=
                rise(last.bytes_sent.entry(link.peer.clone()).or_default(), more.file_bytes_sent);
        }
    }
}
