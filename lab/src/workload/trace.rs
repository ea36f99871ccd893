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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_is_scaled_shifted_and_cut_to_its_span() {
        let trace =
            Trace::parse("# a comment\nn1 4 0 10 10 20 40 60 90 95\n\nn2 0\n", 10.0).unwrap();
        let seconds = |from, to| Duration::from_secs(from)..Duration::from_secs(to);
        let sessions = Vec::from_iter(trace.nodes[0].within(&seconds(100, 105)));
        assert_eq!(sessions, [seconds(100, 102), seconds(104, 105)]);
        assert_eq!((trace.nodes.len(), trace.length()), (2, Duration::from_millis(9500)));
    }

    #[test]
    fn a_faulty_trace_names_its_line() {
        for (line, cause) in [
            ("b 2 0 1", "2 sessions need two times each"),
            ("b 1 5 4", "ends before it"),
            ("b 2 5 6 1 2", "out of order"),
            ("b 1 0 NaN", "expected a time in seconds"),
            ("b 1 0 1e99", "over a year"),
            ("b", "the number of sessions"),
            ("a 0", "has a line already"),
        ] {
            let fault = Trace::parse(&format!("a 1 0 1\n{line}"), 1.0).err().unwrap();
            assert!(fault.starts_with("line 2: ") && fault.contains(cause), "{fault}");
        }
    }
}
