//! With a data folder, a batch is accepted only once it is on disk. So nobody ever sees an item that
//! a crash could take back.

use super::{AcceptGate, Submission};

#[derive(Default)]
pub struct Disk {
    waiting: Vec<Submission>,
}

impl AcceptGate for Disk {
    fn offer(&mut self, submission: Submission) -> Option<Submission> {
        self.waiting.push(submission);
        None
    }

    fn take_waiting(&mut self) -> Vec<Submission> {
        std::mem::take(&mut self.waiting)
    }
}
