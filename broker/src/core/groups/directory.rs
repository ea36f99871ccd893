//! Which broker is the home of which group. Each home floods its list, and every broker keeps all lists.
//!
//! A group can get two homes, if members create it in two parts of a partition. When those meet, the one whose group is
//! younger gives way. The other gets that side's items by replication, and so gives out again what was done there.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::groups::{GroupList, GroupStart, ListedGroup};
use eddy_protocol::frame::{AppPeer, Reply, RoutedMessage};
use eddy_protocol::status::GroupStatus;
use eddy_protocol::{BrokerId, Moment};
use tracing::warn;

use super::{Groups, GroupsMut};
use crate::core::ids::ConnectionId;
use crate::core::overlay::Overlay;
use crate::core::subscriptions::parse_peer_filter;
use crate::core::transport::Outcome;

/// A list can come before its broker's link state does. So it is dropped only once that broker has been unknown this long.
const UNKNOWN_FOR: Duration = Duration::from_secs(2);

struct Known {
    list: GroupList,
    /// The filter of each of its groups.
    filters: Vec<Filter>,
    /// When its broker was last within reach, or expected back.
    seen: Moment,
}

#[derive(Default)]
pub struct Directory(BTreeMap<BrokerId, Known>);

/// One home of a group.
pub struct Home<'a> {
    pub list: &'a GroupList,
    pub group: &'a ListedGroup,
    pub filter: &'a Filter,
    pub is_away: bool,
}

impl Directory {
    fn all<'a>(&'a self, overlay: &'a Overlay) -> impl Iterator<Item = Home<'a>> {
        self.0.values().flat_map(|Known { list, filters, .. }| {
            let is_away = !overlay.tree().contains(list.home);
            list.groups.iter().zip(filters).map(move |(group, filter)| Home {
                list,
                group,
                filter,
                is_away,
            })
        })
    }

    /// The homes of the groups with a name: first those within reach, and then the oldest.
    pub fn homes<'a>(&'a self, name: &str, overlay: &'a Overlay) -> Vec<Home<'a>> {
        let mut homes = Vec::from_iter(self.all(overlay).filter(|home| home.group.name == name));
        homes.sort_by_key(|home| (home.is_away, home.group.created, home.list.home));
        homes
    }
}

impl Groups {
    /// The names of the groups whose home is the broker with a name.
    pub fn names_at(&self, home: &str) -> Vec<String> {
        let lists = self.directory.0.values().filter(|known| known.list.home_name == home);
        lists.flat_map(|known| &known.list.groups).map(|group| group.name.clone()).collect()
    }

    /// Every group that is known, without its counts.
    pub fn list(&self, overlay: &Overlay) -> Reply {
        let status = |home: Home<'_>| {
            let mut status = GroupStatus::default();
            (status.name, status.filter) = (home.group.name.clone(), home.group.filter.clone());
            (status.home, status.away) = (home.list.home_name.clone(), home.is_away);
            status
        };
        Reply::Json(
            serde_json::to_string(&Vec::from_iter(self.directory.all(overlay).map(status)))
                .expect("a status is plain data"),
        )
    }
}

impl GroupsMut<'_> {
    /// Floods this broker's list, with a revision above `after`.
    pub(super) fn announce(&mut self, after: u64) {
        let (context, own) = (&*self.base.context, &self.groups.own);
        let known = self
            .groups
            .directory
            .0
            .get(&context.id)
            .map_or(context.run_start.0, |known| known.list.revision);
        let groups = own.values().map(|group| ListedGroup {
            name: group.row.name.clone(),
            filter: group.row.filter.clone(),
            created: group.row.created,
        });
        let list = GroupList {
            home: context.id,
            home_name: context.settings.name.clone(),
            revision: known.max(after) + 1,
            groups: groups.collect(),
        };
        self.adopt(None, list, own.values().map(|group| group.filter.clone()).collect());
    }

    fn adopt(&mut self, from: Option<ConnectionId>, list: GroupList, filters: Vec<Filter>) {
        self.base.overlay.flood(self.base.transport, from, &AppPeer::Groups(list.clone()));
        self.groups
            .directory
            .0
            .insert(list.home, Known { list, filters, seen: self.base.context.now.moment });
    }

    pub fn greet(&mut self, link: ConnectionId) {
        self.groups
            .directory
            .0
            .values()
            .for_each(|known| self.base.transport.send(link, AppPeer::Groups(known.list.clone())));
    }

    pub fn receive_list(&mut self, from: ConnectionId, list: GroupList) -> Outcome {
        if self
            .groups
            .directory
            .0
            .get(&list.home)
            .is_some_and(|known| known.list.revision >= list.revision)
        {
            return Ok(());
        }
        match list.home == self.base.context.id {
            // It is from an earlier run, whose groups this one may not have.
            true => self.announce(list.revision),
            false => {
                let filters = list
                    .groups
                    .iter()
                    .map(|group| parse_peer_filter(&group.filter))
                    .collect::<Result<_, _>>()?;
                self.adopt(Some(from), list, filters);
            }
        }
        Ok(())
    }

    /// Forgets the lists of the brokers that are not expected back, and offers to give way to older homes.
    pub(super) fn review_directory(&mut self) {
        let (Groups { own, directory, .. }, base) = (&mut *self.groups, &mut self.base);
        let now = base.context.now;
        directory.0.retain(|&home, known| {
            if base.overlay.tree().contains(home) || base.holders.is_absent(home) {
                known.seen = now.moment;
            }
            now.moment < known.seen + UNKNOWN_FOR
        });
        for (name, group) in own {
            let homes = directory.homes(name, base.overlay);
            let first = homes
                .iter()
                .find(|home| home.filter.is_equivalent(&group.filter))
                .map(|home| home.list.home);
            group.gives_way_to = first.filter(|&home| home != base.context.id);
            if let Some(home) = group.gives_way_to {
                let start = GroupStart {
                    age: Some(now.wall.since(group.row.start.accepted)),
                    since: group.row.start.published,
                };
                base.overlay.route(base.transport, home, RoutedMessage::Merge(name.clone(), start));
            }
        }
    }

    /// Another home of a group here gives way. This home tells it to go once the earlier of their starts is saved here.
    pub fn take_over(&mut self, from: BrokerId, name: String, start: GroupStart) {
        let Some(group) =
            self.groups.own.get_mut(&name).filter(|group| group.gives_way_to.is_none())
        else {
            return;
        };
        if group.widen_start(start, self.base.context.now.wall) {
            self.base.overlay.route(self.base.transport, from, RoutedMessage::Merged(name));
        }
    }

    pub fn give_way(&mut self, to: BrokerId, name: &str) {
        let Some(group) = self.groups.own.get(name).filter(|group| group.gives_way_to == Some(to))
        else {
            return;
        };
        let (store, is_unused) =
            (group.store(), group.row.done == 0 && group.has_added_store && !group.is_started);
        if !is_unused {
            warn!(
                group = name,
                home = self.base.overlay.name_of(to),
                "a group had two homes, and this one gives way; jobs that were done here may be repeated"
            );
        }
        if self.remove_group(name, None) && is_unused {
            self.base.remove(store, None);
        }
    }
}
