//! Gathers a record's attributes in time that grows only in step with their number.

use std::mem;

use eddy_filter::{Attributes, AttributesRef, Value};

/// Attributes whose names the caller knows to be distinct.
///
/// [`Attributes::set`] searches for an earlier value of the name, which would take minutes for a
/// very wide record. So attributes are set in short runs, whose encodings are then joined.
#[derive(Default)]
pub(crate) struct Builder {
    earlier_runs: Vec<u8>,
    run: Attributes,
    run_length: usize,
}

impl Builder {
    /// Longer runs cost more in searches than they save in allocations.
    const LONGEST_RUN: usize = 8;

    pub(crate) fn push(&mut self, name: &str, value: Value) {
        if self.run_length == Self::LONGEST_RUN {
            self.end_run();
        }
        self.run.set(name, value);
        self.run_length += 1;
    }

    pub(crate) fn finish(mut self) -> Attributes {
        if self.earlier_runs.is_empty() {
            return self.run;
        }
        self.end_run();
        AttributesRef::from_bytes(&self.earlier_runs).into()
    }

    fn end_run(&mut self) {
        /// Room for the usual record, so that it is not moved as it grows.
        const FIRST_CAPACITY_BYTES: usize = 1 << 10;
        if self.earlier_runs.is_empty() {
            self.earlier_runs.reserve(FIRST_CAPACITY_BYTES);
        }
        self.earlier_runs.extend_from_slice(mem::take(&mut self.run).view().as_bytes());
        self.run_length = 0;
    }
}
