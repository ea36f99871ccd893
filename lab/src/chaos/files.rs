//! What a run about files adds to a plan: zones, little room for pieces, damaged disks, and clients that put, fetch and
//! remove files under the plan's faults.

use std::sync::Arc;

use rand::RngExt;

use super::generate::{FAULT_PHASE, Generator, SETTLED};
use super::past::set;
use super::plan::{Plan, PlannedCall, Step};
use crate::client::{Content, FileCall};

const NAMES: [&str; 3] = ["a", "b", "../c"];

impl Generator {
    pub(super) fn add_files(&mut self, plan: &mut Plan) {
        let zones = self.pick(&[&[""][..], &["east", "west"], &["east", "west", "north", ""]]);
        for broker in &mut plan.brokers {
            set(broker, "overlay.zone", self.pick(zones));
            set(broker, "files.size", self.pick(&["0", "300KiB", "1MiB", "auto", "auto"]));
            set(broker, "files.replacement", self.pick(&["mfu", "mru", "lru-piece", "lru-file"]));
        }
        // A put ends by publishing an item, so it is made by a client whose brokers may accept one.
        let (clients, publishers) = (plan.clients.len(), [0, 2]);
        for _ in 0..self.random.random_range(2..7) {
            let (name, size) =
                (self.pick(&NAMES).into(), self.pick(&[0, 1, 70_000, 200_000, 700_000]));
            let put = FileCall::Put(Arc::new(Content { name, size, seed: self.random.random() }));
            let (time, client) = (
                self.random.random_range(FAULT_PHASE) / self.pick(&[1, 4]),
                self.pick(&publishers),
            );
            self.at(time, Step::Client(client, PlannedCall::File(put)));
        }
        for client in 0..clients {
            let during_faults =
                Vec::from_iter((0..4).map(|_| self.random.random_range(FAULT_PHASE)));
            for time in during_faults.into_iter().chain([SETTLED + 100, SETTLED + 100]) {
                let name = self.pick(&NAMES).into();
                let is_removal = time < SETTLED && self.random.random_bool(0.06);
                let call = if is_removal { FileCall::Remove(name) } else { FileCall::Get(name) };
                self.at(time, Step::Client(client, PlannedCall::File(call)));
            }
        }
        for _ in 0..self.random.random_range(0..3) {
            let (time, broker) =
                (self.random.random_range(FAULT_PHASE), self.random.random_range(0..self.brokers));
            self.at(time, Step::DamagePiece(broker));
        }
    }
}
