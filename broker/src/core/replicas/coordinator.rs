//! The coordinator gives out turns, so that one manager changes the placement at a time. It is the
//! manager with the lowest id within reach. It keeps no state that a successor would need, and never
//! waits long for anybody.
//!
//! Turns only improve the managers' choices. Migrations are safe without them.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::{BrokerId, Moment};

/// What the coordinator says next, each with its round.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Instruction {
    /// To all: what would your best change gain?
    Call(u64),
    /// To one: make it.
    Turn(u64, BrokerId),
}

enum Phase {
    Resting,
    Due,
    Polling(BTreeMap<BrokerId, Option<f32>>),
    /// A manager has its turn.
    Waiting,
}

pub struct Coordinator {
    phase: Phase,
    /// When the phase ends by itself.
    until: Moment,
    round: u64,
    last: BrokerId,
    /// How many turns in a row have changed nothing.
    idle: usize,
}

impl Coordinator {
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

    /// Call this only while no manager is making a change. Turns follow each other at once until every
    /// manager has passed, and then the coordinator rests for `interval`. It waits for an answer for at
    /// most `timeout`.
    pub fn step(
        &mut self,
        now: Moment,
        managers: &[BrokerId],
        takes_bids: bool,
        [interval, timeout]: [Duration; 2],
    ) -> Option<Instruction> {
        let is_over = match &self.phase {
            Phase::Resting => false,
            Phase::Due => true,
            Phase::Polling(bids) => managers.iter().all(|manager| bids.contains_key(manager)),
            Phase::Waiting => !managers.contains(&self.last),
        };
        if !is_over && now < self.until {
            return None;
        }
        (self.round, self.until) = (self.round + 1, now + timeout);
        let next = match &self.phase {
            _ if self.idle >= managers.len() => None,
            Phase::Polling(bids) => {
                let bids = managers.iter().filter_map(|id| Some((*id, (*bids.get(id)?)?)));
                bids.max_by(|(_, a), (_, b)| a.total_cmp(b)).map(|(best, _)| best)
            }
            _ if takes_bids => {
                self.phase = Phase::Polling(BTreeMap::new());
                return Some(Instruction::Call(self.round));
            }
            _ => managers.iter().find(|&&id| id > self.last).or(managers.first()).copied(),
        };
        let Some(next) = next else {
            self.rest(now + interval);
            return None;
        };
        (self.phase, self.last, self.idle) = (Phase::Waiting, next, self.idle + 1);
        Some(Instruction::Turn(self.round, next))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: [BrokerId; 3] = [BrokerId(1), BrokerId(2), BrokerId(3)];

    fn step(
        coordinator: &mut Coordinator,
        second: u64,
        managers: &[BrokerId],
        bids: bool,
    ) -> Option<Instruction> {
        let now = Moment(0) + Duration::from_secs(second);
        coordinator.step(now, managers, bids, [10, 5].map(Duration::from_secs))
    }

    #[test]
    fn turns_go_round_until_all_have_passed_and_then_the_coordinator_rests() {
        let (mut coordinator, mut holders) = (Coordinator::new(Moment(0)), Vec::new());
        while let Some(Instruction::Turn(round, holder)) = step(&mut coordinator, 0, &ALL, false) {
            assert_eq!(step(&mut coordinator, 0, &ALL, false), None);
            holders.push(holder.0);
            coordinator.note_done(round, holders.len() == 2);
        }
        assert_eq!(holders, [1, 2, 3, 1, 2]);
        assert_eq!(step(&mut coordinator, 9, &ALL, false), None);
        assert!(matches!(
            step(&mut coordinator, 10, &ALL, false),
            Some(Instruction::Turn(_, BrokerId(3)))
        ));
    }

    #[test]
    fn a_manager_that_is_silent_or_gone_is_passed_over() {
        let mut coordinator = Coordinator::new(Moment(0));
        assert_eq!(step(&mut coordinator, 0, &ALL, false), Some(Instruction::Turn(1, ALL[0])));
        assert_eq!(step(&mut coordinator, 5, &ALL, false), Some(Instruction::Turn(2, ALL[1])));
        coordinator.note_done(1, true);
        assert_eq!(step(&mut coordinator, 5, &ALL, false), None);
        let others = [ALL[0], ALL[2], BrokerId(4)];
        assert_eq!(step(&mut coordinator, 5, &others, false), Some(Instruction::Turn(3, ALL[2])));
    }

    #[test]
    fn the_best_bid_gets_the_turn_and_with_none_the_coordinator_rests() {
        let mut coordinator = Coordinator::new(Moment(0));
        assert_eq!(step(&mut coordinator, 0, &ALL, true), Some(Instruction::Call(1)));
        coordinator.note_bid(ALL[0], 1, Some(1.0));
        coordinator.note_bid(ALL[1], 1, Some(2.0));
        assert_eq!(step(&mut coordinator, 4, &ALL, true), None);
        assert_eq!(step(&mut coordinator, 5, &ALL, true), Some(Instruction::Turn(2, ALL[1])));
        coordinator.note_done(2, true);
        assert_eq!(step(&mut coordinator, 5, &ALL, true), Some(Instruction::Call(3)));
        ALL.into_iter().for_each(|manager| coordinator.note_bid(manager, 3, None));
        assert_eq!([5, 14].map(|second| step(&mut coordinator, second, &ALL, true)), [None; 2]);
    }
}
