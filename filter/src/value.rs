//! The values that attributes hold, owned ([`Value`]) and in place in their encoding ([`Raw`]).

use serde::{Serialize, Serializer};

use crate::varint;

/// The value of an attribute. There is no null: an attribute without a value is absent.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// True or false.
    Bool(bool),
    /// A 64-bit integer.
    Int(i64),
    /// A float. Only finite ones can be published.
    Float(f64),
    /// Text.
    String(String),
    /// Any of the above. A list inside a list cannot be published.
    List(Vec<Value>),
}

const FALSE: u8 = 0;
const TRUE: u8 = 1;
const INT: u8 = 2;
const FLOAT: u8 = 3;
const STRING: u8 = 4;
const LIST: u8 = 5;

impl Value {
    /// The boolean, if this is one.
    pub fn as_bool(&self) -> Option<bool> {
        if let Self::Bool(value) = self { Some(*value) } else { None }
    }

    /// The integer, if this is one.
    pub fn as_i64(&self) -> Option<i64> {
        if let Self::Int(value) = self { Some(*value) } else { None }
    }

    /// The number, if this is one. An integer beyond 2^53 is rounded.
    pub fn as_f64(&self) -> Option<f64> {
        match self {
            Self::Int(value) => Some(*value as f64),
            Self::Float(value) => Some(*value),
            _ => None,
        }
    }

    /// The text, if this is a string.
    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(value) = self { Some(value) } else { None }
    }

    /// Whether this is a single value that can be published.
    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        match self {
            Self::Float(value) => value.is_finite(),
            Self::List(_) => false,
            Self::Bool(_) | Self::Int(_) | Self::String(_) => true,
        }
    }

    // Callers mostly know the type, so inlining leaves them one arm, and no `String` to allocate.
    #[inline(always)]
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Bool(value) => out.push(if value { TRUE } else { FALSE }),
            Self::Int(value) => {
                out.push(INT);
                varint::put(out, ((value << 1) ^ (value >> 63)) as u64);
            }
            Self::Float(value) => {
                out.push(FLOAT);
                out.extend_from_slice(&value.to_le_bytes());
            }
            Self::String(value) => {
                out.push(STRING);
                varint::put_slice(out, value.as_bytes());
            }
            Self::List(values) => encode_list(values, out),
        }
    }
}

fn encode_list(values: Vec<Value>, out: &mut Vec<u8>) {
    let mut elements = Vec::new();
    values.into_iter().for_each(|value| value.encode(&mut elements));
    out.push(LIST);
    varint::put_slice(out, &elements);
}

macro_rules! value_from {
    ($variant:ident: $($source:ty),+) => {$(
        impl From<$source> for Value {
            #[inline]
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )+};
}
value_from!(Bool: bool);
value_from!(Int: i8, i16, i32, i64, u8, u16, u32);
value_from!(Float: f32, f64);
value_from!(String: &str, String, &String, char);

impl<T: Into<Value>> From<Vec<T>> for Value {
    fn from(values: Vec<T>) -> Self {
        Self::List(values.into_iter().map(Into::into).collect())
    }
}

impl<T: Into<Value>, const N: usize> From<[T; N]> for Value {
    fn from(values: [T; N]) -> Self {
        Vec::from(values).into()
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Bool(value) => value.serialize(serializer),
            Self::Int(value) => value.serialize(serializer),
            Self::Float(value) => value.serialize(serializer),
            Self::String(value) => value.serialize(serializer),
            Self::List(values) => values.serialize(serializer),
        }
    }
}

/// A value read in place. Strings stay bytes, since UTF-8 sorts by code point as it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Raw<'a> {
    Bool(bool),
    Int(i64),
    Float(f64),
    String(&'a [u8]),
    List(Elements<'a>),
}

impl<'a> Raw<'a> {
    /// Takes one value off the front of `input`. `None` if there is no well-formed one.
    // Left to itself the compiler makes this a call, for every attribute of every item.
    #[inline(always)]
    pub(crate) fn take(input: &mut &'a [u8]) -> Option<Self> {
        Some(match *input.split_off_first()? {
            FALSE => Self::Bool(false),
            TRUE => Self::Bool(true),
            INT => {
                let zigzag = varint::take(input)?;
                Self::Int((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
            }
            FLOAT => Self::Float(f64::from_le_bytes(input.split_off(..8)?.try_into().ok()?)),
            STRING => Self::String(varint::take_slice(input)?),
            LIST => Self::List(Elements(varint::take_slice(input)?)),
            _ => return None,
        })
    }

    pub(crate) fn as_float(self) -> Option<f64> {
        match self {
            Self::Int(value) => Some(value as f64),
            Self::Float(value) => Some(value),
            _ => None,
        }
    }

    pub(crate) fn as_str(self) -> Option<&'a str> {
        if let Self::String(bytes) = self { str::from_utf8(bytes).ok() } else { None }
    }

    pub(crate) fn to_value(self) -> Value {
        match self {
            Self::Bool(value) => Value::Bool(value),
            Self::Int(value) => Value::Int(value),
            Self::Float(value) => Value::Float(value),
            Self::String(bytes) => Value::String(String::from_utf8_lossy(bytes).into_owned()),
            // Inner lists are skipped, so that unchecked bytes cannot make this recurse.
            Self::List(elements) => Value::List(
                elements.filter(|raw| !matches!(raw, Self::List(_))).map(Self::to_value).collect(),
            ),
        }
    }
}

/// The encoded elements of a list.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Elements<'a>(pub(crate) &'a [u8]);

impl<'a> Iterator for Elements<'a> {
    type Item = Raw<'a>;

    #[inline]
    fn next(&mut self) -> Option<Raw<'a>> {
        Raw::take(&mut self.0)
    }
}
