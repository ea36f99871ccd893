//! Packets of either version, as those of version 5. `rmqtt-codec` reads and writes them. This adds the framing, the
//! translation from and to version 3, and the checks that the crate leaves out.

use std::num::NonZeroU16;

use bytes::BytesMut;
use bytestring::ByteString;
use rmqtt_codec::error::DecodeError;
use rmqtt_codec::v3;
use rmqtt_codec::v5::{self, ConnectAckReason, Packet};
use tokio_util::codec::{Decoder, Encoder};

use super::fault::{Code, Fault, Outcome};

/// The highest bit of the protocol level, by which a Mosquitto bridge asks not to get its own messages back.
const BRIDGE: u8 = 0x80;

const CLEAN_START: u8 = 0x02;
const WILL: u8 = 0x04;
const WILL_OPTIONS: u8 = 0x38;
const PASSWORD: u8 = 0x40;
const USER_NAME: u8 = 0x80;

pub(super) enum Codec {
    /// Versions 3.1 and 3.1.1.
    V3 {
        codec: v3::Codec,
        is_bridge: bool,
    },
    V5(v5::Codec),
}

/// The sizes of the first packet's fixed header and of all of it, once it has wholly arrived.
#[inline]
pub(super) fn frame(input: &[u8], most_bytes: usize) -> Outcome<Option<(usize, usize)>> {
    let mut remaining = 0;
    for (index, &byte) in input.iter().skip(1).take(4).enumerate() {
        remaining |= usize::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            let (header, size) = (index + 2, index + 2 + remaining);
            if size > most_bytes {
                let reason = format!(
                    "a packet has {size} bytes, and the broker's limits.item_size allows {most_bytes}"
                );
                return Err(Fault::new(Code::PacketTooLarge, reason));
            }
            return Ok((input.len() >= size).then_some((header, size)));
        }
    }
    if input.len() < 5 {
        Ok(None)
    } else {
        Err(Fault::malformed("a packet's length has more than four bytes"))
    }
}

/// Fails if a string has the null character, which MQTT forbids.
#[inline]
pub(super) fn check_text(text: &str) -> Outcome {
    if text.as_bytes().contains(&0) {
        Err(Fault::malformed("a string has a null character"))
    } else {
        Ok(())
    }
}

impl Codec {
    pub fn v3() -> Self {
        Self::V3 { codec: v3::Codec::default(), is_bridge: false }
    }

    pub fn is_v5(&self) -> bool {
        matches!(self, Self::V5(_))
    }

    /// Reads a connection's first packet, and takes on its version. An error has the code to answer with, if it is answered.
    pub fn decode_connect(
        &mut self,
        mut packet: BytesMut,
        header: usize,
    ) -> Result<v5::Connect, (Option<ConnectAckReason>, Fault)> {
        let names: [&[u8]; 2] = [b"\0\x04MQTT", b"\0\x06MQIsdp"];
        let name =
            names.into_iter().find(|name| packet[0] == 0x10 && packet[header..].starts_with(name));
        let at = name.map(|name| header + name.len()).filter(|at| at + 1 < packet.len());
        let at = at.ok_or((
            None,
            Fault::protocol("the other end does not speak MQTT, or did not begin with CONNECT"),
        ))?;
        let (level, flags) = (packet[at], packet[at + 1]);
        *self = match level & !BRIDGE {
            3 | 4 => Self::V3 { codec: v3::Codec::default(), is_bridge: level & BRIDGE != 0 },
            5 => Self::V5(v5::Codec::default()),
            _ => {
                let fault = Fault::protocol(format_args!(
                    "the protocol level is {level}, and the broker takes 3, 4 and 5"
                ));
                return Err((Some(ConnectAckReason::UnsupportedProtocolVersion), fault));
            }
        };
        // Version 3.1.1 has no answer to a malformed CONNECT.
        let answer = self.is_v5().then_some(ConnectAckReason::MalformedPacket);
        if flags & WILL == 0 && flags & WILL_OPTIONS != 0
            || !self.is_v5() && flags & (USER_NAME | PASSWORD) == PASSWORD
        {
            return Err((answer, Fault::malformed("the flags of CONNECT contradict each other")));
        }
        // The crate takes an empty client id only with a clean start, while version 5 allows it without.
        (packet[at], packet[at + 1]) = (level & !BRIDGE, flags | CLEAN_START);
        match self.decode(&mut packet) {
            Ok(Packet::Connect(connect)) => {
                Ok(v5::Connect { clean_start: flags & CLEAN_START != 0, ..*connect })
            }
            Ok(_) => Err((None, Fault::protocol("the first packet is not CONNECT"))),
            Err(fault) => Err((answer, fault)),
        }
    }

    /// Takes a whole packet off the front of `input`.
    #[inline]
    pub fn decode(&mut self, input: &mut BytesMut) -> Outcome<Packet> {
        match (input[0], input[1], &*self) {
            (0xc0, 1.., _) | (0xe0, 1.., Self::V3 { .. }) => {
                return Err(Fault::malformed("a packet has surplus bytes"));
            }
            (0x82, _, Self::V3 { .. }) => check_subscribe(input)?,
            _ => {}
        }
        let packet = match self {
            Self::V5(codec) => codec.decode(input)?.map(|(packet, _)| packet),
            Self::V3 { codec, is_bridge } => {
                codec.decode(input)?.map(|(packet, _)| from_v3(packet, *is_bridge)).transpose()?
            }
        };
        Ok(packet.ok_or(DecodeError::InvalidLength)?)
    }

    /// Appends a packet, unless the version has none such.
    #[inline]
    pub fn encode(
        &mut self,
        packet: Packet,
        output: &mut BytesMut,
    ) -> Result<(), rmqtt_codec::error::EncodeError> {
        match self {
            Self::V5(codec) if !is_plain_ack(&packet) => codec.encode(packet, output),
            _ => to_v3(packet).map_or(Ok(()), |packet| v3::Codec::default().encode(packet, output)),
        }
    }
}

/// The crate ignores the reserved bits beside each QoS of a SUBSCRIBE.
fn check_subscribe(input: &[u8]) -> Outcome {
    let (header, size) = frame(input, usize::MAX)?.unwrap_or_default();
    let mut rest = input.get(header + 2..size).unwrap_or_default();
    while let Some((length, after)) = rest.split_first_chunk()
        && let Some([options, after @ ..]) = after.get(usize::from(u16::from_be_bytes(*length))..)
    {
        if *options > 2 {
            return Err(Fault::malformed("a subscription's QoS is not 0, 1 or 2"));
        }
        rest = after;
    }
    Ok(())
}

/// Whether version 5 may send it in the short form of version 3. The crate never does, and Paho 1.6 takes no other PUBREL.
#[inline]
fn is_plain_ack(packet: &Packet) -> bool {
    match packet {
        Packet::PublishAck(ack) | Packet::PublishReceived(ack) => {
            ack.reason_code == v5::PublishAckReason::Success
        }
        Packet::PublishRelease(ack) | Packet::PublishComplete(ack) => {
            ack.reason_code == v5::PublishAck2Reason::Success
        }
        _ => false,
    }
}

/// A successful PUBACK or PUBREC.
pub(super) fn ack(packet_id: NonZeroU16) -> v5::PublishAck {
    v5::PublishAck { packet_id, ..Default::default() }
}

/// A PUBREL or a PUBCOMP.
pub(super) fn second_ack(packet_id: NonZeroU16, is_known: bool) -> v5::PublishAck2 {
    let reason_code = if is_known {
        v5::PublishAck2Reason::Success
    } else {
        v5::PublishAck2Reason::PacketIdNotFound
    };
    v5::PublishAck2 { packet_id, reason_code, ..Default::default() }
}

#[inline]
fn from_v3(packet: v3::Packet, is_bridge: bool) -> Outcome<Packet> {
    Ok(match packet {
        v3::Packet::Publish(publish) => Packet::Publish(publish),
        v3::Packet::PublishAck { packet_id } => Packet::PublishAck(ack(packet_id)),
        v3::Packet::PublishReceived { packet_id } => Packet::PublishReceived(ack(packet_id)),
        v3::Packet::PublishRelease { packet_id } => {
            Packet::PublishRelease(second_ack(packet_id, true))
        }
        v3::Packet::PublishComplete { packet_id } => {
            Packet::PublishComplete(second_ack(packet_id, true))
        }
        v3::Packet::Subscribe { packet_id, topic_filters } => {
            let with_options = |(name, qos): (ByteString, _)| {
                let no_local = is_bridge && !name.starts_with("$share/");
                (
                    name,
                    v5::SubscriptionOptions {
                        qos,
                        no_local,
                        retain_as_published: is_bridge,
                        ..Default::default()
                    },
                )
            };
            let topic_filters = topic_filters.into_iter().map(with_options).collect();
            Packet::Subscribe(v5::Subscribe {
                packet_id,
                id: None,
                user_properties: Vec::new(),
                topic_filters,
            })
        }
        v3::Packet::Unsubscribe { packet_id, topic_filters } => {
            Packet::Unsubscribe(v5::Unsubscribe {
                packet_id,
                user_properties: Vec::new(),
                topic_filters,
            })
        }
        v3::Packet::PingRequest => Packet::PingRequest,
        v3::Packet::Disconnect => Packet::Disconnect(Default::default()),
        v3::Packet::Connect(connect) => connect_from_v3(*connect).into(),
        _ => return Err(Fault::protocol("a client has sent a packet that only a server may")),
    })
}

fn connect_from_v3(connect: v3::Connect) -> v5::Connect {
    let v3::Connect { keep_alive, last_will, client_id, username, password, .. } = connect;
    let last_will = last_will.map(|v3::LastWill { qos, retain, topic, message }| v5::LastWill {
        qos,
        retain,
        topic,
        message,
        will_delay_interval_sec: None,
        correlation_data: None,
        message_expiry_interval: None,
        content_type: None,
        user_properties: Vec::new(),
        is_utf8_payload: None,
        response_topic: None,
    });
    v5::Connect { keep_alive, last_will, client_id, username, password, ..Default::default() }
}

#[inline]
fn to_v3(packet: Packet) -> Option<v3::Packet> {
    Some(match packet {
        Packet::Publish(publish) => v3::Packet::Publish(publish),
        Packet::PublishAck(ack) => v3::Packet::PublishAck { packet_id: ack.packet_id },
        Packet::PublishReceived(ack) => v3::Packet::PublishReceived { packet_id: ack.packet_id },
        Packet::PublishRelease(ack) => v3::Packet::PublishRelease { packet_id: ack.packet_id },
        Packet::PublishComplete(ack) => v3::Packet::PublishComplete { packet_id: ack.packet_id },
        Packet::SubscribeAck(ack) => {
            let code = |code| {
                u8::from(code)
                    .try_into()
                    .map_or(v3::SubscribeReturnCode::Failure, v3::SubscribeReturnCode::Success)
            };
            v3::Packet::SubscribeAck {
                packet_id: ack.packet_id,
                status: ack.status.into_iter().map(code).collect(),
            }
        }
        Packet::UnsubscribeAck(ack) => v3::Packet::UnsubscribeAck { packet_id: ack.packet_id },
        Packet::PingResponse => v3::Packet::PingResponse,
        Packet::ConnectAck(ack) => {
            let return_code = match ack.reason_code {
                ConnectAckReason::Success => v3::ConnectAckReason::ConnectionAccepted,
                ConnectAckReason::UnsupportedProtocolVersion => {
                    v3::ConnectAckReason::UnacceptableProtocolVersion
                }
                ConnectAckReason::ClientIdentifierNotValid => {
                    v3::ConnectAckReason::IdentifierRejected
                }
                ConnectAckReason::BadUserNameOrPassword => {
                    v3::ConnectAckReason::BadUserNameOrPassword
                }
                ConnectAckReason::NotAuthorized => v3::ConnectAckReason::NotAuthorized,
                ConnectAckReason::MalformedPacket
                | ConnectAckReason::ProtocolError
                | ConnectAckReason::TopicNameInvalid => return None,
                _ => v3::ConnectAckReason::ServiceUnavailable,
            };
            v3::Packet::ConnectAck(v3::ConnectAck {
                return_code,
                session_present: ack.session_present,
            })
        }
        _ => return None,
    })
}
