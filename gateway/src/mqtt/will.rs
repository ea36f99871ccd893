//! A client's will. It is held in memory, by the broker that the client was connected to.

use std::time::Duration;

use eddy_protocol::Timestamp;
use rmqtt_codec::types::Publish;
use rmqtt_codec::v5::{LastWill, PublishProperties};
use tokio::time::{Instant, sleep_until};
use tracing::warn;

use super::device::Device;
use super::fault::{Fault, Outcome};
use super::message;
use super::record::Record;

pub(super) struct Will {
    message: Publish,
    delay_seconds: u32,
}

impl Will {
    /// Fails if the client could not publish it.
    pub fn new(will: LastWill, device: &Device) -> Outcome<Box<Self>> {
        let LastWill {
            qos,
            retain,
            topic,
            message: payload,
            correlation_data,
            message_expiry_interval,
            content_type,
            user_properties,
            response_topic,
            ..
        } = will;
        let properties = Some(PublishProperties {
            correlation_data,
            message_expiry_interval,
            content_type,
            user_properties,
            is_utf8_payload: will.is_utf8_payload.unwrap_or(false),
            response_topic,
            ..Default::default()
        });
        let message =
            Publish { dup: false, retain, qos, topic, packet_id: None, payload, properties };
        message::check(&message)?;
        let now = Timestamp::now();
        device.check_may_publish(
            &message,
            &device.service.converter.to_item(&message, None, now).0,
            now,
        )?;
        Ok(Box::new(Self { message, delay_seconds: will.will_delay_interval_sec.unwrap_or(0) }))
    }

    /// The end of the session cuts a will's delay short.
    pub fn delay(&self, session_expiry_seconds: u32) -> Duration {
        Duration::from_secs(self.delay_seconds.min(session_expiry_seconds).into())
    }

    /// Publishes it, under the rights that its user has now.
    pub async fn publish(&self, device: &mut Device) {
        let now = Timestamp::now();
        let (item, _) = device.service.converter.to_item(&self.message, None, now);
        let published = async {
            device.user = device.service.broker.identify(&device.token).map_err(Fault::from)?;
            device.check_may_publish(&self.message, &item, now)?;
            device.service.directory.publish(item).finished().await
        };
        if let Err(fault) = published.await {
            warn!(client = ?device.client_id, "an MQTT client's will was not published: {}", fault.reason);
        }
    }

    /// Publishes it at a time, or when a new session replaces that of `last`. It does not if the session is resumed first, at
    /// any broker.
    pub async fn publish_unless_resumed(&self, device: &mut Device, due: Instant, last: &Record) {
        let is_resumed = async {
            let Ok(mut watch) = device.service.directory.watch(&device.keys).await else {
                return std::future::pending().await;
            };
            loop {
                match watch.latest.as_ref().filter(|latest| latest.generation > last.generation) {
                    Some(later) => return later.nonce == last.nonce,
                    None => watch.changed().await,
                }
            }
        };
        tokio::select! {
            is_resumed = is_resumed => if is_resumed { return },
            () = sleep_until(due) => {}
            () = device.service.stopping.cancelled() => {
                return warn!(client = ?device.client_id, "an MQTT client's will is dropped, since the broker stops before its delay is over");
            }
        }
        self.publish(device).await;
    }
}
