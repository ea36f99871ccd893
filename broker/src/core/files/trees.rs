//! The rendezvous trees (MultiCache, 2.2 and 2.4.1).
//!
//! A file has `STRIPES` trees, and its pieces take them in turn. Each is rooted at a *rendezvous* broker in the
//! provider's zone, which is chosen by hashing. Every broker has all link states, so each works out its own parent,
//! and that does the job of the paper's Pastry. A broker tells its parent which pieces are cached at or below it.
//! The provider is one of those caches.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use eddy_protocol::BrokerId;
use eddy_protocol::file::{FileId, FileManifest, PieceId};
use eddy_protocol::frame::{Cached, Capabilities, Extension, FileFrame};
use rand::seq::IteratorRandom;

use super::FilesMut;
use super::space::MOST_FILES;
use crate::core::ids::ConnectionId;
use crate::core::transport::Lane;

/// As many as a byte has bits, so that a mask picks one tree's pieces out of a list of bits.
const STRIPES: usize = 8;

type Parents = [Option<ConnectionId>; STRIPES];

/// This broker's place in one file's trees.
#[derive(Default)]
struct Place {
    zone: String,
    /// What each child has said, and what each parent has been told.
    below: BTreeMap<ConnectionId, Cached>,
    told: BTreeMap<ConnectionId, Cached>,
}

#[derive(Default)]
pub struct Trees {
    places: BTreeMap<FileId, Place>,
    /// The link to the parent in each of a file's trees, as worked out since the overlay last changed.
    parents: BTreeMap<FileId, Parents>,
    /// Likewise, the next broker toward each rendezvous.
    toward: BTreeMap<BrokerId, Option<BrokerId>>,
    has_overlay_changed: bool,
    /// The files of which a child has said something new.
    changed: BTreeSet<FileId>,
}

impl Trees {
    pub fn forget_parents(&mut self) {
        (self.parents, self.toward, self.has_overlay_changed) =
            (BTreeMap::new(), BTreeMap::new(), true);
    }

    /// Beyond the limits an update is ignored, so its pieces are not found from here.
    pub fn receive(&mut self, from: ConnectionId, cached: Cached) {
        let has_room = self.places.len() < 4 * MOST_FILES || self.places.contains_key(&cached.file);
        if has_room
            && cached.anywhere.len().max(cached.in_zone.len()) as u64
                <= 1 + FileManifest::MOST_PIECES / 8
        {
            let place = self.places.entry(cached.file).or_default();
            place.zone.clone_from(&cached.zone);
            self.changed.insert(cached.file);
            match cached.anywhere.is_empty() {
                true => place.below.remove(&from),
                false => place.below.insert(from, cached),
            };
        }
    }

    pub fn remove_link(&mut self, link: ConnectionId) {
        for (&file, place) in &mut self.places {
            place.told.remove(&link);
            self.changed.extend(place.below.remove(&link).map(|_| file));
        }
        self.parents.clear();
    }
}

impl FilesMut<'_> {
    /// The link toward a piece's rendezvous. There is none at the rendezvous itself.
    pub(super) fn parent_for(&mut self, piece: PieceId, zone: &str) -> Option<ConnectionId> {
        self.parents_for(piece.file, zone)[piece.index as usize % STRIPES]
    }

    /// A link that passes a test, to a child with a piece below it. Those with a cache in this zone come first.
    pub(super) fn child_with(
        &mut self,
        piece: PieceId,
        is_open: impl Fn(ConnectionId) -> bool,
    ) -> Option<ConnectionId> {
        let below = &self.files.trees.places.get(&piece.file)?.below;
        let having = below
            .iter()
            .filter(|&(&link, cached)| is_open(link) && has_bit(&cached.anywhere, piece.index));
        let is_near = |&(&link, cached): &(&ConnectionId, &Cached)| {
            self.is_in_zone(link) && has_bit(&cached.in_zone, piece.index)
        };
        let (near, far): (Vec<_>, Vec<_>) = having.partition(is_near);
        let best = if near.is_empty() { far } else { near };
        best.into_iter().map(|(&link, _)| link).choose(&mut self.context.random)
    }

    fn is_in_zone(&self, link: ConnectionId) -> bool {
        self.overlay
            .peer_of(link)
            .is_some_and(|peer| self.files.zones.of(peer) == self.context.settings.overlay.zone)
    }

    fn parents_for(&mut self, file: FileId, zone: &str) -> Parents {
        if let Some(&known) = self.files.trees.parents.get(&file) {
            return known;
        }
        let mut candidates = Vec::from_iter(
            self.overlay.tree().members().filter(|&one| self.files.zones.of(one) == zone),
        );
        if candidates.is_empty() {
            candidates.extend(self.overlay.tree().members());
        }
        let parents = std::array::from_fn(|stripe| {
            let rendezvous =
                *candidates.iter().max_by_key(|&&broker| weight(file, stripe, broker))?;
            let link = self.toward(rendezvous).and_then(|next| self.overlay.link_to(next))?;
            self.transport.supports(link, Capabilities::FILES).then_some(link)
        });
        if self.files.trees.parents.len() >= 4 * MOST_FILES {
            self.files.trees.parents.clear();
        }
        self.files.trees.parents.insert(file, parents);
        parents
    }

    fn toward(&mut self, root: BrokerId) -> Option<BrokerId> {
        let (overlay, zones) = (&mut *self.overlay, &self.files.zones);
        *self.files.trees.toward.entry(root).or_insert_with(|| {
            overlay.update_graph();
            let Some(graph) = overlay.graph() else { return overlay.tree().shortcut_to(root) };
            let zones = Vec::from_iter(graph.ids().iter().map(|&broker| zones.of(broker)));
            let parents = parents_by_zone(graph.weighted().links(), &zones, graph.number(root)?);
            Some(graph.ids()[parents[graph.number(overlay.own())?]?])
        })
    }

    /// Sends the cache updates that are due, and says whether the overlay has changed since the last call.
    pub(super) fn update_trees(&mut self) -> bool {
        let (trees, space) = (&mut self.files.trees, &mut self.files.space);
        let has_overlay_changed = std::mem::take(&mut trees.has_overlay_changed);
        trees.changed.append(&mut space.changed);
        trees.changed.extend(trees.places.keys().filter(|_| has_overlay_changed));
        self.pass_updates_on();
        has_overlay_changed
    }

    /// What children say is passed on at once. Only this broker's own changes wait for a tick, and gather meanwhile.
    pub(super) fn pass_updates_on(&mut self) {
        std::mem::take(&mut self.files.trees.changed)
            .into_iter()
            .for_each(|file| self.tell_parents(file));
    }

    pub(super) fn tell_parents(&mut self, file: FileId) {
        let (mut place, mut own) =
            (self.files.trees.places.remove(&file).unwrap_or_default(), Vec::new());
        if let Some(record) = self.files.space.get(file) {
            place.zone.clone_from(&record.entry.manifest.zone);
            own.resize((record.entry.manifest.pieces() as usize).div_ceil(8), 0);
            record.offered().for_each(|index| own[index as usize / 8] |= 1 << (index % 8));
        }
        // A file that came and went has left no zone, and parents for a wrong one must not be remembered.
        if own.is_empty() && place.below.is_empty() && place.told.is_empty() {
            return;
        }
        let parents = self.parents_for(file, &place.zone);
        for link in
            BTreeSet::from_iter(parents.into_iter().flatten().chain(place.told.keys().copied()))
        {
            let mask = (0..STRIPES)
                .filter(|&stripe| parents[stripe] == Some(link))
                .fold(0, |mask, stripe| mask | 1 << stripe);
            let children = || place.below.iter().filter(|&(&child, _)| child != link);
            let near = children().filter(|&(&child, _)| self.is_in_zone(child));
            let anywhere = union(&own, children().map(|(_, cached)| &cached.anywhere[..]), mask);
            let in_zone = union(&own, near.map(|(_, cached)| &cached.in_zone[..]), mask);
            let cached = Cached { file, zone: place.zone.clone(), anywhere, in_zone };
            let (before, now) =
                (place.told.remove(&link), Some(&cached).filter(|one| !one.anywhere.is_empty()));
            if before.as_ref() != now {
                self.transport.send_in(
                    Lane::Answers,
                    link,
                    Extension::File(0, Box::new(FileFrame::Cached(cached.clone()))),
                );
            }
            place.told.extend(now.map(|cached| (link, cached.clone())));
        }
        if !own.is_empty() || !place.below.is_empty() {
            self.files.trees.places.insert(file, place);
        }
    }
}

fn has_bit(bits: &[u8], index: u32) -> bool {
    bits.get(index as usize / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
}

/// The bits that any of some lists has and that a mask lets through, with no zeros at the end.
fn union<'a>(first: &'a [u8], others: impl Iterator<Item = &'a [u8]>, mask: u8) -> Vec<u8> {
    let mut all = Vec::new();
    for bits in others.chain([first]) {
        all.resize(all.len().max(bits.len()), 0);
        all.iter_mut().zip(bits).for_each(|(all, bits)| *all |= bits & mask);
    }
    all.truncate(all.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
    all
}

/// The broker with the highest weight is the rendezvous. Brokers of all releases must agree on this, so it is
/// SplitMix64's mixing function, and not a library's hash.
fn weight(file: FileId, stripe: usize, broker: BrokerId) -> u64 {
    let mix = |mut bits: u64| {
        bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ bits >> 31
    };
    mix(mix((file.0 as u64).wrapping_add(stripe as u64)) ^ broker.0)
}

/// Each broker's parent in a tree of short paths that enters each zone by one link only. So a piece crosses a
/// zone's border once, however many links cross it. A zone whose brokers are not linked counts as several.
fn parents_by_zone(links: &[Vec<(usize, u64)>], zones: &[&str], root: usize) -> Vec<Option<usize>> {
    let (mut parents, mut is_reached) = (vec![None; links.len()], vec![false; links.len()]);
    // This is Dijkstra's algorithm, except that links within a zone go before all those between zones.
    let mut frontier = BinaryHeap::from([Reverse((false, 0, root, None))]);
    while let Some(Reverse((_, distance, broker, parent))) = frontier.pop() {
        if !std::mem::replace(&mut is_reached[broker], true) {
            parents[broker] = parent;
            let onward = |&(next, cost): &(usize, u64)| {
                Reverse((zones[next] != zones[broker], distance + cost, next, Some(broker)))
            };
            frontier.extend(links[broker].iter().map(onward));
        }
    }
    parents
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_zone_with_two_links_to_the_root_is_entered_by_one() {
        let links = [vec![1, 3], vec![0, 2], vec![1, 3], vec![0, 2]];
        let links = links.map(|ends| Vec::from_iter(ends.into_iter().map(|end| (end, 1))));
        let parents = |zones: [&str; 4]| super::parents_by_zone(&links, &zones, 0);
        assert_eq!(parents(["a"; 4]), [None, Some(0), Some(1), Some(0)]);
        assert_eq!(parents(["a", "b", "b", "b"]), [None, Some(0), Some(1), Some(2)]);
    }
}
