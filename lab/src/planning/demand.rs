//! The demand file: how often each broker's clients ask for each item.

use std::path::Path;

use eddy_client::{Filter, Value};
use eddy_deploy::InputError;
use eddy_deploy::topology::Topology;
use eddy_placement::{Network, PlanError, Problem, Unit};
use eddy_protocol::status;
use eddy_records::{ErrorKind, Options, Records};
use foldhash::HashMap;
use indexmap::IndexMap;

use super::names::{Spellings, filter_of, item_of};
use crate::report::Sheet;

const COLUMNS: [&str; 4] = ["broker", "item", "rate", "size"];
const SHAPE: &str = "a demand file has the columns broker, item and rate";

/// The items of a demand file, in the order in which it brings them up.
#[derive(Clone, Debug)]
pub struct Demand<'a> {
    topology: &'a Topology,
    /// Each item's rates, and its size if any row gives one.
    items: IndexMap<String, (Vec<f64>, Option<u32>)>,
    /// The node for each word that has named one.
    brokers: HashMap<String, usize>,
}

impl<'a> Demand<'a> {
    /// Reads a file of records. Rows for the same broker and item add up, however the item is
    /// spelled. What had to be guessed is added to `warnings`.
    ///
    /// # Errors
    ///
    /// If it cannot be read, or has no rows, or a row that is not a demand on this topology.
    pub fn read(
        path: &Path,
        options: Options,
        topology: &'a Topology,
        warnings: &mut Vec<String>,
    ) -> Result<Self, InputError> {
        let mut demand = Self { topology, items: IndexMap::new(), brokers: HashMap::default() };
        let mut spellings = Spellings::default();
        read_rows(path, options, warnings, |cells| demand.add(cells, &mut spellings))?;
        Ok(demand)
    }

    fn add(
        &mut self,
        [broker, item, rate, size]: Cells,
        spellings: &mut Spellings,
    ) -> Result<(), String> {
        let (broker, item) = (self.find(text(broker, "broker")?)?, text(item, "item")?);
        let rate = read_rate(rate)?;
        let nodes = self.topology.nodes().len();
        if self.items.len() * nodes > Problem::MOST_PAIRS {
            return Err(PlanError::TooLarge.to_string());
        }
        let place = self.items.get_index_of(&item);
        let place = place.unwrap_or_else(|| spellings.number(&filter_of(&item)));
        if place == self.items.len() {
            self.items.insert(item, (vec![0.0; nodes], None));
        }
        let (rates, known) = &mut self.items[place];
        rates[broker] += rate;
        let Some(size) = size.map(|size| number(&size, "size")).transpose()? else { return Ok(()) };
        if size.fract() != 0.0 || !(1.0..=u32::MAX.into()).contains(&size) {
            return Err(format!("the size {size} is not a whole number from 1 to {}", u32::MAX));
        }
        match known.replace(size as u32) {
            Some(other) if other != size as u32 => {
                Err(format!("the size is {size} here, and {other} in an earlier row of this item"))
            }
            _ => Ok(()),
        }
    }

    fn find(&mut self, word: String) -> Result<usize, String> {
        if let Some(&node) = self.brokers.get(&word) {
            return Ok(node);
        }
        // `write_demand` puts an apostrophe before a name that starts like a formula.
        let bare = || self.topology.find(word.strip_prefix('\'')?).ok();
        let node = self.topology.find(&word).or_else(|error| bare().ok_or(error.to_string()))?;
        Ok(*self.brokers.entry(word).or_insert(node))
    }

    /// The items' names. A plan refers to them by their places here.
    pub fn items(&self) -> Vec<&str> {
        self.items.keys().map(String::as_str).collect()
    }

    /// What a store of each item keeps.
    pub fn filters(&self) -> Vec<Filter> {
        self.items.keys().map(|item| filter_of(item)).collect()
    }

    /// What there is to solve, with room for `capacity` at each broker, or at so many `stores`.
    ///
    /// # Errors
    ///
    /// If the topology is in parts, or the items do not fit.
    pub fn problem(&self, capacity: u64, stores: Option<usize>) -> Result<Problem, PlanError> {
        let unit = |(rates, size): &(Vec<f64>, Option<u32>)| Unit {
            size: size.unwrap_or(1),
            rates: rates.clone(),
        };
        let units = self.items.values().map(unit).collect();
        Problem::new(network_of(self.topology)?, units, capacity, stores)
    }
}

/// The rate of each item of a demand file, added up over its brokers. What had to be guessed is added to `warnings`.
///
/// # Errors
///
/// If it cannot be read, or has no rows, or a row that is not a demand.
pub fn read_item_rates(
    path: &Path,
    options: Options,
    warnings: &mut Vec<String>,
) -> Result<Vec<f64>, InputError> {
    let (mut rates, mut spellings) = (Vec::new(), Spellings::default());
    read_rows(path, options, warnings, |[_, item, rate, size]| {
        if size.is_some_and(|size| size.as_f64() != Some(1.0)) {
            return Err("it has a size, but the model takes all items to be equally large".into());
        }
        let place = spellings.number(&filter_of(&text(item, "item")?));
        rates.resize(rates.len().max(place + 1), 0.0);
        rates[place] += read_rate(rate)?;
        Ok(())
    })?;
    Ok(rates)
}

/// A row's values in [`COLUMNS`].
type Cells = [Option<Value>; 4];

fn read_rows(
    path: &Path,
    mut options: Options,
    warnings: &mut Vec<String>,
    mut add: impl FnMut(Cells) -> Result<(), String>,
) -> Result<(), InputError> {
    let unreadable = |error: eddy_records::Error| {
        let cause = match error.kind() {
            ErrorKind::UnknownColumn { name, .. } => format!("there is no {name:?}; {SHAPE}"),
            _ => error.to_string(),
        };
        InputError::new(path, None, cause)
    };
    let columns = spell_columns(path, &options);
    options.text_columns.extend_from_slice(&columns[..2]);
    let (mut records, mut has_rows) = (Records::open(path, &options).map_err(unreadable)?, false);
    for record in &mut records {
        let record = record.map_err(unreadable)?;
        let added = add(columns.each_ref().map(|column| record.attributes.get(column)));
        added.map_err(|cause| InputError::new(path, Some(record.line as usize), cause))?;
        has_rows = true;
    }
    warnings.extend(records.take_warnings().iter().map(ToString::to_string));
    if has_rows {
        Ok(())
    } else {
        Err(InputError::new(path, None, format!("it has no rows; {SHAPE}")))
    }
}

fn read_rate(cell: Option<Value>) -> Result<f64, String> {
    let rate = number(&cell.ok_or_else(|| format!("it has no rate; {SHAPE}"))?, "rate")?;
    if rate < 0.0 { Err(format!("the rate {rate} is negative")) } else { Ok(rate) }
}

pub(crate) fn network_of(topology: &Topology) -> Result<Network, PlanError> {
    let nodes = 0..topology.nodes().len();
    Network::new(&Vec::from_iter(nodes.map(|node| topology.neighbours(node).to_vec())))
}

/// The columns as a file has them, which may be in capitals. A pipe cannot be read twice to see.
fn spell_columns(path: &Path, options: &Options) -> [String; 4] {
    let first = path.is_file().then(|| Records::open(path, options).ok()?.next()?.ok()).flatten();
    let first = first.map(|record| record.attributes).unwrap_or_default();
    COLUMNS.map(|column| {
        let found = first.view().iter().find(|(name, _)| name.eq_ignore_ascii_case(column));
        found.map_or(column.into(), |(name, _)| name.into())
    })
}

fn text(cell: Option<Value>, column: &str) -> Result<String, String> {
    match cell {
        Some(Value::String(text)) if !text.trim().is_empty() => Ok(text.trim().into()),
        _ => Err(format!("it has no {column}; {SHAPE}")),
    }
}

fn number(cell: &Value, column: &str) -> Result<f64, String> {
    // One cell that is no number can make text of all the others.
    let number = cell.as_f64().or_else(|| cell.as_str()?.trim().parse().ok());
    number
        .filter(|number| number.is_finite())
        .ok_or_else(|| format!("the {column} {} is not a number", serde_json::json!(cell)))
}

/// The demand file for what brokers have reported, each after its name.
pub fn write_demand(brokers: &[(String, Vec<status::Demand>)]) -> Vec<u8> {
    let mut sheet = Sheet::new(COLUMNS[..3].iter().copied());
    for (broker, demand) in brokers {
        for status::Demand { filter, rate } in demand {
            sheet.row([broker.clone(), item_of(filter), format!("{rate:.6}")]);
        }
    }
    sheet.finish()
}
