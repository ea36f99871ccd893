//! The lines that start with a time.

use std::time::Duration;

use super::header::KEYWORDS;
use super::options::{self, Options};
use super::words::{Words, unknown};
use super::workloads::WORKLOADS;
use super::{Draft, Outcome};
use crate::client::{Call, Content, FileCall};
use crate::step::{BrokerChange, LinkChange, Step};
use crate::workload::SHARED_CLIENT_PREFIX;
use eddy_deploy::internal::{parse_loss, parse_rate};

const VERBS: [&str; 11] = [
    "attach",
    "detach",
    "drop",
    "leave",
    "subscribe",
    "unsubscribe",
    "publish",
    "request",
    "put",
    "get",
    "roam",
];

const BROKER_CHANGES: [(&str, BrokerChange); 3] =
    [("crash", BrokerChange::Crash), ("stop", BrokerChange::Stop), ("start", BrokerChange::Start)];

type ReadChange = fn(&mut Words<'_>) -> Outcome<LinkChange>;

/// Each way to change a link, with the reader of the words after it.
const LINK_CHANGES: [(&str, ReadChange); 6] = [
    ("down", |_| Ok(LinkChange::Down)),
    ("up", |_| Ok(LinkChange::Up)),
    ("silent", |_| Ok(LinkChange::Silent)),
    ("delay", |words| options::time(&words.need("the delay")?).map(LinkChange::Delay)),
    ("rate", |words| parse_rate(&amount(words, "the rate")?).map(LinkChange::Rate)),
    ("loss", |words| parse_loss(&amount(words, "the loss")?).map(LinkChange::Loss)),
];

/// The rest of a line, since a space may come before a unit.
fn amount(words: &mut Words<'_>, what: &str) -> Outcome<String> {
    let text = words.remainder(what)?;
    match text.split(' ').find(|word| ["delay", "rate", "loss"].contains(word)) {
        Some(word) => Err(format!("a line makes one change to a link, so `{word}` needs its own")),
        None => Ok(text),
    }
}

impl Draft {
    pub(super) fn read_step(&mut self, time: Duration, words: &mut Words<'_>) -> Outcome {
        self.topology()?;
        let subject = words.need("a client's name, link, broker or end")?;
        let is_client = words.peek().is_some_and(|word| VERBS.contains(&word));
        match subject.as_str() {
            "link" => self.read_link(time, words),
            "broker" => {
                let broker = self.broker(&words.need("a broker")?)?;
                self.timeline.push(time, Step::Broker(broker, words.choose(&BROKER_CHANGES)?))
            }
            _ if is_client => self.read_call(time, subject, words),
            "links" => self.read_links(time, words),
            "roam" => self.read_traced_roaming(time, words),
            "end" => match self.end.replace((self.line, time)) {
                Some((line, _)) => {
                    Err(format!("the script has its end already, on {}", self.sources.name(line)))
                }
                None => Ok(()),
            },
            kind if WORKLOADS.contains(&kind) => self.read_workload(time, kind, words),
            word if KEYWORDS.contains(&word) => {
                Err(format!("`{word}` is for the whole run, so its line has no time"))
            }
            _ => Err(self.explain(&subject, words.peek())),
        }
    }

    /// Explains a line that fits no step, by guessing whether its subject or its verb is mistyped.
    fn explain(&self, subject: &str, verb: Option<&str>) -> String {
        let subjects = [&["link", "links", "broker", "end"][..], &WORKLOADS].concat();
        let is_keyword = |keyword: &&str| strsim::damerau_levenshtein(keyword, subject) <= 2;
        match verb {
            Some(verb) if self.timeline.clients.contains(subject) => unknown(verb, &VERBS),
            Some(verb) if !subjects.iter().any(is_keyword) => unknown(verb, &VERBS),
            _ => format!("{}. A client's name needs a verb after it", unknown(subject, &subjects)),
        }
    }

    fn read_link(&mut self, time: Duration, words: &mut Words<'_>) -> Outcome {
        let (a, b) = (words.need("a broker")?, words.need("a second broker")?);
        let (topology, from) = (self.topology()?, self.broker(&a)?);
        let link = topology.link_between(from, self.broker(&b)?).ok_or_else(|| {
            let neighbours = topology.neighbours(from).iter().take(12);
            let names: Vec<_> = neighbours.map(|&node| &topology.nodes()[node].name).collect();
            format!("there is no link between {a:?} and {b:?}; the first has links to {names:?}")
        })?;
        self.timeline.push(time, Step::Link(link, self.read_link_change(words)?))
    }

    fn read_link_change(&self, words: &mut Words<'_>) -> Outcome<LinkChange> {
        let change = words.choose(&LINK_CHANGES)?(words)?;
        if change == LinkChange::Up {
            self.check_links_are_free()?;
        }
        Ok(change)
    }

    pub(super) fn read_links(&mut self, time: Duration, words: &mut Words<'_>) -> Outcome {
        let (links, change) = (self.topology()?.links().len(), self.read_link_change(words)?);
        (0..links).try_for_each(|link| self.timeline.push(time, Step::Link(link, change)))
    }

    fn read_call(&mut self, time: Duration, name: String, words: &mut Words<'_>) -> Outcome {
        if name.is_empty() || name.starts_with(SHARED_CLIENT_PREFIX) {
            return Err(format!(
                "a client's name cannot be empty, or start with {SHARED_CLIENT_PREFIX}"
            ));
        }
        let (client, _) = self.timeline.client(name);
        let call = match words.need("a verb")?.as_str() {
            "attach" => {
                let mut brokers = vec![self.broker(&words.need("a broker")?)?];
                while words.take("or") {
                    brokers.push(self.broker(&words.need("a broker")?)?);
                }
                Call::Attach(brokers)
            }
            "detach" => Call::Detach,
            "drop" => Call::Drop,
            "leave" => Call::Leave,
            "subscribe" => Call::Subscribe(self.read_filter(words)?),
            "unsubscribe" if words.peek().is_none() => Call::Unsubscribe(None),
            "unsubscribe" => Call::Unsubscribe(Some(words.filter()?)),
            "request" => {
                let mut options = Options::default();
                while let Some(word) = words.peek().filter(|word| word.starts_with("--")) {
                    let flags = ["--first", "--reach", "--wait"];
                    if let Some(reach) = word.strip_prefix("--reach=") {
                        return Err(format!("write `--reach {reach}`, with a space"));
                    }
                    if !flags.contains(&word) {
                        return Err(unknown(word, &flags));
                    }
                    words.skip("--");
                    options.read_one(words, &["first", "reach", "wait"])?;
                }
                Call::Request(words.filter()?, options.request_options()?)
            }
            "put" => {
                let name = words.need("the file's name")?;
                let size = Options::read(words, &["size"])?.need("size", options::file_size)?;
                Call::File(FileCall::Put(Content { name, size, seed: self.line as u64 }.into()))
            }
            "get" => Call::File(FileCall::Get(words.need("the file's name")?)),
            "publish" => return self.read_publication(time, client, words),
            _ => return self.read_roaming(time, client, words),
        };
        self.timeline.push(time, Step::Client(client, call))
    }
}
