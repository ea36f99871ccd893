//! The jobs that a group has read from its store and not finished, and those that have failed for good.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_protocol::{Batch, BatchBuilder, Moment, Position, Ranges, Timestamp};

use super::MemberId;
use crate::core::disk::JobItem;

/// A group reads no further while it has this much in memory.
const MOST_JOBS: usize = 128 << 10;
const MOST_BYTES: usize = 32 << 20;

/// The limits on its failed jobs. Beyond them, a job that has used up its attempts goes on being retried.
const MOST_FAILED: usize = 16 << 10;
const MOST_FAILED_BYTES: usize = 32 << 20;

/// The pause before a job that was given back is given out again doubles between these.
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Job {
    /// The item. After a restart it is `None` until it has been read from the store again.
    pub content: Option<JobItem>,
    pub failures: u32,
    pub deliveries: u32,
    /// The member that it is leased to, and the number of that lease.
    pub holder: Option<(MemberId, u64)>,
}

impl Job {
    pub fn bytes(&self) -> usize {
        self.content.as_ref().map_or(0, |content| content.item.bytes().len())
    }
}

#[derive(Default)]
pub struct Jobs {
    open: BTreeMap<u64, Job>,
    bytes: usize,
    /// Each open job that has no holder is in one of these three.
    ready: BTreeSet<u64>,
    paused: BTreeSet<(Moment, u64)>,
    unread: BTreeSet<u64>,
    /// One that is being retried stays here until it is done.
    failed: BTreeMap<u64, JobItem>,
    failed_bytes: usize,
    /// The failed jobs that have come or gone since they were last saved.
    pub unsaved_failed: BTreeSet<u64>,
    /// Whether anything else that is saved has changed since then.
    pub has_changed: bool,
}

impl Jobs {
    pub fn restore(
        open: &Ranges,
        failures: &[(u64, u32)],
        failed: Vec<(u64, Option<JobItem>)>,
    ) -> Self {
        let unread = BTreeSet::from_iter(open.iter().flat_map(|range| range.start.0..range.end.0));
        let mut jobs = Self {
            open: unread.iter().map(|&number| (number, Job::default())).collect(),
            unread,
            ..Self::default()
        };
        for &(number, failures) in failures {
            jobs.open
                .entry(number)
                .and_modify(|job| (job.failures, job.deliveries) = (failures, failures));
        }
        jobs.failed =
            failed.into_iter().filter_map(|(number, content)| Some((number, content?))).collect();
        jobs.failed_bytes = jobs.failed.values().map(|content| content.item.cost()).sum();
        jobs
    }

    /// The open jobs and their failures, as they are saved.
    pub fn save(&self) -> (Ranges, Vec<(u64, u32)>) {
        let mut open = Ranges::default();
        self.open.keys().for_each(|&number| open.insert(Position(number)..Position(number + 1)));
        (
            open,
            self.open
                .iter()
                .filter(|(_, job)| job.failures > 0)
                .map(|(&number, job)| (number, job.failures))
                .collect(),
        )
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn ready_count(&self) -> usize {
        self.ready.len()
    }

    pub fn has_room(&self) -> bool {
        self.open.len() - self.unread.len() < MOST_JOBS && self.bytes < MOST_BYTES
    }

    pub fn unread(&self) -> impl Iterator<Item = u64> {
        self.unread.iter().copied()
    }

    pub fn get(&self, number: u64) -> Option<&Job> {
        self.open.get(&number)
    }

    pub fn oldest(&self) -> Option<Timestamp> {
        self.open.values().find_map(|job| Some(job.content.as_ref()?.accepted))
    }

    /// The loaded jobs, failed ones too, that pass a test.
    pub fn matching(&self, test: impl Fn(&JobItem) -> bool) -> Vec<u64> {
        let open =
            self.open.iter().filter_map(|(number, job)| Some((number, job.content.as_ref()?)));
        open.chain(&self.failed)
            .filter(|(_, content)| test(content))
            .map(|(&number, _)| number)
            .collect()
    }

    /// Adds a job that has been read from the store, unless it is loaded already.
    pub fn load(&mut self, number: u64, content: JobItem) {
        let job = self.open.entry(number).or_default();
        if job.content.is_none() {
            job.content = Some(content);
            self.bytes += job.bytes();
            self.unread.remove(&number);
            self.ready.insert(number);
        }
    }

    /// Forgets a job whose item could not be read again after a restart. Returns `false` if its item has been read.
    pub fn drop_unread(&mut self, number: u64) -> bool {
        self.has_changed = true;
        self.unread.remove(&number) && self.open.remove(&number).is_some()
    }

    /// The ready job with the lowest number.
    pub fn pop_ready(&mut self) -> Option<(u64, &mut Job)> {
        let number = self.ready.pop_first()?;
        Some((number, self.open.get_mut(&number)?))
    }

    /// Makes ready the jobs whose pauses are over.
    pub fn end_pauses(&mut self, now: Moment) {
        while let Some(&(_, number)) = self.paused.first().filter(|(until, _)| *until <= now) {
            self.paused.pop_first();
            self.ready
                .extend(self.open.get(&number).filter(|job| job.holder.is_none()).map(|_| number));
        }
    }

    /// Removes a job, whether it is open or has failed. Returns it if it was open.
    pub fn finish(&mut self, number: u64) -> Option<Job> {
        self.remove_failed(number);
        self.close(number)
    }

    fn close(&mut self, number: u64) -> Option<Job> {
        let job = self.open.remove(&number)?;
        (self.bytes, self.has_changed) = (self.bytes - job.bytes(), true);
        if job.holder.is_none() {
            self.ready.remove(&number);
            self.unread.remove(&number);
        }
        Some(job)
    }

    /// Takes a job back from its holder, without counting a failure.
    pub fn take_back(&mut self, number: u64) {
        if let Some(job) = self.open.get_mut(&number) {
            job.holder = None;
            self.ready.insert(number);
        }
    }

    /// Takes back a job that its holder has failed at. It is given out again after a pause, unless that was its last attempt.
    /// With no pause given, it is longer the more often the job has failed. Returns whether it has failed for good.
    pub fn fail(
        &mut self,
        number: u64,
        attempts: u32,
        pause: Option<Duration>,
        now: Moment,
    ) -> bool {
        let Some(job) = self.open.get_mut(&number) else { return false };
        (job.holder, job.failures, self.has_changed) = (None, job.failures.saturating_add(1), true);
        let has_room = self.failed.len() < MOST_FAILED && self.failed_bytes < MOST_FAILED_BYTES
            || self.failed.contains_key(&number);
        if job.failures < attempts || !has_room {
            let doubled =
                FIRST_PAUSE.saturating_mul(1 << (job.failures - 1).min(16)).min(LONGEST_PAUSE);
            self.paused.insert((
                now + if job.failures < attempts {
                    pause.unwrap_or(doubled)
                } else {
                    LONGEST_PAUSE
                },
                number,
            ));
            self.end_pauses(now);
            return false;
        }
        if let Some(content) = self.finish(number).and_then(|job| job.content) {
            self.failed_bytes += content.item.cost();
            self.failed.insert(number, content);
            self.unsaved_failed.insert(number);
        }
        true
    }

    fn remove_failed(&mut self, number: u64) {
        if let Some(content) = self.failed.remove(&number) {
            self.failed_bytes -= content.item.cost();
            self.unsaved_failed.insert(number);
        }
    }

    pub fn failed_count(&self) -> usize {
        self.failed.len()
    }

    pub fn failed_item(&self, number: u64) -> Option<&JobItem> {
        self.failed.get(&number)
    }

    /// The failed jobs from a number on, apart from those that are being retried.
    pub fn failed(&self, from: u64) -> impl Iterator<Item = (u64, &JobItem)> {
        self.failed
            .range(from..)
            .filter(|(number, _)| !self.open.contains_key(number))
            .map(|(&number, content)| (number, content))
    }

    /// A batch of the failed jobs from a number on, and the number after its last.
    pub fn failed_from(&self, mut next: u64) -> (Batch, u64) {
        let (mut items, mut failed) = (BatchBuilder::default(), self.failed(next));
        while let Some((number, content)) = failed.next().filter(|_| !items.is_full()) {
            items.push_encoded(content.item.bytes());
            next = number + 1;
        }
        (items.finish(), next)
    }

    /// Gives the failed jobs their attempts again, and returns how many they are.
    pub fn retry_failed(&mut self) -> u64 {
        let failed =
            Vec::from_iter(self.failed(0).map(|(number, content)| (number, content.clone())));
        self.has_changed = true;
        failed.into_iter().map(|(number, content)| self.load(number, content)).count() as u64
    }

    pub fn discard_failed(&mut self) -> u64 {
        let failed = Vec::from_iter(self.failed(0).map(|(number, _)| number));
        failed.iter().for_each(|&number| self.remove_failed(number));
        failed.len() as u64
    }
}
