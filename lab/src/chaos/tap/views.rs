//! What each run of a broker has been told of origins and stores, and so where it stood when a client
//! asked it something.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::frame::{LinkState, Peer};
use eddy_protocol::{BrokerId, Position};

use crate::check::{RunId, Standpoint};

#[derive(Default)]
pub(super) struct View {
    positions: BTreeMap<BrokerId, Position>,
    /// The revision of each broker's latest link state, and the filters that it advertises.
    advertised: BTreeMap<BrokerId, (u64, Vec<String>)>,
}

impl View {
    pub fn note_received(&mut self, frame: &Peer) {
        match *frame {
            Peer::Publications(ref sent) => self.advance(sent.lot.origin, sent.lot.upto),
            Peer::Watermark { origin, upto, .. } => self.advance(origin, upto),
            Peer::State(ref state) => self.learn(state),
            _ => {}
        }
    }

    fn advance(&mut self, origin: BrokerId, upto: Position) {
        let position = self.positions.entry(origin).or_default();
        *position = upto.max(*position);
    }

    fn learn(&mut self, state: &LinkState) {
        let known = self.advertised.entry(state.id).or_default();
        if known.0 <= state.revision {
            *known = (state.revision, state.stores.iter().map(|one| one.filter.clone()).collect());
        }
    }

    pub fn standpoint(&self, run: RunId, at: Duration) -> Standpoint {
        let advertised = self.advertised.iter().flat_map(|(&broker, (_, filters))| {
            filters.iter().map(move |filter| (broker, filter.clone()))
        });
        Standpoint { run, at, positions: self.positions.clone(), advertised: advertised.collect() }
    }
}
