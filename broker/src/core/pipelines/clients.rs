//! Who the clients are: their names and wills, listing them, and kicking one.

use eddy_protocol::frame::{Close, CloseCode, Reply};
use eddy_protocol::status::ClientStatus;
use eddy_protocol::{Batch, BatchBuilder, ItemId, ItemRef, PublisherId, RecordId};
use rand::RngExt;

use super::publish::check_item;
use super::report::sample;
use crate::core::Core;
use crate::core::ids::ConnectionId;
use crate::core::journal::Submission;
use crate::core::transport::{Outcome, violation};
use crate::core::wills::{MOST_WILL_BYTES, Will};
use crate::settings::{User, check_name};

/// Stands for the publisher of a will. No connection has this number.
const NO_CONNECTION: ConnectionId = ConnectionId(0);

impl Core {
    pub(in crate::core) fn identify_client(
        &mut self,
        (from, record): (ConnectionId, RecordId),
        name: &str,
        will: Option<Batch>,
    ) -> Outcome {
        check_name(name).map_err(|expected| violation(format!("a client's name: {expected}")))?;
        self.transport.set_name(from, name);
        self.delivery.set_name(record, name);
        let Some((item, (session, generation))) = will.zip(self.delivery.session_of(record)) else {
            return Ok(());
        };
        let only =
            item.first().filter(|_| item.len() == 1 && item.bytes().len() <= MOST_WILL_BYTES);
        let only = only.ok_or_else(|| violation("a will is one item, of up to 64 KiB"))?;
        let checked =
            check_item(&only, &self.context.settings.limits.client, self.transport.user(from));
        checked.map_err(|(_, reason)| {
            Close::new(CloseCode::Limit, format!("the will is refused: {reason}"))
        })?;
        self.wills.hold(from, Will { session, generation, item });
        Ok(())
    }

    /// Publishes each will that is due, as the first item of a new publisher. Wills wait while the disk fails.
    pub(in crate::core) fn publish_wills(&mut self) {
        if !self.is_accepting() {
            return;
        }
        for will in self.wills.take_due(&self.context) {
            let (id, mut items) = (
                ItemId { publisher: PublisherId(self.context.random.random()), sequence: 1 },
                BatchBuilder::default(),
            );
            will.iter().for_each(|(item, _)| {
                items.push(&ItemRef { id, published: self.context.now.wall, ..item })
            });
            let (publisher, items) = (NO_CONNECTION, items.finish());
            self.step(|core| {
                core.submit(Submission {
                    publisher,
                    first_on_connection: 1,
                    first: 1,
                    last: 1,
                    resent: false,
                    items,
                })
            });
        }
    }

    pub(in crate::core) fn list_clients(
        &mut self,
        (asker, own): (ConnectionId, RecordId),
    ) -> Result<Reply, String> {
        self.check_status_right(asker, "list clients")?;
        let others = self.delivery.clients(&self.transport).filter(|&record| record != own);
        let clients = self.describe_clients(others.collect());
        Ok(Reply::Json(serde_json::to_string(&clients).expect("a status is plain data")))
    }

    pub(super) fn describe_clients(&self, records: Vec<RecordId>) -> Vec<ClientStatus> {
        let (local, now) = (self.subscriptions.local(), self.context.now.moment);
        let mut clients = self.delivery.describe(&records, &self.transport, &self.cache, now);
        for (record, status) in records.into_iter().zip(&mut clients) {
            (status.subscriptions, status.filters) =
                (local.count_of(record), sample(local.of(record).map(|(_, filter, _)| filter)));
            status.groups = self.groups.names_for(record);
        }
        clients
    }

    /// Ends the sessions with a name or an id. The reason is one that the SDK does not reconnect after.
    pub(in crate::core) fn kick(
        &mut self,
        (asker, own): (ConnectionId, RecordId),
        name: &str,
    ) -> Result<Reply, String> {
        let (users, now) = (self.context.settings.users.as_ref(), self.context.now.moment);
        let may_kick = |user: &User| users.is_some_and(|users| users.more_rights(user).kick);
        self.transport.check_right(now, asker, may_kick, "kick clients")?;
        let mut clients = Vec::from_iter(self.delivery.clients(&self.transport));
        clients.retain(|&record| record != own && self.delivery.is_called(record, name));
        // A gateway cannot do without its own client.
        clients.retain(|&record| {
            self.delivery.connection_of(record).is_none_or(|id| !self.transport.is_internal(id))
        });
        if clients.is_empty() {
            return Err(format!("it has no client with the name or id {name:?}"));
        }
        self.transport.log_client(asker, format_args!("kicking the client {name:?}"));
        for &record in &clients {
            if let Some(connection) = self.delivery.connection_of(record) {
                self.wills.make_due(connection, now);
                self.close(
                    connection,
                    Close::new(CloseCode::Superseded, "an operator has kicked the client"),
                );
            }
            self.delivery_mut().discard_session(record);
        }
        Ok(Reply::Count(clients.len() as u64))
    }
}
