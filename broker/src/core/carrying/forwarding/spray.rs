//! Binary Spray-and-Wait (Spyropoulos, Psounis and Raghavendra): a broker gives half its copies to a neighbour
//! that has none. With one left, it waits to meet the destination.

use rand::Rng;

use super::{Contact, Offer, any, destination};

pub fn choose(copies: u32, contacts: &[Contact], random: &mut impl Rng) -> Option<Offer> {
    let link = destination(contacts).or_else(|| any(contacts, random).filter(|_| copies > 1))?;
    Some((link, (copies / 2).max(1)))
}
