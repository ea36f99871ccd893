//! The attributes and stores by which brokers keep MQTT's retained messages and sessions. `docs/mqtt.md` describes them.
//!
//! This module is plumbing between Eddy's own crates, and may change in any release.

use std::time::Duration;

use eddy_filter::attr;

use crate::frame::StoreSpec;
use crate::latest;

/// The attribute with a message's topic.
pub const TOPIC: &str = "topic";

/// It is true in a message that is to be retained.
pub const RETAIN: &str = "mqtt.retain";

/// Marks the record of a session, and names the session. No user may publish an item that has it.
pub const SESSION: &str = "eddy.mqtt.session";

/// The key of such a record: the session, and the broker that wrote it.
pub const RECORD: &str = "eddy.mqtt.record";

/// The last-value stores of a broker that serves MQTT. Only their size limits them.
pub fn stores() -> [StoreSpec; 2] {
    [(attr(RETAIN).eq(true), TOPIC), (attr(SESSION).is_not_null(), RECORD)].map(|(filter, key)| {
        StoreSpec {
            filter: latest::filter(&filter, key)
                .expect("that is an attribute's name")
                .text()
                .into(),
            size: None,
            items: Some(u64::MAX),
            age: Some(Duration::MAX),
        }
    })
}
