//! CL4M (Chai, He, Psaras and Pavlou, "Cache 'less for more' in information-centric networks"): cache a
//! response only at the brokers on its path that have the highest betweenness centrality.
//!
//! A request notes the highest on the asker's side of a broker, and a response the highest on the other side.

use eddy_placement::WeightedGraph;
use eddy_protocol::Selection;
use eddy_protocol::frame::PathNotes;

use super::{Admission, Passing};
use crate::core::context::Context;
use crate::core::overlay::Overlay;

/// In a larger overlay, only the paths from about this many brokers count. Every broker picks the same.
const MOST_SOURCES: usize = 64;

#[derive(Default)]
pub struct MostCentral {
    /// This broker's centrality, with its number and the links that it was worked out for.
    known: (u32, usize, Vec<Vec<(usize, u64)>>),
}

impl MostCentral {
    /// In an overlay that is too large for a graph, all brokers count as equally central.
    fn own(&mut self, overlay: &mut Overlay) -> u32 {
        overlay.update_graph();
        let Some(graph) = overlay.graph() else { return 0 };
        let (own, links) = (graph.number(overlay.own()).unwrap_or(0), graph.weighted().links());
        if (self.known.1, &self.known.2[..]) != (own, links) {
            // Rounding keeps equally central brokers equal, whatever the order of their sums.
            let centrality = (betweenness(graph.weighted(), own) * 100.0).round() as u32;
            self.known = (centrality, own, links.to_vec());
        }
        self.known.0
    }
}

impl Admission for MostCentral {
    fn select_responses(
        &mut self,
        passing: Passing<'_>,
        _: &mut Context,
        overlay: &mut Overlay,
    ) -> Selection {
        let own = self.own(overlay);
        passing.notes.centrality = passing.notes.centrality.max(own);
        passing.all_if(own >= passing.notes.centrality.max(passing.request_notes.centrality))
    }

    fn note_request(&mut self, notes: &mut PathNotes, overlay: &mut Overlay) {
        notes.centrality = notes.centrality.max(self.own(overlay));
    }
}

/// Over all ordered pairs of other brokers, the share of their shortest paths that pass one, added up. This
/// is Brandes's algorithm.
fn betweenness(graph: &WeightedGraph, broker: usize) -> f64 {
    let (links, count) = (graph.links(), graph.links().len());
    let from_source = |source: usize| {
        let distance = |to| graph.distance(source, to);
        let before = |to: usize| {
            let is_on_the_way =
                move |&&(from, cost): &&(usize, u64)| distance(from) + cost == distance(to);
            links[to].iter().filter(is_on_the_way).map(|&(from, _)| from)
        };
        let mut nearest_first = Vec::from_iter(0..count);
        nearest_first.sort_by_key(|&to| distance(to));
        let (mut paths, mut shares) = (vec![1.0; count], vec![0.0; count]);
        for &to in &nearest_first[1..] {
            paths[to] = before(to).map(|from| paths[from]).sum();
        }
        for &to in nearest_first.iter().rev() {
            before(to)
                .for_each(|from| shares[from] += paths[from] / paths[to] * (1.0 + shares[to]));
        }
        if source == broker { 0.0 } else { shares[broker] }
    };
    (0..count).step_by(count.div_ceil(MOST_SOURCES)).map(from_source).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equally_short_paths_share_their_pair() {
        // A square of 0, 1, 2 and 3, with 4 hanging from 0.
        let links = [vec![1, 3, 4], vec![0, 2], vec![1, 3], vec![0, 2], vec![0]];
        let costed = |ends: &Vec<usize>| ends.iter().map(|&end| (end, 1)).collect();
        let graph = WeightedGraph::new(links.iter().map(costed).collect());
        assert_eq!([0, 1, 2, 3, 4].map(|one| betweenness(&graph, one)), [7.0, 2.0, 1.0, 2.0, 0.0]);
    }
}
