//! What this broker knows of each origin: how far its live items have come, whether the path that
//! they take is trusted, and whether it is still there. A path is *trusted* once a probe has gone up
//! it and been answered. See `continuity`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_protocol::frame::{Identity, Notice, ProbeReply, Reading};
use eddy_protocol::{BrokerId, Cursor, Moment, PathContinuity, PathStamp, Position};

use crate::Settings;
use crate::core::ids::{ConnectionId, PositionRange};
use crate::settings::OverlaySettings;

/// A probe may be lost while the tree changes, so an unanswered one is repeated.
const PROBE_AGAIN_AFTER: Duration = Duration::from_millis(300);

/// Origins that have gone are remembered for clients that are away. Beyond this many, the oldest go.
const MOST_GONE: usize = 1024;

/// Word that an absent origin was seen is passed on if it is newer than the last by this much.
const SIGHTINGS_APART: Duration = Duration::from_secs(30);

/// What a notice has told this broker.
#[derive(PartialEq)]
pub(super) enum Learned {
    Nothing,
    /// Only that another broker has seen an absent origin lately.
    Sighting,
    /// That the origin is new, has restarted, or is stopping.
    Change,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Copied {
    /// It is not known to have copies.
    #[default]
    Nowhere,
    /// A neighbour that may have one has not been heard.
    Unheard,
    /// All have been heard, and it has acknowledged nothing beyond this position.
    Upto(Position),
}

#[derive(Default)]
pub struct Origin {
    identity: Option<Identity>,
    run: Position,
    /// The table's revision when its notice came. An origin that only a client has named has none.
    announced: Option<u64>,
    upto: Position,
    pub(super) end: Option<Position>,
    /// What the neighbours that keep copies of its journal have said, while it is out of reach.
    copied: Copied,
    /// When it began its clean stop.
    ended: Option<Moment>,
    /// Whether it has since been told that this broker needs no more repairs from it.
    is_released: bool,
    trusted: Option<PathStamp>,
    /// The link and the continuity with which the furthest position came.
    furthest: Option<(ConnectionId, Position, PathContinuity)>,
    /// The serial of the last probe that it answered, and its position then.
    answered: Option<(u64, Position)>,
    /// The furthest position that has come down any other path.
    untrusted_upto: Position,
    /// The furthest position that has been dropped on any link.
    dropped_upto: Position,
    /// The lowest serial of a probe whose answer would do, while one is needed.
    needs_probe: Option<u64>,
    probed: Option<Moment>,
    /// A reading of its clock, and the later reading of ours when that arrived.
    clocks: Option<(Reading, Moment)>,
    /// For each link, the last position that was dropped on its way in or out.
    dropped: BTreeMap<ConnectionId, Position>,
    heard: Moment,
    /// The last position that was heard of its earlier runs, until it has acknowledged that.
    last_heard: Option<Position>,
    absent_since: Option<Moment>,
    /// The latest time at which another broker says that it could reach it.
    seen_elsewhere: Option<Moment>,
    /// Whether an operator has said not to wait for it.
    is_written_off: bool,
    /// The run in which it has been out of reach for `overlay.forget_after`, while it still is.
    long_absent_in: Option<Position>,
    /// The run that last turned out to be alive after such an absence, and when.
    returned: Option<(Position, Moment)>,
    /// When it was given up.
    lost: Option<Moment>,
    /// The table's revision when its cursor last changed.
    revision: u64,
}

impl Origin {
    /// The position at which its latest run started, which is zero unless it has a data folder.
    pub fn run(&self) -> Position {
        self.run
    }

    /// Every session here has been given what it wants up to this position, or a hole in its place.
    pub fn upto(&self) -> Position {
        self.upto
    }

    /// The furthest that this broker knows its items to go.
    pub fn heard_upto(&self) -> Position {
        let answered = self.answered.map(|(_, upto)| upto).max(self.end()).unwrap_or_default();
        self.upto.max(self.untrusted_upto).max(answered)
    }

    /// The same, counting also frames that were dropped because they came while the tree led another way.
    pub fn seen_upto(&self) -> Position {
        self.heard_upto().max(self.dropped_upto)
    }

    /// Whether it has answered the probe with this serial, or a later one.
    pub fn has_answered(&self, serial: u64) -> bool {
        self.answered.is_some_and(|(answered, _)| answered >= serial)
    }

    /// Whether it has begun a clean stop.
    pub fn has_stopped(&self) -> bool {
        self.end.is_some()
    }

    /// Its last position, if it has begun a clean stop or all the copies of its journal are known.
    pub fn end(&self) -> Option<Position> {
        match self.copied {
            Copied::Upto(end) => self.end.or(Some(end)),
            _ => self.end,
        }
    }

    /// Since when it has been out of reach.
    pub fn absent_since(&self) -> Option<Moment> {
        self.absent_since
    }

    /// While it is out of reach: the last time that any broker is known to have reached it.
    fn last_seen(&self) -> Option<Moment> {
        self.absent_since.and(self.absent_since.max(self.seen_elsewhere))
    }

    /// How long subscribers wait for it. A first long absence cannot be told from a crash. But a broker that has
    /// lately come back from one, without a restart, is on a link that comes and goes.
    fn patience(&self, settings: &Settings) -> Duration {
        let OverlaySettings { forget_after, remember, .. } = settings.overlay;
        let is_intermittent = self
            .returned
            .is_some_and(|(run, at)| run == self.run && self.absent_since < Some(at + remember));
        if is_intermittent { remember.max(forget_after) } else { forget_after }
    }

    /// Whether this broker or another could reach it after a time, so that it may have items from then.
    pub fn was_seen_after(&self, time: Moment) -> bool {
        self.absent_since.is_none_or(|since| since > time) || self.seen_elsewhere > Some(time)
    }

    /// Once it is given up: a time after which it accepted nothing, as far as can be known.
    pub fn gone_since(&self) -> Option<Moment> {
        self.lost.map(|lost| self.ended.unwrap_or(lost))
    }

    /// Whether subscribers wait for it if it is out of reach.
    pub fn is_awaited(&self) -> bool {
        self.lost.is_none() && !self.is_written_off && !self.has_stopped()
    }

    /// Whether the overlay has heard of it, and not only a client.
    pub fn is_announced(&self) -> bool {
        self.announced.is_some()
    }

    /// A reading of its clock that is sure not to be later than `moment` on ours.
    pub fn clock_at(&self, moment: Moment) -> Option<Reading> {
        let (theirs, ours) = self.clocks?;
        // Two working clocks differ in speed by less than a thousandth.
        let (before, after) = (ours.since(moment), moment.since(ours));
        Some(Reading {
            moment: theirs.moment - before - before / 1000 + (after - after / 1000),
            ..theirs
        })
    }
}

#[derive(Default)]
pub struct Origins {
    known: BTreeMap<BrokerId, Origin>,
    revision: u64,
    next_serial: u64,
    /// Whether an origin may be due for a probe.
    may_probe: bool,
    /// Whether an origin that is stopping may be waiting for this broker to release it.
    may_release: bool,
    /// The origins that are due to be told their `last_heard`.
    to_tell: BTreeSet<BrokerId>,
}

impl Origins {
    pub(super) fn starting_at(next_serial: u64) -> Self {
        Self { next_serial, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.known.len()
    }

    pub fn get(&self, id: BrokerId) -> Option<&Origin> {
        self.known.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (BrokerId, &Origin)> {
        self.known.iter().map(|(&id, origin)| (id, origin))
    }

    pub fn name_of(&self, id: BrokerId) -> String {
        let identity = self.get(id).and_then(|origin| origin.identity.as_ref());
        identity.map_or_else(|| id.to_string(), |identity| identity.name.clone())
    }

    /// Adds an origin if it is new. It counts as out of reach until the next review.
    pub fn insert_if_new(&mut self, id: BrokerId, now: Moment) {
        self.entry(id, now);
    }

    /// Adds an origin that a resuming client names, and keeps the name unless one is known.
    pub fn insert_named(&mut self, identity: &Identity, now: Moment) {
        self.entry(identity.origin, now).identity.get_or_insert_with(|| identity.clone());
    }

    /// Takes a resuming client's cursor as a sign that its origin was alive until the client left, if the
    /// cursor is beyond all that this broker has heard.
    pub fn note_cursor(&mut self, cursor: &Cursor, left: Moment) {
        if let Some(origin) = self.known.get_mut(&cursor.origin)
            && cursor.position > origin.heard_upto()
        {
            origin.seen_elsewhere = origin.seen_elsewhere.max(Some(left));
        }
    }

    /// Notes that an origin's items up to a position were dropped on a link, coming in or going out.
    pub fn note_dropped(&mut self, id: BrokerId, link: ConnectionId, upto: Position) {
        if let Some(origin) = self.known.get_mut(&id) {
            let dropped = origin.dropped.entry(link).or_default();
            *dropped = upto.max(*dropped);
            origin.dropped_upto = upto.max(origin.dropped_upto);
        }
    }

    pub(super) fn dropped_upto(&self, id: BrokerId, link: ConnectionId) -> Position {
        self.get(id).and_then(|origin| origin.dropped.get(&link)).copied().unwrap_or_default()
    }

    fn entry(&mut self, id: BrokerId, now: Moment) -> &mut Origin {
        self.known.entry(id).or_insert_with(|| {
            self.may_probe = true;
            Origin {
                needs_probe: Some(0),
                heard: now,
                absent_since: Some(now),
                ..Origin::default()
            }
        })
    }

    pub(super) fn learn(&mut self, notice: Notice, now: Moment, settings: &Settings) -> Learned {
        let is_first = self.get(notice.identity.origin).is_none();
        if is_first && notice.lost_for.is_some_and(|age| age >= remembered_for(settings)) {
            return Learned::Nothing;
        }
        self.may_release |= notice.end.is_some();
        self.revision += 1;
        let (id, revision) = (notice.identity.origin, self.revision);
        let origin = self.entry(id, now);
        if is_first {
            origin.absent_since = Some(now - notice.absent_for);
            origin.lost = notice.lost_for.map(|age| now - age);
        }
        let (seen, apart) =
            (now - notice.absent_for, SIGHTINGS_APART.min(settings.overlay.forget_after / 2));
        let is_sighting = origin.last_seen().is_some_and(|last| seen > last + apart)
            && (notice.run, origin.end, origin.is_written_off) == (origin.run, None, false);
        if is_sighting && origin.lost.take_if(|lost| *lost < seen).is_some() {
            (origin.returned, origin.revision) = (Some((origin.run, now)), revision);
        }
        origin.seen_elsewhere = origin.seen_elsewhere.max(Some(seen));
        let is_later = (notice.run, notice.end.is_some()) > (origin.run, origin.end.is_some());
        let is_news = origin.announced.is_none() || is_later;
        let heard =
            [origin.upto, origin.untrusted_upto, origin.run, origin.end.unwrap_or_default()];
        let heard = heard.into_iter().filter(|&heard| heard < notice.run).max();
        let heard = heard.filter(|&heard| notice.run > origin.run && heard > Position::START);
        // An earlier one that is unanswered is kept, since the origin knows of the run in between.
        origin.last_heard = origin.last_heard.or(heard);
        if notice.run > origin.run {
            origin.copied = Copied::Nowhere;
        }
        if is_news {
            origin.announced.get_or_insert(revision);
            (origin.identity, origin.run, origin.is_released) =
                (Some(notice.identity), notice.run, false);
            if !is_first && notice.lost_for.is_none() && notice.end.is_none() {
                (origin.absent_since, origin.lost) = (Some(now - notice.absent_for), None);
            }
            origin.revision = revision;
            (origin.end, origin.ended) = notice.end.map(|(end, age)| (end, now - age)).unzip();
        }
        self.to_tell.extend(heard.map(|_| id));
        match (is_news, is_sighting) {
            (true, _) => Learned::Change,
            (false, true) => Learned::Sighting,
            (false, false) => Learned::Nothing,
        }
    }

    /// The origins within reach to tell now, each with the last position heard of its earlier runs.
    pub(super) fn take_last_heard(
        &mut self,
        is_reachable: impl Fn(BrokerId) -> bool,
    ) -> Vec<(BrokerId, Position)> {
        let due = self.to_tell.extract_if(.., |&id| is_reachable(id));
        due.filter_map(|id| Some((id, self.known.get(&id)?.last_heard?))).collect()
    }

    pub fn last_heard_answered(&mut self, id: BrokerId) {
        self.known.entry(id).and_modify(|origin| origin.last_heard = None);
    }

    pub fn notice(&self, id: BrokerId, now: Moment) -> Option<Notice> {
        let origin = self.get(id).filter(|origin| origin.announced.is_some())?;
        Some(Notice {
            identity: origin.identity.clone()?,
            run: origin.run,
            end: origin.end.zip(origin.ended.map(|ended| now.since(ended))),
            absent_for: now.since(origin.last_seen().unwrap_or(now)),
            lost_for: origin.lost.map(|lost| now.since(lost)),
        })
    }

    /// Notes that live items or a watermark have come. If they came down the trusted path and are
    /// beyond the last position, returns the range that was missed before them. That is mostly empty.
    pub(super) fn advance(
        &mut self,
        id: BrokerId,
        upto: Position,
        continuity: PathContinuity,
        now: Moment,
    ) -> Option<PositionRange> {
        let origin = self.known.get_mut(&id)?;
        origin.heard = now;
        if origin.trusted != Some(continuity.path) {
            origin.untrusted_upto = origin.untrusted_upto.max(upto);
            self.may_probe |= origin.needs_probe.is_none();
            origin.needs_probe.get_or_insert(0);
            return None;
        }
        if upto <= origin.upto {
            return None;
        }
        let missed = origin.upto..continuity.unbroken_after.min(upto);
        self.revision += 1;
        (origin.upto, origin.revision) = (upto, self.revision);
        Some(missed)
    }

    /// Trusts the path in a probe's reply, and returns the range that may have been missed until then.
    pub(super) fn trust(
        &mut self,
        id: BrokerId,
        reply: ProbeReply,
        now: Moment,
    ) -> Option<PositionRange> {
        let origin = self.known.get_mut(&id)?;
        origin.answered = origin.answered.max(Some((reply.serial, reply.upto)));
        let mut end = origin.upto.max(origin.untrusted_upto);
        if origin.trusted.replace(reply.path) != Some(reply.path) {
            end = end.max(reply.upto);
        }
        if origin.needs_probe.take_if(|serial| *serial <= reply.serial).is_some() {
            origin.probed = None;
        }
        self.revision += 1;
        (origin.clocks, origin.revision) = (Some((reply.clock, now)), self.revision);
        (origin.absent_since, origin.lost) = (None, None);
        Some(std::mem::replace(&mut origin.upto, end)..end)
    }

    /// Has every origin probed anew, and returns the lowest serial that those probes will have.
    pub fn probe_all(&mut self) -> u64 {
        for origin in self.known.values_mut() {
            (origin.needs_probe, origin.probed) = (Some(self.next_serial), None);
        }
        self.may_probe = true;
        self.next_serial
    }

    /// Stops trusting the paths of the origins that have not answered the probe with this serial.
    pub fn distrust_unanswered(&mut self, serial: u64) {
        let unanswered = self.known.values_mut().filter(|origin| !origin.has_answered(serial));
        unanswered.for_each(|origin| origin.trusted = None);
    }

    /// Has the absent origins with a name given up at the next review.
    pub fn stop_waiting_for(&mut self, name: &str) {
        for origin in self.known.values_mut() {
            origin.is_written_off |= origin.identity.as_ref().is_some_and(|one| one.name == name);
        }
    }

    /// Notes how a live frame came, if it has the furthest position yet.
    pub(super) fn note_heard(
        &mut self,
        id: BrokerId,
        heard: (ConnectionId, Position, PathContinuity),
    ) {
        if let Some(origin) = self.known.get_mut(&id)
            && origin.furthest.is_none_or(|(_, upto, _)| upto <= heard.1)
        {
            origin.furthest = Some(heard);
        }
    }

    /// The origins whose furthest position came over a link, each with that position and its continuity.
    pub(super) fn heard_over(
        &self,
        link: ConnectionId,
    ) -> Vec<(BrokerId, Position, PathContinuity)> {
        let heard = self.iter().filter_map(|(id, origin)| Some((id, origin.furthest?)));
        heard
            .filter(|(_, (over, ..))| *over == link)
            .map(|(id, (_, upto, trail))| (id, upto, trail))
            .collect()
    }

    /// The origins within reach to probe now, each with the probe's serial.
    pub(super) fn take_probes(
        &mut self,
        now: Moment,
        is_reachable: impl Fn(BrokerId) -> bool,
    ) -> Vec<(BrokerId, u64)> {
        if !std::mem::take(&mut self.may_probe) {
            return Vec::new();
        }
        let mut probes = Vec::new();
        for (&id, origin) in &mut self.known {
            let is_due = origin.probed.is_none_or(|at| at + PROBE_AGAIN_AFTER <= now);
            if origin.needs_probe.is_some() && is_due && is_reachable(id) {
                origin.probed = Some(now);
                probes.push((id, self.next_serial));
            }
        }
        self.next_serial += 1;
        probes
    }

    /// Notes where the copies of one run of an origin end, or with `None` that not all are known.
    pub(super) fn note_copies(&mut self, id: BrokerId, run: Position, end: Option<Position>) {
        if let Some(origin) = self.known.get_mut(&id).filter(|origin| origin.run == run) {
            origin.copied = end.map_or(Copied::Unheard, Copied::Upto);
        }
    }

    pub(super) fn forget_copies(&mut self, id: BrokerId) {
        self.known.entry(id).and_modify(|origin| origin.copied = Copied::Nowhere);
    }

    pub fn mark_released(&mut self, id: BrokerId) {
        self.known.entry(id).and_modify(|origin| origin.is_released = true);
    }

    /// The origins that are stopping, and wait to hear that this broker needs no more repairs.
    pub fn awaiting_release(&mut self) -> Vec<BrokerId> {
        if !self.may_release {
            return Vec::new();
        }
        let waits = |origin: &Origin| {
            origin.end.is_some() && !origin.is_released && origin.absent_since.is_none()
        };
        let ids: Vec<_> =
            self.iter().filter(|(_, origin)| waits(origin)).map(|(id, _)| id).collect();
        self.may_release = !ids.is_empty();
        ids
    }

    /// Looks at who is within reach, and returns the origins that are now given up.
    pub(super) fn review(
        &mut self,
        now: Moment,
        settings: &Settings,
        is_reachable: impl Fn(BrokerId) -> bool,
        has_restarted: impl Fn(&Identity) -> bool,
    ) -> Vec<BrokerId> {
        (self.may_probe, self.may_release) = (true, true);
        let mut given_up = Vec::new();
        self.to_tell.clear();
        for (&id, origin) in &mut self.known {
            self.to_tell.extend(origin.last_heard.map(|_| id));
            if is_reachable(id) {
                (origin.absent_since, origin.lost, origin.is_written_off) = (None, None, false);
                origin.returned =
                    origin.long_absent_in.take().map(|run| (run, now)).or(origin.returned);
                origin.copied = Copied::Nowhere;
                continue;
            }
            let absent_for = now.since(*origin.absent_since.get_or_insert(now));
            if absent_for >= settings.overlay.forget_after {
                origin.long_absent_in = Some(origin.long_absent_in.unwrap_or(origin.run));
            }
            if origin.lost.is_some() {
                continue;
            }
            let is_over = match (origin.end, &origin.identity) {
                // The last items of a clean stop may still be in other brokers' queues.
                (Some(end), _) if origin.run == Position::START => {
                    let quiet_for = now.since(origin.heard).min(absent_for);
                    origin.upto >= end || quiet_for >= settings.overlay.link_timeout
                }
                // A quick restart can be seen before the neighbours' statements of their copies.
                _ if origin.copied == Copied::Unheard
                    && absent_for < settings.overlay.link_timeout =>
                {
                    false
                }
                // With a data folder it still has its items when it comes back, and a session that
                // resumes here meanwhile may lack some.
                (_, Some(identity)) => has_restarted(identity),
                (_, None) => false,
            };
            let unseen_for = now.since(origin.last_seen().unwrap_or(now));
            if is_over || origin.is_written_off || unseen_for >= origin.patience(settings) {
                origin.lost = Some(now);
                given_up.push(id);
            }
        }
        given_up
    }

    /// Moves a given-up origin to its last position, and returns the range that was missed before
    /// that. Gives `None` if its last position is unknown.
    pub(super) fn close(&mut self, id: BrokerId) -> Option<PositionRange> {
        let origin = self.known.get_mut(&id)?;
        self.revision += 1;
        origin.revision = self.revision;
        let end = origin.end()?.max(origin.upto);
        Some(std::mem::replace(&mut origin.upto, end)..end)
    }

    /// Forgets the origins that went so long ago that no session can ask, and returns them.
    pub(super) fn forget(&mut self, now: Moment, settings: &Settings) -> Vec<BrokerId> {
        let mut gone: Vec<_> =
            self.iter().filter_map(|(id, origin)| Some((origin.lost?, id))).collect();
        gone.sort_unstable();
        let old = gone.partition_point(|(lost, _)| now.since(*lost) >= remembered_for(settings));
        gone.truncate(old.max(gone.len().saturating_sub(MOST_GONE)));
        gone.into_iter().map(|(_, id)| id).inspect(|id| _ = self.known.remove(id)).collect()
    }

    pub fn remove_link(&mut self, link: ConnectionId) {
        self.known.values_mut().for_each(|origin| _ = origin.dropped.remove(&link));
    }

    /// Rises whenever a cursor changes.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn changed_since(&self, revision: u64) -> impl Iterator<Item = BrokerId> {
        self.iter().filter(move |(_, origin)| origin.revision > revision).map(|(id, _)| id)
    }

    pub fn announced_since(&self, revision: u64) -> impl Iterator<Item = &Identity> {
        let new = self.known.values().filter(move |origin| origin.announced > Some(revision));
        new.filter_map(|origin| origin.identity.as_ref())
    }

    /// The cursor for a session that has been sent all of this origin's items. There is none while a
    /// probe is unanswered, since the position here may then be from long before the session.
    pub fn cursor(&self, id: BrokerId) -> Option<Cursor> {
        let origin = self.get(id).filter(|o| o.needs_probe.is_none() || o.lost.is_some())?;
        let ended = origin.lost.is_some() || origin.end.is_some_and(|end| origin.upto >= end);
        Some(Cursor { origin: id, position: origin.upto, ended })
    }
}

/// How long an origin is remembered after it was given up.
fn remembered_for(settings: &Settings) -> Duration {
    let away = settings.session.ttl.max(settings.session.linger);
    away.max(settings.overlay.remember).saturating_add(settings.overlay.forget_after)
}
