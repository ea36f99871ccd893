//! What is sent in one round, and through what.

use bytes::Bytes;

#[derive(Clone, Copy)]
pub struct Load {
    pub count: u64,
    /// Bytes in each body.
    pub size: usize,
    pub publishers: usize,
    /// The subscribers' connections.
    pub subscribers: usize,
    /// With more than one key, an item's key is its number modulo this. Each key then has one subscription, and the
    /// subscribers share those out. With one key, each subscriber has one subscription to it.
    pub keys: u64,
    /// A subscriber wants the items whose numbers are multiples of this.
    pub every: u64,
    /// How many links lie between the publisher's broker and the subscribers'.
    pub hops: usize,
    /// Whether each of those has 200 Mbit/s and a round trip of 100 ms.
    pub is_far: bool,
    pub is_encrypted: bool,
}

impl Load {
    pub const PLAIN: Self = Self {
        count: 2_000_000,
        size: 128,
        publishers: 1,
        subscribers: 1,
        keys: 1,
        every: 1,
        hops: 0,
        is_far: false,
        is_encrypted: false,
    };

    pub fn subscriptions(self) -> usize {
        self.subscribers.max(self.keys as usize)
    }

    /// Items are numbered from 1, and 0 is a probe.
    pub fn body(self, number: u64) -> Bytes {
        let mut body = vec![0; self.size];
        body[..8].copy_from_slice(&number.to_le_bytes());
        body.into()
    }
}
