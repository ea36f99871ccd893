//! The replacement hook for pieces (MultiCache, 2.4.3): which cached piece goes first.
//!
//! A broker caches what its clients fetch. So a piece that another broker of the zone has fetched from here is
//! likely to be cached there too, and the zone loses least if that one goes.

/// What is known of one cached piece. Times are counts of all uses at this broker.
#[derive(Clone, Copy, Default)]
pub struct Uses {
    /// When it was written, or last answered any request.
    pub last: u64,
    /// How many requests from the other brokers of this zone it has answered, and when it last did.
    pub zone_hits: u64,
    pub last_zone_hit: u64,
}

impl Uses {
    pub fn note(&mut self, now: u64, is_zone_hit: bool) {
        self.last = now;
        if is_zone_hit {
            (self.zone_hits, self.last_zone_hit) = (self.zone_hits + 1, now);
        }
    }
}

/// Ranks a piece, given its uses and when any piece of its file was last used. The lowest goes first.
pub type Policy = fn(Uses, u64) -> (u64, u64);

/// The policy that `files.replacement` names. Each breaks ties by which piece has gone longest unused.
pub fn policy(name: &str) -> Policy {
    match name {
        "mfu" => |piece, _| (u64::MAX - piece.zone_hits, piece.last),
        "mru" => |piece, _| (u64::MAX - piece.last_zone_hit, piece.last),
        "lru-piece" => |piece, _| (0, piece.last),
        "lru-file" => |piece, file_last| (file_last, piece.last),
        _ => unreachable!("the settings take no replacement policy {name:?}"),
    }
}
