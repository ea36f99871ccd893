//! A message as an item, and an item as a message.

use std::num::NonZeroU32;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use bytestring::ByteString;
use eddy_broker::settings::LimitSettings;
use eddy_client::{Attributes, AttributesRef, Delivery, Item, Value};
use eddy_protocol::mqtt::{RETAIN, TOPIC};
use eddy_protocol::{ItemRef, Limits, Timestamp};
use eddy_records::Options;
use rmqtt_codec::types::{Publish, QoS};
use rmqtt_codec::v5::PublishProperties;

use super::codec::check_text;
use super::fault::{Code, Fault, Outcome};

/// Every message has this, and so it tells an empty payload from an item without a body.
const QOS: &str = "mqtt.qos";
const CONTENT_TYPE: &str = "mqtt.content_type";
const RESPONSE_TOPIC: &str = "mqtt.response_topic";
const CORRELATION: &str = "mqtt.correlation";
const IS_UTF8: &str = "mqtt.utf8";
/// The user properties in their order, as names and values in turn.
const PROPERTIES: &str = "mqtt.properties";
/// When a retained message expires. It is not an `eddy.deadline`, since brokers would then skip the message, and a journal
/// could answer with the topic's earlier one.
const EXPIRES: &str = "mqtt.expires";
/// Stands for the publisher's session, if that has asked not to get its own messages.
pub(super) const FROM: &str = "mqtt.from";

/// The room that an item needs beyond its packet's bytes, for the names of its attributes.
const NAME_BYTES: usize = 256;

pub(super) struct Converter {
    /// The largest packet that a client may send.
    pub packet_bytes: usize,
    limits: Limits,
    json: Options,
}

impl Converter {
    pub fn new(limits: &LimitSettings) -> Self {
        let mut json = Options::default();
        (json.max_nesting, json.max_record_bytes, json.keep_accents) =
            (limits.json_nesting, limits.client.item_bytes, true);
        Self {
            packet_bytes: limits.client.item_bytes.saturating_sub(NAME_BYTES).max(NAME_BYTES),
            limits: limits.client,
            json,
        }
    }

    /// Also returns why the fields of a JSON payload were left out, if they were.
    #[inline]
    pub fn to_item(
        &self,
        message: &Publish,
        from: Option<i64>,
        now: Timestamp,
    ) -> (Item, Option<String>) {
        let mut attributes =
            Attributes::new().with(TOPIC, &*message.topic).with(QOS, message.qos.value());
        if message.retain {
            attributes.set(RETAIN, true);
        }
        from.into_iter().for_each(|from| attributes.set(FROM, from));
        let expiry = message.properties.as_ref().and_then(|properties| {
            add_properties(&mut attributes, properties, self.limits.attributes);
            properties
                .message_expiry_interval
                .map(|seconds| Duration::from_secs(seconds.get().into()))
        });
        if let Some(expiry) = expiry {
            attributes.set(
                if message.retain { EXPIRES } else { ItemRef::DEADLINE },
                ((now + expiry).0 / 1000) as i64,
            );
        }
        let is_object = message.payload.trim_ascii_start().starts_with(b"{");
        let omission =
            is_object.then(|| self.add_fields(&mut attributes, &message.payload).err()).flatten();
        let item = Item::from(attributes).body(message.payload.clone());
        (expiry.filter(|_| !message.retain).into_iter().fold(item, Item::ttl), omission)
    }

    /// Adds a JSON object's fields, all or none. A payload that is not JSON has none.
    fn add_fields(&self, attributes: &mut Attributes, payload: &[u8]) -> Result<(), String> {
        let is_json = |text: &&str| serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
        let Some(text) = str::from_utf8(payload).ok().filter(is_json) else { return Ok(()) };
        let fields = eddy_records::read_object(text, &self.json)?;
        if attributes.view().len() + fields.view().len() > self.limits.attributes {
            return Err("they are more than limits.attributes allows".into());
        }
        let mut all = attributes.clone();
        fields.view().iter().for_each(|(name, value)| all.set(&format!("payload.{name}"), value));
        if all.view().as_bytes().len() + payload.len() > self.limits.item_bytes {
            return Err("they would take the item over limits.item_size".into());
        }
        *attributes = all;
        Ok(())
    }
}

/// It stops at `most` user properties, since the item is then over the limit and will be refused.
fn add_properties(attributes: &mut Attributes, properties: &PublishProperties, most: usize) {
    let PublishProperties {
        content_type, response_topic, correlation_data, user_properties, ..
    } = properties;
    content_type.iter().for_each(|text| attributes.set(CONTENT_TYPE, &**text));
    response_topic.iter().for_each(|text| attributes.set(RESPONSE_TOPIC, &**text));
    correlation_data
        .iter()
        .for_each(|bytes| attributes.set(CORRELATION, BASE64_STANDARD.encode(bytes)));
    if properties.is_utf8_payload {
        attributes.set(IS_UTF8, true);
    }
    if user_properties.is_empty() {
        return;
    }
    attributes.set(
        PROPERTIES,
        Vec::from_iter(user_properties.iter().flat_map(|(name, value)| [&**name, &**value])),
    );
    let is_reserved = |name: &str| {
        name == TOPIC
            || ["eddy.", "mqtt.", "payload."].iter().any(|prefix| name.starts_with(prefix))
    };
    let mut free = Vec::from_iter(user_properties.iter().filter(|(name, _)| !is_reserved(name)));
    free.sort_by_key(|(name, _)| name);
    for same_name in free.chunk_by(|a, b| a.0 == b.0).take(most) {
        match same_name {
            [(name, value)] => attributes.set(name, &**value),
            _ => attributes
                .set(&same_name[0].0, Vec::from_iter(same_name.iter().map(|(_, value)| &**value))),
        }
    }
}

#[inline]
fn is_topic(text: &str) -> bool {
    (1..=0xffff).contains(&text.len())
        && text.bytes().fold(true, |is_plain, byte| is_plain & !matches!(byte, b'+' | b'#' | 0))
}

/// Checks what a client has sent, once any topic alias is resolved.
#[inline]
pub(super) fn check(message: &Publish) -> Outcome {
    if !is_topic(&message.topic) {
        check_text(&message.topic)?;
        let code =
            if message.topic.is_empty() { Code::ProtocolError } else { Code::TopicNameInvalid };
        return Err(Fault::new(code, "a message's topic is empty, or has a wildcard"));
    } else if message.dup && message.qos == QoS::AtMostOnce {
        return Err(Fault::malformed("a message of QoS 0 is marked as a duplicate"));
    }
    let Some(properties) = &message.properties else { return Ok(()) };
    if !properties.subscription_ids.is_empty() {
        return Err(Fault::protocol("a client's message has a subscription identifier"));
    } else if properties.response_topic.as_ref().is_some_and(|topic| !is_topic(topic)) {
        return Err(Fault::protocol("a response topic is empty, or has a wildcard"));
    }
    let pairs = properties.user_properties.iter().flat_map(|(name, value)| [name, value]);
    pairs.chain(&properties.content_type).try_for_each(|text| check_text(text))
}

pub(super) fn is_at_most_once(item: &Delivery) -> bool {
    item.get(QOS) == Some(Value::Int(0))
}

/// The message for an item, at the highest QoS that it may have. It is `None` if the item has expired.
#[inline]
pub(super) fn from_item(
    item: &Delivery,
    now: Timestamp,
    has_properties: bool,
) -> Result<Option<Box<Publish>>, &'static str> {
    let attributes = item.attributes();
    let topic =
        attributes.get_text(TOPIC).and_then(|text| ByteString::try_from(item.share(text)).ok());
    let topic = topic
        .filter(|topic| is_topic(topic))
        .ok_or("an item's topic is empty, too long, or has a wildcard")?;
    let number = |name| attributes.get(name)?.as_i64();
    let deadline = item.deadline().map(Timestamp::from);
    let deadline =
        deadline.or_else(|| Some(Timestamp((number(EXPIRES)?.max(0) as u64).saturating_mul(1000))));
    if deadline.is_some_and(|deadline| deadline <= now) {
        return Ok(None);
    }
    let (qos, mut payload) = (number(QOS), item.share(item.body()));
    if qos.is_none() && payload.is_empty() {
        payload = serde_json::to_vec(&attributes).expect("attributes are plain data").into();
    }
    Ok(Some(Box::new(Publish {
        dup: false,
        retain: attributes.get(RETAIN) == Some(Value::Bool(true)),
        qos: qos
            .and_then(|qos| u8::try_from(qos).ok()?.try_into().ok())
            .unwrap_or(QoS::ExactlyOnce),
        topic,
        packet_id: None,
        payload,
        properties: has_properties
            .then(|| properties_of(attributes, deadline.map(|deadline| deadline.since(now)))),
    })))
}

/// Any client may have published the item, so this leaves out what MQTT cannot carry.
fn properties_of(attributes: AttributesRef<'_>, time_left: Option<Duration>) -> PublishProperties {
    let as_text = |value: &Value| {
        value
            .as_str()
            .filter(|text| text.len() <= 0xffff && check_text(text).is_ok())
            .map(ByteString::from)
    };
    let text = |name| as_text(&attributes.get(name)?);
    let pairs =
        if let Some(Value::List(all)) = attributes.get(PROPERTIES) { all } else { Vec::new() };
    let correlation =
        attributes.get(CORRELATION).and_then(|value| BASE64_STANDARD.decode(value.as_str()?).ok());
    PublishProperties {
        correlation_data: correlation.filter(|bytes| bytes.len() <= 0xffff).map(Bytes::from),
        message_expiry_interval: time_left
            .and_then(|left| NonZeroU32::new(left.as_secs_f64().ceil() as u32)),
        content_type: text(CONTENT_TYPE),
        user_properties: pairs
            .chunks_exact(2)
            .filter_map(|pair| as_text(&pair[0]).zip(as_text(&pair[1])))
            .collect(),
        is_utf8_payload: attributes.get(IS_UTF8) == Some(Value::Bool(true)),
        response_topic: text(RESPONSE_TOPIC).filter(|topic| is_topic(topic)),
        ..Default::default()
    }
}
