//! What a run about cooperating caches adds to a plan: the policies that place answers, summaries, the ways of
//! routing first requests, and requests that wait.

use std::time::Duration;

use eddy_client::Reach;
use rand::RngExt;

use super::generate::{FAULT_PHASE, Generator, SETTLED};
use super::past::set;
use super::plan::{Plan, PlannedCall, Step};
use crate::client::RequestOptions;

const PLACEMENTS: [&str; 4] = ["neighbourhood", "lcd", "probcache", "cl4m"];
const ROUTINGS: [&str; 5] = ["shortest", "random-shortest", "first-contact", "epidemic", "spray"];

impl Generator {
    pub(super) fn add_cooperation(&mut self, plan: &mut Plan) {
        let (placement, is_mixed) = (self.pick(&PLACEMENTS), self.random.random_bool(0.3));
        let (routing, reach) = (self.pick(&ROUTINGS), self.pick(&["sub", "summary"]));
        let buffer = self.pick(&["2KiB", "16MiB", "16MiB", "16MiB"]);
        for broker in &mut plan.brokers {
            set(
                broker,
                "cache.placement",
                if is_mixed { self.pick(&PLACEMENTS) } else { placement },
            );
            set(broker, "cache.admission", self.pick(&["all", "popular", "unpopular"]));
            set(broker, "cache.replacement", self.pick(&["prt", "lru", "random"]));
            set(broker, "cache.request", reach);
            set(broker, "routing.interval", "700ms");
            set(broker, "routing.copies", self.pick(&["1", "4", "64"]));
            set(broker, "routing.buffer", buffer);
            if !broker.routing.is_cache_aware {
                set(broker, "routing.algorithm", routing);
            }
        }
        // Few filters, so that answers are found again in caches, and requests share bundles.
        let interests = [(); 3].map(|()| self.interest_near_a_store(plan));
        for client in 0..plan.clients.len() {
            let during_faults = Vec::from_iter(
                (0..self.random.random_range(2..8)).map(|_| self.random.random_range(FAULT_PHASE)),
            );
            for time in during_faults.into_iter().chain([SETTLED + 400, SETTLED + 700]) {
                let (interest, by_summary) = (self.pick(&interests), Some(Reach::Summary));
                let mut options = RequestOptions { is_first: true, ..RequestOptions::default() };
                match self.random.random_range(0..6) {
                    0 => options.wait = Some(Duration::from_millis(self.pick(&[200, 2000]))),
                    1 => options.wait = Some(Duration::from_millis(SETTLED + 2000 - time)),
                    2 => options.reach = by_summary,
                    3 | 4 => (options.reach, options.is_first) = (by_summary, false),
                    _ => {}
                }
                self.at(time, Step::Client(client, PlannedCall::Page(interest, options)));
            }
        }
    }
}
