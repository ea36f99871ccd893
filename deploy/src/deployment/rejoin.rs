//! Whether the overlay has recovered from a restart, so that the next broker may stop.

use std::collections::{BTreeMap, BTreeSet};

use eddy_client::status::Status;

use super::health::{Statuses, has_link, missing_links};
use crate::hosts::Placed;

/// The brokers that answered before the first restart. What was down then is not waited for.
pub(super) struct Baseline(BTreeMap<String, Status>);

impl Baseline {
    pub fn new(statuses: Statuses) -> Self {
        Self(statuses.into_iter().filter_map(|(name, status)| Some((name, status.ok()?))).collect())
    }

    pub fn get(&self, name: &str) -> Option<&Status> {
        self.0.get(name)
    }

    /// The brokers to look at: these, their neighbours, and all that have stores.
    pub fn to_watch(&self, restarted: &[Placed]) -> BTreeSet<String> {
        let neighbours = restarted.iter().flat_map(|one| &one.neighbours);
        let neighbours = neighbours.filter(|name| self.0.contains_key(*name));
        let with_stores = self.0.iter().filter(|(_, status)| !status.stores.is_empty());
        let own = restarted.iter().map(|one| &one.name);
        own.chain(neighbours).chain(with_stores.map(|(name, _)| name)).cloned().collect()
    }

    /// A line for each way in which the watched brokers have not recovered.
    pub fn faults(&self, restarted: &[Placed], now: &Statuses) -> Vec<String> {
        let fault = |(name, status): (&String, &Result<Status, String>)| match status {
            Ok(status) => self.fault(name, status, restarted),
            Err(cause) => Some(format!("{name}: {cause}")),
        };
        now.iter().filter_map(fault).collect()
    }

    fn fault(&self, name: &String, status: &Status, restarted: &[Placed]) -> Option<String> {
        let own = restarted.iter().find(|one| one.name == *name);
        let peers = match own {
            Some(own) => {
                Vec::from_iter(own.neighbours.iter().filter(|peer| self.expects_link(name, peer)))
            }
            None => restarted
                .iter()
                .filter(|one| one.neighbours.contains(name) && self.expects_link(&one.name, name))
                .map(|one| &one.name)
                .collect(),
        };
        let unreached = || {
            let reached =
                self.get(name)?.brokers.iter().filter(|other| self.0.contains_key(*other));
            let lost =
                Vec::from_iter(reached.filter(|other| !status.brokers.contains(other)).cloned());
            (!lost.is_empty()).then(|| format!("{name} does not reach {}", lost.join(", ")))
        };
        let failing_disk = || {
            let cause = own.and(status.disk_error.as_ref())?;
            Some(format!("{name} cannot write to its data folder: {cause}"))
        };
        let filling = || {
            let store = status.stores.iter().find(|store| store.filling)?;
            Some(format!("the store {:?} at {name} is still filling", store.filter))
        };
        missing_links(status, peers.into_iter())
            .or_else(unreached)
            .or_else(failing_disk)
            .or_else(filling)
    }

    /// A broker that did not answer before must link with every neighbour that did.
    fn expects_link(&self, restarted: &str, peer: &str) -> bool {
        self.0.contains_key(peer) && self.get(restarted).is_none_or(|own| has_link(own, peer))
    }

    /// A line on a broker that does not answer, or has no link with any neighbour that does.
    pub fn isolation(&self, broker: &Placed) -> Option<String> {
        let Some(status) = self.get(&broker.name) else {
            return Some(format!("{} does not answer", broker.name));
        };
        let peers = broker.neighbours.iter().filter(|peer| self.0.contains_key(*peer));
        let is_linked = peers.clone().any(|peer| has_link(status, peer));
        missing_links(status, peers).filter(|_| !is_linked)
    }
}

#[cfg(test)]
mod tests {
    use eddy_client::status::{LinkStatus, StoreStatus};

    use super::*;

    fn status(name: &str, peers: &[&str], reaches: &[&str]) -> (String, Result<Status, String>) {
        let link =
            |peer: &&str| LinkStatus { peer: (*peer).into(), up: true, ..Default::default() };
        let (links, brokers) =
            (peers.iter().map(link).collect(), reaches.iter().map(|&one| one.into()));
        (
            name.into(),
            Ok(Status {
                name: name.into(),
                links,
                brokers: brokers.collect(),
                ..Status::default()
            }),
        )
    }

    #[test]
    fn a_broker_is_back_once_both_ends_have_its_links_and_no_store_is_filling() {
        let all = ["a", "b", "c"];
        let healthy = || {
            Statuses::from([
                status("a", &["b"], &all),
                status("b", &["a", "c"], &all),
                status("c", &["b"], &all),
            ])
        };
        let baseline = Baseline::new(healthy());
        // Its neighbour `dead` did not answer before, so no link with that is waited for.
        let neighbours = ["b", "dead"].map(String::from).into();
        let a = [Placed { name: "a".into(), folder: "a".into(), port: 1, neighbours }];
        let faults_with = |(name, status)| {
            let mut now = healthy();
            now.insert(name, status);
            baseline.faults(&a, &now).join("\n")
        };
        assert_eq!(faults_with(status("a", &["b"], &all)), "");
        assert_eq!(faults_with(status("a", &[], &all)), "a has no link with b");
        assert_eq!(faults_with(status("b", &["c"], &all)), "b has no link with a");
        assert_eq!(faults_with(status("a", &["b"], &["a", "b"])), "a does not reach c");
        let (name, mut filling) = status("c", &["b"], &all);
        filling.as_mut().unwrap().stores.push(StoreStatus { filling: true, ..Default::default() });
        assert_eq!(faults_with((name, filling)), "the store \"\" at c is still filling");
    }
}
