//! Groups: named, durable cursors on stores, whose members share the items as *jobs*.
//!
//! A group lives at one broker, its *home*. `eddy_protocol::frame::groups` has the conversation with its members.
//!
//! - `directory` knows which broker is the home of which group, and merges two homes of one.
//! - `relay` is the side of a member's own broker: it checks rights, and finds the home.
//! - `home` creates groups, and takes members' frames and clients' commands.
//! - `group` leases one group's `jobs` to its members, and `reading` gets those from the store.
//! - `saving` writes groups to the data folder.

mod directory;
mod group;
mod home;
mod jobs;
mod reading;
mod relay;
mod saving;

use std::collections::BTreeMap;

use eddy_filter::AttributesRef;
use eddy_protocol::frame::groups::ToMember;
use eddy_protocol::frame::{RoutedMessage, ToApp};
use eddy_protocol::status::GroupStatus;
use eddy_protocol::{BrokerId, RecordId};

use self::directory::Directory;
use self::group::Group;
use super::context::Context;
use super::stores::{Stores, StoresMut};

/// A member, or a command: the client's broker, that broker's id for the client's session, and the client's own number.
pub type MemberId = (BrokerId, RecordId, u64);

#[derive(Default)]
pub struct Groups {
    /// Those whose home this broker is, by name.
    own: BTreeMap<String, Group>,
    /// The ids of the removed groups that the data folder still has, and of those that the commit in flight deletes.
    removed: Vec<u64>,
    deleting: Vec<u64>,
    directory: Directory,
    /// The members among this broker's clients, each with its group's home and name.
    relayed: BTreeMap<(RecordId, u64), (BrokerId, String)>,
}

/// Groups, with the subsystems that they use.
pub struct GroupsMut<'a> {
    pub groups: &'a mut Groups,
    pub base: StoresMut<'a>,
}

impl Groups {
    pub fn statuses(&self, context: &Context, stores: &Stores) -> Vec<GroupStatus> {
        self.own.values().map(|group| group.status(context, stores)).collect()
    }

    /// Whether a group here would give an item to a member.
    pub fn has_member_for(&self, attributes: AttributesRef<'_>) -> bool {
        self.own.values().any(|group| !group.members.is_empty() && group.filter.matches(attributes))
    }
}

impl GroupsMut<'_> {
    /// Reads jobs and leases them, as far as each group can.
    pub fn run(&mut self) {
        for group in self.groups.own.values_mut() {
            group.start_if_ready(&self.base);
            if !self.base.context.is_durable() {
                group.begin_save();
                group.finish_save(true, &mut self.base);
            }
            group.lease_jobs(&mut self.base);
            group.read_if_due(&mut self.base);
        }
    }

    /// Runs at each tick.
    pub fn review(&mut self) {
        for group in self.groups.own.values_mut() {
            group.review(&mut self.base);
        }
        self.review_directory();
    }
}

fn send_to_member(base: &mut StoresMut<'_>, (broker, record, number): MemberId, frame: ToMember) {
    base.overlay.route(
        base.transport,
        broker,
        RoutedMessage::ToClient(record, ToApp::Member(number, frame)),
    );
    base.context.has_pending_work = true;
}
