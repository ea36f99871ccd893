//! Plain data in bincode, as the fields of frames and the rows of stored formats have it.

use bincode::config::standard;
use bincode::error::DecodeError;
use bincode::serde::{borrow_decode_from_slice, encode_into_std_write};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const CHECKSUM_BYTES: usize = 8;

/// bincode allocates a string's claimed length before reading it, up to a limit that is fixed at
/// compile time. So the limit goes up in steps with the bytes that really are there. It counts
/// decoded sizes, and a one-byte integer may decode to sixteen.
pub(crate) fn decode_fields<'a, T: Deserialize<'a>>(
    body: &'a [u8],
) -> Result<(T, usize), DecodeError> {
    match body.len() {
        0..0x1000 => borrow_decode_from_slice(body, standard().with_limit::<0x1_0000>()),
        0x1000..0x2_0000 => borrow_decode_from_slice(body, standard().with_limit::<0x20_0000>()),
        0x2_0000..0x40_0000 => {
            borrow_decode_from_slice(body, standard().with_limit::<0x400_0000>())
        }
        _ => borrow_decode_from_slice(body, standard().with_limit::<0x4000_0000>()),
    }
}

/// Encodes plain data as a frame's fields are, after a checksum, for keeping outside a connection.
pub fn seal(value: &impl Serialize) -> Vec<u8> {
    let mut sealed = vec![0; CHECKSUM_BYTES];
    encode_into_std_write(value, &mut sealed, standard()).expect("plain data always encodes");
    let checksum = Sha256::digest(&sealed[CHECKSUM_BYTES..]);
    sealed[..CHECKSUM_BYTES].copy_from_slice(&checksum[..CHECKSUM_BYTES]);
    sealed
}

/// The reverse of [`seal`]. `None` if the bytes are damaged.
pub fn unseal<'a, T: Deserialize<'a>>(sealed: &'a [u8]) -> Option<T> {
    let (checksum, body) = sealed.split_at_checked(CHECKSUM_BYTES)?;
    Sha256::digest(body).starts_with(checksum).then(|| Some(decode_fields(body).ok()?.0))?
}

/// For a field of [`bytes::Bytes`]: a length and the bytes, copied in one go.
pub(crate) mod byte_string {
    use bytes::Bytes;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(bytes: &Bytes, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(bytes)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Bytes, D::Error> {
        Deserialize::deserialize(from).map(Bytes::copy_from_slice)
    }
}
