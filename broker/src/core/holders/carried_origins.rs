//! The origins whose items this broker's stores carry, across a restart.
//!
//! An origin makes itself known by flooding a *notice*, and subscribers get items only from origins that their broker
//! knows. A broker that restarts
//! mostly learns the notices again from its peers. But a carrier's next peer may never have met the origin, so
//! a broker with stores saves the notices, and floods those that its first peer turns out not to know.

use std::time::Duration;

use eddy_protocol::Moment;
use eddy_protocol::frame::Notice;

use super::{Holders, HoldersMut};

/// A notice from an earlier run. It says how long ago its origin went, as of the time beside it.
pub struct SavedNotice(Notice, Moment);

impl SavedNotice {
    fn as_of(&self, now: Moment) -> Notice {
        let (mut notice, passed) = (self.0.clone(), now.since(self.1));
        let ages = notice.lost_for.iter_mut().chain(notice.end.as_mut().map(|(_, age)| age));
        ages.chain([&mut notice.absent_for]).for_each(|age| *age = age.saturating_add(passed));
        notice
    }
}

impl Holders {
    /// Takes up the notices that were saved some time ago. An origin that was within reach then may have
    /// stayed so until this broker's restart, so its absence counts from `now`.
    pub(super) fn restore_notices(&mut self, notices: Vec<Notice>, passed: Duration, now: Moment) {
        let saved = |notice: Notice| {
            let since = if notice.absent_for.is_zero() { now } else { now - passed };
            SavedNotice(notice, since)
        };
        self.saved_notices = notices.into_iter().map(saved).collect();
    }
}

impl HoldersMut<'_> {
    pub(super) fn notices_to_save(&self, now: Moment) -> Vec<Notice> {
        let (origins, own) = (self.journal.origins(), self.context.id);
        let known = origins
            .iter()
            .filter(|&(id, _)| id != own)
            .filter_map(|(id, _)| origins.notice(id, now));
        let earlier = self.holders.saved_notices.iter().map(|saved| saved.as_of(now));
        let has_stores = self.holders.at(own).any(|holder| holder.is_store());
        known.filter(|_| has_stores).chain(earlier).collect()
    }

    /// A peer has sent all the notices that it has. Returns the saved ones that it lacked, of the origins
    /// whose items are stored here.
    pub fn take_carried_origins(&mut self) -> Vec<Notice> {
        let (saved, now) =
            (std::mem::take(&mut self.holders.saved_notices), self.context.now.moment);
        let is_needed = |notice: &Notice| {
            let (id, mut own) = (notice.identity.origin, self.holders.at(self.context.id));
            own.any(|one| one.is_store() && !one.holding.held.of(id).is_empty())
                && self.holders.is_absent(id)
                && !self.journal.origins().get(id).is_some_and(|one| one.is_announced())
        };
        saved.iter().map(|saved| saved.as_of(now)).filter(is_needed).collect()
    }
}
