//! Carrying a client's retraction through the overlay, and keeping peers' tables of retractions alike.
//!
//! The client's broker first asks each origin within reach for its position, which makes the retraction's *cut*. Then it
//! floods the retraction, and asks each broker until that has removed the items. A broker that was away gets the
//! retraction as the first thing on its next link. `journal::retracted` has the table, and `pipelines::retract` applies it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{AppPeer, Cut, Reply, Retraction, RoutedMessage, ToApp};
use eddy_protocol::{BrokerId, Moment, Position};
use rand::RngExt;

use super::budget::SHARE_STEPS;
use super::context::Context;
use super::ids::ConnectionId;
use super::journal::Journal;
use super::overlay::Overlay;
use super::transport::Transport;

/// The limits on a retraction's filter, which every broker keeps and matches its whole cache against.
const MOST_FILTER_BYTES: usize = 16 << 10;
const MOST_FILTER_STEPS: usize = SHARE_STEPS;

/// How many may be under way at one broker.
const MOST_CALLS: usize = 256;

/// The pause between two questions to a broker is a quarter of the time so far, up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A client's retraction that is under way.
struct Call {
    client: (ConnectionId, u64),
    filter: Filter,
    /// Until the retraction is flooded: the positions that origins have given.
    cut: Option<Cut>,
    /// The brokers that are being asked, and when each last answered.
    awaited: BTreeMap<BrokerId, Moment>,
    /// The names of those that stopped answering.
    silent: BTreeSet<String>,
    began: Moment,
    next_ask: Moment,
}

#[derive(Default)]
pub struct Retractions {
    /// By the retractions' ids.
    calls: BTreeMap<u64, Call>,
    /// For each peer, how many retractions this broker had learnt when the two last had the same table.
    shared_upto: BTreeMap<BrokerId, u64>,
}

/// Retractions, with the subsystems that they use.
pub struct RetractionsMut<'a> {
    pub retractions: &'a mut Retractions,
    pub context: &'a mut Context,
    pub transport: &'a mut Transport,
    pub overlay: &'a mut Overlay,
    pub journal: &'a Journal,
}

impl Retractions {
    /// Takes in a broker's answer.
    pub fn receive_answer(
        &mut self,
        from: BrokerId,
        (id, position, is_done): (u64, Position, bool),
        now: Moment,
    ) {
        let Some(Call { cut, awaited, .. }) =
            self.calls.get_mut(&id).filter(|call| call.awaited.contains_key(&from))
        else {
            return;
        };
        cut.iter_mut().for_each(|cut| cut.push((from, position)));
        match is_done || cut.is_some() {
            true => awaited.remove(&from),
            false => awaited.insert(from, now),
        };
    }

    pub fn is_idle(&self) -> bool {
        self.calls.is_empty()
    }
}

impl RetractionsMut<'_> {
    pub fn begin(&mut self, client: (ConnectionId, u64), text: &str) -> Result<(), String> {
        let filter = self.transport.retractable_filter(self.context, client.0, text)?;
        if text.trim().is_empty() {
            return Err("the filter is empty; to retract every item, write TRUE".into());
        } else if filter.text().len() > MOST_FILTER_BYTES || filter.cost() > MOST_FILTER_STEPS {
            return Err(
                "the filter is too long or too costly for a retraction; split it into several"
                    .into(),
            );
        } else if self.retractions.calls.len() >= MOST_CALLS {
            return Err(format!("{MOST_CALLS} retractions are under way here already"));
        }
        self.transport.log_client(
            client.0,
            format_args!("retracting the items that match {:?}", filter.text()),
        );
        let (now, tree) = (self.context.now.moment, self.overlay.tree());
        let origins = self.journal.origins().iter().map(|(origin, _)| origin);
        let awaited =
            origins.filter(|&origin| tree.contains(origin)).map(|origin| (origin, now)).collect();
        let call = Call {
            client,
            filter,
            cut: Some(Vec::new()),
            awaited,
            silent: BTreeSet::new(),
            began: now,
            next_ask: now,
        };
        self.retractions.calls.insert(self.context.random.random(), call);
        Ok(())
    }

    /// Advances each retraction that a client here waits for. It returns the retractions whose cuts are now fixed, which are to be applied and flooded.
    /// `out_of_reach` gives the names of the brokers that a client should know to be away.
    pub fn run(&mut self, out_of_reach: impl Fn() -> Vec<String>) -> Vec<Retraction> {
        let (now, timeout, mut fixed) =
            (self.context.now.moment, self.context.settings.overlay.link_timeout, Vec::new());
        for (id, mut call) in std::mem::take(&mut self.retractions.calls) {
            call.awaited.retain(|&broker, _| self.overlay.tree().contains(broker));
            let silent = call.awaited.extract_if(.., |_, heard| *heard + timeout <= now);
            call.silent.extend(silent.map(|(broker, _)| self.overlay.name_of(broker)));
            if call.awaited.is_empty() {
                let Some(cut) = call.cut.take() else {
                    let reply = Reply::Retracted(call.silent.into_iter().collect(), out_of_reach());
                    self.transport.send(call.client.0, ToApp::Reply(call.client.1, Ok(reply)));
                    continue;
                };
                fixed.push(Retraction {
                    id,
                    filter: call.filter.text().into(),
                    cut,
                    age: Duration::ZERO,
                });
                call.awaited = self.overlay.tree().members().map(|broker| (broker, now)).collect();
                // The first question waits for the next call of this function, so that it follows the retraction.
                (call.silent, call.began, call.next_ask) = (BTreeSet::new(), now, now);
            } else if now >= call.next_ask {
                call.awaited.keys().for_each(|&broker| {
                    self.overlay.route(self.transport, broker, RoutedMessage::AskRetracted(id))
                });
                call.next_ask = now
                    + (now.since(call.began) / 4).clamp(Duration::from_millis(20), LONGEST_PAUSE);
            }
            self.retractions.calls.insert(id, call);
        }
        self.context.has_pending_work |= !fixed.is_empty();
        fixed
    }

    /// Sends a new peer the retractions that it may lack. They precede any request on the link.
    pub fn greet(&mut self, link: ConnectionId) {
        let (table, peers) = (self.journal.retractions(), &mut self.retractions.shared_upto);
        peers.retain(|&peer, _| self.overlay.state(peer).is_some());
        if table.last_serial() > 0 {
            let shared =
                self.overlay.peer_of(link).and_then(|peer| peers.get(&peer)).copied().unwrap_or(0);
            self.transport.send(
                link,
                AppPeer::Retractions(
                    table.messages_after(shared, self.context.now.moment),
                    Some(table.digest()),
                ),
            );
        }
    }

    /// Compares a peer's table with this broker's, once this one has all that the peer has sent.
    pub fn compare(&mut self, link: ConnectionId, digest: u64) {
        let table = self.journal.retractions();
        match self.overlay.peer_of(link).filter(|_| digest == table.digest()) {
            Some(peer) => _ = self.retractions.shared_upto.insert(peer, table.last_serial()),
            None => self.transport.send(
                link,
                AppPeer::Retractions(table.messages_after(0, self.context.now.moment), None),
            ),
        }
    }
}
