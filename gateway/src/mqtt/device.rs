//! Who is at the other end of a connection, what it may publish, and the notices about it.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use eddy_broker::settings::User;
use eddy_client::Item;
use eddy_protocol::{AccessToken, Timestamp};
use rmqtt_codec::types::{Publish, QoS};
use tracing::warn;

use super::fault::{Code, Fault, Outcome};
use super::record::Keys;
use super::service::Service;

/// Only brokers publish under this prefix.
const OWN_TOPICS: &str = "$SYS/eddy/";
const GAPS_TOPIC: &str = "$SYS/eddy/gaps";

pub(super) struct Device {
    pub service: Arc<Service>,
    pub remote: String,
    pub client_id: String,
    pub token: AccessToken,
    pub user: Option<Arc<User>>,
    pub keys: Keys,
}

impl Device {
    /// Fails unless the client may publish a message, which has become `item`.
    #[inline]
    pub fn check_may_publish(&self, message: &Publish, item: &Item, now: Timestamp) -> Outcome {
        let may = |user: &&Arc<User>| {
            user.publish
                .as_ref()
                .is_some_and(|all| all.matches(item.attributes().view().published_at(now.0)))
        };
        match self.user.as_ref().filter(|user| !may(user)) {
            Some(user) => Err(Fault::new(
                Code::NotAuthorized,
                user.may_not(format_args!("publish that message to {:?}", message.topic)),
            )),
            None if message.topic.starts_with(OWN_TOPICS) => Err(Fault::new(
                Code::NotAuthorized,
                format_args!("only brokers publish under {OWN_TOPICS}"),
            )),
            None => Ok(()),
        }
    }

    /// Counts and logs a fault, if the client is to blame.
    pub fn note_refusal(&self, fault: &Fault) {
        if let Some(kind) = fault.refusal() {
            self.service.broker.note_refusal(
                kind,
                &self.remote,
                &format!("MQTT client {:?}: {}", self.client_id, fault.reason),
            );
        }
    }

    /// MQTT cannot tell a client that it may have missed messages. So this logs it, counts it and publishes it.
    pub fn report_gap(&self, reason: impl Display) {
        let Service { directory, converter, counters, .. } = &*self.service;
        let (user, reason) =
            (self.user.as_ref().map(|user| user.name.as_str()), reason.to_string());
        warn!(client = ?self.client_id, user, "an MQTT client may have missed messages: {}", reason.replace(char::is_control, " "));
        counters.gaps.fetch_add(1, Relaxed);
        let payload = serde_json::json!({ "client": self.client_id, "user": user, "broker": directory.broker_name, "reason": reason });
        let (topic, payload) = (GAPS_TOPIC.into(), payload.to_string().into());
        let notice = Publish {
            dup: false,
            retain: false,
            qos: QoS::AtLeastOnce,
            topic,
            packet_id: None,
            payload,
            properties: None,
        };
        directory.publish(converter.to_item(&notice, None, Timestamp::now()).0);
    }
}
