//! What a run about fairness adds to a plan: thin and lossy links, costly filters, and sessions that share a
//! filter while they are away.

use eddy_deploy::topology::Capacity;
use rand::RngExt;

use super::generate::{FAULT_PHASE, Generator, LEAVING};
use super::plan::{FaultProfile, Plan, PlannedCall, Step};
use crate::oracle::Interest;
use crate::world::Node;

impl Generator {
    pub(super) fn add_load(&mut self, plan: &mut Plan) {
        // A broker that stops cleanly waits only three seconds for its links, and that profile allows no gap.
        if self.profile != FaultProfile::RollingRestart {
            self.thin_links();
        }
        self.costly_filters(plan);
        self.twin_sessions(plan);
    }

    /// They are thin from the start, so that a broker never has a window from a faster past.
    fn thin_links(&mut self) {
        let links = Vec::from_iter(self.links.iter().copied());
        for _ in 0..self.random.random_range(1..=links.len()) {
            let ((a, b), mut capacity) = (self.pick(&links), Capacity::default());
            capacity.bits_per_second =
                self.pick(&[Some(100_000), Some(300_000), Some(2_000_000), None]);
            capacity.loss = self.pick(&[0.0, 0.0, 0.01, 0.1]);
            self.at_start(Step::Shape(Node::Broker(a), Node::Broker(b), capacity));
            self.at(
                FAULT_PHASE.end,
                Step::Shape(Node::Broker(a), Node::Broker(b), Capacity::default()),
            );
        }
    }

    fn costly_filters(&mut self, plan: &Plan) {
        for _ in 0..self.random.random_range(0..=2) {
            let client = self.random.random_range(1..plan.clients.len());
            let (interest, with_history) =
                (Interest { is_costly: true, ..self.interest() }, self.random.random_bool(0.2));
            let time = self.random.random_range(FAULT_PHASE) / 2;
            self.at(time, Step::Client(client, PlannedCall::Subscribe { interest, with_history }));
        }
    }

    /// New clients with one filter at one broker. Each detaches, and resumes there or elsewhere.
    fn twin_sessions(&mut self, plan: &mut Plan) {
        let (interest, options) = (self.interest(), plan.clients[1].clone());
        let home = (0..self.brokers)
            .find(|&broker| Node::Broker(broker).to_string() == options.brokers[0]);
        for _ in 0..self.pick(&[0, 2, 4]) {
            let (client, anywhere) =
                (plan.clients.len(), self.random.random_range(0..self.brokers));
            plan.clients.push(options.clone());
            let [subscribed, detached, resumed] = [0..1000, 1000..4000, 4000..FAULT_PHASE.end]
                .map(|times| self.random.random_range(times));
            let place = self.pick(&[home.unwrap_or(anywhere), anywhere]);
            self.at(
                subscribed,
                Step::Client(client, PlannedCall::Subscribe { interest, with_history: false }),
            );
            if self.profile != FaultProfile::RollingRestart {
                self.at(detached, Step::Client(client, PlannedCall::Detach));
                self.at(resumed, Step::Client(client, PlannedCall::Resume(place)));
            }
            self.at(LEAVING, Step::Client(client, PlannedCall::Leave));
        }
    }
}
