//! Changing a subscription's filter.
//!
//! The broker knows each filter as a subscription of its own, here called a *version*. It names a *cut* for a new one,
//! which is a position of each origin. The app gets the old version's items up to the cut and the new one's beyond it,
//! so exactly one filter judges each item. The old version ends once the client's cursors have passed the cut.

use std::collections::{BTreeMap, VecDeque};
use std::task::{Poll, ready};

use eddy_filter::Filter;
use eddy_protocol::frame::{Deliveries, FromApp, FromClient, Target};
use eddy_protocol::{BrokerId, Moment, Position, Selection, SubscriptionId};

use super::cursors::Cursors;
use super::inbox::Stage;
use super::output::Output;
use super::{Machine, Wake};
use crate::token::SavedVersion as Version;
use crate::{Error, Result};

#[derive(Default)]
struct Changes {
    /// The oldest first. The last has the app's present filter.
    versions: VecDeque<Version>,
    /// The version that waits for its cut.
    next: Option<(SubscriptionId, Filter)>,
    refusal: Option<String>,
}

/// Only the subscriptions whose filters have ever been set are here.
#[derive(Default)]
pub(super) struct FilterChanges {
    by_owner: BTreeMap<SubscriptionId, Changes>,
    /// The app's subscription that each version belongs to.
    owners: BTreeMap<SubscriptionId, SubscriptionId>,
}

impl Version {
    fn cut_of(&self, origin: BrokerId) -> Position {
        self.cut.get(&origin).copied().unwrap_or(Position::START)
    }
}

impl FilterChanges {
    /// Turns a frame's targets from versions into the app's subscriptions.
    #[inline]
    pub fn merge_targets(&self, Deliveries { lot, targets, items, .. }: &mut Deliveries) {
        if self.owners.is_empty() {
            return;
        }
        let mut merged = BTreeMap::<_, Selection>::new();
        targets.retain(|target| {
            // The first version has its owner's id, and items for it may still arrive after it has ended.
            let Some(&owner) = self.owners.get(&target.subscription) else {
                return !self.by_owner.contains_key(&target.subscription);
            };
            let mut from_own = self.by_owner[&owner]
                .versions
                .iter()
                .skip_while(|one| one.id != target.subscription);
            if let Some(own) = from_own.next() {
                let upto = from_own.next().map_or(Position::END, |next| next.cut_of(lot.origin));
                *merged.entry(owner).or_default() |=
                    target.items & lot.between(items, own.cut_of(lot.origin), upto);
            }
            false
        });
        targets
            .extend(merged.into_iter().map(|(subscription, items)| Target { subscription, items }));
    }

    /// The app's subscription that a broker's frame is about. A version that waits for its cut has none yet.
    pub fn owner_of(&self, id: SubscriptionId) -> Option<SubscriptionId> {
        let owner = self.owners.get(&id).copied().unwrap_or(id);
        self.waiting(id).is_none().then_some(owner)
    }

    /// If this version waits for its cut: the app's subscription that it belongs to, and the version now in force.
    fn waiting(&self, id: SubscriptionId) -> Option<(SubscriptionId, SubscriptionId)> {
        let owner = *self.owners.get(&id)?;
        let Changes { versions, next, .. } = self.by_owner.get(&owner)?;
        (next.as_ref()?.0 == id).then_some((owner, versions.back()?.id))
    }

    /// A version is live at every broker, so it can be given its cut.
    pub fn confirm(&self, id: SubscriptionId, output: &mut Output) {
        if let Some((_, present)) = self.waiting(id) {
            output.send(FromApp::Switch(present, id));
        }
    }

    pub fn reject(&mut self, id: SubscriptionId, reason: String, output: &mut Output) {
        if let Some((owner, _)) = self.waiting(id) {
            self.abandon(owner, Some(reason), output);
        }
    }

    /// Drops the version that waits for its cut, if there is one.
    fn abandon(&mut self, owner: SubscriptionId, refusal: Option<String>, output: &mut Output) {
        let Some(changes) = self.by_owner.get_mut(&owner) else { return };
        changes.refusal = refusal;
        if let Some((id, _)) = changes.next.take() {
            self.owners.remove(&id);
            output.send_if_welcomed(FromClient::Unsubscribe(id));
            output.wake(Wake::Subscription(owner));
        }
    }

    /// Ends the versions whose items have all arrived.
    pub fn retire(&mut self, cursors: &Cursors, output: &mut Output) {
        for Changes { versions, .. } in self.by_owner.values_mut() {
            while versions.get(1).is_some_and(|next| {
                next.cut.iter().all(|(&origin, &at)| cursors.has_passed(origin, at))
            }) {
                let id = versions.pop_front().map(|old| old.id).expect("there are two");
                versions[0].cut.clear();
                self.owners.remove(&id);
                output.send_if_welcomed(FromClient::Unsubscribe(id));
            }
        }
    }

    /// Forgets a subscription, and returns the ids that the broker knows it by.
    pub fn remove(&mut self, owner: SubscriptionId) -> Vec<SubscriptionId> {
        match self.by_owner.remove(&owner) {
            Some(_) => self.owners.extract_if(.., |_, of| *of == owner).map(|(id, _)| id).collect(),
            None => vec![owner],
        }
    }

    /// The frames that register a subscription's versions at a new broker, if it has versions.
    pub fn restore_frames(
        &self,
        owner: SubscriptionId,
        since: Moment,
    ) -> Option<impl Iterator<Item = FromClient>> {
        let restore = move |one: &Version| FromClient::Restore {
            id: one.id,
            filter: one.filter.clone(),
            since,
        };
        Some(self.by_owner.get(&owner)?.versions.iter().map(restore))
    }

    /// The frames that start the changes under way again at a new broker. They fail if it cannot make them.
    pub fn subscribe_frames(&mut self, output: &mut Output) -> Vec<FromClient> {
        if let Err(reason) = output.check_apps("set_filter") {
            for owner in Vec::from_iter(
                self.by_owner.iter().filter(|(_, one)| one.next.is_some()).map(|(&owner, _)| owner),
            ) {
                self.abandon(owner, Some(reason.clone()), output);
            }
        }
        let waiting = self.by_owner.values().filter_map(|changes| changes.next.as_ref());
        waiting
            .map(|(id, filter)| FromClient::Subscribe { id: *id, filter: filter.text().into() })
            .collect()
    }

    pub fn save(&self, owner: SubscriptionId) -> Vec<Version> {
        self.by_owner.get(&owner).map_or_else(Vec::new, |changes| changes.versions.clone().into())
    }

    pub fn restore(&mut self, owner: SubscriptionId, versions: Vec<Version>) {
        if !versions.is_empty() {
            self.owners.extend(versions.iter().map(|version| (version.id, owner)));
            self.by_owner
                .insert(owner, Changes { versions: versions.into(), ..Changes::default() });
        }
    }
}

impl Machine {
    /// Starts to change a subscription's filter, in place of any change that is under way.
    pub fn set_filter(&mut self, owner: SubscriptionId, filter: &Filter) -> Poll<Result<()>> {
        let text = ready!(self.checked_text(filter))?;
        self.output.check_apps("set_filter").map_err(Error::Refused)?;
        let inbox = self.subscriptions.get(owner).filter(|inbox| inbox.stage == Stage::Live);
        let inbox = inbox.ok_or_else(|| Error::Invalid("the subscription has ended".into()))?;
        if inbox.history.as_ref().is_some_and(|history| !history.has_ended()) {
            return Poll::Ready(Err(Error::Invalid(
                "the history is still arriving; read it before you change the filter".into(),
            )));
        }
        if !self.filter_changes.by_owner.contains_key(&owner) {
            let first =
                Version { id: owner, filter: inbox.filter.text().into(), cut: BTreeMap::new() };
            self.filter_changes.restore(owner, vec![first]);
        }
        self.filter_changes.abandon(owner, None, &mut self.output);
        let id = self.subscriptions.new_id();
        self.filter_changes.owners.insert(id, owner);
        self.filter_changes.by_owner.entry(owner).or_default().next = Some((id, filter.clone()));
        self.output.send_if_welcomed(FromClient::Subscribe { id, filter: text });
        Poll::Ready(Ok(()))
    }

    /// Ready once the change has been made, or refused.
    pub fn poll_filter_set(&self, owner: SubscriptionId) -> Poll<Result<()>> {
        match self.filter_changes.by_owner.get(&owner) {
            Some(Changes { next: Some(_), .. }) => self.wait(),
            Some(Changes { refusal: Some(reason), .. }) => {
                Poll::Ready(Err(Error::Refused(reason.clone())))
            }
            _ => Poll::Ready(Ok(())),
        }
    }

    /// Gives up a change that has not been made yet, and returns the filter that is in force.
    pub fn end_filter_change(&mut self, owner: SubscriptionId) -> Option<Filter> {
        self.filter_changes.abandon(owner, None, &mut self.output);
        self.subscriptions.get(owner).map(|inbox| inbox.filter.clone())
    }

    pub(super) fn handle_switched(&mut self, id: SubscriptionId, named: &[(BrokerId, Position)]) {
        let Some((owner, _)) = self.filter_changes.waiting(id) else { return };
        let Changes { versions, next, .. } = self.filter_changes.by_owner.entry(owner).or_default();
        let Some(((_, filter), inbox)) = next.take().zip(self.subscriptions.get_mut(owner)) else {
            return;
        };
        // What has arrived already was judged by the old filter, and a cut is never before the previous version's.
        let mut cut = versions.back().map(|last| last.cut.clone()).unwrap_or_default();
        let arrived =
            self.cursors.list().into_iter().map(|cursor| (cursor.origin, cursor.position));
        for (origin, position) in named.iter().copied().chain(arrived) {
            cut.entry(origin).and_modify(|at| *at = position.max(*at)).or_insert(position);
        }
        versions.push_back(Version { id, filter: filter.text().into(), cut });
        inbox.filter = filter;
        self.output.wake(Wake::Subscription(owner));
        self.filter_changes.retire(&self.cursors, &mut self.output);
    }
}
