//! Items and gaps in the shape that the command line prints and HTTP gives.

use std::fmt::Display;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Serialize, Serializer};

use crate::{AttributesRef, Delivery, Event, ItemId, PageCursor, Source};

#[derive(Serialize)]
struct ItemLine<'a> {
    #[serde(serialize_with = "as_text")]
    id: ItemId,
    attributes: AttributesRef<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    #[serde(serialize_with = "as_text")]
    published: humantime::Rfc3339Timestamp,
    source: Source,
    hops: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    cursor: Option<PageCursor>,
}

fn as_text<S: Serializer>(value: &impl Display, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(value)
}

impl Delivery {
    /// The item as it is printed in an answer. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn with_cursor(&self, cursor: Option<PageCursor>) -> impl Serialize {
        let text = str::from_utf8(self.body());
        ItemLine {
            id: self.id(),
            attributes: self.attributes(),
            body: text.ok().filter(|text| !text.is_empty()),
            body_base64: text.is_err().then(|| BASE64_STANDARD.encode(self.body())),
            published: humantime::format_rfc3339_millis(self.published()),
            source: self.source(),
            hops: self.hops(),
            cursor,
        }
    }
}

/// As `eddy sub` prints it.
impl Serialize for Delivery {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.with_cursor(None).serialize(to)
    }
}

/// As `eddy sub` prints it.
impl Serialize for Event {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Item(item) => item.serialize(to),
            Self::Gap(gap) => serde_json::json!({"gap": {"reason": gap.to_string()}}).serialize(to),
        }
    }
}
