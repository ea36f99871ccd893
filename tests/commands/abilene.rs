//! The main job: a file of earthquakes through eleven broker processes wired like the Abilene
//! research network.

use std::collections::BTreeSet;
use std::fmt::Write;

use futures_util::future::join_all;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::Value as Json;

use crate::process::{Broker, file};
use crate::support::{converged, status, status_when};

/// Each city, and the earlier ones that it has links with.
const CITIES: [(&str, &[usize]); 11] = [
    ("New York", &[]),
    ("Chicago", &[0]),
    ("Washington DC", &[0]),
    ("Seattle", &[]),
    ("Sunnyvale", &[3]),
    ("Los Angeles", &[4]),
    ("Denver", &[3, 4]),
    ("Kansas City", &[6]),
    ("Houston", &[5, 7]),
    ("Atlanta", &[2, 8]),
    ("Indianapolis", &[1, 7, 9]),
];

const FILTERS: [&str; 5] = [
    "mag >= 4.5",
    "place LIKE '%Alaska' AND depth BETWEEN 10 AND 70",
    "net IN ('ci', 'nc') AND type <> 'earthquake'",
    "NOT (gap > 100)",
    "nst IS NULL OR time >= '2020-02-20'",
];

async fn start_overlay() -> Vec<Broker> {
    let mut brokers = Vec::<Broker>::new();
    for (city, links) in CITIES {
        let peers = links.iter().flat_map(|&earlier| ["--peer", &brokers[earlier].address]);
        let arguments: Vec<_> = ["--name", city].into_iter().chain(peers).collect();
        brokers.push(Broker::start(&arguments).await);
    }
    converged(&brokers.iter().map(|broker| broker.address.as_str()).collect::<Vec<_>>(), 14).await;
    brokers
}

/// The ids of some lines, which must all differ.
fn ids(lines: &[Json]) -> BTreeSet<String> {
    let ids: BTreeSet<_> = lines.iter().map(|line| line["id"].to_string()).collect();
    assert_eq!(ids.len(), lines.len(), "an item came twice");
    ids
}

async fn check_counts(path: &str, counts: [usize; 5]) {
    let brokers = start_overlay().await;
    let (new_york, chicago, washington) = (&brokers[0], &brokers[1], &brokers[2]);
    let subscribing =
        FILTERS.iter().zip(&brokers[3..]).map(async |(f, at)| at.subscribe(&[f]).await);
    let mut subscribers = join_all(subscribing).await;

    let reading = subscribers.iter_mut().zip(counts).map(async |(subscriber, count)| {
        let mut lines = Vec::new();
        while lines.len() < count {
            lines.push(subscriber.line().await.parse().unwrap());
        }
        ids(&lines)
    });
    let publish = ["pub", "--file", path];
    let (published, live) = tokio::join!(new_york.run(&publish), join_all(reading));
    published.expect(0, "");

    for (filter, live) in FILTERS.iter().zip(&live) {
        assert_eq!(&ids(&chicago.run(&["request", filter]).await.lines()), live, "{filter}");
    }

    for subscriber in subscribers {
        subscriber.signal(nix::sys::signal::Signal::SIGTERM);
        assert_eq!(subscriber.finish().await.lines().len(), 0, "there were more than expected");
    }
    let has_no_filters = |status: &eddy_client::status::Status| {
        status.links.iter().all(|link| link.filters_received == 0)
    };
    assert_eq!(status_when(&washington.address, has_no_filters).await.cache.items, 0);
    assert_eq!(washington.run(&["request"]).await.lines().len(), 0);
    for (filter, live) in FILTERS.iter().zip(&live) {
        let flooded = washington.run(&["request", filter, "--reach", "fld"]).await;
        assert_eq!(&ids(&flooded.lines()), live, "{filter}");
    }
    assert_eq!(status(&washington.address).await.pending_requests, 0);
}

#[tokio::test]
async fn generated_earthquakes_arrive_live_then_from_caches_then_by_flooding() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let (mut text, mut counts) = (String::from("time,mag,depth,place,net,type,gap,nst\n"), [0; 5]);
    for _ in 0..3000 {
        let mut pick = |choices: &[&'static str]| choices[random.random_range(0..choices.len())];
        let day = pick(&["03", "19", "20", "27"]);
        let (mag, depth) =
            (pick(&["", "1.2", "4.49", "4.5", "7"]), pick(&["9.9", "10", "70", "71"]));
        let (place, net) = (pick(&["Adak, Alaska", "Alaska Range"]), pick(&["ci", "nc", "us"]));
        let kind = pick(&["earthquake", "blast"]);
        let (gap, nst) = (pick(&["", "100", "101"]), pick(&["", "7"]));
        writeln!(text, "2020-02-{day}T01:00Z,{mag},{depth},\"{place}\",{net},{kind},{gap},{nst}")
            .unwrap();
        let matches = [
            matches!(mag, "4.5" | "7"),
            place == "Adak, Alaska" && matches!(depth, "10" | "70"),
            net != "us" && kind == "blast",
            gap == "100",
            nst.is_empty() || matches!(day, "20" | "27"),
        ];
        counts.iter_mut().zip(matches).for_each(|(count, matched)| *count += usize::from(matched));
    }
    let (_folder, path) = file("quakes.csv", text);
    check_counts(&path, counts).await;
}

#[tokio::test]
#[ignore = "needs the public data, in the folder that EDDY_PUBLIC_DATA names"]
async fn a_month_of_usgs_earthquakes_gives_the_counts_that_sqlite_does() {
    let folder = std::env::var("EDDY_PUBLIC_DATA").expect("EDDY_PUBLIC_DATA is not set");
    check_counts(&format!("{folder}/events/usgs_all_month.csv"), [452, 1039, 58, 3577, 4921]).await;
}
