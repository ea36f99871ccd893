//! The download workload of MultiCache (3.1): files that appear one after another, each wanted by a burst of hosts.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::{Expansion, Outcome};
use crate::client::{Call, Content, FileCall};
use crate::model::FileDemand;
use crate::step::Timeline;

pub(crate) struct Downloads {
    pub demand: FileDemand,
    pub size: u64,
    /// The time from one file's first download to the next file's, and the mean time from there to each of its others.
    pub every: Duration,
    pub decay: Duration,
    /// The brokers that hosts may be at, and those that providers may be at.
    pub places: Vec<usize>,
    pub providers: Vec<usize>,
}

impl Expansion<'_> {
    /// Each file is put one interval before its first download.
    pub(super) fn downloads(&mut self, downloads: &Downloads) -> Outcome {
        let Downloads { demand, size, every, decay, places, providers } = downloads;
        let mut counts = Vec::from_iter(demand.downloads().zip(1..));
        Timeline::check_count(counts.iter().map(|(count, _)| count).sum())?;
        counts.shuffle(&mut self.random);
        let hosts = Vec::from_iter(
            (0..demand.hosts()).filter_map(|_| places.choose(&mut self.random).copied()),
        );
        let mut put_at = self.span.start;
        for (count, rank) in counts {
            let (name, first) = (format!("file-{rank}"), put_at.saturating_add(*every));
            let Some(&provider) =
                providers.choose(&mut self.random).filter(|_| first < self.span.end)
            else {
                break;
            };
            let content = Content { name: name.clone(), size: *size, seed: self.random.random() };
            self.arrive(put_at, provider, Call::File(FileCall::Put(Arc::new(content))))?;
            let chosen = Vec::from_iter(
                hosts.sample(&mut self.random, (count.round() as usize).max(1)).copied(),
            );
            for (number, host) in chosen.into_iter().enumerate() {
                let time = if number == 0 { first } else { self.after(first, decay.as_secs_f64()) };
                if time < self.span.end {
                    self.arrive(time, host, Call::File(FileCall::Get(name.clone())))?;
                }
            }
            put_at = first;
        }
        Ok(())
    }
}
