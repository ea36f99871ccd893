//! Giving out turns, so that one manager changes the placement at a time. The manager with the lowest
//! id within reach does this. It keeps nothing that its successor needs, and waits for nobody for long.
//!
//! Turns are for the sake of good choices only. No copy's safety rests on them.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::{BrokerId, Moment};

/// What the chair says next, each with its round.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::core) enum Order {
    /// To all: what would your best change gain?
    Call(u64),
    /// To one: make it.
    Turn(u64, BrokerId),
}

enum Phase {
    Resting,
    Due,
    Polling(BTreeMap<BrokerId, Option<f32>>),
    /// For the last to have been given a turn.
    Waiting,
}

pub(in crate::core) struct Chair {
    phase: Phase,
    /// When the phase ends by itself.
    until: Moment,
    round: u64,
    last: BrokerId,
    /// How many turns in a row have changed nothing.
    idle: usize,
}

impl Chair {
    pub fn new(until: Moment) -> Self {
        Self { phase: Phase::Resting, until, round: 0, last: BrokerId::default(), idle: 0 }
    }

    pub fn rest(&mut self, until: Moment) {
        self.until =
            if matches!(self.phase, Phase::Resting) { self.until.max(until) } else { until };
        (self.phase, self.idle) = (Phase::Resting, 0);
    }

    pub fn note_bid(&mut self, from: BrokerId, round: u64, gain: Option<f32>) {
        if let Phase::Polling(bids) = &mut self.phase
            && round == self.round
        {
            bids.insert(from, gain);
        }
    }

    pub fn note_done(&mut self, round: u64, has_moved: bool) {
        if matches!(self.phase, Phase::Waiting) && round == self.round {
            (self.phase, self.idle) = (Phase::Due, if has_moved { 0 } else { self.idle });
        }
    }

    /// For when no manager is moving. Turns follow each other at once until all have passed, and then
    /// the chair rests for an `interval`. It waits for an answer for as long as its `patience`.
    pub fn step(
        &mut self,
        now: Moment,
        managers: &[BrokerId],
        takes_bids: bool,
        [interval, patience]: [Duration; 2],
    ) -> Option<Order> {
        let is_over = match &self.phase {
            Phase::Resting => false,
            Phase::Due => true,
            Phase::Polling(bids) => managers.iter().all(|manager| bids.contains_key(manager)),
            Phase::Waiting => !managers.contains(&self.last),
        };
        if !is_over && now < self.until {
            return None;
        }
        (self.round, self.until) = (self.round + 1, now + patience);
        let next = match &self.phase {
            _ if self.idle >= managers.len() => None,
            Phase::Polling(bids) => {
                let bids = managers.iter().filter_map(|id| Some((*id, (*bids.get(id)?)?)));
                bids.max_by(|(_, a), (_, b)| a.total_cmp(b)).map(|(best, _)| best)
            }
            _ if takes_bids => {
                self.phase = Phase::Polling(BTreeMap::new());
                return Some(Order::Call(self.round));
            }
            _ => managers.iter().find(|&&id| id > self.last).or(managers.first()).copied(),
        };
        let Some(next) = next else {
            self.rest(now + interval);
            return None;
        };
        (self.phase, self.last, self.idle) = (Phase::Waiting, next, self.idle + 1);
        Some(Order::Turn(self.round, next))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: [BrokerId; 3] = [BrokerId(1), BrokerId(2), BrokerId(3)];

    fn step(chair: &mut Chair, second: u64, managers: &[BrokerId], bids: bool) -> Option<Order> {
        let now = Moment(0) + Duration::from_secs(second);
        chair.step(now, managers, bids, [10, 5].map(Duration::from_secs))
    }

    #[test]
    fn turns_go_round_until_all_have_passed_and_then_the_chair_rests() {
        let (mut chair, mut holders) = (Chair::new(Moment(0)), Vec::new());
        while let Some(Order::Turn(round, holder)) = step(&mut chair, 0, &ALL, false) {
            assert_eq!(step(&mut chair, 0, &ALL, false), None);
            holders.push(holder.0);
            chair.note_done(round, holders.len() == 2);
        }
        assert_eq!(holders, [1, 2, 3, 1, 2]);
        assert_eq!(step(&mut chair, 9, &ALL, false), None);
        assert!(matches!(step(&mut chair, 10, &ALL, false), Some(Order::Turn(_, BrokerId(3)))));
    }

    #[test]
    fn a_manager_that_is_silent_or_gone_is_passed_over() {
        let mut chair = Chair::new(Moment(0));
        assert_eq!(step(&mut chair, 0, &ALL, false), Some(Order::Turn(1, ALL[0])));
        assert_eq!(step(&mut chair, 5, &ALL, false), Some(Order::Turn(2, ALL[1])));
        chair.note_done(1, true);
        assert_eq!(step(&mut chair, 5, &ALL, false), None);
        let others = [ALL[0], ALL[2], BrokerId(4)];
        assert_eq!(step(&mut chair, 5, &others, false), Some(Order::Turn(3, ALL[2])));
    }

    #[test]
    fn the_best_bid_gets_the_turn_and_with_none_the_chair_rests() {
        let mut chair = Chair::new(Moment(0));
        assert_eq!(step(&mut chair, 0, &ALL, true), Some(Order::Call(1)));
        chair.note_bid(ALL[0], 1, Some(1.0));
        chair.note_bid(ALL[1], 1, Some(2.0));
        assert_eq!(step(&mut chair, 4, &ALL, true), None);
        assert_eq!(step(&mut chair, 5, &ALL, true), Some(Order::Turn(2, ALL[1])));
        chair.note_done(2, true);
        assert_eq!(step(&mut chair, 5, &ALL, true), Some(Order::Call(3)));
        ALL.into_iter().for_each(|manager| chair.note_bid(manager, 3, None));
        assert_eq!([5, 14].map(|second| step(&mut chair, second, &ALL, true)), [None; 2]);
    }
}
