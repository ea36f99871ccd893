//! What a store in memory takes beside its limit, and gives back.

use std::path::Path;
use std::time::Duration;

use eddy_client::Store;

use crate::items::publish;
use crate::processes::Broker;

const LIMIT: usize = 256 << 20;

/// The broker has no cache and no journal, so that the store is all that grows.
pub async fn run(binary: &Path) {
    for body_bytes in [128, 1000, 9000, 100_000] {
        let broker = Broker::start(binary, "a", &["--set", "journal.size=0"]).await;
        broker.client.add_store(Store::new("").max_bytes(LIMIT as u64)).await.unwrap();
        publish(&broker.client, 0..(3 * LIMIT / body_bytes) as i64, body_bytes).await;
        let peak = broker.peak_mib();
        broker.client.remove_store("").await.unwrap();
        tokio::time::sleep(Duration::from_secs(3)).await;
        println!(
            "a store of 256 MiB, bodies of {body_bytes}: a peak of {peak} MiB, and {} once removed",
            broker.resident_mib()
        );
    }
}
