//! GPX files, in which each `trk` is a track.

use roxmltree::Node;

use super::clock;
use super::tracks::{Fix, Recording, Surface};
use crate::topology::error::{TopologyError, TopologyErrorKind};
use crate::topology::formats::lines::Lines;
use crate::topology::formats::{invalid, xml};

const FORMAT: &str = "GPX";

pub fn is_gpx(text: &str) -> bool {
    const SAMPLE_TAGS: usize = 10;
    text.trim_start().starts_with('<')
        && text.split('<').take(SAMPLE_TAGS).any(|tag| tag.starts_with("gpx"))
}

pub(super) fn read(text: &str) -> Result<Recording, TopologyError> {
    let (document, lines) = xml::parse(text, FORMAT)?;
    let mut tracks = Vec::<(String, Vec<Fix>)>::new();
    for track in document.descendants().filter(|tag| tag.has_tag_name("trk")) {
        let points = track.descendants().filter(|tag| tag.has_tag_name("trkpt"));
        let fixes = points.map(|point| fix(point, &lines)).collect::<Result<_, _>>()?;
        let name = match child_text(track, "name").unwrap_or("track") {
            name if tracks.iter().any(|(taken, _)| taken == name) => {
                format!("{name} {}", tracks.len() + 1)
            }
            name => name.to_owned(),
        };
        tracks.push((name, fixes));
    }
    Ok(Recording { surface: Surface::Earth, tracks })
}

fn fix(point: Node, lines: &Lines) -> Result<Fix, TopologyError> {
    let read = || -> Result<_, TopologyErrorKind> {
        let coordinates = (point.attribute("lon").zip(point.attribute("lat")))
            .and_then(|(east, north)| Surface::Earth.coordinates(east, north))
            .ok_or_else(|| invalid(FORMAT, "the point needs a lat and a lon in degrees"))?;
        let time = child_text(point, "time").ok_or_else(|| {
            invalid(FORMAT, "the point has no time, so this is no recorded track")
        })?;
        Ok(Fix { time: clock::read(time, FORMAT)?, coordinates })
    };
    read().map_err(|kind| kind.on_line(lines.of(point)))
}

fn child_text<'a>(parent: Node<'a, '_>, name: &str) -> Option<&'a str> {
    let text = parent.children().find(|child| child.has_tag_name(name))?.text()?;
    Some(text.trim()).filter(|text| !text.is_empty())
}
