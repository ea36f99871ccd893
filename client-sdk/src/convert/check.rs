//! Looks through a `serde` value for what its JSON form would hide: a float that is not finite, which becomes a null
//! there, and a dot in a map's key, which unlike one in a field's name cannot be told from nesting later.

use serde::ser::{self, Error as _, Serialize, Serializer};
use serde_json::Error;

type Outcome = Result<(), Error>;

pub(super) fn check(value: &impl Serialize) -> Outcome {
    value.serialize(Check { is_nested: false })
}

#[derive(Clone, Copy)]
struct Check {
    /// The keys of the outermost map are the attributes' own names, and so may have dots.
    is_nested: bool,
}

const NESTED: Check = Check { is_nested: true };

/// Methods that ignore their arguments.
macro_rules! ignoring {
    ($($method:ident($($argument:ty),*)),+ => $output:ty, $value:expr) => {$(
        fn $method(self $(, _: $argument)*) -> Result<$output, Error> {
            Ok($value)
        }
    )+};
}

impl Serializer for Check {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    ignoring! {
        serialize_bool(bool), serialize_char(char), serialize_str(&str), serialize_bytes(&[u8]),
        serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64), serialize_i128(i128),
        serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64), serialize_u128(u128),
        serialize_none(), serialize_unit(), serialize_unit_struct(&'static str),
        serialize_unit_variant(&'static str, u32, &'static str)
        => (), ()
    }

    ignoring! {
        serialize_seq(Option<usize>), serialize_tuple(usize), serialize_tuple_struct(&'static str, usize),
        serialize_tuple_variant(&'static str, u32, &'static str, usize), serialize_struct(&'static str, usize),
        serialize_struct_variant(&'static str, u32, &'static str, usize)
        => Self, NESTED
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Self, Error> {
        Ok(self)
    }

    fn serialize_f32(self, value: f32) -> Outcome {
        self.serialize_f64(value.into())
    }

    fn serialize_f64(self, value: f64) -> Outcome {
        let refusal = || {
            Error::custom(format_args!("{value} is not a finite number; give None in its place"))
        };
        value.is_finite().then_some(()).ok_or_else(refusal)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Outcome {
        value.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Outcome {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        value: &T,
    ) -> Outcome {
        value.serialize(NESTED)
    }
}

/// Sequences and structs, which check each of their parts.
macro_rules! containers {
    ($($kind:ident::$method:ident($($name:ident)?)),+) => {$(
        impl ser::$kind for Check {
            type Ok = ();
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Outcome {
                value.serialize(NESTED)$(.map_err(|error| Error::custom(format_args!("{:?}: {error}", $name))))?
            }

            ignoring!(end() => (), ());
        }
    )+};
}

containers! {
    SerializeSeq::serialize_element(), SerializeTuple::serialize_element(), SerializeTupleStruct::serialize_field(),
    SerializeTupleVariant::serialize_field(), SerializeStruct::serialize_field(name), SerializeStructVariant::serialize_field(name)
}

impl ser::SerializeMap for Check {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Outcome {
        match self.is_nested.then(|| serde_json::to_string(key)).transpose()? {
            Some(key) if key.contains('.') => Err(Error::custom(format_args!(
                "the key {key} has a dot, and would come back as nesting; give the map as a list of pairs"
            ))),
            _ => Ok(()),
        }
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome {
        value.serialize(NESTED)
    }

    ignoring!(end() => (), ());
}
