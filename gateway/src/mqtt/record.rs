//! The record of a persistent session, from which any broker can resume it.
//!
//! A record is an item. Its body is the version of its format in one byte, and then its fields in the wire's encoding,
//! encrypted under a key that follows from the user's token and the client id. `record_v1.base64` pins them.

use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use eddy_client::relay::Progress;
use eddy_protocol::frame::SortKey;
use eddy_protocol::{
    AccessToken, BrokerId, Cursor, Generation, ItemId, Secret, SubscriptionId, Timestamp, seal,
    unseal,
};
use serde::{Deserialize, Serialize};

use crate::cipher::Cipher;

const VERSION: u8 = 1;

/// A connected session's record is written at least this often.
pub(super) const REFRESH: Duration = Duration::from_secs(300);

/// All that follows from a token and a client id. So two users' sessions never meet, whatever their client ids.
#[derive(Clone)]
pub(super) struct Keys {
    /// Names the session in its records, and tells nothing of the rest.
    pub name: String,
    /// The secret of the session at the broker.
    pub secret: Secret,
    /// Marks the session's own messages, for subscriptions with No Local.
    pub tag: i64,
    cipher: Cipher,
}

impl Keys {
    pub fn new(token: &AccessToken, client_id: &str) -> Self {
        let user = blake3::derive_key("eddy mqtt session 1", token.reveal().as_bytes());
        let root = blake3::keyed_hash(&user, client_id.as_bytes());
        let derive = |purpose: &str| blake3::keyed_hash(root.as_bytes(), purpose.as_bytes());
        let tag = derive("tag");
        Self {
            name: derive("name").to_hex()[..32].into(),
            secret: Secret(derive("secret").into()),
            tag: i64::from_le_bytes(std::array::from_fn(|at| tag.as_bytes()[at])),
            cipher: Cipher(derive("cipher").into()),
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Record {
    /// That of the connection that wrote it, and its number among that connection's records.
    pub generation: Generation,
    pub revision: u64,
    /// Tells the session from earlier and later ones with the same client id.
    pub nonce: u64,
    pub written: Timestamp,
    /// The Session Expiry Interval. With zero, the record says only that no earlier one counts.
    pub expiry_seconds: u32,
    /// The broker that the client is connected to. The record is *open* if there is one, and otherwise *closed*.
    pub holder: Option<Holder>,
    pub subscriptions: Vec<Subscription>,
    /// Those that have been replaced, and may still have messages waiting.
    pub replaced: Vec<Subscription>,
    pub progress: Progress,
    pub outbound: Outbound,
    pub inbound: Inbound,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Holder {
    pub run: (BrokerId, u64),
    /// Whether its journal has a second copy, so that no record is lost with it.
    pub has_copy: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Subscription {
    /// The topic filter as the client wrote it, and the user property `filter`.
    pub name: String,
    pub property: String,
    pub qos: u8,
    pub no_local: bool,
    pub retain_as_published: bool,
    pub identifier: Option<NonZeroU32>,
    /// The broker's number for it, unless it is shared.
    pub id: Option<SubscriptionId>,
    pub made: Timestamp,
    /// While it is owed retained messages: the last that it has had, if any. They go newest first.
    pub retained: Option<Option<SortKey>>,
}

/// The messages to the client that lie beyond its progress. They hold no content, since a resumed stream brings that again.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Outbound {
    /// Each with its packet, or none once the client has acknowledged it.
    pub taken: Vec<(MessageId, Option<Cursor>, Option<InFlight>)>,
    /// The packet ids that wait for PUBCOMP.
    pub released: Vec<NonZeroU16>,
    pub last_packet_id: u16,
}

/// An item, and the subscription that it goes to as a retained message, if it does.
pub(super) type MessageId = (ItemId, Option<SubscriptionId>);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct InFlight {
    pub packet_id: NonZeroU16,
    pub is_exactly_once: bool,
}

/// The client's messages of QoS 2.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Inbound {
    /// The packet ids that wait for PUBREL. Each has its item's stamp, unless the broker is known to have accepted that.
    pub unreleased: Vec<(NonZeroU16, Option<Stamp>)>,
    /// Whether the session has published any.
    pub has_used_qos_2: bool,
}

/// An item's id and time. The seed gives its publisher's secret.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub seed: u128,
    pub sequence: u64,
    pub published: Timestamp,
}

impl Record {
    /// Of a session's records, the one with the highest rank counts.
    pub fn rank(&self) -> (Generation, u64) {
        (self.generation, self.revision)
    }

    /// An open record's client may have stayed connected until the next was due.
    pub fn has_expired(&self, now: Timestamp) -> bool {
        let expiry = Duration::from_secs(self.expiry_seconds.into());
        expiry.is_zero()
            || now.since(self.written) >= expiry + self.holder.map_or(Duration::ZERO, |_| REFRESH)
    }

    pub fn encode(&self, keys: &Keys) -> Vec<u8> {
        [vec![VERSION], keys.cipher.encrypt(seal(self))].concat()
    }

    pub fn decode(body: &[u8], keys: &Keys) -> Result<Self, String> {
        match body {
            [VERSION, sealed @ ..] => keys
                .cipher
                .decrypt(sealed)
                .and_then(|plain| unseal(&plain))
                .ok_or("it is damaged".into()),
            _ => Err(format!(
                "it is not of format version {VERSION}, and may be from a later release"
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD, Engine};

    use super::*;

    #[test]
    fn a_record_of_version_1_opens_whole_and_only_under_its_own_keys() {
        let body = BASE64_STANDARD.decode(include_str!("record_v1.base64").trim()).unwrap();
        let keys = Keys::new(&AccessToken::default(), "pinned");
        let record = Record::decode(&body, &keys).unwrap();
        assert_eq!(Some(seal(&record)), keys.cipher.decrypt(&body[1..]));
        let Record { expiry_seconds, holder, subscriptions, outbound, inbound, .. } = record;
        assert_eq!(
            (expiry_seconds, holder.is_some(), &*subscriptions[0].name, subscriptions[0].qos),
            (u32::MAX, true, "t/#", 2)
        );
        assert_eq!(
            (outbound.taken.len(), inbound.has_used_qos_2, inbound.unreleased.len()),
            (1, true, 1)
        );

        assert!(Record::decode(&body, &Keys::new(&AccessToken::new("other"), "pinned")).is_err());
        assert!(Record::decode(&[&[2], &body[1..]].concat(), &keys).is_err());
    }
}
