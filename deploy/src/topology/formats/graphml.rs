//! GraphML: `node` and `edge` elements, whose `data` get their names from `key` elements.

use std::collections::HashMap;

use roxmltree::Node as Tag;

use super::properties::{Element, Property};
use super::{DEEPEST_NESTING, Lines, TOO_DEEP, invalid, xml};
use crate::topology::draft::Draft;
use crate::topology::error::{TopologyError, TopologyErrorKind, excerpt};

const FORMAT: &str = "GraphML";
/// Limits the work, since every key's default is looked at for every node or edge.
const MOST_KEYS: usize = 1_000;

pub(super) fn read(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    let (document, lines) = xml::parse(text, FORMAT)?;
    let root = document.root_element();
    if !root.has_tag_name("graphml") {
        let what = format!("XML with the root {:?}", excerpt(root.tag_name().name()));
        return Err(TopologyErrorKind::Unsupported(what).into());
    }
    if let Some(tag) = root.descendants().find(|tag| tag.ancestors().nth(DEEPEST_NESTING).is_some())
    {
        return Err(TOO_DEEP.on_line(lines.of(tag)));
    }
    if children(root, "key").count() > MOST_KEYS {
        return Err(TopologyErrorKind::TooLarge { limit: MOST_KEYS, what: "keys" }.into());
    }
    let (node_keys, edge_keys) = (Keys::new(root, "node"), Keys::new(root, "edge"));

    let mut graphs = children(root, "graph");
    let graph = graphs.next().ok_or(TopologyErrorKind::NoNodes)?;
    if graphs.next().is_some() {
        draft.warn("the file has several graphs, and only the first is read");
    }
    let is_directed = graph.attribute("edgedefault") == Some("directed");
    let is_in_graph = |tag: &Tag| tag.parent().is_some_and(|parent| parent.has_tag_name("graph"));
    for tag in graph.descendants().filter(is_in_graph) {
        match tag.tag_name().name() {
            "node" => {
                if children(tag, "graph").next().is_some() {
                    draft.warn("some nodes hold graphs; they and their members are all brokers");
                }
                node_keys.element(tag, &lines).add_as_node(tag.attribute("id"), draft)?;
            }
            "edge" => {
                let ends = [tag.attribute("source"), tag.attribute("target")];
                let is_directed = tag.attribute("directed").map_or(is_directed, |is| is == "true");
                edge_keys.element(tag, &lines).add_as_edge(ends, is_directed, draft)?;
            }
            "hyperedge" => {
                let cause = "a hyperedge is not a link; replace it with edges";
                return Err(invalid(FORMAT, cause).on_line(lines.of(tag)));
            }
            _ => {}
        }
    }
    Ok(())
}

fn children<'a>(parent: Tag<'a, 'a>, name: &'static str) -> impl Iterator<Item = Tag<'a, 'a>> {
    parent.children().filter(move |child| child.has_tag_name(name))
}

/// The keys that apply to nodes, or those that apply to edges.
struct Keys<'a> {
    name_of_id: HashMap<&'a str, &'a str>,
    defaults: Vec<(&'a str, Tag<'a, 'a>)>,
}

impl<'a> Keys<'a> {
    fn new(root: Tag<'a, 'a>, domain: &str) -> Self {
        let mut keys = Self { name_of_id: HashMap::new(), defaults: Vec::new() };
        let applies = |key: &Tag| key.attribute("for").is_none_or(|of| of == domain || of == "all");
        for key in children(root, "key").filter(applies) {
            let Some(id) = key.attribute("id") else { continue };
            let name = key.attribute("attr.name").unwrap_or(id).trim();
            keys.name_of_id.insert(id, name);
            keys.defaults.extend(children(key, "default").next().map(|default| (name, default)));
        }
        keys
    }

    fn element(&self, tag: Tag<'a, 'a>, lines: &Lines) -> Element<'a> {
        let property = |name, holder: Tag| {
            let pieces = holder.children().filter(Tag::is_text).filter_map(|piece| piece.text());
            Property { name, value: pieces.collect::<String>().into(), line: lines.of(holder) }
        };
        let mut properties = Vec::new();
        for data in children(tag, "data") {
            let Some(key) = data.attribute("key") else { continue };
            properties.push(property(self.name_of_id.get(key).copied().unwrap_or(key), data));
        }
        // yEd keeps the label among the drawing instructions.
        let drawn = (children(tag, "data").flat_map(|data| data.descendants()))
            .find(|inner| inner.has_tag_name("NodeLabel"));
        let fallbacks = drawn.map(|label| ("label", label)).into_iter();
        for (name, holder) in fallbacks.chain(self.defaults.iter().copied()) {
            if !properties.iter().any(|given| given.name.eq_ignore_ascii_case(name)) {
                properties.push(property(name, holder));
            }
        }
        Element { properties, line: lines.of(tag) }
    }
}
