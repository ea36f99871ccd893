//! Where each node of a trace is at each time. Between two fixes it moves in a straight line.

use std::array;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use super::{clock, gpx, ns2, positions};
use crate::topology::delay::EARTH_RADIUS_KILOMETRES;
use crate::topology::draft::Draft;
use crate::topology::error::{TopologyError, TopologyErrorKind, excerpt};
use crate::topology::formats::{invalid, text};
use crate::topology::{Place, Topology};

/// A point in space, in metres. Places on the Earth are measured from its centre.
pub type Point = [f64; 3];

/// The metres between two points.
pub fn distance(one: Point, other: Point) -> f64 {
    one.iter().zip(other).map(|(one, other)| (one - other).powi(2)).sum::<f64>().sqrt()
}

/// Reads a distance such as `250m` or `1.5km`.
pub fn metres(text: &str) -> Result<f64, String> {
    let (number, unit) = match text.strip_suffix("km") {
        Some(number) => (number, 1000.0),
        None => (text.strip_suffix('m').unwrap_or(text), 1.0),
    };
    let metres = number.parse().ok().map(|number: f64| number * unit);
    (metres.filter(|&metres| metres > 0.0 && metres.is_finite())).ok_or_else(|| {
        format!("{:?} is not a distance; write it like 250m or 1.5km", excerpt(text))
    })
}

/// The tracks of a file.
pub struct Tracks {
    /// In the order of the file. There is at least one.
    pub tracks: Vec<Track>,
    /// The seconds until the last of them ends or comes to rest.
    pub length: f64,
    /// What was guessed or ignored.
    pub warnings: Vec<String>,
    pub(super) fixes: usize,
    surface: Surface,
    /// The least and the greatest of each coordinate.
    bounds: [[f64; 2]; 2],
}

/// The movements of one node.
pub struct Track {
    /// What the file calls it.
    pub name: String,
    /// In the order of time. Outside its legs, the node is switched off.
    pub legs: Vec<Leg>,
}

/// A straight movement at one speed.
pub struct Leg {
    /// Seconds from the start of the trace. A node that stands still may do so for ever.
    pub during: Range<f64>,
    pub(super) origin: Point,
    pub(super) velocity: Point,
}

/// What a file's coordinates mean.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Surface {
    /// Longitude and latitude, in degrees.
    Earth,
    /// `x` and `y`, in metres.
    Plane,
}

/// A node's position at one time.
pub(super) struct Fix {
    pub time: f64,
    pub coordinates: [f64; 2],
}

/// Each node's name and fixes, in any order of time.
pub(super) struct Recording {
    pub surface: Surface,
    pub tracks: Vec<(String, Vec<Fix>)>,
}

impl Tracks {
    /// Reads GPX, ns-2 movements, or a file of records. An error does not name the file.
    pub fn read(path: &Path) -> Result<Self, TopologyError> {
        const SAMPLE_BYTES: u64 = 16 << 10;
        let mut start = Vec::new();
        (File::open(path).and_then(|file| file.take(SAMPLE_BYTES).read_to_end(&mut start)))
            .map_err(|error| TopologyErrorKind::Unreadable(error.to_string()))?;
        // Without its zero bytes and its byte-order mark, UTF-16 is recognised too.
        let start = String::from_utf8_lossy(&start).replace(['\0', '\u{feff}', '\u{fffd}'], "");
        let start = start.replace('\r', "\n");
        let mut draft = Draft::default();
        let tracks = if ns2::is_likely(&start) {
            ns2::read(&text::read(path, &mut draft)?)?
        } else if gpx::is_gpx(&start) {
            gpx::read(&text::read(path, &mut draft)?)?.into_tracks(&mut draft)?
        } else {
            positions::read(path, &mut draft)?.into_tracks(&mut draft)?
        };
        Ok(Self { warnings: draft.into_warnings(), ..tracks })
    }

    pub(super) fn new(
        tracks: Vec<Track>,
        fixes: usize,
        surface: Surface,
        coordinates: impl Iterator<Item = [f64; 2]>,
    ) -> Result<Self, TopologyError> {
        let bounds = coordinates.map(|point| [point; 2]).reduce(|[least, most], [point, _]| {
            [
                array::from_fn(|axis| least[axis].min(point[axis])),
                array::from_fn(|axis| most[axis].max(point[axis])),
            ]
        });
        let bounds = bounds.ok_or_else(|| invalid("trace of positions", "it has no positions"))?;
        let last_legs = tracks.iter().filter_map(|track| track.legs.last());
        let ends = last_legs.flat_map(|leg| [leg.during.start, leg.during.end]);
        let length = ends.filter(|time| time.is_finite()).fold(0.0, f64::max);
        Ok(Self { tracks, length, warnings: Vec::new(), fixes, surface, bounds })
    }

    /// Where each broker stands among the tracks. A generated topology is stretched over the area
    /// that they cover. A broker of a file is at its place, and nowhere if it has none.
    pub fn sites(&self, topology: &Topology) -> Vec<Option<Point>> {
        let [least, most] = self.bounds;
        let stretched = |share: &[f64; 2]| {
            array::from_fn(|axis| least[axis] + share[axis] * (most[axis] - least[axis]))
        };
        let site = |node: usize| match (topology.sketch.get(node), self.surface) {
            (Some(share), _) => Some(stretched(share)),
            (None, Surface::Earth) => {
                topology.nodes[node].place.map(|place| [place.longitude, place.latitude])
            }
            (None, Surface::Plane) => None,
        };
        (0..topology.nodes.len()).map(|node| Some(self.surface.point(site(node)?))).collect()
    }
}

impl Recording {
    fn into_tracks(mut self, draft: &mut Draft) -> Result<Tracks, TopologyError> {
        self.tracks.retain(|(_, fixes)| !fixes.is_empty());
        let count = self.tracks.iter().map(|(_, fixes)| fixes.len()).sum();
        for (_, fixes) in &mut self.tracks {
            fixes.sort_by(|one, other| one.time.total_cmp(&other.time));
            fixes.dedup_by(|next, kept| next.time == kept.time);
        }
        let all = || self.tracks.iter().flat_map(|(_, fixes)| fixes);
        let origin = clock::origin(all().map(|fix| fix.time));
        let mut breaks = 0;
        let tracks = self.tracks.iter().map(|(name, fixes)| {
            let legs = legs(fixes, origin, self.surface);
            breaks += (fixes.len() - 1).saturating_sub(legs.len());
            Track { name: name.clone(), legs }
        });
        let tracks = tracks.collect();
        if breaks > 0 {
            draft.warn(format!(
                "long pauses between fixes, in which a node counts as switched off: {breaks}"
            ));
        }
        Tracks::new(tracks, count, self.surface, all().map(|fix| fix.coordinates))
    }
}

/// Joins each fix to the next, but not across a pause that is far longer than the usual one.
/// A node with one fix stands there all the time.
fn legs(fixes: &[Fix], origin: f64, surface: Surface) -> Vec<Leg> {
    const SHORTEST_BREAK_SECONDS: f64 = 600.0;
    const BREAK_IN_USUAL_PAUSES: f64 = 20.0;
    let point = |fix: &Fix| surface.point(fix.coordinates);
    if let [only] = fixes {
        return vec![Leg::between(0.0..f64::INFINITY, point(only), point(only))];
    }
    let pause = |pair: &[Fix]| pair[1].time - pair[0].time;
    let mut pauses: Vec<_> = fixes.windows(2).map(pause).collect();
    pauses.sort_by(f64::total_cmp);
    let longest = SHORTEST_BREAK_SECONDS.max(BREAK_IN_USUAL_PAUSES * pauses[pauses.len() / 2]);
    let leg = |pair: &[Fix]| {
        Leg::between(pair[0].time - origin..pair[1].time - origin, point(&pair[0]), point(&pair[1]))
    };
    fixes.windows(2).filter(|pair| pause(pair) <= longest).map(leg).collect()
}

impl Leg {
    pub(super) fn between(during: Range<f64>, origin: Point, end: Point) -> Self {
        let seconds = (during.end - during.start).max(f64::MIN_POSITIVE);
        Self {
            during,
            origin,
            velocity: array::from_fn(|axis| (end[axis] - origin[axis]) / seconds),
        }
    }

    /// Where the node is at a time within the leg.
    pub fn position(&self, time: f64) -> Point {
        array::from_fn(|axis| self.origin[axis] + self.velocity[axis] * (time - self.during.start))
    }

    /// Metres a second.
    pub fn speed(&self) -> f64 {
        distance(self.velocity, [0.0; 3])
    }
}

impl Surface {
    /// Reads a longitude and a latitude, or an `x` and a `y`.
    pub(super) fn coordinates(self, east: &str, north: &str) -> Option<[f64; 2]> {
        let number = |text: &str| text.trim().replace(',', ".").parse::<f64>().ok();
        let (east, north) = (number(east)?, number(north)?);
        let is_possible = match self {
            Self::Earth => Place::new(north, east).is_some(),
            Self::Plane => east.hypot(north) < 1e12,
        };
        is_possible.then_some([east, north])
    }

    fn point(self, [east, north]: [f64; 2]) -> Point {
        if self == Self::Plane {
            return [east, north, 0.0];
        }
        let (east, north) = (east.to_radians(), north.to_radians());
        [north.cos() * east.cos(), north.cos() * east.sin(), north.sin()]
            .map(|share| share * EARTH_RADIUS_KILOMETRES * 1000.0)
    }
}
