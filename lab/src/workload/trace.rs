//! Availability traces (`.avt`). A line is a node's name, its number of sessions, and each one's
//! start and end in seconds.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use super::Outcome;

const LONGEST_SECONDS: f64 = 366.0 * 24.0 * 3600.0;

pub(crate) struct Trace {
    pub(super) nodes: Vec<TracedNode>,
}

pub(super) struct TracedNode {
    pub name: String,
    /// When it is up, in order, and never two that touch.
    sessions: Vec<Range<Duration>>,
}

impl Trace {
    /// Reads a trace that is to run `scale` times as fast as it was recorded.
    pub fn parse(text: &str, scale: f64) -> Outcome<Self> {
        let (mut nodes, mut names) = (Vec::new(), BTreeSet::new());
        for (line, number) in text.lines().zip(1..) {
            let mut words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
            let Some(name) = words.next() else { continue };
            let sessions = match names.insert(name) {
                true => sessions(&words.collect::<Vec<_>>(), scale),
                false => Err(format!("{name:?} has a line already")),
            };
            let sessions = sessions.map_err(|cause| format!("line {number}: {cause}"))?;
            nodes.push(TracedNode { name: name.into(), sessions });
        }
        (!nodes.is_empty()).then_some(Self { nodes }).ok_or_else(|| "it has no nodes".into())
    }

    pub fn length(&self) -> Duration {
        let ends = self.nodes.iter().filter_map(|node| Some(node.sessions.last()?.end));
        ends.max().unwrap_or_default()
    }
}

impl TracedNode {
    /// Its sessions, when the trace starts with a span and is cut off at its end.
    pub fn within(&self, span: &Range<Duration>) -> impl Iterator<Item = Range<Duration>> {
        let shifted = self
            .sessions
            .iter()
            .map(|up| span.start + up.start..(span.start + up.end).min(span.end));
        shifted.take_while(|up| up.start < span.end)
    }
}

fn sessions(words: &[&str], scale: f64) -> Outcome<Vec<Range<Duration>>> {
    let (count, times) = words.split_first().unwrap_or((&"", &[]));
    let count: u32 = count
        .parse()
        .map_err(|_| format!("expected the number of sessions after the name, not {count:?}"))?;
    if times.len() as u64 != 2 * u64::from(count) {
        return Err(format!("{count} sessions need two times each, and there are {}", times.len()));
    }
    let time = |word: &str| match word.parse::<f64>().map(|seconds| seconds / scale) {
        Ok(seconds) if (0.0..=LONGEST_SECONDS).contains(&seconds) => {
            Ok(Duration::from_secs_f64(seconds.abs()))
        }
        Ok(seconds) if seconds > 0.0 => Err(format!("{word} s is over a year, even at this scale")),
        _ => Err(format!("expected a time in seconds, not {word:?}")),
    };
    let mut sessions: Vec<Range<Duration>> = Vec::new();
    for pair in times.chunks(2) {
        let (start, end) = (time(pair[0])?, time(pair[1])?);
        match sessions.last_mut() {
            _ if end < start => return Err(format!("the session from {} ends before it", pair[0])),
            Some(last) if start < last.start => return Err(format!("{} is out of order", pair[0])),
            Some(last) if start <= last.end => last.end = last.end.max(end),
            _ => sessions.push(start..end),
        }
    }
    Ok(sessions)
}
