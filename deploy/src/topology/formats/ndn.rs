//! The topology files of two tools for named data networking: ndnSIM and Mini-NDN.

use super::invalid;
use super::lines::{read_each, significant_lines, words};
use crate::topology::delay;
use crate::topology::draft::{Draft, Edge};
use crate::topology::error::{TopologyError, TopologyErrorKind, excerpt};

pub(super) fn is_ndnsim(text: &str) -> bool {
    let mut lines = significant_lines(text).map(|(_, line)| line);
    lines.next() == Some("router") && lines.any(|line| line == "link")
}

/// Reads the sections `router` and `link`. Routers' positions are for drawing, and are not places.
pub(super) fn read_ndnsim(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    let mut is_in_links = false;
    read_each(text, |number, line| match words(line)[..] {
        [heading @ ("router" | "link")] => {
            is_in_links = heading == "link";
            Ok(())
        }
        [name, ..] if !is_in_links => draft.add_node(name, None, None),
        // The optional columns are the bandwidth, the routing metric, the delay and the queue.
        [from, to, ref optional @ ..] => {
            let mut edge = Edge::between([from, to], number);
            if let Some(rate) = optional.first() {
                draft.read_capacity(&mut edge.capacity, "bandwidth", rate, number);
            }
            edge.delay = optional.get(2).map(|delay| with_unit(delay, "s")).transpose()?;
            draft.add_edge(edge)
        }
        _ => Err(invalid("ndnSIM topology", "a link needs two routers")),
    })
}

pub(super) fn is_mini_ndn(first_line: &str) -> bool {
    matches!(first_line, "[nodes]" | "[switches]" | "[links]")
}

/// Reads the sections `[nodes]`, `[switches]` and `[links]`. A switch becomes a broker too.
pub(super) fn read_mini_ndn(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    let mut section = "";
    read_each(text, |number, line| {
        if line.starts_with('[') {
            section = line;
            return Ok(());
        }
        match section {
            _ if line.starts_with(';') => Ok(()),
            "[nodes]" | "[switches]" => {
                draft.add_node(line.split([':', ' ', '\t']).next().unwrap_or(line), None, None)
            }
            "[links]" => add_mini_ndn_link(&words(line), number, draft),
            _ => {
                draft.warn(format!("the section {:?} is ignored", excerpt(section)));
                Ok(())
            }
        }
    })
}

fn add_mini_ndn_link(
    row: &[&str],
    line: usize,
    draft: &mut Draft,
) -> Result<(), TopologyErrorKind> {
    let malformed = || invalid("Mini-NDN topology", "write a link like a:b delay=10ms bw=100");
    let ends = row[0].split_once(':').ok_or_else(malformed)?;
    let mut edge = Edge::between(ends.into(), line);
    for option in &row[1..] {
        // Bare numbers have the units that Mininet gives them.
        match option.split_once('=').ok_or_else(malformed)? {
            ("delay", delay) => edge.delay = Some(with_unit(delay, "us")?),
            ("bw", rate) => draft.read_capacity(&mut edge.capacity, "rate (Mbit)", rate, line),
            ("loss", loss) => draft.read_capacity(&mut edge.capacity, "loss (%)", loss, line),
            (name, _) => draft.warn(format!("the link option {:?} is ignored", excerpt(name))),
        }
    }
    draft.add_edge(edge)
}

/// Reads a delay, in which a bare number has `unit`.
fn with_unit(text: &str, unit: &str) -> Result<std::time::Duration, TopologyErrorKind> {
    delay::parse(&format!("{text}{}", if delay::number(text).is_some() { unit } else { "" }))
}
