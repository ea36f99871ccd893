//! A large file across three brokers with data folders, beside a live stream, and against a bare TCP stream.

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use eddy_client::Item;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

use crate::link::{Link, Speed};
use crate::long::bare_stream;
use crate::processes::{Broker, folder};

const MEBIBYTES: usize = 2048;

pub async fn run(binary: &Path) {
    let (folder, random) = (folder(), &mut Xoshiro256PlusPlus::seed_from_u64(1));
    let (source, mut chunk) = (folder.path().join("image"), vec![0; 1 << 20]);
    let mut file = std::fs::File::create(&source).unwrap();
    for _ in 0..MEBIBYTES {
        random.fill_bytes(&mut chunk);
        file.write_all(&chunk).unwrap();
    }
    file.sync_all().unwrap();
    let speed = |millis, bytes| {
        Some(Speed { delay: Duration::from_millis(millis), bytes_per_second: Some(bytes) })
    };
    for (name, speed) in [
        ("loopback", None),
        ("1 Gbit/s, 1 ms", speed(1, 125_000_000)),
        ("400 Mbit/s, 10 ms", speed(10, 50_000_000)),
    ] {
        println!("{name}");
        measure(binary, source.to_str().unwrap(), speed).await;
    }
}

async fn measure(binary: &Path, source: &str, speed: Option<Speed>) {
    let (folder, mut brokers, mut links) = (folder(), Vec::<Broker>::new(), Vec::new());
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    for name in ["a", "b", "c"] {
        let mut peer = brokers.last().map(|last| last.address.clone());
        if let Some((address, speed)) = peer.as_mut().zip(speed) {
            links.push(Link::with_speed(address, speed).await);
            address.clone_from(&links[links.len() - 1].address);
        }
        let data = path(name);
        let flags =
            ["--data-dir", &data].into_iter().chain(peer.iter().flat_map(|peer| ["--peer", peer]));
        brokers.push(Broker::with_defaults(binary, name, &Vec::from_iter(flags)).await);
    }
    brokers[2].status_when(|status| status.brokers.len() == 3).await;
    let idle = Vec::from_iter(brokers.iter().map(Broker::resident_mib));
    let (put, put_mib) = brokers[0].run_quietly(&["put", source]).await;
    let out = path("out");
    let get = ["get", "image", "--out", &out];
    let ((get, get_mib), latencies) =
        beside_a_stream([&brokers[0], &brokers[2]], brokers[2].run_quietly(&get)).await;
    let bare = bare_stream(
        &Vec::from_iter(speed.into_iter().flat_map(|speed| [speed; 2])),
        MEBIBYTES << 20,
    )
    .await;

    let rate = |took: Duration| (MEBIBYTES << 20) as f64 / 1e6 / took.as_secs_f64();
    let share = 100.0 * bare.div_duration_f64(get);
    println!(
        "  put {:.0} MB/s; get {:.0} MB/s, {share:.0}% of a bare stream's {:.0}",
        rate(put),
        rate(get),
        rate(bare)
    );
    let rises =
        Vec::from_iter(brokers.iter().zip(idle).map(|(broker, idle)| broker.peak_mib() - idle));
    println!("  brokers peak {rises:?} MiB above idle; put and get at {put_mib} and {get_mib} MiB");
    let [p50, p99] = [50, 99].map(|percent| latencies[latencies.len() * percent / 100]);
    println!("  {} live items, all in order: p50 {p50:.1?}, p99 {p99:.1?}", latencies.len());
}

/// Does some work while an item goes from one broker to another every 5 ms. Returns the items' latencies, sorted.
async fn beside_a_stream<T>(
    [near, far]: [&Broker<'_>; 2],
    work: impl Future<Output = T>,
) -> (T, Vec<Duration>) {
    const STEP: Duration = Duration::from_millis(5);
    let (mut items, mut latencies) = (far.client.subscribe("n >= 0").await.unwrap(), Vec::new());
    let (began, mut work, mut result, mut sent) = (Instant::now(), std::pin::pin!(work), None, 0);
    while result.is_none() || latencies.len() < sent as usize {
        tokio::select! {
            done = &mut work, if result.is_none() => result = Some(done),
            () = tokio::time::sleep_until((began + STEP * sent).into()), if result.is_none() => {
                near.client.publish(Item::new().with("n", i64::from(sent))).await.unwrap();
                sent += 1;
            }
            event = items.next() => {
                assert_eq!(crate::items::number(&event.unwrap().into_item().unwrap()), latencies.len() as i64);
                latencies.push(began.elapsed() - STEP * latencies.len() as u32);
            }
        }
    }
    latencies.sort();
    (result.unwrap(), latencies)
}
