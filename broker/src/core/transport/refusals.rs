//! How often each kind of refusal has happened, and which are worth a line in the log.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::Duration;

use eddy_protocol::frame::{Close, CloseCode};
use eddy_protocol::{Moment, Refusal};
use foldhash::HashMap;
use lru::LruCache;

/// A caller that keeps trying is logged this often.
const REPEAT_AFTER: Duration = Duration::from_secs(60);

const MOST_REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

#[derive(Default)]
pub struct Refusals {
    counts: HashMap<Refusal, u64>,
    /// When each host was last logged for each reason. Most brokers never need it.
    logged: Option<LruCache<(String, String), Moment, foldhash::fast::RandomState>>,
}

impl Refusals {
    pub fn count(&mut self, kind: Refusal) {
        *self.counts.entry(kind).or_default() += 1;
    }

    /// Counts a refusal, and logs it unless it is a repeat. With the caller's address come its name and its user's.
    pub fn note(
        &mut self,
        now: Moment,
        kind: Refusal,
        (remote, (client, user)): (&str, (Option<&str>, Option<&str>)),
        reason: &str,
    ) {
        self.count(kind);
        if self.should_log(remote, reason, now) {
            tracing::warn!(
                client,
                user,
                remote,
                "refused: {}",
                Close::new(CloseCode::Unknown, reason)
            );
        }
    }

    pub fn should_log(&mut self, remote: &str, reason: &str, now: Moment) -> bool {
        const COMPARED_CHARACTERS: usize = 200;
        let host = remote.rsplit_once(':').map_or(remote, |(host, _)| host);
        let key = (host.to_owned(), reason.chars().take(COMPARED_CHARACTERS).collect());
        let fresh = || LruCache::with_hasher(MOST_REMEMBERED, Default::default());
        let logged = self.logged.get_or_insert_with(fresh);
        let should_log = logged.get(&key).is_none_or(|&at| now.since(at) >= REPEAT_AFTER);
        if should_log {
            logged.put(key, now);
        }
        should_log
    }

    pub fn by_name(&self) -> BTreeMap<String, u64> {
        let count = |kind| self.counts.get(&kind).copied().unwrap_or(0);
        Refusal::NAMES.into_iter().map(|(kind, name)| (name.into(), count(kind))).collect()
    }
}
