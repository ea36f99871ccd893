//! The keys of a last-value subscription. It yields an item only if that is the latest of its key so far, so that the
//! app's state never goes back, in whatever order items arrive.

use eddy_protocol::frame::SortKey;
use eddy_protocol::latest;
use foldhash::HashMap;

use crate::Delivery;
use crate::token::SavedKeys;

pub(super) struct LatestKeys {
    /// The key attribute.
    name: String,
    latest: HashMap<u128, SortKey>,
}

impl LatestKeys {
    pub fn restore(SavedKeys { name, latest }: SavedKeys) -> Box<Self> {
        Box::new(Self { name, latest: latest.into_iter().collect() })
    }

    pub fn save(&self) -> SavedKeys {
        let mut latest = Vec::from_iter(self.latest.iter().map(|(&key, &item)| (key, item)));
        latest.sort_unstable_by_key(|&(key, _)| key);
        SavedKeys { name: self.name.clone(), latest }
    }

    /// Notes an item, and returns whether to yield it. Every item of a key for which there is no room is yielded.
    pub fn is_latest(&mut self, item: &Delivery) -> bool {
        let item = item.item();
        let Some(key) = latest::key_digest(item.attributes, &self.name) else { return false };
        let (new, has_room) = (SortKey::of(&item), self.latest.len() < latest::MOST_KEYS);
        match self.latest.get_mut(&key) {
            Some(known) if *known >= new => return false,
            Some(known) => *known = new,
            None => self.latest.extend(has_room.then_some((key, new))),
        }
        true
    }
}
