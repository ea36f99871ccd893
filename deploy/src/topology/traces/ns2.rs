//! Movements for the ns-2 simulator, as its `setdest` and BonnMotion write them. They are in metres.

use std::collections::BTreeMap;

use super::tracks::{Leg, Point, Surface, Track, Tracks, distance};
use crate::topology::error::{TopologyError, TopologyErrorKind};
use crate::topology::formats::invalid;
use crate::topology::formats::lines::{read_each, significant_lines};

const FORMAT: &str = "ns-2 movements";

enum Command {
    /// Puts the node at this value of one coordinate.
    Set { axis: usize, value: f64 },
    /// Sends it towards a point, at so many metres a second.
    Go { to: Point, speed: f64 },
}

pub(super) fn is_likely(text: &str) -> bool {
    let first_line = significant_lines(text).next().map_or("", |(_, line)| line);
    ["$node_(", "$ns_ ", "$god_ ", "set god_"].iter().any(|start| first_line.starts_with(start))
}

pub(super) fn read(text: &str) -> Result<Tracks, TopologyError> {
    let mut commands = BTreeMap::<u64, Vec<(f64, Command)>>::new();
    // Lines about `god_` give ns-2 the hops between nodes.
    read_each(text, |_, line| {
        if !line.contains("god_") {
            let (node, time, command) = parse(line).ok_or_else(malformed)?;
            commands.entry(node).or_default().push((time, command));
        }
        Ok(())
    })?;
    let fixes = commands.values().flatten().filter(|(_, command)| {
        matches!(command, Command::Go { .. } | Command::Set { axis: 0, .. })
    });
    let fixes = fixes.count();
    let tracks = commands.into_iter().map(|(node, mut commands)| {
        commands.sort_by(|one, other| one.0.total_cmp(&other.0));
        Track { name: node.to_string(), legs: legs(&commands) }
    });
    let tracks: Vec<_> = tracks.collect();
    let corners =
        tracks.iter().flat_map(|track| &track.legs).map(|leg| [leg.origin[0], leg.origin[1]]);
    let corners: Vec<_> = corners.collect();
    Tracks::new(tracks, fixes, Surface::Plane, corners.into_iter())
}

fn malformed() -> TopologyErrorKind {
    let forms = r#"write $node_(0) set X_ 5, or $ns_ at 2.5 "$node_(0) setdest X Y SPEED""#;
    invalid(FORMAT, forms)
}

fn parse(line: &str) -> Option<(u64, f64, Command)> {
    let number = |word: &str| word.parse().ok().filter(|number: &f64| number.abs() < 1e12);
    let words: Vec<_> = line.split([' ', '\t', '"']).filter(|word| !word.is_empty()).collect();
    let (time, node, words) = match &words[..] {
        ["$ns_", "at", time, node, rest @ ..] => {
            (number(time).filter(|&time| time >= 0.0)?, node, rest)
        }
        [node, rest @ ..] => (0.0, node, rest),
        [] => return None,
    };
    let command = match words {
        ["set", axis, value] => Command::Set {
            axis: ["X_", "Y_", "Z_"].iter().position(|name| name == axis)?,
            value: number(value)?,
        },
        ["setdest", x, y, speed] => Command::Go {
            to: [number(x)?, number(y)?, 0.0],
            speed: number(speed).filter(|&speed| speed >= 0.0)?,
        },
        _ => return None,
    };
    let node = node.trim_start_matches('\\').strip_prefix("$node_(")?.strip_suffix(')')?;
    Some((node.parse().ok()?, time, command))
}

/// A node stands still until a command moves it, and each command cuts the movement before it short.
fn legs(commands: &[(f64, Command)]) -> Vec<Leg> {
    let standing = |since: f64, at: Point| Leg::between(since..f64::INFINITY, at, at);
    let mut legs = vec![standing(0.0, [0.0; 3])];
    for &(time, ref command) in commands {
        legs.truncate(legs.partition_point(|leg| leg.during.start <= time));
        let mut current = legs.pop().expect("the first leg starts at 0");
        let mut here = current.position(time);
        current.during.end = time;
        legs.extend((!current.during.is_empty()).then_some(current));
        let mut arrival = time;
        match *command {
            // ns-2 moves nodes in a plane, whatever their height.
            Command::Set { axis, value } if axis < 2 => here[axis] = value,
            Command::Go { to, speed } if speed > 0.0 && to != here => {
                arrival += distance(here, to) / speed;
                legs.push(Leg::between(time..arrival, here, to));
                here = to;
            }
            _ => {}
        }
        legs.push(standing(arrival, here));
    }
    legs
}
