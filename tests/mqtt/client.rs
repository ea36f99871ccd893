//! A client of version 5 that does nothing by itself, so that tests can say which packets go and come.

use std::collections::VecDeque;
use std::num::NonZeroU16;

use bytes::BytesMut;
use eddy_protocol::transport::{self, Stream};
use rmqtt_codec::types::Publish;
use rmqtt_codec::v5::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::codec::{Decoder, Encoder};

use crate::support::soon;

pub struct Client {
    stream: Stream,
    codec: Codec,
    input: BytesMut,
    /// Messages that came while another packet was awaited.
    early: VecDeque<Packet>,
    pub ack: ConnectAck,
}

pub fn clean(id: &str) -> Connect {
    Connect { client_id: id.into(), clean_start: true, ..Connect::default() }
}

pub fn persistent(id: &str) -> Connect {
    Connect { client_id: id.into(), session_expiry_interval_secs: 3600, ..Connect::default() }
}

pub fn packet_id(number: u16) -> NonZeroU16 {
    NonZeroU16::new(number).unwrap()
}

pub fn message(topic: &str, payload: impl AsRef<[u8]>, qos: u8) -> Publish {
    let (payload, packet_id) = (payload.as_ref().to_vec().into(), (qos > 0).then(|| packet_id(1)));
    Publish {
        dup: false,
        retain: false,
        qos: qos.try_into().unwrap(),
        topic: topic.into(),
        packet_id,
        payload,
        properties: None,
    }
}

pub fn retained(topic: &str, payload: &str) -> Publish {
    Publish { retain: true, ..message(topic, payload, 1) }
}

pub fn will(topic: &str, delay_seconds: u32) -> Option<LastWill> {
    Some(LastWill {
        qos: QoS::AtLeastOnce,
        retain: false,
        topic: topic.into(),
        message: "gone".into(),
        will_delay_interval_sec: Some(delay_seconds),
        correlation_data: None,
        message_expiry_interval: None,
        content_type: None,
        user_properties: Vec::new(),
        is_utf8_payload: None,
        response_topic: None,
    })
}

pub fn subscription(name: &str, qos: u8) -> Subscribe {
    let options = SubscriptionOptions { qos: qos.try_into().unwrap(), ..Default::default() };
    Subscribe {
        packet_id: packet_id(9),
        id: None,
        user_properties: Vec::new(),
        topic_filters: vec![(name.into(), options)],
    }
}

pub fn ack(packet_id: NonZeroU16) -> PublishAck {
    PublishAck { packet_id, ..Default::default() }
}

pub fn second_ack(packet_id: NonZeroU16) -> PublishAck2 {
    PublishAck2 { packet_id, ..Default::default() }
}

impl Client {
    /// It has whatever CONNACK came.
    pub async fn over(stream: Stream, connect: Connect) -> Self {
        let mut client = Self {
            stream,
            codec: Codec::default(),
            input: BytesMut::new(),
            early: VecDeque::new(),
            ack: Default::default(),
        };
        client.send(connect.into()).await;
        match client.next().await {
            Some(Packet::ConnectAck(ack)) => Self { ack: *ack, ..client },
            other => panic!("{other:?}"),
        }
    }

    pub async fn connect(address: &str, connect: Connect) -> Self {
        let client = Self::over(Box::new(transport::dial(address).await.unwrap()), connect).await;
        assert_eq!(client.ack.reason_code, ConnectAckReason::Success, "{:?}", client.ack);
        client
    }

    /// A failure shows as the end of the connection, at the next read.
    pub async fn send(&mut self, packet: Packet) {
        let mut bytes = BytesMut::new();
        self.codec.encode(packet, &mut bytes).unwrap();
        self.send_bytes(&bytes).await;
    }

    pub async fn send_bytes(&mut self, bytes: &[u8]) {
        let _ = soon(self.stream.write_all(bytes)).await;
        let _ = self.stream.flush().await;
    }

    /// `None` at the end of the connection. It can be cancelled without loss.
    pub async fn next(&mut self) -> Option<Packet> {
        match self.early.pop_front() {
            Some(packet) => Some(packet),
            None => self.read().await,
        }
    }

    async fn read(&mut self) -> Option<Packet> {
        loop {
            if let Some((packet, _)) = self.codec.decode(&mut self.input).unwrap() {
                return Some(packet);
            }
            self.input.reserve(16 << 10);
            soon(self.stream.read_buf(&mut self.input)).await.ok().filter(|&count| count > 0)?;
        }
    }

    /// Sends a packet, and returns the next that is not a message.
    pub async fn ask(&mut self, packet: Packet) -> Packet {
        self.send(packet).await;
        loop {
            match self.read().await.expect("the connection has ended") {
                message @ Packet::Publish(_) => self.early.push_back(message),
                answer => return answer,
            }
        }
    }

    /// Returns the reason codes.
    pub async fn subscribe_with(&mut self, packet: Subscribe) -> Vec<u8> {
        match self.ask(packet.into()).await {
            Packet::SubscribeAck(ack) => ack.status.into_iter().map(u8::from).collect(),
            other => panic!("{other:?}"),
        }
    }

    pub async fn subscribe(&mut self, name: &str, qos: u8) {
        assert_eq!(self.subscribe_with(subscription(name, qos)).await, [qos]);
    }

    /// Goes through the whole exchange, and returns its reason code.
    pub async fn try_publish(&mut self, message: Publish) -> u8 {
        if message.packet_id.is_none() {
            self.send(message.into()).await;
            return 0;
        }
        match self.ask(message.into()).await {
            Packet::PublishReceived(ack) if ack.reason_code == PublishAckReason::Success => {
                assert_eq!(
                    self.ask(Packet::PublishRelease(second_ack(ack.packet_id))).await,
                    Packet::PublishComplete(second_ack(ack.packet_id))
                );
                0
            }
            Packet::PublishAck(ack) | Packet::PublishReceived(ack) => ack.reason_code.into(),
            other => panic!("{other:?}"),
        }
    }

    pub async fn publish(&mut self, message: Publish) {
        assert_eq!(self.try_publish(message).await, 0);
    }

    /// The next message, unacknowledged.
    pub async fn peek(&mut self) -> Publish {
        match self.next().await {
            Some(Packet::Publish(message)) => *message,
            other => panic!("{other:?}"),
        }
    }

    pub async fn receive(&mut self) -> Publish {
        let message = self.peek().await;
        match (message.qos, message.packet_id) {
            (QoS::AtLeastOnce, Some(id)) => self.send(Packet::PublishAck(ack(id))).await,
            (_, Some(id)) => {
                assert_eq!(
                    self.ask(Packet::PublishReceived(ack(id))).await,
                    Packet::PublishRelease(second_ack(id))
                );
                self.send(Packet::PublishComplete(second_ack(id))).await;
            }
            _ => {}
        }
        message
    }

    /// Checks that the next messages have these payloads.
    pub async fn expect(&mut self, payloads: &[&str]) {
        for payload in payloads {
            let message = self.receive().await;
            assert_eq!(String::from_utf8_lossy(&message.payload), *payload, "{message:?}");
        }
    }

    /// Checks that the broker says why it ends the connection, and then does.
    pub async fn expect_end(mut self, code: u8) {
        match self.next().await {
            Some(Packet::Disconnect(why)) => assert_eq!(u8::from(why.reason_code), code, "{why:?}"),
            other => panic!("{other:?}"),
        }
        assert_eq!(self.next().await, None);
    }

    pub async fn disconnect(mut self) {
        self.send(Disconnect::default().into()).await;
        while self.next().await.is_some() {}
    }
}
