//! What the attributes of a node or an edge mean, which is the same in every format that names them.

use std::borrow::Cow;

use crate::topology::draft::{Draft, Edge};
use crate::topology::error::{TopologyError, TopologyErrorKind, excerpt};
use crate::topology::{Place, delay};

pub(super) struct Property<'a> {
    pub name: &'a str,
    pub value: Cow<'a, str>,
    pub line: usize,
}

/// A node or an edge.
pub(super) struct Element<'a> {
    pub properties: Vec<Property<'a>>,
    pub line: usize,
}

impl Element<'_> {
    /// The value that goes by any of these names, in any case. An empty value is none.
    pub fn value(&self, names: &[&str]) -> Result<Option<&str>, TopologyError> {
        let is_wanted = |name: &str| names.iter().any(|wanted| name.eq_ignore_ascii_case(wanted));
        Ok(self.property(is_wanted)?.map(|property| property.value.trim()))
    }

    pub fn add_as_node(&self, id: Option<&str>, draft: &mut Draft) -> Result<(), TopologyError> {
        let id = self.required(id, "node", "id")?;
        let label = match self.value(&["label"])? {
            None => self.value(&["name"])?,
            label => label,
        };
        let place = self.place(draft)?;
        draft.add_node(id, label, place).map_err(|kind| kind.on_line(self.line))
    }

    pub fn add_as_edge(
        &self,
        [source, target]: [Option<&str>; 2],
        is_directed: bool,
        draft: &mut Draft,
    ) -> Result<(), TopologyError> {
        let source = self.required(source, "edge", "source")?.to_owned();
        let target = self.required(target, "edge", "target")?.to_owned();
        let parse = |property: &Property| {
            delay::parse(property.value.trim()).map_err(|kind| kind.on_line(property.line))
        };
        let delay = self.property(delay::is_name)?.map(parse).transpose()?;
        if delay.is_none() {
            self.warn_of_near_misses(draft);
        }
        let mut capacity = Default::default();
        for Property { name, value, line } in &self.properties {
            draft.read_capacity(&mut capacity, name, value.trim(), *line);
        }
        let edge = Edge { ends: [source, target], delay, capacity, is_directed, line: self.line };
        draft.add_edge(edge).map_err(|kind| kind.on_line(self.line))
    }

    fn property(
        &self,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Option<&Property<'_>>, TopologyError> {
        let mut found = (self.properties.iter())
            .filter(|property| is_wanted(property.name) && !property.value.trim().is_empty());
        let Some(first) = found.next() else { return Ok(None) };
        match found.find(|other| other.value != first.value) {
            Some(other) => {
                Err(TopologyErrorKind::RepeatedProperty(excerpt(other.name)).on_line(other.line))
            }
            None => Ok(Some(first)),
        }
    }

    fn required<'b>(
        &self,
        value: Option<&'b str>,
        element: &'static str,
        property: &'static str,
    ) -> Result<&'b str, TopologyError> {
        let missing = || TopologyErrorKind::Missing { element, property }.on_line(self.line);
        value.map(str::trim).filter(|value| !value.is_empty()).ok_or_else(missing)
    }

    /// Bad coordinates are no error, since tools write `NaN` for those that they lack.
    fn place(&self, draft: &mut Draft) -> Result<Option<Place>, TopologyError> {
        let latitude = self.value(&["latitude", "lat"])?;
        let longitude = self.value(&["longitude", "lon", "long", "lng"])?;
        let degrees = |text: Option<&str>| text?.replace(',', ".").parse().ok();
        let place = (degrees(latitude).zip(degrees(longitude)))
            .and_then(|(latitude, longitude)| Place::new(latitude, longitude));
        if place.is_none() && latitude.or(longitude).is_some() {
            let [latitude, longitude] =
                [latitude, longitude].map(|text| excerpt(text.unwrap_or("")));
            draft.warn(format!(
                "line {}: latitude {latitude:?} and longitude {longitude:?} are not a place in \
                 decimal degrees, and are ignored",
                self.line
            ));
        }
        Ok(place)
    }

    fn warn_of_near_misses(&self, draft: &mut Draft) {
        for Property { name, value, .. } in &self.properties {
            let lower = name.to_lowercase();
            let is_near = ["delay", "latency", "weight"].iter().any(|word| lower.contains(word));
            if is_near && !value.trim().is_empty() {
                draft.warn(format!(
                    "the edge attribute {:?} is ignored; if it is a delay in milliseconds, call it \
                     \"delay\"",
                    excerpt(name)
                ));
            }
        }
    }
}
