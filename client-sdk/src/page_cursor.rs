//! A place in an ordered answer, from which a later request continues.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use eddy_protocol::frame::{Order, SortKey};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::Error;

/// The version of the format. What follows it is the order and the key, sealed, in base64.
const PREFIX: &str = "p1.";

/// The place of an item in an ordered answer. Pass it to [`Request::after`](crate::Request::after)
/// for the items that follow, at any broker and at any later time.
///
/// Its text needs no quoting in a shell or a URL. It includes the order, and not the filter.
///
/// ```
/// # async fn example(client: eddy_client::Client, text: &str) -> eddy_client::Result<()> {
/// let cursor: eddy_client::PageCursor = text.parse()?;
/// let next_page = client.request("mag >= 4.5").after(cursor).limit(100).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PageCursor {
    pub(crate) order: Order,
    pub(crate) key: SortKey,
}

impl PageCursor {
    /// The order of the answer that it comes from.
    ///
    /// ```
    /// # fn example(cursor: eddy_client::PageCursor) {
    /// let goes_back_in_time = cursor.order() == eddy_client::Order::Newest;
    /// # }
    /// ```
    pub fn order(&self) -> Order {
        self.order
    }
}

impl fmt::Display for PageCursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sealed = eddy_protocol::seal(&(self.order, self.key));
        write!(formatter, "{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(sealed))
    }
}

impl fmt::Debug for PageCursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl FromStr for PageCursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = |why: &str| Error::Invalid(why.into());
        let text = text.trim().trim_matches('"');
        let Some(encoded) = text.strip_prefix(PREFIX) else {
            let version = text.strip_prefix('p').and_then(|rest| rest.split_once('.'));
            return Err(match version.and_then(|(number, _)| number.parse::<u32>().ok()) {
                Some(2..) => invalid("this cursor comes from a later release of Eddy"),
                _ => invalid("expected the `cursor` of an item in an ordered answer"),
            });
        };
        let sealed = BASE64_URL_SAFE_NO_PAD.decode(encoded).ok();
        let (order, key) = sealed
            .and_then(|sealed| eddy_protocol::unseal(&sealed))
            .ok_or_else(|| invalid("this cursor is damaged, or was not copied whole"))?;
        Ok(Self { order, key })
    }
}

/// As its text.
impl Serialize for PageCursor {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for PageCursor {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use eddy_protocol::{ItemId, PublisherId, Timestamp};

    use super::*;

    /// This must never change: it is what users have stored.
    const TEXT: &str = "p1.-KhSlIqwI7oB_QBAIEZIRwYA_Rha43vQQSyfEQ";

    #[test]
    fn format_1_is_written_and_read() {
        let id = ItemId { publisher: PublisherId(0x9f2c_41d0_7be3_5a18), sequence: 17 };
        let key = SortKey { published: Timestamp(1_767_225_600_000_000), id };
        let cursor = PageCursor { order: Order::Newest, key };
        assert_eq!(cursor.to_string(), TEXT);
        assert_eq!(format!("\"{TEXT}\"\n").parse::<PageCursor>().unwrap(), cursor);
    }

    #[test]
    fn any_other_text_is_refused_with_the_cause() {
        let refusal = |text: &str| text.parse::<PageCursor>().unwrap_err().to_string();
        for at in PREFIX.len()..TEXT.len() {
            let other = if &TEXT[at..=at] == "A" { "B" } else { "A" };
            assert!(refusal(&[&TEXT[..at], other, &TEXT[at + 1..]].concat()).contains("damaged"));
            assert!(refusal(&TEXT[..at]).contains("damaged"));
        }
        assert!(refusal(&TEXT.replace(PREFIX, "p2.")).contains("later release"));
        assert!(refusal("9f2c41d07be35a18:17").contains("expected the `cursor`"));
    }
}
