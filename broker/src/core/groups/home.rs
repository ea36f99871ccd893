//! The side of a group's home: creating and removing groups, and taking members' frames and clients' commands.

use eddy_protocol::frame::groups::{GroupCommand, Join, ToHome, ToMember};
use eddy_protocol::frame::{Reply, RoutedMessage, StoreSpec, ToApp};
use rand::RngExt;
use tracing::info;

use super::group::Group;
use super::relay::{has_other_filter, no_such_group};
use super::{GroupsMut, MemberId, send_to_member};
use crate::core::disk::GroupRow;
use crate::core::subscriptions::parse_peer_filter;

/// The limits on the groups at one home, and on the members of one group.
const MOST_GROUPS: usize = 256;
const MOST_MEMBERS: usize = 1024;

/// How many times a job may fail, unless a member says otherwise.
const DEFAULT_ATTEMPTS: u32 = 5;

impl GroupsMut<'_> {
    pub fn receive_from_member(&mut self, member: MemberId, frame: ToHome) {
        let group = self.groups.own.values_mut().find(|group| group.members.contains_key(&member));
        match (frame, group) {
            (ToHome::Join(join), _) => {
                if let Err(answer) = self.join(member, &join) {
                    send_to_member(&mut self.base, member, answer);
                }
            }
            (ToHome::Report(stamp, report), Some(group)) => {
                group.receive_report(member, stamp, report, &mut self.base)
            }
            (ToHome::Report(stamp, _), None) => {
                send_to_member(&mut self.base, member, ToMember::Reset(stamp.join))
            }
            (ToHome::Leave(is_lost), Some(group)) => {
                group.remove_member(member, is_lost, self.base.context.now.moment)
            }
            (ToHome::Leave(_), None) => {}
        }
    }

    fn join(&mut self, member: MemberId, join: &Join) -> Result<(), ToMember> {
        let filter =
            parse_peer_filter(&join.filter).map_err(|error| ToMember::Refused(error.message))?;
        if !self.groups.own.contains_key(&join.name) {
            let stored = self.base.stores.covering(&filter);
            let store = match stored {
                _ if self.groups.own.len() >= MOST_GROUPS => Err(ToMember::Refused(format!(
                    "its home would have more than {MOST_GROUPS} groups"
                ))),
                Some(store) => Ok(store),
                None if join.may_add_store => self
                    .base
                    .add(StoreSpec { filter: join.filter.clone(), ..StoreSpec::default() })
                    .map_err(ToMember::Refused),
                None => Err(ToMember::Waiting("the store that it was to read has gone".into())),
            }?;
            info!(group = join.name, filter = join.filter, "keeping a group");
            let (name, created) = (join.name.clone(), self.base.context.now.wall);
            let mut row = GroupRow {
                name,
                filter: join.filter.clone(),
                store: store.0,
                created,
                attempts: DEFAULT_ATTEMPTS,
                ..GroupRow::default()
            };
            if join.start.age.is_some() {
                (row.gaps, row.untold_gap) = (1, Some("its home was lost, so it starts again from when this member joined; jobs may be repeated, and earlier ones are missing".into()));
            }
            let mut group =
                Group::new(self.base.context.random.random(), row, filter.clone(), &mut self.base);
            (group.planned_start, group.has_added_store) = (Some(join.start), stored.is_none());
            self.groups.own.insert(join.name.clone(), group);
            self.announce(0);
        }
        let Some(group) = self.groups.own.get_mut(&join.name) else { return Ok(()) };
        if !group.filter.is_equivalent(&filter) {
            return Err(ToMember::Refused(has_other_filter(&join.name, &group.filter)));
        } else if group.members.len() >= MOST_MEMBERS && !group.members.contains_key(&member) {
            return Err(ToMember::Refused(format!("the group has {MOST_MEMBERS} members already")));
        }
        group.add_member(member, join, &mut self.base);
        Ok(())
    }

    /// The members whose brokers have gone out of reach give their jobs up.
    pub fn drop_unreachable_members(&mut self) {
        for group in self.groups.own.values_mut() {
            let unreachable = group
                .members
                .keys()
                .filter(|(broker, ..)| !self.base.overlay.tree().contains(*broker));
            for member in Vec::from_iter(unreachable.copied()) {
                group.remove_member(member, false, self.base.context.now.moment);
            }
        }
    }

    /// Removes a group. With a reason its members end, and otherwise they join another home. Returns whether no group
    /// reads its store any more.
    pub(super) fn remove_group(&mut self, name: &str, reason: Option<&str>) -> bool {
        let Some(group) = self.groups.own.remove(name) else { return false };
        for (&id, member) in &group.members {
            send_to_member(
                &mut self.base,
                id,
                reason.map_or(ToMember::Reset(member.stamp.join), |reason| {
                    ToMember::Refused(reason.into())
                }),
            );
        }
        self.groups.removed.extend(self.base.context.is_durable().then_some(group.id));
        self.announce(0);
        self.base.stores.release(group.store())
    }

    pub fn run_command(
        &mut self,
        (broker, record, number): MemberId,
        name: &str,
        command: GroupCommand,
    ) {
        let outcome = self.command_outcome(name, command).ok_or_else(|| no_such_group(name));
        self.base.overlay.route(
            self.base.transport,
            broker,
            RoutedMessage::ToClient(record, ToApp::Reply(number, outcome)),
        );
    }

    fn command_outcome(&mut self, name: &str, command: GroupCommand) -> Option<Reply> {
        let group = self.groups.own.get_mut(name)?;
        Some(match command {
            GroupCommand::Describe => Reply::Json(
                serde_json::to_string(&group.status(self.base.context, self.base.stores))
                    .expect("a status is plain data"),
            ),
            GroupCommand::Failed(from) => {
                let (items, next) = group.jobs.failed_from(from);
                Reply::Failed(items, next)
            }
            GroupCommand::RetryFailed => Reply::Count(group.jobs.retry_failed()),
            GroupCommand::DiscardFailed => Reply::Count(group.jobs.discard_failed()),
            GroupCommand::Remove => {
                let unfinished = group.status(self.base.context, self.base.stores);
                info!(group = name, "removing a group");
                self.remove_group(name, Some("the group was removed"));
                Reply::Count(unfinished.lag + unfinished.in_flight + unfinished.failed)
            }
        })
    }
}
