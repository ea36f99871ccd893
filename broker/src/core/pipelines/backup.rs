//! The core's part in a backup: it checks each of the client's commands, and passes on what the driver reads.

use bytes::Bytes;
use eddy_protocol::Now;
use eddy_protocol::frame::{Reply, ToApp};

use crate::core::ids::ConnectionId;
use crate::core::{AnyAction, BackupPull, Core};
use crate::settings::User;

impl Core {
    pub(super) fn pull_backup(
        &mut self,
        (connection, number): (ConnectionId, u64),
        first: Option<u64>,
    ) -> Result<(), String> {
        let now = self.context.now.moment;
        self.transport.check_right(now, connection, User::may_back_up, User::BACKING_UP)?;
        if !self.context.is_durable() {
            return Err("it has no data folder, so there is nothing to back up".into());
        }
        if first.is_none() {
            self.transport.log_client(connection, format_args!("taking a backup"));
        }
        let pull = BackupPull { connection, number, first: first.unwrap_or(number) };
        self.context.storage_actions.push_back(AnyAction::Backup(pull));
        Ok(())
    }

    /// The next part of a backup has been read, or cannot be. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn handle_backup_part(&mut self, now: Now, pull: BackupPull, part: Result<Bytes, String>) {
        self.begin(now);
        self.transport.send(pull.connection, ToApp::Reply(pull.number, part.map(Reply::Bytes)));
    }
}
