//! The packets that wait to go to a client.
//!
//! A packet that commits the gateway to something must not leave before the session's record says the same. So after
//! [`require_save`](Output::require_save), packets are *held* until the next record has been saved.

use std::collections::{HashMap, VecDeque};
use std::num::NonZeroU16;

use bytes::BytesMut;
use bytestring::ByteString;
use rmqtt_codec::types::Publish;
use rmqtt_codec::v5::{Connect, Packet};

use super::codec::Codec;

/// No further messages are added while this much waits.
const FULL_BYTES: usize = 64 << 10;

/// The most topic aliases, each way.
pub(super) const MOST_ALIASES: u16 = 64;

const LONGEST_REASON_BYTES: usize = 512;

pub(super) struct Output {
    pub codec: Codec,
    /// What may be written now.
    pub ready: BytesMut,
    /// Packets, with the revision of the record that they wait for.
    held: VecDeque<(u64, BytesMut)>,
    /// The revisions of the last record that was begun, and of the one that new packets wait for.
    begun: u64,
    needed: Option<u64>,
    has_record: bool,
    /// The client's Maximum Packet Size.
    most_bytes: usize,
    aliases: HashMap<ByteString, NonZeroU16>,
    most_aliases: u16,
}

impl Output {
    pub fn new(codec: Codec, connect: &Connect, has_record: bool) -> Self {
        let (ready, held, begun, needed, aliases) = Default::default();
        let most_bytes = connect.max_packet_size.map_or(usize::MAX, |bytes| bytes.get() as usize);
        let most_aliases = connect.topic_alias_max.min(MOST_ALIASES);
        Self { codec, ready, held, begun, needed, has_record, most_bytes, aliases, most_aliases }
    }

    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.ready.len() + self.held.iter().map(|(_, packets)| packets.len()).sum::<usize>()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.size_bytes() >= FULL_BYTES
    }

    /// Holds all later packets until a record that is made after this call has been saved.
    pub fn require_save(&mut self) {
        self.needed = self.has_record.then_some(self.begun + 1);
    }

    /// Whether a required record is yet to be saved.
    pub fn is_held(&self) -> bool {
        self.needed.is_some()
    }

    /// Notes that a record is being made, and returns its revision.
    pub fn begin_save(&mut self) -> u64 {
        self.begun += 1;
        self.begun
    }

    /// The record that was last begun has been saved.
    pub fn note_saved(&mut self) {
        self.needed.take_if(|needed| *needed <= self.begun);
        while let Some((_, packets)) =
            self.held.pop_front_if(|(revision, _)| *revision <= self.begun)
        {
            self.ready.unsplit(packets);
        }
    }

    /// A Reason String, unless it could make a packet too large for the client.
    pub fn reason(&self, text: &str) -> Option<ByteString> {
        let text =
            text[..text.floor_char_boundary(LONGEST_REASON_BYTES)].replace(char::is_control, " ");
        (self.most_bytes >= 4 * LONGEST_REASON_BYTES).then(|| text.into())
    }

    /// Queues a packet. Returns false if the client cannot take one so large.
    #[inline]
    pub fn send(&mut self, packet: Packet) -> bool {
        let buffer = match (self.needed, self.held.back()) {
            (None, _) => &mut self.ready,
            (Some(needed), last) if last.is_none_or(|(revision, _)| *revision < needed) => {
                &mut self.held.push_back_mut((needed, BytesMut::new())).1
            }
            _ => &mut self.held.back_mut().expect("the last arm takes an empty queue").1,
        };
        let start = buffer.len();
        let fits =
            self.codec.encode(packet, buffer).is_ok() && buffer.len() - start <= self.most_bytes;
        if !fits {
            buffer.truncate(start);
        }
        fits
    }

    /// Queues a packet ahead of those that are held.
    pub fn send_now(&mut self, packet: Packet) {
        let needed = self.needed.take();
        self.send(packet);
        self.needed = needed;
    }

    /// As [`send`](Self::send), with a topic alias if the client takes those. The first topics get them.
    #[inline]
    pub fn send_message(&mut self, message: Box<Publish>) -> bool {
        if self.most_aliases > 0 {
            let known = self.aliases.get(&message.topic).copied();
            let new = NonZeroU16::new(self.aliases.len() as u16 + 1)
                .filter(|alias| alias.get() <= self.most_aliases);
            if let Some(alias) = known.or(new) {
                let mut aliased = message.clone();
                aliased.properties.get_or_insert_default().topic_alias = Some(alias);
                known.into_iter().for_each(|_| aliased.topic = ByteString::new());
                if self.send(Packet::Publish(aliased)) {
                    // A copy, so that the table does not keep a whole batch alive.
                    known.is_none().then(|| self.aliases.insert((*message.topic).into(), alias));
                    return true;
                }
            }
        }
        self.send(Packet::Publish(message))
    }
}
