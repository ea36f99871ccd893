//! The `plan` line: stores that are placed for the script's own requests, as `eddy plan` would.

use std::ops::Range;
use std::time::Duration;

use eddy_client::Filter;
use eddy_deploy::Layout;
use eddy_placement::{Algorithm, PlanError, Problem, Unit};
use indexmap::IndexMap;

use super::options::{Options, count, time};
use super::words::Words;
use super::{Draft, Outcome};
use crate::client::Call;
use crate::planning::network_of;
use crate::step::{Step, Timeline};

pub(super) struct Planning {
    algorithm: Algorithm,
    capacity: usize,
    stores: Option<usize>,
    copies: usize,
    /// The brokers that may hold copies.
    sites: Vec<usize>,
    /// Only requests in this period count as demand. A filter that is requested only at other times
    /// still gets one copy.
    span: Range<Duration>,
}

impl Planning {
    pub fn read(words: &mut Words<'_>, draft: &Draft) -> Outcome<Self> {
        let algorithm = words.choose(&Algorithm::ALL)?;
        let options =
            Options::read(words, &["capacity", "stores", "copies", "at", "from", "until"])?;
        let from = options.get("from", time)?.unwrap_or_default();
        let span = from..options.get("until", time)?.unwrap_or(Duration::MAX);
        if span.is_empty() {
            return Err("`until` must come after `from`".into());
        }
        Ok(Self {
            algorithm,
            capacity: options.need("capacity", count)?,
            stores: options.get("stores", count)?,
            copies: options.get("copies", count)?.unwrap_or(1),
            sites: draft.places(&options)?,
            span,
        })
    }

    /// Adds the planned stores to the brokers' settings. The steps are in the order of their times.
    pub fn add_stores(&self, timeline: &Timeline, layout: &mut Layout, seed: u64) -> Outcome {
        let demand = self.demand(timeline, layout.topology().nodes().len())?;
        let (filters, units): (Vec<_>, _) = demand.into_iter().unzip();
        let plan = network_of(layout.topology())
            .and_then(|network| Problem::new(network, units, self.capacity as u64, self.stores))
            .and_then(|problem| {
                problem
                    .with_sites(&self.sites)?
                    .with_copies(self.copies)?
                    .plan(self.algorithm, seed)
            });
        for (broker, units) in plan.map_err(|error| error.to_string())?.placement.iter().enumerate()
        {
            units.iter().for_each(|&unit| layout.add_store(broker, filters[unit]));
        }
        layout.check().map_err(|cause| format!("the plan does not suit the settings: {cause}"))
    }

    fn demand<'a>(
        &self,
        timeline: &'a Timeline,
        brokers: usize,
    ) -> Outcome<IndexMap<&'a Filter, Unit>> {
        let (mut places, mut demand) = (vec![0; timeline.clients.len()], IndexMap::new());
        for (time, step) in &timeline.steps {
            match step {
                Step::Client(client, Call::Attach(at)) => places[*client] = at[0],
                Step::Client(client, Call::Request(filter, _)) => {
                    let unwanted = || Unit { size: 1, rates: vec![0.0; brokers] };
                    let unit = demand.entry(filter).or_insert_with(unwanted);
                    unit.rates[places[*client]] += f64::from(self.span.contains(time));
                    if demand.len() * brokers > Problem::MOST_PAIRS {
                        return Err(PlanError::TooLarge.to_string());
                    }
                }
                _ => {}
            }
        }
        match demand.values().flat_map(|unit| &unit.rates).any(|&rate| rate > 0.0) {
            true => Ok(demand),
            false => {
                Err("a plan is made for the script's requests, and it has none in that time".into())
            }
        }
    }
}
