//! Reads the items in an upload as it arrives. They are JSON objects, separated by white space,
//! commas, array brackets or nothing at all, since `curl -d` strips a file's line ends.

use axum::http::StatusCode;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::{Buf, Bytes, BytesMut};
use eddy_broker::settings::{LimitSettings, parse_duration};
use eddy_client::Item;
use eddy_records::Options;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use crate::failure::Failure;

const SHAPE: &str = r#"an item reads {"attributes": {...}, "body": "..."}"#;

/// One item of an upload. The fields that `eddy sub` and `eddy request` add are ignored, so that
/// their output can be published again.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line<'a> {
    #[serde(borrow)]
    attributes: Option<&'a RawValue>,
    body: Option<String>,
    body_base64: Option<String>,
    ttl: Option<String>,
    deadline: Option<String>,
    #[serde(rename = "id")]
    _id: Option<IgnoredAny>,
    #[serde(rename = "published")]
    _published: Option<IgnoredAny>,
    #[serde(rename = "source")]
    _source: Option<IgnoredAny>,
    #[serde(rename = "hops")]
    _hops: Option<IgnoredAny>,
    #[serde(rename = "cursor")]
    _cursor: Option<IgnoredAny>,
}

pub(crate) struct ItemLines {
    /// The bytes received, from the start of the next item.
    unread: BytesMut,
    /// How much of `unread` has been scanned. The next three fields are the scanner's state there.
    scanned: usize,
    depth: usize,
    in_string: bool,
    is_escaped: bool,
    /// Whether an array has been opened around the items, and not closed yet.
    pub is_within_array: bool,
    /// The number of the item that was last begun, from 1.
    pub number: u64,
    options: Options,
}

impl ItemLines {
    pub fn new(limits: &LimitSettings) -> Self {
        let mut options = Options::default();
        (options.max_nesting, options.keep_accents) = (limits.json_nesting, true);
        // A JSON escape takes up to six bytes for one byte of text.
        options.max_record_bytes = 6 * limits.client.item_bytes + (64 << 10);
        let (unread, scanned, depth, in_string, is_escaped, is_within_array, number) =
            Default::default();
        Self { unread, scanned, depth, in_string, is_escaped, is_within_array, number, options }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.unread.extend_from_slice(bytes);
    }

    pub fn is_within_item(&self) -> bool {
        self.depth > 0
    }

    /// The next item, if it has all arrived.
    pub fn next(&mut self) -> Result<Option<Item>, Failure> {
        let Some(text) = self.next_object()? else { return Ok(None) };
        self.read(&text).map(Some).map_err(Failure::bad)
    }

    fn next_object(&mut self) -> Result<Option<Bytes>, Failure> {
        const BETWEEN: &[u8] = b" \t\r\n,[]\xef\xbb\xbf";
        if self.depth == 0 {
            let between = self.unread.iter().take_while(|byte| BETWEEN.contains(byte)).count();
            if let Some(bracket) = self.unread[..between].iter().rfind(|b| b"[]".contains(b)) {
                self.is_within_array = *bracket == b'[';
            }
            self.unread.advance(between);
            let Some(&first) = self.unread.first() else { return Ok(None) };
            self.number += 1;
            if first != b'{' {
                return Err(Failure::bad(format_args!("expected a JSON object in UTF-8; {SHAPE}")));
            }
        }
        for &byte in self.unread[self.scanned..].iter() {
            self.scanned += 1;
            match byte {
                _ if self.is_escaped => self.is_escaped = false,
                b'\\' => self.is_escaped = self.in_string,
                b'"' => self.in_string = !self.in_string,
                b'{' if !self.in_string => self.depth += 1,
                b'}' if !self.in_string => self.depth -= 1,
                _ => {}
            }
            if self.depth == 0 || self.scanned > self.options.max_record_bytes {
                break;
            }
        }
        if self.scanned > self.options.max_record_bytes {
            let reason = "it is far over the broker's limits.item_size";
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, reason));
        }
        let whole = (self.depth == 0).then(|| std::mem::take(&mut self.scanned));
        Ok(whole.map(|length| self.unread.split_to(length).freeze()))
    }

    fn read(&self, text: &[u8]) -> Result<Item, String> {
        let line: Line<'_> = serde_json::from_slice(text).map_err(|error| {
            let words = error.to_string();
            format!("{}; {SHAPE}", words.split(", expected one of").next().unwrap_or_default())
        })?;
        let attributes = line.attributes.map_or("{}", RawValue::get);
        let attributes = eddy_records::read_object(attributes, &self.options);
        let item = Item::from(attributes.map_err(|cause| format!("attributes: {cause}"))?);
        let item = item.body(match (line.body, line.body_base64) {
            (Some(_), Some(_)) => return Err("it has both a body and a body_base64".into()),
            (_, Some(encoded)) => {
                BASE64_STANDARD.decode(encoded).map_err(|error| format!("body_base64: {error}"))?
            }
            (text, None) => text.unwrap_or_default().into_bytes(),
        });
        let deadline = line.deadline.as_deref().map(parse_duration).transpose();
        let item = deadline
            .map_err(|expected| format!("deadline: {expected}"))?
            .into_iter()
            .fold(item, Item::deadline);
        let ttl = line.ttl.as_deref().map(parse_duration).transpose();
        Ok(ttl.map_err(|expected| format!("ttl: {expected}"))?.into_iter().fold(item, Item::ttl))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn read_in_chunks(text: &[u8], chunk: usize) -> Result<Vec<Item>, String> {
        let (mut lines, mut items) =
            (ItemLines::new(&eddy_broker::Settings::default().limits), vec![]);
        for chunk in text.chunks(chunk) {
            lines.push(chunk);
            while let Some(item) = lines.next().map_err(|failure| failure.error)? {
                items.push(item);
            }
        }
        Ok(items)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..<_>::default() })]

        #[test]
        fn items_read_the_same_however_they_are_separated_and_chunked(
            texts in prop::collection::vec(r#"[{}\[\]"\\é\n a]{0,8}"#, 0..5),
            between in prop::sample::select(&["", "\n", "\r\n", " , "][..]),
            chunk in 1..40_usize,
        ) {
            let line = |text: &String| serde_json::json!({"attributes": {"a": {"b": text}}, "body": text});
            let lines = Vec::from_iter(texts.iter().map(|text| format!("{:#}", line(text))));
            let item = |text: &String| Item::new().with("a.b", text.as_str()).body(text.clone());
            let read = read_in_chunks(lines.join(between).as_bytes(), chunk);
            prop_assert_eq!(read, Ok(texts.iter().map(item).collect()));
        }
    }

    #[test]
    fn what_is_no_item_is_refused_with_its_cause() {
        let nested =
            |depth| format!("{{\"attributes\":{}1{}}}", "{\"a\":".repeat(depth), "}".repeat(depth));
        assert_eq!(read_in_chunks(nested(64).as_bytes(), 99).unwrap().len(), 1);
        let cases = [
            ("mag=5".into(), "expected a JSON object"),
            (r#"{"mag": 5}"#.into(), "unknown field `mag`; an item reads"),
            (r#"{"attributes": 5}"#.into(), "attributes: "),
            (r#"{"body": "a", "body_base64": "YQ=="}"#.into(), "both"),
            (r#"{"ttl": "5"}"#.into(), "ttl: expected a duration"),
            (nested(65), "64"),
            (nested(100_000), "64"),
            (format!("{{\"body\": \"{}", "a".repeat(7 << 20)), "limits.item_size"),
        ];
        for (text, words) in cases {
            let error = read_in_chunks(text.as_bytes(), 1 << 16).unwrap_err();
            assert!(error.contains(words), "{error}");
        }
    }
}
