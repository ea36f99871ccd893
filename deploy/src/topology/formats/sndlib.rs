//! SNDlib's native format. Only its sections `NODES` and `LINKS` are read.

use super::invalid;
use super::lines::{read_each, significant_lines, words};
use crate::topology::Place;
use crate::topology::draft::{Draft, Edge};
use crate::topology::error::{TopologyError, TopologyErrorKind};

const FORMAT: &str = "SNDlib network";

pub(super) fn is_likely(text: &str) -> bool {
    let first_line = significant_lines(text).next();
    first_line.is_some_and(|(_, line)| line.starts_with("?SNDlib") || line == "NODES (")
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    let mut nodes = Vec::new();
    let (mut section, mut has_all_links) = (String::new(), false);
    read_each(text, |number, line| {
        let spaced = line.replace('(', " ( ").replace(')', " ) ");
        match (section.as_str(), &words(&spaced)[..]) {
            ("", [name, "("]) => section = (*name).to_owned(),
            (_, [")"]) => has_all_links |= std::mem::take(&mut section) == "LINKS",
            ("NODES", [id]) => nodes.push((number, (*id).to_owned(), None)),
            ("NODES", [id, "(", longitude, latitude, ")"]) => {
                let degrees = latitude.parse().ok().zip(longitude.parse().ok());
                let place =
                    degrees.and_then(|(latitude, longitude)| Place::new(latitude, longitude));
                nodes.push((number, (*id).to_owned(), Some(place)));
            }
            ("NODES", _) => return Err(invalid(FORMAT, "write a node like Ulm ( 9.99 48.40 )")),
            ("LINKS", [_id, "(", from, to, ")", ..]) => {
                draft.add_edge(Edge::between([from, to], number))?;
            }
            ("LINKS", _) => return Err(invalid(FORMAT, "a link starts like L1 ( Ulm Bonn )")),
            _ => {}
        }
        Ok(())
    })?;
    if !has_all_links {
        return Err(TopologyErrorKind::Truncated("the section LINKS").into());
    }
    // Some of SNDlib's networks give positions in a drawing.
    let are_places = nodes.iter().all(|(_, _, place)| *place != Some(None));
    if !are_places {
        draft.warn("the nodes' coordinates are not all in degrees, and are ignored");
    }
    nodes.into_iter().try_for_each(|(line, id, place)| {
        let place = place.flatten().filter(|_| are_places);
        draft.add_node(&id, None, place).map_err(|kind| kind.on_line(line))
    })
}
