//! The attributes and stores by which brokers keep MQTT's retained messages and sessions. `docs/mqtt.md` describes them.
//!
//! This module is plumbing between Eddy's own crates, and may change in any release.

use std::time::Duration;

use eddy_filter::{Filter, attr};

use crate::frame::StoreSpec;
use crate::latest;

/// The attribute with a message's topic.
pub const TOPIC: &str = "topic";

/// It is true in a message that is to be retained.
pub const RETAIN: &str = "mqtt.retain";

/// The key of a session's record: the session's name, a space, and the broker that wrote it. No user may publish an item that has it.
pub const SESSION: &str = "eddy.mqtt.session";

/// The last-value stores of a broker that serves MQTT. Only their size limits them.
pub fn stores() -> [StoreSpec; 2] {
    [(attr(RETAIN).eq(true), TOPIC), (Filter::everything(), SESSION)].map(|(filter, key)| {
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
