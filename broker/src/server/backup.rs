//! Serving a backup. A thread reads the data folder, and each part waits until the client has asked for it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tracing::{info, warn};

use super::hub::Hub;
use crate::core::BackupPull;

/// How many parts a client may ask for ahead.
const MOST_PULLS: usize = 256;

/// How many parts are read before they are asked for.
const PARTS_AHEAD: usize = 8;

/// A backup ends if its client asks for nothing for this long, since the database cannot reuse its pages meanwhile.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a backup waits for the one before it, whose client may have just gone.
const TURN_TIMEOUT: Duration = Duration::from_secs(1);

/// The backup that one connection is fetching, if any. Dropping this ends it.
#[derive(Default)]
pub(super) struct Pulls(Option<(u64, mpsc::Sender<BackupPull>)>);

impl Pulls {
    /// Passes a client's command to its backup. If it begins one, this returns the task to run for that.
    pub fn add(
        &mut self,
        hub: &Arc<Hub>,
        pull: BackupPull,
    ) -> Result<Option<impl Future<Output = ()> + use<>>, String> {
        let task = (pull.first == pull.number).then(|| {
            let (sender, pulls) = mpsc::channel(MOST_PULLS);
            self.0 = Some((pull.first, sender));
            serve(hub.clone(), pulls)
        });
        let own = self.0.as_ref().filter(|(first, _)| *first == pull.first);
        own.and_then(|(_, sender)| sender.try_send(pull).ok()).map(|()| task).ok_or_else(|| {
            "the backup has ended early: its client reconnected, began another, or read nothing for a minute".into()
        })
    }
}

async fn serve(hub: Arc<Hub>, mut pulls: mpsc::Receiver<BackupPull>) {
    let failure = match timeout(TURN_TIMEOUT, hub.disk.backup_turn.lock()).await {
        Err(_) => "another backup of it is under way".into(),
        Ok(_turn) => {
            let (sender, parts) = mpsc::channel(PARTS_AHEAD);
            let read = hub.disk.run(move |storage| {
                let left = |_| std::io::Error::other("its client has gone, or has stopped reading");
                storage.back_up(&mut |part| sender.blocking_send(part).map_err(left))
            });
            match tokio::join!(read, send_parts(&hub, &mut pulls, parts)).0 {
                Ok(()) => return info!("read all of a backup"),
                Err(cause) => format!("the backup has failed: {cause}"),
            }
        }
    };
    warn!("{failure}");
    // The client is told of the failure when it asks for the next part.
    if let Ok(Some(pull)) = timeout(IDLE_TIMEOUT, pulls.recv()).await {
        hub.with_core(|core, now| core.handle_backup_part(now, pull, Err(failure)));
    }
}

async fn send_parts(
    hub: &Arc<Hub>,
    pulls: &mut mpsc::Receiver<BackupPull>,
    mut parts: mpsc::Receiver<Bytes>,
) {
    while let Some(part) = parts.recv().await
        && let Ok(Some(pull)) = timeout(IDLE_TIMEOUT, pulls.recv()).await
    {
        hub.with_core(|core, now| core.handle_backup_part(now, pull, Ok(part)));
    }
}
