//! Without a data folder, a batch is accepted as soon as it has been checked.

use super::{AcceptGate, Submission};

pub struct Memory;

impl AcceptGate for Memory {
    fn offer(&mut self, submission: Submission) -> Option<Submission> {
        Some(submission)
    }

    fn take_waiting(&mut self) -> Vec<Submission> {
        Vec::new()
    }
}
