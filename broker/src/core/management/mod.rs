//! This broker's cache manager (thesis 4.2): what it knows of demand and of the other managers, and the
//! change that it is making.

mod chair;
mod setbacks;

use std::collections::BTreeMap;

use eddy_protocol::frame::{Replica, Stock};
use eddy_protocol::{BrokerId, FilterDigest, Moment};

pub(super) use self::chair::{Chair, Order};
use self::setbacks::Setbacks;
use super::disk::StoreId;
use super::fading::Fading;
use super::reports::Reports;
use crate::settings::ManagerSettings;

/// The copy that a new one is fetched from.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub broker: BrokerId,
    /// The time from which the copies of its filter are owed items.
    pub since: Moment,
    pub is_filled: bool,
}

/// A turn that is being taken. All that comes is fetched before anything goes.
pub(super) struct Move {
    /// Who gave the turn, and its number for that.
    pub chair: BrokerId,
    pub round: u64,
    /// Each new store, with what it is made from.
    pub coming: Vec<(StoreId, Source)>,
    /// From the least worth. No more of them go than must.
    pub going: Vec<StoreId>,
    pub is_handing_over: bool,
    /// Whether a copy has come, or been taken over.
    pub has_moved: bool,
}

pub(super) struct Management {
    /// Requests of this broker's own clients, by the stored filters that they are for.
    pub requests: Fading<FilterDigest>,
    /// What each manager has last reported, this one included.
    pub stocks: Reports<Stock>,
    pub demands: BTreeMap<BrokerId, Vec<(FilterDigest, f32)>>,
    pub next_report: Moment,
    pub chair: Chair,
    /// Whether the chair has heard anything since its last step.
    pub has_news: bool,
    pub current: Option<Move>,
    pub setbacks: Setbacks,
    pub fetched: u64,
    pub dropped: u64,
}

impl Management {
    pub fn new(settings: &ManagerSettings, now: Moment) -> Self {
        Self {
            requests: Fading::new(settings.memory),
            stocks: Reports::default(),
            demands: BTreeMap::new(),
            next_report: now,
            // By then it has heard from all the others.
            chair: Chair::new(now + settings.interval + settings.interval),
            has_news: false,
            current: None,
            setbacks: Setbacks::new(settings.interval),
            fetched: 0,
            dropped: 0,
        }
    }

    /// In the order of their ids. The first is the chair.
    pub fn managers(&self) -> impl Iterator<Item = BrokerId> {
        self.stocks.iter().map(|(broker, _)| broker)
    }

    pub fn is_any_moving(&self) -> bool {
        self.stocks.iter().any(|(_, stock)| stock.is_moving)
    }

    pub fn replicas(&self) -> impl Iterator<Item = &Replica> {
        self.stocks.iter().flat_map(|(_, stock)| &stock.replicas)
    }

    /// Forgets the managers that have gone or fallen silent, and setbacks that are over.
    pub fn forget(&mut self, now: Moment, is_reachable: impl Fn(BrokerId) -> bool) {
        self.stocks.forget(now, is_reachable);
        self.demands.retain(|&broker, _| self.stocks.get(broker).is_some());
        self.setbacks.forget(now);
    }
}
