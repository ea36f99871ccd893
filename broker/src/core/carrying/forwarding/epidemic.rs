//! Epidemic (Vahdat and Becker): every neighbour gets a copy. If any way through time exists, it is found.

use super::{Contact, Offer};

pub fn choose(contacts: &[Contact]) -> Vec<Offer> {
    contacts.iter().map(|contact| (contact.link, 0)).collect()
}
