//! The forwarding hook (Gagliardi, 3.3): which neighbours are offered a bundle next. None of the algorithms
//! knows more of the overlay than a broker's own links.

mod epidemic;
mod first_contact;
mod spray;

use eddy_protocol::frame::{Bundle, Forwarding};
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::core::ids::ConnectionId;

/// A neighbour that has not been offered a bundle since its link came up.
pub struct Contact {
    pub link: ConnectionId,
    pub is_destination: bool,
}

/// A link, and how many of its copies the sender gives up if the bundle is taken there. With none, the
/// neighbour gets a new copy.
pub type Offer = (ConnectionId, u32);

/// `is_busy` says whether an earlier offer of the bundle is still open.
pub fn choose(
    bundle: &Bundle,
    contacts: &[Contact],
    is_busy: bool,
    random: &mut impl Rng,
) -> Vec<Offer> {
    match bundle.forwarding {
        Forwarding::Epidemic => epidemic::choose(contacts),
        // The others must know how many copies they have left.
        _ if is_busy => Vec::new(),
        Forwarding::FirstContact => Vec::from_iter(first_contact::choose(contacts, random)),
        Forwarding::Spray(_) => Vec::from_iter(spray::choose(bundle.copies, contacts, random)),
    }
}

/// How many copies a new request or answer counts for.
pub fn first_copies(forwarding: Forwarding) -> u32 {
    match forwarding {
        Forwarding::Spray(copies) => copies,
        Forwarding::FirstContact | Forwarding::Epidemic => 1,
    }
}

fn destination(contacts: &[Contact]) -> Option<ConnectionId> {
    contacts.iter().find(|contact| contact.is_destination).map(|contact| contact.link)
}

fn any(contacts: &[Contact], random: &mut impl Rng) -> Option<ConnectionId> {
    contacts.choose(random).map(|contact| contact.link)
}
