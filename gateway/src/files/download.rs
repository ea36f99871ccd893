//! `GET /files/NAME`, with a range as in RFC 9110, section 14.

use std::ops::Range;

use axum::body::Body;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};

use super::{Name, find};
use crate::caller::Caller;
use crate::failure::Failure;

pub(super) async fn get(
    caller: Caller,
    name: Name,
    method: Method,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let (client, files) = find(&caller, name).await?;
    let (file, text) = (&files[0], |name| headers.get(name).and_then(|value| value.to_str().ok()));
    let (size, tag) = (file.size(), format!("\"{}\"", file.hash()));
    let mut response =
        Response::builder().header(header::ETAG, &tag).header(header::ACCEPT_RANGES, "bytes");
    if let Some(reason) = files.incomplete() {
        response = response
            .header("eddy-incomplete", reason.replace(|one: char| !matches!(one, ' '..='~'), "?"));
    }
    if text(header::IF_NONE_MATCH).is_some_and(|known| known == "*" || known.contains(&tag)) {
        return response.status(StatusCode::NOT_MODIFIED).body(Body::empty()).map_err(Failure::bad);
    }
    let asked =
        text(header::RANGE).filter(|_| text(header::IF_RANGE).is_none_or(|known| known == tag));
    let range = match asked.and_then(|text| parse_range(text, size)) {
        None => 0..size,
        Some(range) if range.is_empty() => {
            let failure = Failure::new(
                StatusCode::RANGE_NOT_SATISFIABLE,
                format_args!("the file has {size} bytes"),
            );
            return Ok(
                ([(header::CONTENT_RANGE, format!("bytes */{size}"))], failure).into_response()
            );
        }
        Some(range) => {
            let given = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            response =
                response.status(StatusCode::PARTIAL_CONTENT).header(header::CONTENT_RANGE, given);
            range
        }
    };
    let mut download = client.download(file).range(range.clone());
    // The first bytes are awaited here, so that a file which cannot be had gets a status that says so. A later
    // failure breaks the connection before the length that was promised.
    let first = if method == Method::HEAD { None } else { download.next().await? };
    let rest = stream::try_unfold(download, async |mut download| {
        download.next().await.map(|bytes| bytes.map(|bytes| (bytes, download)))
    });
    response
        .header(header::CONTENT_TYPE, "application/octet-stream")
        .header(header::CONTENT_DISPOSITION, "attachment")
        .header(header::CONTENT_LENGTH, range.end - range.start)
        .body(Body::from_stream(stream::iter(first.map(Ok)).chain(rest)))
        .map_err(Failure::bad)
}

/// The bytes of a file that a `Range` header asks for, which may be none. It is `None` for a header that is to be
/// ignored: one that is malformed, or has several ranges.
fn parse_range(text: &str, size: u64) -> Option<Range<u64>> {
    let (_, span) = text.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let number = |text: &str| {
        (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| text.parse().unwrap_or(u64::MAX))
    };
    match span.trim().split_once('-')? {
        ("", count) => Some(size.saturating_sub(number(count)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..size.min(last.saturating_add(1)))
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_range_is_cut_at_the_end_of_the_file_and_a_malformed_one_is_ignored() {
        let range = |text| super::parse_range(text, 100);
        assert_eq!(
            ["bytes=0-0", "Bytes=90-", "bytes=-5", "bytes=-500", "bytes=5-99999999999999999999"]
                .map(range),
            [0..1, 90..100, 95..100, 0..100, 5..100].map(Some)
        );
        assert!(
            ["bytes=100-", "bytes=200-300", "bytes=-0"]
                .map(range)
                .iter()
                .all(|range| range.as_ref().unwrap().is_empty())
        );
        assert_eq!(
            ["bytes=5-4", "bytes=0-1,5-6", "bytes=-", "bytes=+1-2", "items=0-1"].map(range),
            [const { None }; 5]
        );
    }
}
