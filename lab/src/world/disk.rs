//! A broker's disk: the real storage, in memory, with the time that a sync takes and room that can
//! run out. A crash keeps what was committed, and may or may not keep a commit that was under way.
//! A commit that is reported as failed may have been written too.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use eddy_broker::core::{Commit, FileChange, FileOutcome, FileTask, ReadFailure, Search};
use eddy_broker::storage::{Image, Storage};
use eddy_client::ItemId;
use rand::RngExt;

use super::{Event, Scenario, World};

/// How long disk jobs take when there is no jitter: about as long as on a solid-state disk.
const SYNC: Duration = Duration::from_millis(1);
const READ_OR_WRITE: Duration = Duration::from_micros(50);

pub(super) enum Job {
    Commit(Arc<Commit>),
    Search(Search),
    Files(FileTask),
}

#[derive(Default)]
pub(super) struct Disk {
    storage: Option<Storage>,
    image: Image,
    backup: Option<Image>,
    jobs: BTreeMap<u64, Job>,
    jobs_begun: u64,
    is_full: bool,
    fails_to_sync: bool,
    damages_next_piece: bool,
}

impl Disk {
    pub fn storage(&mut self) -> &Storage {
        self.storage.get_or_insert_with(|| self.image.open())
    }

    fn replace(&mut self, image: Image) {
        (self.storage, self.image) = (None, image);
    }

    fn run_file_task(&mut self, task: FileTask) -> FileOutcome {
        match task {
            FileTask::Read(id) if std::mem::take(&mut self.damages_next_piece) => {
                FileOutcome::Read(id, Err(ReadFailure::Damaged))
            }
            FileTask::Change(changes) if self.is_full => {
                let frees_room = |change: &FileChange| {
                    matches!(change, FileChange::Delete(_) | FileChange::Remove(_))
                };
                self.storage().run_file_task(FileTask::Change(
                    changes.iter().filter(|one| frees_room(one)).cloned().collect(),
                ));
                let outcome = |change| {
                    let result = frees_room(&change).then_some(()).ok_or("the disk is full".into());
                    (change, result)
                };
                FileOutcome::Changed(changes.into_iter().map(outcome).collect())
            }
            task => self.storage().run_file_task(task),
        }
    }

    /// Drops the jobs that are under way, but may finish a commit. Without a data folder,
    /// everything is lost.
    pub fn crash(&mut self, is_durable: bool, finishes_commit: bool) {
        for job in std::mem::take(&mut self.jobs).into_values() {
            if let (Job::Commit(commit), true) = (job, finishes_commit && !self.is_full) {
                self.storage().commit(&commit).expect("memory does not fail");
            }
        }
        if !is_durable {
            self.replace(Image::default());
        }
    }
}

impl<S: Scenario> World<S> {
    pub fn set_disk_full(&mut self, broker: usize, is_full: bool) {
        self.disks[broker].is_full = is_full;
    }

    /// While syncs fail, commits are written and reported as failed.
    pub fn set_sync_fails(&mut self, broker: usize, fails: bool) {
        self.disks[broker].fails_to_sync = fails;
    }

    pub fn damage_next_piece(&mut self, broker: usize) {
        self.disks[broker].damages_next_piece = true;
    }

    /// The bytes of the pieces of files that a broker's storage has.
    pub fn piece_bytes(&self, broker: usize) -> u64 {
        self.disks[broker]
            .storage
            .as_ref()
            .map_or(0, |storage| storage.piece_bytes().expect("memory does not fail"))
    }

    pub fn back_up(&mut self, broker: usize) {
        let disk = &mut self.disks[broker];
        disk.backup = Some(disk.image.back_up().expect("memory does not fail"));
    }

    /// Kills a broker and puts its latest backup in place, unless that has been used.
    pub fn restore(&mut self, broker: usize) {
        if let Some(backup) = self.disks[broker].backup.take() {
            self.crash(broker, false);
            self.disks[broker].replace(backup);
        }
    }

    /// The filter and the items of each store that a broker's storage has.
    pub fn stored_ids(&self, broker: usize) -> Vec<(String, Vec<ItemId>)> {
        let storage = self.disks[broker].storage.iter();
        storage.flat_map(|storage| storage.stored_ids().expect("memory does not fail")).collect()
    }

    pub(super) fn begin_job(&mut self, broker: usize, job: Job) {
        let takes = match job {
            _ if self.conditions.has_jitter => {
                Duration::from_micros(self.random.random_range(100..20_000))
            }
            Job::Commit(_) if self.conditions.is_durable => SYNC,
            _ => READ_OR_WRITE,
        };
        let disk = &mut self.disks[broker];
        disk.jobs_begun += 1;
        disk.jobs.insert(disk.jobs_begun, job);
        self.queue.push(self.time + takes, Event::Disk(broker, disk.jobs_begun));
    }

    pub(super) fn finish_job(&mut self, broker: usize, number: u64) {
        let (disk, host) = (&mut self.disks[broker], &mut self.broker_hosts[broker]);
        let (Some(job), Some(core)) = (disk.jobs.remove(&number), &mut host.core) else { return };
        let now = host.clock.read(self.time);
        self.broker_events += 1;
        if let Job::Commit(commit) = &job {
            self.scenario.commit_ended(
                broker,
                commit,
                !disk.is_full && !disk.fails_to_sync,
                self.time,
            );
        }
        match job {
            Job::Files(task) => core.handle_file_outcome(now, disk.run_file_task(task)),
            Job::Commit(_) if disk.is_full => {
                core.handle_commit(now, Err("the disk is full".into()))
            }
            Job::Commit(commit) if disk.fails_to_sync => {
                disk.storage().commit(&commit).expect("memory does not fail");
                core.handle_commit(now, Err("the sync failed".into()));
            }
            Job::Commit(commit) => {
                core.handle_commit(
                    now,
                    Ok(disk.storage().commit(&commit).expect("memory does not fail")),
                );
                let mut index_some = || disk.storage().index_some().expect("memory does not fail");
                match self.conditions.has_jitter {
                    true => _ = self.random.random_bool(0.2).then(index_some),
                    false => while index_some() {},
                }
            }
            Job::Search(search) => {
                let found = disk.storage().search(&search).expect("memory does not fail");
                core.handle_found(now, &search, Ok(found));
            }
        }
        self.poll_broker(broker, None);
    }
}
