//! Carrying first requests and their answers where there is no path (Gagliardi, 3.3).
//!
//! Each is a *bundle*: a broker holds it, and passes it on to neighbours as links come and go. Every broker
//! that takes a request looks for a match in its own cache and stores, and one that finds it holds the answer
//! in the request's place. The asker's broker is the bundle's *home*.
//!
//! - `home` turns clients' requests into bundles, and gives them their answers.
//! - `lookup` searches this broker for the requests that it holds.
//! - `forwarding` is the hook that chooses who gets a bundle next, and `transfer` passes it over a link.
//!   `parts` has the large answers that have only partly come.
//! - `table` holds the bundles within their limits, and `saving` writes them to the data folder.

mod forwarding;
mod home;
mod lookup;
mod parts;
mod saving;
mod table;
mod transfer;

use std::collections::BTreeMap;

use eddy_protocol::status::CarriedDetails;

use self::lookup::Lookups;
use self::parts::Parts;
use self::saving::Saving;
use self::table::Table;
use self::transfer::Outbound;
use super::cache::Cache;
use super::context::Context;
use super::delivery::Delivery;
use super::holders::Holders;
use super::ids::ConnectionId;
use super::journal::Journal;
use super::overlay::Overlay;
use super::requests::{Requests, RequestsMut};
use super::stores::Stores;
use super::subscriptions::Subscriptions;
use super::transport::Transport;

#[derive(Default)]
pub struct Carrying {
    table: Table,
    lookups: Lookups,
    outbound: BTreeMap<ConnectionId, Outbound>,
    parts: Parts,
    saving: Saving,
}

/// Carrying, with the subsystems that it uses.
pub struct CarryingMut<'a> {
    pub carrying: &'a mut Carrying,
    pub stores: &'a Stores,
    pub context: &'a mut Context,
    pub transport: &'a mut Transport,
    pub overlay: &'a mut Overlay,
    pub subscriptions: &'a mut Subscriptions,
    pub cache: &'a mut Cache,
    pub journal: &'a mut Journal,
    pub holders: &'a mut Holders,
    pub delivery: &'a mut Delivery,
    pub requests: &'a mut Requests,
}

impl Carrying {
    pub fn details(&self) -> CarriedDetails {
        self.table.details()
    }

    /// Drops the answers whose items match a filter.
    pub fn drop_answers(&mut self, filter: &eddy_filter::Filter) {
        let items = self
            .table
            .iter()
            .filter_map(|(id, held)| Some((id, held.bundle.answer.as_ref()?.1.first()?)));
        for id in Vec::from_iter(
            items.filter(|(_, item)| filter.matches(item.attributes)).map(|(id, _)| id),
        ) {
            self.table.remove(id);
        }
    }

    /// A link has come up, or a neighbour's stores have changed, so any bundle may have somewhere to go.
    pub fn review_contacts(&mut self) {
        self.table.make_all_due();
    }
}

impl CarryingMut<'_> {
    fn requests_mut(&mut self) -> RequestsMut<'_> {
        let Self {
            requests,
            context,
            transport,
            overlay,
            subscriptions,
            cache,
            journal,
            holders,
            delivery,
            ..
        } = self;
        RequestsMut {
            requests,
            context,
            transport,
            overlay,
            subscriptions,
            cache,
            journal,
            holders,
            delivery,
        }
    }

    /// Starts the lookups and the transfers that are due.
    pub fn run(&mut self) {
        self.begin_lookups();
        while let Some(id) = self.carrying.table.pop_due() {
            self.offer(id);
        }
        Vec::from_iter(self.carrying.outbound.keys().copied())
            .into_iter()
            .for_each(|link| self.send_wanted(link));
        if !self.context.is_durable() {
            self.carrying.table.unsaved.clear();
        }
    }

    /// Runs at each tick.
    pub fn review(&mut self) {
        for waiter in self.carrying.table.expire(self.context.now.moment) {
            self.requests.carry_again(waiter);
        }
        self.repeat_lookups();
    }
}
