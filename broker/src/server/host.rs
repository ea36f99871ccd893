//! What the status says of the machine, which the core cannot find out for itself: the room on the disk, and when the
//! certificates expire.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use eddy_protocol::status::{CertificateDetails, DiskDetails};

use super::hub::Hub;

const INTERVAL: Duration = Duration::from_secs(1);

/// Keeps the core up to date, for ever.
pub(super) async fn watch(hub: &Arc<Hub>) {
    loop {
        let mut disk = None;
        if hub.first_settings.data_dir.is_some() {
            disk = hub.disk.run(|storage| Ok(storage.disk_space())).await.ok().flatten();
        }
        describe(hub, disk);
        tokio::time::sleep(INTERVAL).await;
    }
}

fn describe(hub: &Arc<Hub>, disk: Option<DiskDetails>) {
    let certificate = hub.tls().map(|tls| {
        let mut details = CertificateDetails::default();
        details.expires_in_seconds = seconds_until(tls.expires);
        details.authority_expires_in_seconds = seconds_until(tls.authority_expires);
        details
    });
    hub.with_core(|core, _| core.describe_host(disk, certificate));
}

fn seconds_until(time: SystemTime) -> i64 {
    match time.duration_since(SystemTime::now()) {
        Ok(ahead) => ahead.as_secs() as i64,
        Err(passed) => -(passed.duration().as_secs() as i64),
    }
}
