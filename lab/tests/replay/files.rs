//! The trees and caches of files, by the bytes that cross links.

use eddy_lab::Measure::{
    BytesBetweenZones, BytesWithinZones, DownloadTime, LatencyP99, PieceHitRatio, ZoneHitRatio,
};
use eddy_lab::Summary;

use crate::{Folder, replay};

const SIZE: f64 = (2 << 20) as f64;

/// How many times the file's size crossed links between zones, and links within them.
fn copies(summary: &Summary) -> [f64; 2] {
    [BytesBetweenZones, BytesWithinZones]
        .map(|measure| (summary.measures[&measure].unwrap() / SIZE * 10.0).round() / 10.0)
}

/// A grid whose first row is one zone and whose other rows are another, with a file at a corner.
const TWO_ZONES: &str =
    "topology grid 3x3\nzone home b0..b2\nzone site b3..b8\nlinks rate 20Mbit\nlinks delay 5ms
    0s provider attach b0\n0s provider put image size 2MiB\n";

fn downloads(times: impl Iterator<Item = u64>) -> String {
    let lines = |(n, time)| format!("0s c{n} attach b{}\n{time}ms c{n} get image\n", 3 + n % 6);
    times.enumerate().map(lines).collect()
}

#[test]
fn twenty_downloads_in_a_zone_bring_each_block_across_its_border_once_however_they_are_spaced() {
    for apart in [0, 30, 300, 3000] {
        let summary =
            replay(&format!("{TWO_ZONES}{}", downloads((0..20).map(|n| 2000 + n * apart))));
        assert_eq!((summary.downloads, copies(&summary)[0]), (20, 1.0), "{apart} ms apart");
    }
}

#[test]
fn a_later_download_in_the_zone_crosses_no_border_and_needs_no_provider() {
    for fault in
        ["", "9s broker b0 crash", "9s broker b0 crash\n9s broker b1 crash\n9s broker b2 crash"]
    {
        let leaves = "5s provider leave\nwarmup 10s\n12s end";
        let summary = replay(&format!(
            "{TWO_ZONES}{}{leaves}\n{fault}",
            downloads([2000, 11_000].into_iter())
        ));
        assert_eq!(
            (summary.failed_downloads, copies(&summary)[0], summary.measures[&ZoneHitRatio]),
            (0, 0.0, Some(1.0)),
            "{fault}"
        );
    }
}

#[test]
fn a_download_goes_on_when_the_brokers_on_its_way_crash() {
    for victim in ["b1", "b2", "b3", "b4", "b5"] {
        let script = format!(
            "{TWO_ZONES}0s c attach b8\n2s c get image\n2300ms broker {victim} crash\n5s end"
        );
        let summary = replay(&script);
        assert!(summary.measures[&DownloadTime] < Some(2.5), "{victim}: {summary:#?}");
    }
}

#[test]
fn a_cache_in_the_own_zone_is_preferred_to_a_nearer_one_in_another() {
    let summary = replay(
        "topology ring 6\nzone home b0\nzone other b1\nzone site b2..b5\n0s p attach b0\n0s p put image size 2MiB
        0s x attach b1\n0s y attach b4\n0s z attach b2\n1s x get image\n2s y get image\nwarmup 9s\n10s z get image\n11s end",
    );
    assert_eq!(copies(&summary), [0.0, 2.0]);
}

#[test]
fn under_mfu_and_mru_a_cache_gives_up_what_its_neighbour_has_fetched_from_it() {
    // b1 has room for two files. Only `shared` is at b2 as well when the third comes.
    let script = |policy| {
        format!(
            "topology line 3\nzone site b1 b2\nset files.replacement {policy}\nset files.size 4500KiB at b1
            0s p attach b0\n0s p put only size 2MiB\n0s p put shared size 2MiB\n0s p put third size 2MiB
            0s x attach b1\n0s y attach b2\n1s x get only\n5s x get shared\n10s y get shared\n15s x get third
            warmup 19s\n20s x get only\n21s end"
        )
    };
    let hits = ["mfu", "mru", "lru-piece", "lru-file"]
        .map(|policy| replay(&script(policy)).measures[&PieceHitRatio].unwrap().round());
    assert_eq!(hits, [1.0, 1.0, 0.0, 0.0]);
}

#[test]
fn the_download_workload_follows_its_popularity_on_a_transit_stub_network() {
    let summary = replay(
        "topology transit-stub 2x2x3\n0s downloads files 4 size 100kB hosts 12 zipf 1 plateau 0 every 1s decay 1s\n30s end",
    );
    assert_eq!(
        (summary.brokers, summary.downloads, summary.failed_downloads),
        (16, 12 + 6 + 4 + 3, 0)
    );
    assert!(summary.measures[&BytesBetweenZones] > Some(0.0));
}

#[test]
fn a_get_of_a_file_that_nobody_has_put_is_reported() {
    let script = Folder::new().load("topology line 2\n0s c attach b0\n1s c get nothing").unwrap();
    let summary = script.simulate(&mut |_| {}).unwrap().summary;
    assert!(summary.failed_downloads == 1 && summary.warnings[0].contains("no file \"nothing\""));
}

/// A download of four seconds' worth over two links, beside so many live items of 1 kB a second.
fn beside_live_items(mbits: u32, delay: &str, per_second: u32) -> Summary {
    replay(&format!(
        "topology line 3\nlinks rate {mbits}Mbit\nlinks delay {delay}\n0s p attach b0\n0s c attach b2\n0s s attach b2
        0s s subscribe n >= 0\n0s p put image size {}kB\n1s p publish count {} rate {per_second} size 1kB\n2s c get image",
        mbits * 500, per_second * 6,
    ))
}

#[test]
fn a_download_fills_its_links_and_keeps_live_items_waiting_only_briefly() {
    let summary = beside_live_items(100, "2ms", 100);
    let [p99, seconds] =
        [LatencyP99, DownloadTime].map(|measure| summary.measures[&measure].unwrap());
    assert!(p99 < 50.0 && seconds < 4.0 * 1.15, "{p99} ms, {seconds} s");
}

#[test]
fn live_items_that_would_fill_a_link_leave_a_download_its_share() {
    let summary = beside_live_items(2, "20ms", 1000);
    assert!(summary.measures[&DownloadTime] < Some(4.0 * 3.0), "{summary:#?}");
}

#[test]
fn a_small_file_does_not_wait_for_a_large_one_on_a_thin_link() {
    let summary = replay(
        "topology line 3\nlinks rate 200kbit\nlinks delay 150ms\n0s p attach b0\n0s c attach b2\n0s p put large size 4MB
        0s p put small size 1kB\n5s c get large\nwarmup 40s\n40s c get small\n41s end",
    );
    assert!(
        summary.failed_downloads == 0 && summary.measures[&DownloadTime] < Some(5.0),
        "{summary:#?}"
    );
}
