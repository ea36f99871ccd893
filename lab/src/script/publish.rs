//! `publish`: one item, a numbered run of them, or a file's records.

use std::time::Duration;

use eddy_client::Attributes;
use eddy_deploy::internal::unquote;
use eddy_records::Records;

use super::options::{Options, count, positive};
use super::words::{Words, unknown};
use super::{Draft, Outcome};
use crate::step::{Step, Timeline};
use crate::workload::{NAME, TOPIC};

const OPTIONS: [&str; 9] =
    ["file", "names", "name", "count", "topics", "rate", "body", "size", "ttl"];

impl Draft {
    pub(super) fn read_publication(
        &mut self,
        time: Duration,
        client: usize,
        words: &mut Words<'_>,
    ) -> Outcome {
        let (mut pairs, mut options) = (Vec::new(), Options::default());
        while let Some(word) = words.peek() {
            match split_pair(word) {
                Some(pair) => {
                    pairs.push(pair);
                    words.skip(word);
                }
                None if OPTIONS.contains(&word) => options.read_one(words, &OPTIONS)?,
                None => Err(format!("{}. An attribute is KEY=VALUE", unknown(word, &OPTIONS)))?,
            }
        }
        let (given, warnings) = eddy_records::read_pairs(pairs)?;
        warnings.iter().for_each(|warning| self.warn(warning));

        let (payload, rate) = (options.payload()?, options.get("rate", positive)?);
        for (option, name) in [("count", "n"), ("topics", TOPIC), ("names", NAME)] {
            if options.has(option) && given.view().get(name).is_some() {
                return Err(format!(
                    "`{option}` gives each item its {name}, so that cannot be set too"
                ));
            }
        }
        let numbered =
            |name, count| (1..=count as i64).map(|n| Attributes::new().with(name, n)).collect();
        let file = options.all("file").next();
        let records = match (file, options.get("count", count)?, options.get("topics", count)?) {
            (None, None, None) if options.has("names") || options.has("name") => {
                self.read_names(&options)?
            }
            _ if options.has("names") || options.has("name") => {
                Err("give names, or else one of file, count and topics")?
            }
            (Some(file), None, None) => self.read_records(file)?,
            (None, Some(count), None) => numbered("n", count),
            (None, None, Some(count)) => numbered(TOPIC, count),
            (None, None, None) if rate.is_none() => vec![Attributes::new()],
            (None, None, None) => Err("a rate needs a file, a count or topics to publish")?,
            _ => Err("give only one of file, count and topics")?,
        };
        for (place, record) in records.into_iter().enumerate() {
            let after = Duration::try_from_secs_f64(rate.map_or(0.0, |rate| place as f64 / rate));
            let all = given.view().iter().fold(record, |all, (name, value)| all.with(&name, value));
            let time = time + after.map_err(|_| "at that rate it would never end")?;
            self.timeline.push(time, Step::Client(client, payload.publish(all)))?;
        }
        Ok(())
    }

    fn read_records(&mut self, file: &str) -> Outcome<Vec<Attributes>> {
        let path = self.folder.join(file);
        let fault = |error: eddy_records::Error| format!("{}: {error}", path.display());
        let mut records = Records::open(&path, &Default::default()).map_err(fault)?;
        let mut all = Vec::new();
        for record in &mut records {
            Timeline::check_count(all.len() as f64)?;
            all.push(record.map_err(fault)?.attributes);
        }
        let warnings = records.take_warnings().into_iter();
        self.warnings.extend(warnings.map(|warning| format!("{}: {warning}", path.display())));
        Ok(all)
    }
}

/// A key and the text of its value, which keeps any double quotes that make it a string.
fn split_pair(word: &str) -> Option<(String, String)> {
    let (key, value) = match word.strip_prefix('"').and_then(|rest| rest.split_once("\"=")) {
        Some((key, value)) => (key.into(), value.into()),
        None => unquote(word).split_once('=').map(|(key, value)| (key.into(), value.to_owned()))?,
    };
    let bare = value.strip_prefix('\'').and_then(|value| value.strip_suffix('\'')).map(Into::into);
    Some((key, bare.unwrap_or(value)))
}
