//! ProbCache (Psaras, Chai and Pavlou, "Probabilistic in-network caching for information-centric networks"):
//! cache a response by chance. The chance grows with the room in the caches that it has yet to pass, and with
//! the share of its path that it has come. All caches are taken to be of one size.

use eddy_protocol::Selection;
use eddy_protocol::frame::PathNotes;
use rand::RngExt;

use super::{Admission, Passing};
use crate::core::context::Context;
use crate::core::overlay::Overlay;

/// The paper's target time window: a path should hold what crosses it in so many times one cache's turnover.
const TIME_WINDOW: f64 = 10.0;

pub struct ProbCache;

impl Admission for ProbCache {
    fn select_responses(
        &mut self,
        passing: Passing<'_>,
        context: &mut Context,
        _: &mut Overlay,
    ) -> Selection {
        let chance = chance(passing.hops, passing.request_notes.hops);
        passing.items.selection(|_| context.random.random_bool(chance))
    }

    fn note_request(&mut self, notes: &mut PathNotes, _: &mut Overlay) {
        notes.hops = notes.hops.saturating_add(1);
    }
}

/// The chance for a response that has crossed `behind` links, and has `ahead` more caches to pass.
fn chance(behind: u16, ahead: u16) -> f64 {
    let (behind, ahead) = (f64::from(behind), f64::from(ahead));
    ((ahead + 1.0) / TIME_WINDOW * behind / (behind + ahead).max(1.0)).min(1.0)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_chances_on_a_path_of_four_caches_are_the_papers() {
        let percents =
            [1, 2, 3, 4].map(|behind| (super::chance(behind, 4 - behind) * 100.0).round());
        assert_eq!(percents, [10.0, 15.0, 15.0, 10.0]);
    }
}
