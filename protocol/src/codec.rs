//! Frames to bytes and back: a 32-bit length, the frame's fields in bincode, then any items.

use std::io;

use bincode::config::standard;
use bincode::enc::write::SizeWriter;
use bincode::serde::{encode_into_std_write, encode_into_writer};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use serde::Serialize;
use tokio_util::codec::{Decoder, Encoder};

use crate::encoding::decode_fields;
use crate::frame::{AnyFrame, Capabilities, Extension};
use crate::{Batch, Frame, Limits};

const LENGTH_BYTES: usize = size_of::<u32>();

/// Batches of this size or more are shared with the buffer that they were read into or are written
/// from. Smaller ones are copied, which is as cheap, and keeps one small item in a queue from
/// pinning a whole read buffer.
pub(crate) const SHARED_BATCH_BYTES: usize = 16 << 10;

/// Eddy's `tokio-util` codec. It allocates for the bytes that have arrived, not for the length that
/// a frame claims.
#[derive(Clone, Copy, Debug)]
pub struct Codec {
    limit: usize,
}

impl Codec {
    /// For a connection that has yet to say hello.
    pub const HANDSHAKE: Self = Self { limit: 4 << 10 };

    /// For a broker's first frame to a client, which may hold a filter.
    pub const WELCOME: Self = Self { limit: 512 << 10 };

    /// For what brokers send: the largest item, with a target for every subscription.
    pub const WIDEST: Self = Self { limit: 2 * Limits::LARGEST_ITEM_BYTES };

    /// For what a client may send under `limits`.
    pub fn for_client(limits: &Limits) -> Self {
        // The largest item may join a batch that is just short of full.
        Self { limit: limits.item_bytes.max(limits.filter_bytes) + (128 << 10) }
    }

    /// Writes all of a frame but its items, which must follow.
    pub(crate) fn encode_any_head(frame: &AnyFrame, out: &mut BytesMut) -> Result<(), CodecError> {
        let items = frame.items();
        match frame {
            AnyFrame::Base(frame) => Self::encode_head(frame, items, out),
            AnyFrame::Greeting(frame, Capabilities::NONE) => Self::encode_head(frame, items, out),
            AnyFrame::Greeting(frame, own) => Self::encode_head(&(frame, own), items, out),
            AnyFrame::Extension(frame) => Self::encode_head(&(Extension::GROUP, frame), items, out),
        }
    }

    fn encode_head(
        fields: &impl Serialize,
        items: Option<&Batch>,
        out: &mut BytesMut,
    ) -> Result<(), CodecError> {
        let start = out.len();
        out.put_u32_le(0);
        let fields = encode_into_std_write(fields, &mut out.writer(), standard())
            .map_err(|error| CodecError::Malformed(error.to_string()))?;
        let bytes = fields + items.map_or(0, |items| items.bytes().len());
        if bytes > Self::WIDEST.limit {
            out.truncate(start);
            return Err(CodecError::TooLarge { bytes, limit: Self::WIDEST.limit });
        }
        out[start..start + LENGTH_BYTES].copy_from_slice(&(bytes as u32).to_le_bytes());
        Ok(())
    }
}

impl AnyFrame {
    /// The bytes that it takes on a connection, before any encryption.
    pub fn wire_bytes(&self) -> usize {
        fn size(fields: &impl Serialize) -> usize {
            let mut counter = SizeWriter::default();
            encode_into_writer(fields, &mut counter, standard())
                .expect("plain data always encodes");
            counter.bytes_written
        }
        let fields = match self {
            Self::Base(frame) => size(frame),
            Self::Greeting(frame, own) => size(&(frame, own)),
            Self::Extension(frame) => size(&(Extension::GROUP, frame)),
        };
        LENGTH_BYTES + fields + self.items().map_or(0, |items| items.bytes().len())
    }
}

impl Encoder<&Frame> for Codec {
    type Error = CodecError;

    fn encode(&mut self, frame: &Frame, out: &mut BytesMut) -> Result<(), CodecError> {
        Self::encode_head(frame, frame.items(), out)?;
        out.extend_from_slice(frame.items().map_or(&[], |items| items.bytes()));
        Ok(())
    }
}

impl Decoder for Codec {
    type Item = Frame;
    type Error = CodecError;

    fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Frame>, CodecError> {
        Ok(self.decode_any(input)?.map(AnyFrame::into_base))
    }
}

impl Codec {
    pub(crate) fn decode_any(self, input: &mut BytesMut) -> Result<Option<AnyFrame>, CodecError> {
        let Some((length, rest)) = input.split_first_chunk() else { return Ok(None) };
        let bytes = u32::from_le_bytes(*length) as usize;
        if bytes > self.limit {
            return Err(CodecError::TooLarge { bytes, limit: self.limit });
        }
        let Some(body) = rest.get(..bytes) else { return Ok(None) };
        let (mut frame, fields) = decode_fields::<Frame>(body)
            .map_err(|error| CodecError::Malformed(error.to_string()))?;
        let Some(items) = frame.items_mut() else {
            let frame = with_additions(frame, body, fields);
            input.advance(LENGTH_BYTES + bytes);
            return Ok(Some(frame));
        };
        input.advance(LENGTH_BYTES + fields);
        *items = Batch::parse(take(input, bytes - fields))
            .ok_or_else(|| CodecError::Malformed("its items are not well formed".into()))?;
        Ok(Some(frame.into()))
    }
}

/// Reads what follows the first `fields` bytes of a frame without items, if this build knows it.
/// Anything else there is skipped.
fn with_additions(frame: Frame, body: &[u8], fields: usize) -> AnyFrame {
    let rest = &body[fields..];
    if body.first() == Some(&Extension::GROUP)
        && let Ok((extension, _)) = decode_fields::<Extension>(rest)
    {
        return extension.into();
    }
    match frame.is_greeting().then(|| decode_fields(rest)) {
        Some(Ok((capabilities, _))) => AnyFrame::Greeting(Box::new(frame), capabilities),
        _ => frame.into(),
    }
}

fn take(input: &mut BytesMut, bytes: usize) -> Bytes {
    if bytes >= SHARED_BATCH_BYTES {
        return input.split_to(bytes).freeze();
    }
    let copy = Bytes::copy_from_slice(&input[..bytes]);
    input.advance(bytes);
    copy
}

/// Why frames cannot be read from, or written to, a connection.
#[derive(Debug, thiserror::Error)]
pub enum CodecError {
    /// The connection failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// A frame is over the limit. On a new connection, the other end may speak another protocol.
    #[error("a frame of {bytes} bytes is over the limit of {limit}")]
    TooLarge {
        /// The length that the frame claims.
        bytes: usize,
        /// The most that is allowed.
        limit: usize,
    },
    /// The bytes are not a frame.
    #[error("a frame cannot be read: {0}")]
    Malformed(String),
}
