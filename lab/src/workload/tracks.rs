//! Subscribers that follow recorded tracks, each attached to the nearest broker in range.

use std::time::Duration;

use eddy_client::Filter;
use eddy_deploy::topology::traces::{Leg, Point, Track, Tracks, distance};

use super::{Expansion, Outcome, scaled};
use crate::client::Call;
use crate::step::Step;

/// A client notices a nearer broker within this much of the trace's time.
const SHORTEST_STEP_SECONDS: f64 = 0.05;

pub(crate) struct TrackedClients {
    pub tracks: Tracks,
    /// The brokers that take clients, and where they stand.
    pub sites: Vec<(usize, Point)>,
    /// In metres.
    pub range: f64,
    pub scale: f64,
    pub filter: Filter,
}

impl TrackedClients {
    pub fn is_ever_in_range(&self, track: &Track) -> bool {
        track.legs.iter().any(|leg| {
            let mut time = leg.during.start;
            while time < leg.during.end {
                match self.nearest(leg, time, |_| true) {
                    (Some(_), _) => return true,
                    (None, unchanged) => time += unchanged,
                }
            }
            false
        })
    }

    /// The nearest usable broker in range at a time. Also how many seconds the client needs, at its
    /// speed, to cross the range's edge or get nearer to another broker; the answer holds until then.
    fn nearest(
        &self,
        leg: &Leg,
        time: f64,
        is_usable: impl Fn(usize) -> bool,
    ) -> (Option<usize>, f64) {
        let here = leg.position(time);
        let usable = || self.sites.iter().filter(|(broker, _)| is_usable(*broker));
        let away = |(_, site): &(usize, Point)| distance(here, *site);
        let Some(nearest) = usable().min_by(|one, other| away(one).total_cmp(&away(other))) else {
            return (None, f64::INFINITY);
        };
        let others = usable().filter(|(_, site)| *site != nearest.1);
        let (first, second) = (away(nearest), others.map(away).fold(f64::INFINITY, f64::min));
        let (broker, metres) = match first <= self.range {
            true => (Some(nearest.0), (self.range - first).min((second - first) / 2.0)),
            false => (None, first - self.range),
        };
        let seconds = if leg.speed() > 0.0 { metres / leg.speed() } else { f64::INFINITY };
        (broker, seconds.max(SHORTEST_STEP_SECONDS))
    }
}

impl Expansion<'_> {
    pub(super) fn follow_tracks(&mut self, clients: &TrackedClients) -> Outcome {
        for track in &clients.tracks.tracks {
            let mut changes = self.attachments(clients, track);
            changes.dedup_by_key(|(_, broker)| *broker);
            let changes = changes.into_iter().skip_while(|(_, broker)| broker.is_none());
            for (count, (time, broker)) in changes.enumerate() {
                let (client, is_new) = self.timeline.client(track.name.clone());
                // Nobody says goodbye on driving out of range.
                let call = broker.map_or(Call::Drop, |broker| Call::Attach(vec![broker]));
                self.timeline.push(time, Step::Client(client, call))?;
                match count {
                    0 if !is_new => {
                        return Err(format!("the trace's {:?} is a client already", track.name));
                    }
                    0 => self.timeline.push(
                        time,
                        Step::Client(client, Call::Subscribe(clients.filter.clone())),
                    )?,
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// The broker of a track's client, at each time when that may have changed.
    fn attachments(
        &self,
        clients: &TrackedClients,
        track: &Track,
    ) -> Vec<(Duration, Option<usize>)> {
        let in_script = |seconds| self.span.start.saturating_add(scaled(seconds, clients.scale));
        let mut attachments = Vec::new();
        for (index, leg) in track.legs.iter().enumerate() {
            let (mut time, end) = (in_script(leg.during.start), in_script(leg.during.end));
            while time < end.min(self.span.end) {
                let seconds = (time - self.span.start).as_secs_f64() * clients.scale;
                let (broker, unchanged) =
                    clients.nearest(leg, seconds, |broker| self.outages.is_up(broker, time));
                if attachments.last().is_none_or(|(_, last)| *last != broker) {
                    attachments.push((time, broker));
                }
                let step = scaled(unchanged, clients.scale).max(Duration::from_micros(1));
                time = time.saturating_add(step).min(self.outages.next_change(time));
            }
            let goes_on =
                track.legs.get(index + 1).is_some_and(|next| next.during.start <= leg.during.end);
            if !goes_on && end < self.span.end {
                attachments.push((end, None));
            }
        }
        attachments
    }
}
