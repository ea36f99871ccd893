//! The one rule by which nested data becomes attributes, whether it comes from a file, over HTTP or from an app.
//!
//! - An object's members are named after it, with a dot.
//! - An array of single values is a list. Any other array, one with a null too, is named by index like an object.
//! - A null is left out, and so is an object with nothing else in it.
//!
//! This module is plumbing between Eddy's own crates, and may change in any release.

use std::fmt::Write;
use std::hash::BuildHasher;

use foldhash::HashSet;
use foldhash::quality::RandomState;

use crate::{Attributes, AttributesError, AttributesRef, Value, varint};

/// The most that the names of one array's elements may take. No broker takes a larger item.
const MOST_NAME_BYTES: usize = 64 << 20;

type Outcome = Result<(), AttributesError>;

/// Is told of each part of one object in turn, as a parser meets them. It may be used again after `finish`.
#[derive(Default)]
pub struct Flattener {
    /// The name of the next value. For the elements of a list, it is the list's.
    name: String,
    open: Vec<Container>,
    /// The elements of the innermost array, for as long as they are all single values.
    list: Option<Vec<Value>>,
    /// The names so far, as 64-bit hashes under a random key, which spares copying them.
    names_used: HashSet<u64>,
    name_hasher: RandomState,
    encoded: Vec<u8>,
}

struct Container {
    name_length: usize,
    /// In an array that is named by index, the index of the next element.
    index: Option<usize>,
}

impl Flattener {
    /// The name that the next value will have.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The name of the array that the next value is an element of, if it is one.
    pub fn array_name(&self) -> Option<&str> {
        let array = self.open.last().filter(|last| self.list.is_some() || last.index.is_some())?;
        Some(&self.name[..array.name_length])
    }

    /// Whether all the elements of the innermost array have been single values.
    pub fn is_in_list(&self) -> bool {
        self.list.is_some()
    }

    /// How many objects and arrays are open.
    pub fn depth(&self) -> usize {
        self.open.len()
    }

    /// The size of the attributes so far.
    pub fn size_bytes(&self) -> usize {
        self.encoded.len()
    }

    /// Begins an object.
    pub fn open_object(&mut self) -> Outcome {
        self.give_up_list()?;
        self.open.push(Container { name_length: self.name.len(), index: None });
        Ok(())
    }

    /// Begins an array.
    pub fn open_array(&mut self) -> Outcome {
        self.open_object()?;
        self.list = Some(Vec::new());
        Ok(())
    }

    /// Names the next member of an object.
    pub fn key(&mut self, key: &str) {
        self.name.truncate(self.open.last().map_or(0, |object| object.name_length));
        self.name.extend([if self.open.len() > 1 { "." } else { "" }, key]);
    }

    /// A single value, or `None` for a null.
    pub fn value(&mut self, value: Option<Value>) -> Outcome {
        match (&mut self.list, value) {
            (Some(list), Some(value)) => list.push(value),
            (_, value) => {
                self.give_up_list()?;
                value.map_or(Ok(()), |value| self.set(value))?;
                self.next_element();
            }
        }
        Ok(())
    }

    /// Sets an empty list under the name of the object that is opened next.
    pub fn mark_object(&mut self) -> Outcome {
        self.give_up_list()?;
        self.set(Value::List(Vec::new()))
    }

    /// Ends the innermost object or array.
    pub fn close(&mut self) -> Outcome {
        self.name.truncate(self.open.pop().map_or(0, |closed| closed.name_length));
        self.list.take().map_or(Ok(()), |list| self.set(Value::List(list)))?;
        self.next_element();
        Ok(())
    }

    /// Returns the attributes so far, and starts afresh.
    pub fn finish(&mut self) -> Attributes {
        /// Clearing a set costs as much as its capacity, so one huge object must not set that.
        const USUAL_NAMES: usize = 256;
        let attributes = AttributesRef::from_bytes(&self.encoded).into();
        self.name.clear();
        self.open.clear();
        self.list = None;
        self.names_used.clear();
        self.names_used.shrink_to(USUAL_NAMES);
        self.encoded.clear();
        attributes
    }

    /// Names the innermost array's elements by index after all, if they were to be a list.
    fn give_up_list(&mut self) -> Outcome {
        let Some((list, array)) = self.list.take().zip(self.open.last_mut()) else { return Ok(()) };
        array.index = Some(0);
        self.name.push_str(".0");
        // Each element repeats the array's name, so a small text could take vast memory before its reader can stop it.
        if list.len().saturating_mul(self.name.len()) > MOST_NAME_BYTES {
            return Err(AttributesError::TooMany { limit: MOST_NAME_BYTES / self.name.len() });
        }
        list.into_iter().try_for_each(|element| self.value(Some(element)))
    }

    fn next_element(&mut self) {
        if let Some(Container { name_length, index: Some(index) }) = self.open.last_mut() {
            *index += 1;
            self.name.truncate(*name_length);
            write!(self.name, ".{index}").expect("writing to a string cannot fail");
        }
    }

    fn set(&mut self, value: Value) -> Outcome {
        if !self.names_used.insert(self.name_hasher.hash_one(&self.name)) {
            return Err(AttributesError::Repeated { name: self.name.clone() });
        }
        varint::put_slice(&mut self.encoded, self.name.as_bytes());
        value.encode(&mut self.encoded);
        Ok(())
    }
}
