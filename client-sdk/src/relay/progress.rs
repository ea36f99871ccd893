//! How far a relay's client has got, as opposed to what has arrived for it.

use std::collections::VecDeque;
use std::time::Duration;

use eddy_protocol::frame::Identity;
use eddy_protocol::{Cursor, PublisherId};
use serde::{Deserialize, Serialize};

use crate::machine::cursors::{Cursors, drop_oldest_ended};

/// Saved progress has the [`Run`] of this many publishers, those last heard. A resumed session recognises an item that is
/// published again only if its publisher is one of them.
const MOST_RUNS: usize = 64;

/// The place in a session's stream just after one event.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mark {
    /// The cursor that the event moves, if any.
    pub cursor: Option<Cursor>,
    pub(super) run: Option<Run>,
}

/// The sequence numbers that one connection of a publisher has sent so far.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Run {
    pub publisher: PublisherId,
    pub first: u64,
    pub last: u64,
}

impl Run {
    fn start(self) -> (PublisherId, u64) {
        (self.publisher, self.first)
    }
}

/// A point to resume from. Its fields are part of the stored format of MQTT sessions.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub(super) cursors: Vec<Cursor>,
    pub(super) origins: Vec<Identity>,
    pub(super) runs: Vec<Run>,
    pub(super) session_ttl: Duration,
}

#[derive(Default)]
pub(super) struct Settled {
    cursors: Cursors,
    runs: VecDeque<Run>,
    /// The latest mark. Within one publisher's items each mark includes the one before, so only the last needs applying.
    pending: Mark,
}

impl Settled {
    pub fn restore(progress: &Progress) -> Self {
        let mut cursors = Cursors::default();
        progress.cursors.iter().for_each(|&cursor| cursors.advance(cursor));
        progress.origins.iter().for_each(|origin| cursors.introduce(origin.clone()));
        Self { cursors, runs: progress.runs.clone().into(), pending: Mark::default() }
    }

    #[inline]
    pub fn advance(&mut self, mark: Mark) {
        let stream = |mark: Mark| Some((mark.cursor?.origin, mark.run?.start()));
        if stream(mark).is_none() || stream(mark) != stream(self.pending) {
            self.apply_pending();
        }
        self.pending = mark;
    }

    fn apply_pending(&mut self) {
        let Mark { cursor, run } = std::mem::take(&mut self.pending);
        cursor.into_iter().for_each(|cursor| self.cursors.receive(cursor, 0));
        if let Some(run) = run {
            let same = self.runs.iter().position(|earlier| earlier.start() == run.start());
            same.or((self.runs.len() == MOST_RUNS).then_some(0)).map(|at| self.runs.remove(at));
            self.runs.push_back(run);
        }
    }

    pub fn cursors(&mut self) -> &mut Cursors {
        self.apply_pending();
        &mut self.cursors
    }

    pub fn save(&mut self, session_ttl: Duration, has_runs: bool) -> Progress {
        let (mut cursors, origins) = self.cursors().save();
        drop_oldest_ended(&mut cursors);
        let runs = self.runs.iter().copied().filter(|_| has_runs).collect();
        Progress { cursors, origins, runs, session_ttl }
    }
}
