//! How much of a broker's work only one thread can do at a time.

use std::io;
use std::time::Duration;

use eddy_client::Client;

/// The time for which a broker has held its core's lock, as a percentage of all the processor time of its process. The first
/// includes any time for which the holder was kept off a processor, so the figure errs on the high side.
pub async fn routing_share(client: &Client, process: u32) -> io::Result<f64> {
    // The broker brings its figure up to date ten times a second.
    tokio::time::sleep(Duration::from_millis(200)).await;
    let (_, details) = client.status_with_details().await.map_err(io::Error::other)?;
    let mut nanos = 0.0;
    for thread in std::fs::read_dir(format!("/proc/{process}/task"))? {
        let figures = std::fs::read_to_string(thread?.path().join("schedstat"))?;
        nanos += figures
            .split(' ')
            .next()
            .unwrap_or_default()
            .parse::<f64>()
            .map_err(io::Error::other)?;
    }
    Ok(100.0 * details.routing_seconds / (nanos / 1e9))
}
