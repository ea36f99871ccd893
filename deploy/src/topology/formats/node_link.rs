//! Node-link JSON, as networkx, D3 and TopoHub write it: a list of `nodes`, and one of `edges` or `links`.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

use serde::Deserialize;
use serde_json::value::RawValue;

use super::properties::{Element, Property};
use super::{Lines, invalid};
use crate::topology::draft::Draft;
use crate::topology::error::{TopologyError, TopologyErrorKind, printable};
use crate::topology::{Place, delay};

const FORMAT: &str = "node-link JSON";

#[derive(Deserialize)]
struct Graph<'a> {
    #[serde(default)]
    directed: bool,
    #[serde(borrow)]
    nodes: Vec<&'a RawValue>,
    #[serde(borrow, alias = "links")]
    edges: Vec<&'a RawValue>,
}

/// The members of a node or an edge, each as its text.
struct Object<'a> {
    members: BTreeMap<String, Cow<'a, str>>,
    line: usize,
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    let graph: Graph = serde_json::from_str(text).map_err(|error| {
        if error.is_eof() {
            return TopologyErrorKind::Truncated("its outermost brace").into();
        }
        let cause = printable(&error.to_string());
        let cause = cause.rsplit_once(" at line ").map_or(cause.as_str(), |(cause, _)| cause);
        // Python writes these for a missing number, though JSON has no such words.
        let has_python_word =
            error.is_syntax() && (text.contains("NaN") || text.contains("Infinity"));
        let advice = if has_python_word { "; write null in place of NaN and Infinity" } else { "" };
        invalid(FORMAT, format!("{cause}{advice}")).on_line(error.line())
    })?;
    let lines = Lines::new(text, 0);
    let objects = |list: &[_]| -> Result<Vec<_>, _> {
        list.iter().map(|&raw| Object::new(raw, text, &lines)).collect()
    };
    let (mut nodes, edges) = (objects(&graph.nodes)?, objects(&graph.edges)?);
    // Early versions of D3 name a node by its index.
    if nodes.iter().all(|node| node.get("id").is_none()) {
        for (index, node) in nodes.iter_mut().enumerate() {
            node.members.insert("id".into(), index.to_string().into());
        }
    }
    if are_positions_places(&nodes, &edges) {
        nodes.iter_mut().for_each(Object::take_position_as_place);
    } else if nodes.iter().any(|node| node.get("pos").is_some() && node.get("latitude").is_none()) {
        draft.warn(
            "\"pos\" is ignored, since it may be a position in a drawing; for places, give each \
             node a \"latitude\" and a \"longitude\"",
        );
    }
    for node in &nodes {
        node.element().add_as_node(node.get("id"), draft)?;
    }
    edges.iter().try_for_each(|edge| edge.element().add_as_edge(edge.ends(), graph.directed, draft))
}

/// Whether each `pos` is a longitude and a latitude, which is known only if the edges have lengths
/// in kilometres that agree.
fn are_positions_places(nodes: &[Object], edges: &[Object]) -> bool {
    let places: HashMap<_, _> =
        nodes.iter().map(|node| (node.get("id"), node.position())).collect();
    let agrees = |edge: &Object| {
        let [one, other] = edge.ends().map(|end| *places.get(&end)?);
        let stated: f64 = edge.get("dist")?.parse().ok()?;
        Some((delay::kilometres_between(one?, other?) - stated).abs() <= 0.02 * stated + 2.0)
    };
    !edges.is_empty() && edges.iter().all(|edge| agrees(edge) == Some(true))
}

impl<'a> Object<'a> {
    /// `raw` is a part of `text`.
    fn new(raw: &'a RawValue, text: &str, lines: &Lines) -> Result<Self, TopologyError> {
        let line = lines.at(raw.get().as_ptr().addr() - text.as_ptr().addr());
        let members: BTreeMap<String, &RawValue> = serde_json::from_str(raw.get())
            .map_err(|_| invalid(FORMAT, "each node and edge must be an object").on_line(line))?;
        let members = members.into_iter().map(|(name, value)| (name, text_of(value))).collect();
        Ok(Self { members, line })
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.members.get(name).map(|value| &**value)
    }

    fn ends(&self) -> [Option<&str>; 2] {
        [self.get("source"), self.get("target")]
    }

    fn position(&self) -> Option<Place> {
        let [longitude, latitude] = serde_json::from_str(self.get("pos")?).ok()?;
        Place::new(latitude, longitude)
    }

    fn take_position_as_place(&mut self) {
        if let Some(Place { latitude, longitude }) = self.position() {
            self.members.entry("latitude".into()).or_insert(latitude.to_string().into());
            self.members.entry("longitude".into()).or_insert(longitude.to_string().into());
        }
    }

    fn element(&self) -> Element<'_> {
        let line = self.line;
        let properties = (self.members.iter())
            .map(|(name, value)| Property { name, value: Cow::Borrowed(value), line })
            .collect();
        Element { properties, line }
    }
}

/// A string without its quotes, a list without its spaces, and nothing for `null`.
fn text_of(value: &RawValue) -> Cow<'_, str> {
    match value.get() {
        "null" => "".into(),
        list if list.starts_with('[') => list.split_whitespace().collect::<String>().into(),
        other => serde_json::from_str::<String>(other).map_or(other.into(), Cow::Owned),
    }
}
