//! The lines that start a random process.

use std::time::Duration;

use eddy_deploy::internal::read_text;

use super::options::{Options, count, file_size, number, positive, span, time};
use super::words::Words;
use super::{Draft, Outcome};
use crate::client::Call;
use crate::model::FileDemand;
use crate::step::{BrokerChange, LinkChange};
use crate::workload::{Clusters, Demand, Downloads, Failures, Process, Roaming, Trace, Workload};

pub(super) const WORKLOADS: [&str; 5] =
    ["publishers", "subscribers", "requests", "downloads", "churn"];

const DEMAND: [&str; 7] = ["topics", "zipf", "quadratic", "odd", "even", "locality", "at"];

#[derive(Clone, Copy)]
enum Churned {
    Links,
    Brokers,
    Clients,
}

impl Draft {
    pub(super) fn read_workload(
        &mut self,
        start: Duration,
        kind: &str,
        words: &mut Words<'_>,
    ) -> Outcome {
        let own: &[&str] = match kind {
            "requests" if words.peek() == Some("trace") => {
                return self.read_traced_requests(start, words);
            }
            "publishers" => &["rate", "size", "ttl"],
            "subscribers" => &["intensity", "stay", "quiet", "reach"],
            "requests" => &["rate", "first", "wait", "reach", "clustered", "spread"],
            "downloads" => return self.read_downloads(start, words),
            _ => return self.read_churn(start, words),
        };
        let options = Options::read(words, &[own, &DEMAND, &["until"]].concat())?;
        let demand = self.demand(&options)?;
        let process = match kind {
            "publishers" => {
                let (rate, payload) = (options.need("rate", positive)?, options.payload()?);
                Process::Publishers { demand, rate, payload }
            }
            "subscribers" => Process::Subscribers {
                demand,
                intensity: options.need("intensity", positive)?,
                stay: options.get("stay", span)?.unwrap_or(Duration::from_secs(1)),
                request_options: Some(options.request_options()?).filter(|_| !options.has("quiet")),
            },
            _ => Process::Requests {
                clusters: clusters(&options, &demand)?,
                demand,
                rate: options.need("rate", positive)?,
                request_options: options.request_options()?,
            },
        };
        self.add_workload(start, &options, process)
    }

    fn read_downloads(&mut self, start: Duration, words: &mut Words<'_>) -> Outcome {
        let known = [
            "files", "size", "hosts", "every", "decay", "zipf", "plateau", "at", "provider",
            "until",
        ];
        let options = Options::read(words, &known)?;
        let demand = FileDemand::new(
            options.need("files", count)?,
            options.need("hosts", count)?,
            options.get("zipf", number)?.unwrap_or(FileDemand::USUAL_ZIPF),
            options.get("plateau", number)?.unwrap_or(FileDemand::USUAL_PLATEAU),
        );
        let (every, named) = (options.need("every", span)?, self.brokers(&options, "provider")?);
        let downloads = Downloads {
            demand: demand.map_err(|error| error.to_string())?,
            size: options.need("size", file_size)?,
            every,
            decay: options.get("decay", span)?.unwrap_or(10 * every),
            places: self.places(&options)?,
            providers: if named.is_empty() {
                (0..self.topology()?.nodes().len()).collect()
            } else {
                named
            },
        };
        self.add_workload(start, &options, Process::Downloads(downloads))
    }

    pub(super) fn read_roaming(
        &mut self,
        start: Duration,
        client: usize,
        words: &mut Words<'_>,
    ) -> Outcome {
        let options = Options::read(words, &["every", "away", "drop", "nearby", "at", "until"])?;
        let roaming = Roaming {
            client,
            every: options.need("every", span)?,
            away: options.get("away", span)?,
            departure: departure(&options),
            is_nearby: options.has("nearby"),
            places: self.places(&options)?,
        };
        if options.has("drop") && roaming.away.is_none() {
            return Err("drop needs `away`, for how long it stays without a broker".into());
        }
        self.add_workload(start, &options, Process::Roaming(roaming))
    }

    fn read_churn(&mut self, start: Duration, words: &mut Words<'_>) -> Outcome {
        use Churned::{Brokers, Clients, Links};
        let churned =
            words.choose(&[("links", Links), ("brokers", Brokers), ("clients", Clients)])?;
        let known: &[&str] = match churned {
            Links => &["every", "down", "silent"],
            Brokers => &["every", "down", "trace", "scale", "stop", "except"],
            Clients => &[&["trace", "scale", "drop", "home"][..], &DEMAND].concat(),
        };
        let options = Options::read(words, &[known, &["until"]].concat())?;
        let at_random = || {
            let (every, down) = (options.need("every", span)?, options.need("down", span)?);
            Outcome::Ok(Failures::Random { every, down })
        };
        let process = match churned {
            Links => {
                self.check_links_are_free()?;
                let fault =
                    if options.has("silent") { LinkChange::Silent } else { LinkChange::Down };
                Process::LinkChurn { failures: at_random()?, fault }
            }
            Brokers => {
                let failures = match options.has("trace") || options.has("scale") {
                    true if options.has("every") || options.has("down") => {
                        Err("give a trace, or every and down, but not both")?
                    }
                    true => Failures::Traced(self.trace(&options)?),
                    false => at_random()?,
                };
                let excepted = self.brokers(&options, "except")?;
                let all = 0..self.topology()?.nodes().len();
                let fault =
                    if options.has("stop") { BrokerChange::Stop } else { BrokerChange::Crash };
                Process::BrokerChurn {
                    failures,
                    fault,
                    among: all.filter(|b| !excepted.contains(b)).collect(),
                }
            }
            Clients => Process::ClientChurn {
                trace: self.trace(&options)?,
                demand: self.demand(&options)?,
                departure: departure(&options),
                has_home: options.has("home"),
            },
        };
        self.add_workload(start, &options, process)
    }

    pub(super) fn add_workload(
        &mut self,
        start: Duration,
        options: &Options,
        process: Process,
    ) -> Outcome {
        let until = options.get("until", time)?;
        if until.is_some_and(|until| until <= start) {
            return Err("until is a time of the script, so it must be after this line's own".into());
        }
        self.workloads.push((self.line, Workload { start, until, process }));
        Ok(())
    }

    fn brokers(&self, options: &Options, key: &str) -> Outcome<Vec<usize>> {
        let ranges: Outcome<Vec<_>> =
            options.all(key).map(|word| self.broker_range(word)).collect();
        Ok(ranges?.concat())
    }

    /// The brokers named by `at`, or all of them.
    pub(super) fn places(&self, options: &Options) -> Outcome<Vec<usize>> {
        let (named, all) = (self.brokers(options, "at")?, 0..self.topology()?.nodes().len());
        Ok(all.filter(|broker| named.is_empty() || named.contains(broker)).collect())
    }

    fn demand(&self, options: &Options) -> Outcome<Demand> {
        const MOST_REGIONS: usize = 16;
        let exponent = |text: &str| {
            let exponent = Some(number(text)?).filter(|exponent| exponent.abs() <= 10.0);
            exponent.ok_or_else(|| format!("expected an exponent from -10 to 10, not {text}"))
        };
        // Exponents are separated by slashes, since a comma may be a decimal mark.
        let exponents = |text: &str| text.split('/').map(exponent).collect::<Outcome<Vec<_>>>();
        let demand = Demand {
            topics: options.get("topics", count)?.unwrap_or(1),
            exponents: options.get("zipf", exponents)?.unwrap_or(vec![0.0]),
            is_quadratic: options.has("quadratic"),
            parity: ["even", "odd"].iter().position(|word| options.has(word)),
            locality: options.get("locality", exponent)?.unwrap_or(0.0),
            places: self.places(options)?,
        };
        match demand.exponents.len() {
            _ if options.has("zipf") && !options.has("topics") => Err("zipf needs `topics`")?,
            _ if demand.is_quadratic && (options.has("zipf") || !options.has("topics")) => {
                Err("quadratic needs `topics`, and takes the place of `zipf`")?
            }
            _ if options.has("odd") && options.has("even") => Err("give odd or even, not both")?,
            _ if options.has("even") && demand.topics < 2 => Err("even needs at least 2 topics")?,
            1 if options.has("locality") => {
                Err("locality needs an exponent for each region, as in `zipf -1/0/1`")?
            }
            regions if regions > MOST_REGIONS => {
                Err(format!("zipf: the most is {MOST_REGIONS} regions"))
            }
            _ => Ok(demand),
        }
    }

    fn trace(&mut self, options: &Options) -> Outcome<Trace> {
        let path = self.folder.join(options.need("trace", |file| Ok(file.to_owned()))?);
        let scale = options.get("scale", positive)?.unwrap_or(1.0);
        let trace =
            read_text(&path, &mut self.warnings).and_then(|text| Trace::parse(&text, scale));
        trace.map_err(|cause| format!("{}: {cause}", path.display()))
    }
}

fn departure(options: &Options) -> Call {
    if options.has("drop") { Call::Drop } else { Call::Detach }
}

fn clusters(options: &Options, demand: &Demand) -> Outcome<Option<Clusters>> {
    let spread = options.get("spread", positive)?;
    match options.get("clustered", number)? {
        None if spread.is_some() => Err("spread needs `clustered`".into()),
        None => Ok(None),
        Some(_) if demand.exponents.len() > 1 => Err("clusters take one zipf exponent".into()),
        Some(offspring) if (0.0..1.0).contains(&offspring) => {
            Ok(Some(Clusters { offspring, spread: spread.unwrap_or(0.01) }))
        }
        Some(_) => Err("clustered: expected 0 or more, and less than 1".into()),
    }
}
