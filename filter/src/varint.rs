//! Unsigned LEB128 integers, as attributes and items use them for lengths and numbers.
//!
//! The readers are always inlined: an item takes dozens of them, and a call costs more than one does.

/// Appends `value`, seven bits a byte, lowest bits first.
#[inline]
pub fn put(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Takes an integer off the front of `input`. `None` if it is cut short or overflows 64 bits.
#[inline(always)]
pub fn take(input: &mut &[u8]) -> Option<u64> {
    let first = *input.split_off_first()?;
    if first < 0x80 {
        return Some(first.into());
    }
    let (mut value, mut shift) = (u64::from(first & 0x7f), 7);
    loop {
        let byte = *input.split_off_first()?;
        if shift == 63 && byte > 1 {
            return None;
        }
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
        shift += 7;
    }
}

/// Appends `bytes`, after their length.
#[inline]
pub fn put_slice(out: &mut Vec<u8>, bytes: &[u8]) {
    put(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Takes a length, and that many bytes, off the front of `input`.
#[inline(always)]
pub fn take_slice<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(take(input)?).ok()?;
    input.split_off(..length)
}
