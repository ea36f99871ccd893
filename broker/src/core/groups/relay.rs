//! The side of a member's own broker: it checks the member's rights, and passes its frames to the group's home.

use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::groups::{GroupCommand, Join, ToHome, ToMember};
use eddy_protocol::frame::{CloseCode, RoutedMessage};
use eddy_protocol::{BrokerId, RecordId};

use super::directory::Home;
use super::{Groups, GroupsMut, send_to_member};
use crate::core::ids::ConnectionId;
use crate::core::subscriptions::parse_peer_filter;
use crate::settings::check_name;

/// A broker has its peers' lists of groups by this long after its start.
const LISTS_COME_WITHIN: Duration = Duration::from_secs(2);

/// How many groups one client may be a member of.
const MOST_MEMBERSHIPS: usize = 256;

impl Groups {
    fn relayed_for(&self, record: RecordId) -> impl Iterator<Item = (u64, &(BrokerId, String))> {
        self.relayed
            .range((record, 0)..=(record, u64::MAX))
            .map(|(&(_, number), group)| (number, group))
    }

    /// The groups that a client here is a member of.
    pub fn names_for(&self, record: RecordId) -> Vec<String> {
        self.relayed_for(record).map(|(_, (_, name))| name.clone()).collect()
    }
}

impl GroupsMut<'_> {
    pub fn receive_from_client(
        &mut self,
        (from, record): (ConnectionId, RecordId),
        number: u64,
        mut frame: ToHome,
    ) {
        let (key, relayed) = ((record, number), &self.groups.relayed);
        let home = match &mut frame {
            ToHome::Join(_)
                if !relayed.contains_key(&key)
                    && self.groups.relayed_for(record).count() >= MOST_MEMBERSHIPS =>
            {
                Err(ToMember::Refused(format!(
                    "the client is a member of {MOST_MEMBERSHIPS} groups already"
                )))
            }
            ToHome::Join(join) => self
                .find_home(from, join)
                .inspect(|&home| _ = self.groups.relayed.insert(key, (home, join.name.clone()))),
            ToHome::Report(stamp, _) => {
                let home = relayed.get(&key).map(|&(home, _)| home);
                home.filter(|&home| self.base.overlay.tree().contains(home))
                    .ok_or(ToMember::Reset(stamp.join))
            }
            ToHome::Leave(_) => {
                let Some((home, _)) = self.groups.relayed.remove(&key) else { return };
                Ok(home)
            }
        };
        match home {
            Ok(home) => self.base.overlay.route(
                self.base.transport,
                home,
                RoutedMessage::Member(record, number, frame),
            ),
            Err(answer) => {
                let own = (self.base.context.id, record, number);
                send_to_member(&mut self.base, own, answer);
            }
        }
    }

    /// A client's connection has ended, so its members give their jobs up.
    pub fn client_gone(&mut self, record: RecordId, reason: CloseCode) {
        let is_lost = matches!(reason, CloseCode::Broken | CloseCode::Silent);
        for ((_, number), (home, _)) in
            self.groups.relayed.extract_if((record, 0)..=(record, u64::MAX), |_, _| true)
        {
            self.base.overlay.route(
                self.base.transport,
                home,
                RoutedMessage::Member(record, number, ToHome::Leave(is_lost)),
            );
        }
    }

    /// The home of the group that a client wants to join, or of the one that is to be created for it. Otherwise, the
    /// answer for the client.
    fn find_home(&mut self, client: ConnectionId, join: &mut Join) -> Result<BrokerId, ToMember> {
        let name = check_name(&join.name)
            .and_then(|()| if join.name.is_empty() { Err("expected one".into()) } else { Ok(()) });
        name.map_err(|expected| ToMember::Refused(format!("a group's name: {expected}")))?;
        let filter = self
            .base
            .transport
            .wholly_permitted_filter(self.base.context, client, &join.filter)
            .map_err(ToMember::Refused)?;
        join.may_add_store = false;
        let homes = self.groups.directory.homes(&join.name, self.base.overlay);
        match (homes.iter().find(|home| home.filter.is_equivalent(&filter)), homes.first()) {
            (Some(home), _) if home.is_away => Err(ToMember::Waiting(away(home))),
            (Some(home), _) => Ok(home.list.home),
            (None, Some(other)) => {
                Err(ToMember::Refused(has_other_filter(&join.name, other.filter)))
            }
            (None, None) => self.choose_home(client, join, &filter),
        }
    }

    /// A new group goes to the nearest store that has all its items. If there is none, it gets one here.
    fn choose_home(
        &mut self,
        client: ConnectionId,
        join: &mut Join,
        filter: &Filter,
    ) -> Result<BrokerId, ToMember> {
        let (context, advertisements) = (&*self.base.context, self.base.requests.advertisements());
        let covers =
            |text: &String| parse_peer_filter(text).is_ok_and(|stored| stored.covers(filter));
        // A member that has been in the group before knows that it had a home, which this broker may not have heard of.
        let has_had_home = join.start.age.is_some();
        if (has_had_home || !self.base.overlay.is_linked_to_all_peers())
            && context.now.moment < context.started + LISTS_COME_WITHIN
        {
            return Err(ToMember::Waiting(
                "the broker has only just started, and may not know its home yet".into(),
            ));
        }
        if let Some((absent, _)) =
            self.base.holders.absent().find(|(_, stores)| has_had_home && stores.iter().any(covers))
        {
            return Err(ToMember::Waiting(format!(
                "its home may be broker {:?}, which is out of reach",
                absent.name
            )));
        }
        let stored = advertisements.overlapping(filter).into_iter().find(covers);
        if let Some(nearest) = stored.and_then(|text| advertisements.offers(&text).first()) {
            return Ok(nearest.broker);
        }
        let (now, own) = (context.now.moment, context.id);
        let checked = self.base.transport.check_right(
            now,
            client,
            |user| user.stores,
            "add a store, and a new group needs one that has all its items",
        );
        join.may_add_store = true;
        checked.map(|()| own).map_err(ToMember::Refused)
    }

    /// Checks a client's command, and sends it to the group's home.
    pub fn send_command(
        &mut self,
        (from, record): (ConnectionId, RecordId),
        number: u64,
        name: String,
        command: GroupCommand,
    ) -> Result<(), String> {
        let (homes, now) =
            (self.groups.directory.homes(&name, self.base.overlay), self.base.context.now.moment);
        let home = homes.first().ok_or_else(|| no_such_group(&name))?;
        let transport = &mut *self.base.transport;
        match command {
            GroupCommand::Describe => {
                transport.check_right(now, from, |user| user.status, "list groups")
            }
            GroupCommand::Remove => {
                transport.check_right(now, from, |user| user.stores, "remove groups")
            }
            _ => transport
                .wholly_permitted_filter(self.base.context, from, &home.group.filter)
                .map(drop),
        }?;
        let home = if home.is_away { return Err(away(home)) } else { home.list.home };
        self.base.overlay.route(
            self.base.transport,
            home,
            RoutedMessage::Command(record, number, name, command),
        );
        Ok(())
    }
}

fn away(home: &Home<'_>) -> String {
    format!("its home, broker {:?}, is out of reach", home.list.home_name)
}

pub(super) fn no_such_group(name: &str) -> String {
    format!("there is no group {name:?}")
}

pub(super) fn has_other_filter(name: &str, filter: &Filter) -> String {
    format!("the group {name:?} has the filter {:?}; give that, or another name", filter.text())
}
