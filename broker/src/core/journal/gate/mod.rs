//! The accept gate hook: when a publisher's batch may be forwarded and acknowledged.

mod disk;
mod memory;
mod second_copy;

use std::panic::UnwindSafe;

pub use self::second_copy::{Passed, SecondCopy};
use super::Submission;
use crate::core::context::Context;

pub trait AcceptGate: Send + UnwindSafe {
    /// Returns the batch if it may be accepted at once, and otherwise keeps it. Publishers' windows
    /// bound what a gate can be given to keep.
    fn offer(&mut self, submission: Submission) -> Option<Submission>;

    /// Gives up the batches that wait, in order. They go into the next commit and are accepted once
    /// that is done, or else are refused.
    fn take_waiting(&mut self) -> Vec<Submission>;
}

/// The gate that the broker's settings call for. A [`SecondCopy`] may go around it.
pub fn policy(context: &Context) -> Box<dyn AcceptGate> {
    match context.is_durable() {
        true => Box::<disk::Disk>::default(),
        false => Box::new(memory::Memory),
    }
}
