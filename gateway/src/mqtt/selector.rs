//! What a subscription selects: `[$share/GROUP/][$where/FILTER/]TOPIC-FILTER`, and the user property `filter`.

use eddy_client::{Filter, attr};
use eddy_protocol::Limits;
use eddy_protocol::mqtt::{RETAIN, TOPIC};
use percent_encoding::percent_decode_str;

pub(super) struct Selector {
    /// The share name, if the subscription is shared.
    share: Option<String>,
    topics: Filter,
    pub content: Filter,
}

impl Selector {
    /// `property` is the text of the user property `filter`, or empty.
    pub fn parse(name: &str, property: &str, limits: &Limits) -> Result<Self, String> {
        let parse = |text: &str| {
            Filter::parse_with(text, limits.filter())
                .map_err(|error| format!("the content filter: {}", error.message()))
        };
        let (share, name) = split_prefix(name, "$share/")?;
        if share.is_some_and(|share| share.contains(['+', '#'])) {
            return Err("a share name has a wildcard".into());
        }
        let (encoded, name) = split_prefix(name, "$where/")?;
        let decoded = percent_decode_str(encoded.unwrap_or_default()).decode_utf8();
        let content =
            parse(&decoded.map_err(|_| "the content filter is not percent-encoded UTF-8")?)?
                .and(parse(property)?);
        let topics = match name.contains(['+', '#']) || name.is_empty() {
            true => {
                attr(TOPIC).topic(name).map_err(|_| format!("{name:?} is not a topic filter"))?
            }
            false => attr(TOPIC).eq(name),
        };
        Ok(Self { share: share.map(Into::into), topics, content })
    }

    pub fn filter(&self) -> Filter {
        self.topics.clone().and(self.content.clone())
    }

    /// The filter for its retained messages. It leaves the content out, or a message could pass for the latest of its topic
    /// because a later one does not match.
    pub fn retained(&self) -> Filter {
        self.topics.clone().and(attr(RETAIN).eq(true))
    }

    /// The name of a shared subscription's group. It has the filter too, since one share name may go with several.
    pub fn group(&self, name: &str) -> Option<String> {
        const LONGEST_BYTES: usize = 200;
        self.share.as_ref()?;
        let readable =
            name[..name.floor_char_boundary(LONGEST_BYTES)].replace(char::is_control, "?");
        if readable == name && self.content.text().is_empty() {
            return Some(readable);
        }
        let digest = blake3::hash(format!("{name}\0{}", self.content.text()).as_bytes());
        Some(format!("{readable} {}", &digest.to_hex()[..16]))
    }
}

/// The level after a prefix, if the name has that prefix, and the rest.
fn split_prefix<'a>(name: &'a str, prefix: &str) -> Result<(Option<&'a str>, &'a str), String> {
    let Some(after) = name.strip_prefix(prefix) else { return Ok((None, name)) };
    let (level, rest) = after
        .split_once('/')
        .filter(|(level, _)| !level.is_empty())
        .ok_or(format!("{prefix} needs one level, and then a topic filter"))?;
    Ok((Some(level), rest))
}
