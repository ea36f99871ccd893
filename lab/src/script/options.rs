//! The `key value` pairs and flags that end a line, in any order, and the kinds of value.

use std::time::Duration;

use eddy_broker::settings::{parse_duration, parse_size};
use eddy_client::Reach;

use super::Outcome;
use super::words::{Words, unknown};
use crate::client::RequestOptions;
use crate::step::{Payload, Timeline};

/// The words that stand alone, and the keys that may be given more than once.
const FLAGS: [&str; 10] =
    ["first", "quiet", "drop", "nearby", "home", "stop", "silent", "quadratic", "odd", "even"];
const REPEATED: [&str; 3] = ["at", "except", "provider"];

pub(super) const LONGEST: Duration = Duration::from_secs(366 * 24 * 3600);

/// No broker takes a larger item.
const LARGEST_BODY_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Options(Vec<(String, String)>);

impl Options {
    pub fn read(words: &mut Words<'_>, known: &[&str]) -> Outcome<Self> {
        let mut options = Self::default();
        while words.peek().is_some() {
            options.read_one(words, known)?;
        }
        Ok(options)
    }

    pub fn read_one(&mut self, words: &mut Words<'_>, known: &[&str]) -> Outcome {
        let key = words.need("an option")?;
        if !known.contains(&key.as_str()) {
            return Err(match self.0.last() {
                Some((last, _)) if REPEATED.contains(&last.as_str()) => format!(
                    "{}. Each broker needs its own `{last}`, and quotes if its name has spaces",
                    unknown(&key, known)
                ),
                _ => unknown(&key, known),
            });
        }
        if self.has(&key) && !REPEATED.contains(&key.as_str()) {
            return Err(format!("{key} is given twice"));
        }
        let is_flag = FLAGS.contains(&key.as_str());
        let value = if is_flag { String::new() } else { words.need(&format!("the {key}"))? };
        self.0.push((key, value));
        Ok(())
    }

    pub fn all(&self, key: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(given, _)| given == key).map(|(_, value)| value.as_str())
    }

    pub fn has(&self, key: &str) -> bool {
        self.all(key).next().is_some()
    }

    pub fn get<T>(&self, key: &str, parse: impl Fn(&str) -> Outcome<T>) -> Outcome<Option<T>> {
        self.all(key).next().map(parse).transpose().map_err(|cause| format!("{key}: {cause}"))
    }

    pub fn need<T>(&self, key: &str, parse: impl Fn(&str) -> Outcome<T>) -> Outcome<T> {
        self.get(key, parse)?.ok_or_else(|| format!("this needs `{key}`, and a value for it"))
    }

    pub fn request_options(&self) -> Outcome<RequestOptions> {
        let reaches = [
            ("sub", Reach::Subscribed),
            ("fld", Reach::Flood),
            ("all", Reach::All),
            ("summary", Reach::Summary),
        ];
        let reach = self.get("reach", |text| Words::new(text).choose(&reaches))?;
        let (is_first, wait) = (self.has("first"), self.get("wait", span)?);
        if wait.is_some() && !is_first {
            return Err("wait needs `first`, since only a request for one item is carried".into());
        }
        Ok(RequestOptions { reach, is_first, wait, ..RequestOptions::default() })
    }

    pub fn payload(&self) -> Outcome<Payload> {
        let body = match (self.all("body").next(), self.get("size", parse_size)?) {
            (Some(_), Some(_)) => Err("give a body or a size, not both")?,
            (_, Some(size)) if size > LARGEST_BODY_BYTES => Err("size: the most is 64MiB")?,
            (Some(text), _) => text.as_bytes().to_vec(),
            (None, size) => vec![b'.'; size.unwrap_or(0)],
        };
        Ok(Payload { body: body.into(), ttl: self.get("ttl", span)? })
    }
}

pub(super) fn time(text: &str) -> Outcome<Duration> {
    let time = parse_duration(text).map_err(|expected| format!("{expected}, not {text:?}"))?;
    (time <= LONGEST).then_some(time).ok_or_else(|| format!("{text} is more than a year"))
}

/// A time above zero.
pub(super) fn span(text: &str) -> Outcome<Duration> {
    Some(time(text)?).filter(|span| !span.is_zero()).ok_or("expected a time above zero".into())
}

pub(super) fn file_size(text: &str) -> Outcome<u64> {
    Some(parse_size(text)? as u64)
        .filter(|&size| size <= 16 << 30)
        .ok_or("the most is 16GiB".into())
}

pub(super) fn number(text: &str) -> Outcome<f64> {
    let number = text.parse().ok().filter(|number: &f64| number.abs() <= 1e12);
    number.ok_or_else(|| format!("expected a number such as 5 or 0.5, not {text:?}"))
}

pub(super) fn positive(text: &str) -> Outcome<f64> {
    let number = Some(number(text)?).filter(|&number| number >= 1e-9);
    number.ok_or_else(|| format!("expected a number above zero, not {text}"))
}

pub(super) fn count(text: &str) -> Outcome<usize> {
    let count = text.parse().ok().filter(|count| (1..=Timeline::MOST_STEPS).contains(count));
    count.ok_or_else(|| format!("expected a whole number from 1 to 10000000, not {text:?}"))
}
