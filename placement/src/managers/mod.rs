//! The four on-line algorithms (thesis 4.4). A copy's *worth* at a broker is the cost that it saves
//! there, divided by its size. Each broker's manager replaces the copies that are worth least.
//!
//! This module makes one such choice. `offline` repeats it on a known demand until no manager
//! gains, and `online` makes it once, from a running broker's estimates.

mod offline;
mod online;

pub(crate) use self::offline::converge;
pub use self::online::{Holding, Manager, PlacementInput};

/// A change must gain this share of what it gives up, so that rounding errors cannot cause an
/// endless loop.
const LEAST_GAIN: f32 = 1e-5;

/// How managers choose, and take turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ManagerAlgorithm {
    /// All propose a replacement, and only the best of the overlay is made.
    Cooperative,
    /// Each in turn makes its best replacement.
    Holistic,
    /// Each in turn makes all its replacements.
    HolisticAll,
    /// As holistic, but each counts only its own clients.
    Myopic,
}

/// A change to one broker's copies.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Replacement {
    /// By how much it lowers the cost. This is above zero, unless the broker is over its capacity
    /// and must give copies up.
    pub gain: f32,
    /// The units to give up, from the least worth.
    pub going: Vec<usize>,
    /// The units to fetch, from the most worth.
    pub coming: Vec<usize>,
}

/// A copy that a broker has and could give up, or lacks and could fetch.
#[derive(Clone, Copy)]
struct Candidate {
    unit: usize,
    size: u64,
    /// The cost that it saves, divided by its size.
    worth: f32,
    is_held: bool,
}

/// The best change at one broker. `spares` are its copies that may be given up, `others` are those
/// that it could fetch, and `room` is its capacity less the copies that must stay.
fn choose(
    algorithm: ManagerAlgorithm,
    room: u64,
    spares: Vec<Candidate>,
    others: impl Iterator<Item = Candidate>,
) -> Option<Replacement> {
    let is_overfull = taken_by(&spares) > room;
    let others = others.filter(|other| other.worth > 0.0 && other.size <= room);
    let (going, coming) = match algorithm {
        _ if is_overfull => (make_room(spares, room), Vec::new()),
        ManagerAlgorithm::HolisticAll => replace_all(spares, others, room),
        _ => {
            let best = others.reduce(|a, b| if b.worth > a.worth { b } else { a })?;
            (make_room(spares, room - best.size), vec![best])
        }
    };
    let [loss, gain] =
        [&going, &coming].map(|all| all.iter().map(|one| one.worth * one.size as f32).sum::<f32>());
    let [going, coming] = [going, coming].map(|all| all.iter().map(|one| one.unit).collect());
    let replacement = Replacement { gain: gain - loss, going, coming };
    (is_overfull || replacement.gain > loss * LEAST_GAIN).then_some(replacement)
}

fn taken_by(copies: &[Candidate]) -> u64 {
    copies.iter().map(|copy| copy.size).sum()
}

/// The spares that must go for the rest to fit.
fn make_room(mut spares: Vec<Candidate>, room: u64) -> Vec<Candidate> {
    let (mut going, mut taken) = (Vec::new(), taken_by(&spares));
    while taken > room
        && let Some(least) =
            (0..spares.len()).min_by(|&a, &b| spares[a].worth.total_cmp(&spares[b].worth))
    {
        taken -= going.push_mut(spares.swap_remove(least)).size;
    }
    going
}

/// The copies to give up and to fetch, if the room is refilled in order of worth.
fn replace_all(
    mut all: Vec<Candidate>,
    others: impl Iterator<Item = Candidate>,
    mut room: u64,
) -> (Vec<Candidate>, Vec<Candidate>) {
    all.extend(others);
    // The sort is stable, so of two that tie the one that is here stays.
    all.sort_by(|a, b| b.worth.total_cmp(&a.worth));
    let (mut going, mut coming) = (Vec::new(), Vec::new());
    for candidate in all {
        let left = room.checked_sub(candidate.size);
        room = left.unwrap_or(room);
        match (candidate.is_held, left) {
            (true, None) => going.push(candidate),
            (false, Some(_)) => coming.push(candidate),
            _ => {}
        }
    }
    going.reverse();
    (going, coming)
}
