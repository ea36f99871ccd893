//! First Contact (Jain, Fall and Patra): the only copy goes to a random neighbour that has not had it, or
//! straight to its destination if that is a neighbour.

use rand::Rng;

use super::{Contact, Offer, any, destination};

pub fn choose(contacts: &[Contact], random: &mut impl Rng) -> Option<Offer> {
    Some((destination(contacts).or_else(|| any(contacts, random))?, 1))
}
