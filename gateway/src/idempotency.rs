//! The `Idempotency-Key` of `POST /publish`.
//!
//! The ids of such a request's items follow from the caller's token, the key and the body. So a repeat has the same ids at
//! any broker, and subscribers and stores drop it as they drop what a client sends again. A gateway also remembers its
//! latest keys, and answers their repeats without publishing.

use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, PoisonError};

use axum::http::{HeaderMap, StatusCode};
use eddy_protocol::Secret;
use lru::LruCache;

use crate::caller::Caller;
use crate::failure::Failure;

/// They take about 10 MB.
const MOST_KEYS: NonZeroUsize = NonZeroUsize::new(100_000).expect("it is not zero");

/// The digest of a caller's token and its key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Key([u8; 32]);

impl Key {
    pub fn of(caller: &Caller, headers: &HeaderMap) -> Result<Option<Self>, Failure> {
        let mut given = headers.get_all("idempotency-key").iter().map(|value| value.as_bytes());
        let key = match (given.next(), given.next()) {
            (None, _) => return Ok(None),
            // The IETF's draft puts the key in quotes, and most callers do not.
            (Some([b'"', key @ .., b'"'] | key), None) if (1..=255).contains(&key.len()) => key,
            _ => return Err(Failure::bad("Idempotency-Key: expected one key, of 1 to 255 bytes")),
        };
        let token = blake3::derive_key("eddy idempotency key 1", caller.token.reveal().as_bytes());
        Ok(Some(Self(blake3::keyed_hash(&token, key).into())))
    }

    /// The secret under which a body with this key is published.
    pub fn secret(&self, body: &[u8]) -> Secret {
        let mut secret = Secret(Default::default());
        blake3::Hasher::new_keyed(&self.0).update(body).finalize_xof().fill(&mut secret.0);
        secret
    }
}

/// The latest requests that have succeeded: each one's secret, and how many items it had.
#[derive(Clone)]
pub(crate) struct Published(Arc<Mutex<LruCache<Key, (Secret, u64)>>>);

impl Published {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(LruCache::sparse(MOST_KEYS))))
    }

    /// How many items the request had, if this is a repeat of one that has succeeded.
    pub fn count_of(&self, key: Key, secret: Secret) -> Result<Option<u64>, Failure> {
        match self.0.lock().unwrap_or_else(PoisonError::into_inner).get(&key) {
            Some((known, _)) if *known != secret => Err(Failure::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "this Idempotency-Key was used for another body",
            )),
            known => Ok(known.map(|&(_, count)| count)),
        }
    }

    pub fn note(&self, key: Key, secret: Secret, count: u64) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).put(key, (secret, count));
    }
}
