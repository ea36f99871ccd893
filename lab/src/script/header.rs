//! The lines without a time, which say what the overlay is.

use eddy_deploy::Layout;
use eddy_deploy::topology::Topology;

use super::plan::Planning;
use super::words::{Words, unknown};
use super::{Draft, Outcome, options};

pub(super) const KEYWORDS: [&str; 9] =
    ["topology", "include", "set", "zone", "store", "plan", "durable", "warmup", "let"];

impl Draft {
    pub(super) fn read_header(&mut self, keyword: &str, words: &mut Words<'_>) -> Outcome {
        match keyword {
            "topology" if self.layout.is_some() => Err("a script has one topology")?,
            "topology" => {
                let spec = words.remainder("a file, or a shape such as `ring 8`")?;
                let topology = Topology::load(&spec, &self.folder, self.seed);
                let topology = topology.map_err(|error| error.to_string())?;
                let warnings = topology.warnings().iter();
                self.warnings.extend(warnings.map(|warning| format!("{spec}: {warning}")));
                self.layout = Some(Layout::new(topology));
            }
            "set" => self.read_setting(words)?,
            "zone" => {
                let name = words.need("the zone's name")?;
                let mut brokers = self.broker_range(&words.need("a broker")?)?;
                while words.peek().is_some() {
                    brokers.extend(self.broker_range(&words.need("a broker")?)?);
                }
                self.layout()?.set("overlay.zone", &name, &brokers)?
            }
            "store" => {
                let word = words.need("a broker, or *")?;
                let brokers = match self.broker_range(&word) {
                    Err(_) if word == "*" => (0..self.topology()?.nodes().len()).collect(),
                    named => named?,
                };
                let filter = self.read_filter(words)?;
                for broker in brokers {
                    self.layout()?.add_store(broker, &filter);
                }
            }
            "plan" if self.plan.is_some() => Err("a script has one plan")?,
            "plan" => self.plan = Some((self.line, Planning::read(words, self)?)),
            "durable" => self.layout()?.is_durable = true,
            "warmup" => self.warmup = Some((self.line, options::time(&words.need("a time")?)?)),
            _ => Err(format!(
                "{}. A step starts with its time, such as 5s",
                unknown(keyword, &KEYWORDS)
            ))?,
        }
        Ok(())
    }

    fn read_setting(&mut self, words: &mut Words<'_>) -> Outcome {
        let key = words.need("a setting, such as cache.items")?;
        words.take("=");
        let (key, value) = match key.split_once('=') {
            Some((key, value)) => (key.into(), value.into()),
            None => (key, words.need("its value")?),
        };
        let mut brokers = Vec::new();
        while words.take("at") {
            brokers.extend(self.broker_range(&words.need("a broker")?)?);
        }
        self.layout()?.set(&key, &value, &brokers)
    }
}
