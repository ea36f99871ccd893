//! Readers of recorded contacts, positions and requests.
//!
//! This module is plumbing between Eddy's own crates. It may change in any release.

mod clock;
mod contacts;
mod gpx;
mod ns2;
mod positions;
mod proximity;
mod requests;
mod table;
mod tracks;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

pub(super) use gpx::is_gpx;
pub use requests::{Request, RequestColumns, distinct_names, read_requests};
pub use tracks::{Leg, Point, Track, Tracks, distance, metres};

use super::draft::{Draft, Edge};
use super::error::{TopologyError, TopologyErrorKind};
use super::formats::text;
use super::{Contact, Topology, Trace};

pub(super) const HAS_POSITIONS: TopologyErrorKind = TopologyErrorKind::Ambiguous(
    "this is a trace of positions; write \"positions FILE range 250m\" to link the nodes that come \
     so near",
);

/// The error for a trace that was given as a plain topology, if the text is one.
pub(super) fn recognise(text: &str) -> Option<TopologyErrorKind> {
    if ns2::is_likely(text) || positions::has_header(text) {
        return Some(HAS_POSITIONS);
    }
    contacts::recognise(text).map(TopologyErrorKind::Ambiguous)
}

/// The spans of time, in seconds, in which each pair of nodes is in contact. The lower id comes first.
type Meetings = BTreeMap<[String; 2], Vec<Range<f64>>>;

pub(super) fn from_contacts(path: &Path, scale: f64) -> Result<Topology, TopologyError> {
    let mut draft = Draft::default();
    let meetings = contacts::read(&text::read(path, &mut draft)?, &mut draft)?;
    let times = meetings.values().flatten().flat_map(|span| [span.start, span.end]);
    let length = times.filter(|time| time.is_finite()).fold(0.0, f64::max);
    assemble(draft, meetings, (length, 0), scale)
}

pub(super) fn from_positions(
    path: &Path,
    range: f64,
    scale: f64,
) -> Result<Topology, TopologyError> {
    /// Every pair of tracks is compared.
    const MOST_TRACKS: usize = 5_000;
    let tracks = Tracks::read(path)?;
    if tracks.tracks.len() > MOST_TRACKS {
        return Err(TopologyErrorKind::TooLarge { limit: MOST_TRACKS, what: "tracks" }.into());
    }
    let (mut draft, mut meetings) = (Draft::default(), Meetings::new());
    tracks.warnings.iter().for_each(|warning| draft.warn(warning));
    for (index, one) in tracks.tracks.iter().enumerate() {
        draft.add_node(&one.name, None, None)?;
        for other in &tracks.tracks[..index] {
            let spans = proximity::within(range, &one.legs, &other.legs);
            if !spans.is_empty() {
                meetings.insert(pair(&one.name, &other.name), spans);
            }
        }
    }
    assemble(draft, meetings, (tracks.length, tracks.fixes), scale)
}

fn pair(one: &str, other: &str) -> [String; 2] {
    [one.min(other), one.max(other)].map(str::to_owned)
}

fn assemble(
    mut draft: Draft,
    meetings: Meetings,
    (length, fixes): (f64, usize),
    scale: f64,
) -> Result<Topology, TopologyError> {
    for [one, other] in meetings.keys() {
        draft.add_edge(Edge::between([one, other], 0))?;
    }
    let mut topology = draft.finish()?;
    let nodes: BTreeMap<_, _> = topology.nodes.iter().map(|node| &node.id).zip(0..).collect();
    // In whole microseconds, so that the last bits of a platform's sines do not change a run.
    let scaled = |seconds: f64| match (seconds / scale * 1e6).round() {
        never if never >= u64::MAX as f64 => Duration::MAX,
        microseconds => Duration::from_micros(microseconds as u64),
    };
    let mut contacts = Vec::new();
    for ([one, other], spans) in meetings {
        let Some(link) = topology.link_between(nodes[&one], nodes[&other]) else { continue };
        let spans = spans.into_iter().map(|span| scaled(span.start)..scaled(span.end));
        contacts.extend(merged(spans.collect()).into_iter().map(|during| Contact { link, during }));
    }
    contacts.sort_by_key(|contact| (contact.during.start, contact.link));
    topology.trace = Some(Trace { contacts, length: scaled(length), fixes });
    Ok(topology)
}

/// Joins the spans that overlap or touch.
fn merged(mut spans: Vec<Range<Duration>>) -> Vec<Range<Duration>> {
    spans.sort_by_key(|span| span.start);
    spans.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    spans
}
