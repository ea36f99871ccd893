//! The filter index beside the `a-tree` crate. Building includes parsing, and matching is of items that
//! are already encoded. Each must find, for every item, as many filters as asking each in turn does.

use std::time::Instant;

use a_tree::{ATree, AttributeDefinition};
use anyhow::{Result, anyhow, ensure};
use eddy_filter::{Attributes, Filter, FilterIndex};

use crate::flights::{self, Flight, Kind};

const FILTERS: usize = 100_000;

/// Items spread evenly over the flights. More would take `a-tree` too long.
const ITEMS: usize = 500;

pub struct Work<'a> {
    filters: Vec<String>,
    items: Vec<&'a Flight>,
    matches: Vec<usize>,
}

fn attributes(flight: &Flight) -> Attributes {
    let Flight { origin, destination, delay, distance } = flight;
    let places = Attributes::new().with("origin", &**origin).with("destination", &**destination);
    places.with("delay", *delay).with("distance", *distance)
}

impl<'a> Work<'a> {
    pub fn new(kind: Kind, flights: &'a [Flight]) -> Result<Self> {
        let filters = flights::filters(kind, flights, FILTERS);
        let items = Vec::from_iter(flights.iter().step_by(flights.len().div_ceil(ITEMS)));
        let (encoded, mut matches) =
            (Vec::from_iter(items.iter().copied().map(attributes)), vec![0; items.len()]);
        for text in &filters {
            let filter = Filter::parse(text)?;
            let each = matches.iter_mut().zip(&encoded);
            each.for_each(|(count, item)| *count += usize::from(filter.matches(item)));
        }
        Ok(Self { filters, items, matches })
    }

    pub fn mean_matches(&self) -> f64 {
        self.matches.iter().sum::<usize>() as f64 / self.items.len() as f64
    }

    /// Microseconds to match an item, and milliseconds to build.
    pub fn eddy(&self) -> Result<[f64; 2]> {
        let (start, mut index, mut found) = (Instant::now(), FilterIndex::new(), Vec::new());
        for (key, text) in self.filters.iter().enumerate() {
            index.insert(key, Filter::parse(text)?);
        }
        self.time(
            start,
            |flight| Ok(attributes(flight)),
            |item| {
                found.clear();
                index.matching(item.view(), &mut found);
                Ok(found.len())
            },
        )
    }

    pub fn a_tree(&self) -> Result<[f64; 2]> {
        let fault = |error: a_tree::ATreeError| anyhow!("{error}");
        let schema = [
            AttributeDefinition::string("origin"),
            AttributeDefinition::string("destination"),
            AttributeDefinition::integer("delay"),
            AttributeDefinition::integer("distance"),
        ];
        let (start, mut tree) = (Instant::now(), ATree::new(&schema).map_err(fault)?);
        for (key, text) in self.filters.iter().enumerate() {
            tree.insert(&key, text).map_err(fault)?;
        }
        let event = |flight: &Flight| {
            let mut event = tree.make_event();
            event.with_string("origin", &flight.origin)?;
            event.with_string("destination", &flight.destination)?;
            event.with_integer("delay", flight.delay)?;
            event.with_integer("distance", flight.distance)?;
            Ok(event.build()?)
        };
        self.time(start, event, |event| Ok(tree.search(event).map_err(fault)?.matches().len()))
    }

    fn time<T>(
        &self,
        building_since: Instant,
        encode: impl Fn(&Flight) -> Result<T>,
        count_matches: impl FnMut(&T) -> Result<usize>,
    ) -> Result<[f64; 2]> {
        let built = building_since.elapsed();
        let items = self.items.iter().map(|flight| encode(flight)).collect::<Result<Vec<_>>>()?;
        let start = Instant::now();
        let matches = items.iter().map(count_matches).collect::<Result<Vec<_>>>()?;
        let each = start.elapsed() / items.len() as u32;
        ensure!(matches == self.matches, "its matches differ from those of plain evaluation");
        Ok([each.as_secs_f64() * 1e6, built.as_secs_f64() * 1e3])
    }
}
