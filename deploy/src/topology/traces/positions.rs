//! Positions in a file of records: a node, a time, and a latitude and longitude or `x` and `y`.

use std::collections::HashMap;
use std::path::Path;

use super::tracks::{Fix, Recording, Surface};
use super::{clock, table};
use crate::topology::draft::Draft;
use crate::topology::error::{TopologyError, excerpt};
use crate::topology::formats::invalid;
use crate::topology::formats::lines::significant_lines;

const FORMAT: &str = "trace of positions";

/// The names of columns, the likelier first.
const NODE: &[&str] = &[
    "vehicleid",
    "nodeid",
    "trackid",
    "deviceid",
    "userid",
    "taxiid",
    "mmsi",
    "id",
    "node",
    "vehicle",
    "track",
    "device",
    "user",
    "name",
];
const TIME: &[&str] = &["timestamp", "time", "datetime", "t", "ts", "timesteptime"];
const LATITUDE: &[&str] = &["latitude", "lat"];
const LONGITUDE: &[&str] = &["longitude", "lon", "long", "lng"];

/// The column with one of these names, which may be the end of a path such as `vehicle.position.lat`.
fn find<'a>(columns: &'a [impl AsRef<str>], names: &[&str]) -> Option<&'a str> {
    let plain =
        |text: &str| text.to_lowercase().replace(|letter: char| !letter.is_alphanumeric(), "");
    let is_named = |column: &str, name: &str| {
        plain(column) == name || column.rsplit('.').next().is_some_and(|last| plain(last) == name)
    };
    let columns = || columns.iter().map(AsRef::as_ref);
    names.iter().find_map(|name| columns().find(|column| is_named(column, name)))
}

pub(super) fn has_header(text: &str) -> bool {
    let header = significant_lines(text).next().map_or("", |(_, line)| line);
    let columns: Vec<_> = header.split([',', ';', '\t']).collect();
    [TIME, LATITUDE, LONGITUDE].iter().all(|names| find(&columns, names).is_some())
}

pub(super) fn read(path: &Path, draft: &mut Draft) -> Result<Recording, TopologyError> {
    let columns = table::columns(path)?;
    let time =
        find(&columns, TIME).ok_or_else(|| table::lacks("\"time\" or \"timestamp\"", &columns))?;
    let both = |east, north| find(&columns, east).zip(find(&columns, north));
    let (surface, (east, north)) = (both(LONGITUDE, LATITUDE).map(|names| (Surface::Earth, names)))
        .or_else(|| {
            both(&["x", "vehiclex"], &["y", "vehicley"]).map(|names| (Surface::Plane, names))
        })
        .ok_or_else(|| {
            table::lacks("\"latitude\" and \"longitude\", or \"x\" and \"y\"", &columns)
        })?;
    let node = find(&columns, NODE);

    let (mut tracks, mut index_of) = (Vec::<(String, Vec<Fix>)>::new(), HashMap::new());
    let mut incomplete_rows = 0;
    table::read_rows(path, [node, Some(time), Some(east), Some(north)], draft, |cells| {
        let [id, time, east, north] = cells;
        let id = if node.is_some() { id } else { Some("track".to_owned()) };
        let (Some(id), Some(time), Some(east), Some(north)) = (id, time, east, north) else {
            incomplete_rows += 1;
            return Ok(());
        };
        let coordinates = surface.coordinates(&east, &north).ok_or_else(|| {
            let cause = format!("{:?} and {:?} are no position", excerpt(&north), excerpt(&east));
            invalid(FORMAT, cause)
        })?;
        let track = *index_of.entry(id).or_insert_with_key(|id| {
            tracks.push((id.clone(), Vec::new()));
            tracks.len() - 1
        });
        tracks[track].1.push(Fix { time: clock::read(time.trim(), FORMAT)?, coordinates });
        Ok(())
    })?;
    if incomplete_rows > 0 {
        draft.warn(format!(
            "rows without a node, a time or a position are ignored: {incomplete_rows}"
        ));
    }
    let is_one_track = |fixes: &[Fix]| fixes.is_sorted_by(|one, next| one.time < next.time);
    if node.is_none() && !tracks.iter().all(|(_, fixes)| is_one_track(fixes)) {
        return Err(table::lacks("\"id\" or \"node\" that tells the tracks apart", &columns));
    }
    if node.is_none() && columns.len() > 3 {
        draft.warn("no column is called \"id\" or \"node\", so all rows are read as one track");
    }
    let all = || tracks.iter().flat_map(|(_, fixes)| fixes).map(|fix| fix.coordinates);
    let is_near_first = |[x, y]: [f64; 2]| {
        all().next().is_some_and(|first| (x - first[0]).hypot(y - first[1]) < 5.0)
    };
    if surface == Surface::Plane && all().any(|[x, _]| x.fract() != 0.0) && all().all(is_near_first)
    {
        draft.warn("x and y are read as metres, and hardly differ; if they are degrees, call them \"lon\" and \"lat\"");
    }
    Ok(Recording { surface, tracks })
}
