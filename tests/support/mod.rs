//! What the test suites share.

use std::time::Duration;

use eddy_client::status::Status;

/// How long a test waits for what should happen at once, before it fails.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Fails the test, where it would otherwise hang.
#[track_caller]
pub fn soon<T>(future: impl IntoFuture<Output = T>) -> impl Future<Output = T> {
    let (place, limited) = (std::panic::Location::caller(), tokio::time::timeout(PATIENCE, future));
    async move { limited.await.unwrap_or_else(|_| panic!("it took too long at {place}")) }
}

pub async fn status(address: &str) -> Status {
    let client = eddy_client::connect(address).await.unwrap();
    let status = soon(client.status()).await.unwrap();
    client.close().await.unwrap();
    status
}

/// Waits until a broker's status passes a test.
pub async fn status_when(address: &str, test: impl Fn(&Status) -> bool) -> Status {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    loop {
        let status = status(address).await;
        if test(&status) {
            return status;
        }
        assert!(tokio::time::Instant::now() < deadline, "the status stayed at {status:#?}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Waits until these brokers see each other and no others, have so many links up between them, and
/// agree on the tree.
pub async fn converged(addresses: &[&str], links: usize) {
    soon(async {
        loop {
            let mut all = Vec::new();
            for address in addresses {
                all.push(status_when(address, |s| s.brokers.len() == addresses.len()).await);
            }
            let ends = all.iter().flat_map(|status| &status.links).filter(|link| link.up).count();
            if ends == 2 * links && all.iter().all(|status| status.tree == all[0].tree) {
                return;
            }
        }
    })
    .await;
}
