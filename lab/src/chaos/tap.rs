//! A tap on every connection of a seeded run. It notes what the checker needs to know of the frames.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_client::Source;
use eddy_protocol::frame::{FromClient, Hello, Peer, Role, ToClient};
use eddy_protocol::{Batch, FilterId, Frame};

use super::Plan;
use crate::check::{Intake, Run, RunId, TapLog, Traffic};
use crate::client::Record;
use crate::world::{Network, Node, SocketId, SocketState};

/// A connection between brokers that is younger than this may not be a link of their overlay yet.
const LINK_AGE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Tap {
    pub log: TapLog,
    pub runs: Vec<Run>,
    /// One for each of the record's items.
    pub intakes: Vec<Intake>,
    pub frames: u64,
    /// Each broker's latest run.
    latest_runs: Vec<RunId>,
    /// The filters on each connection, by the end that sent them.
    filters: BTreeMap<SocketId, BTreeMap<FilterId, String>>,
    /// The items that a client has sent and its broker is yet to answer, by the broker's end of the
    /// connection. Each is an index in the record.
    unanswered: BTreeMap<SocketId, Vec<usize>>,
}

impl Tap {
    pub fn new(plan: &Plan) -> Self {
        let (stores, retention) = (plan.stores.clone(), plan.profile.retention());
        let log = TapLog { stores, retention, ..TapLog::default() };
        Self { log, latest_runs: vec![0; plan.brokers.len()], ..Self::default() }
    }

    /// Makes room for the items that have been published since the last call.
    pub fn follow_new_items(&mut self, record: &Record) {
        self.intakes.resize_with(record.items.len(), Intake::default);
        self.log.traffic.resize_with(record.items.len(), Traffic::default);
    }

    pub fn note_started(&mut self, broker: usize, time: Duration) {
        self.latest_runs[broker] = self.runs.len();
        self.runs.push(Run::new(broker, time));
    }

    pub fn note_ended(&mut self, broker: usize, time: Duration) {
        self.runs[self.latest_runs[broker]].ended = Some(time);
    }

    pub fn note_sent(
        &mut self,
        socket: SocketId,
        frame: &Frame,
        record: &Record,
        network: &Network,
        time: Duration,
    ) {
        self.frames += 1;
        let Some((Node::Broker(broker), to)) = network.nodes(socket) else {
            if let Frame::FromClient(FromClient::Publish { items, .. }) = frame {
                self.unanswered.entry(socket.far_end()).or_default().extend(indices(items, record));
            }
            return;
        };
        let run = self.latest_runs[broker];
        match (frame, to) {
            (Frame::Hello(Hello { role: Role::Peer { id, .. }, .. }), _) => {
                self.runs[run].id = Some(*id)
            }
            (Frame::ToClient(ToClient::Welcome(welcome)), _) => {
                self.runs[run].id = Some(welcome.broker)
            }
            (&Frame::ToClient(ToClient::Accepted(upto)), _) => {
                for index in self.take_answered(socket, upto, record) {
                    self.intakes[index].accepted = Some((run, time));
                }
                if self.runs[run].known_to.is_none() {
                    let joined = joined_to(broker, network, time).into_iter();
                    self.runs[run].known_to =
                        Some(joined.map(|one| self.latest_runs[one]).collect());
                }
            }
            (&Frame::ToClient(ToClient::RefusedAll { upto, .. }), _) => {
                self.take_answered(socket, upto, record);
            }
            (Frame::ToClient(ToClient::Deliver(sent)), _) if sent.source == Source::Live => {
                for index in indices(&sent.items, record) {
                    self.log.traffic[index].delivered_by.push((run, time));
                }
            }
            (Frame::Peer(Peer::Publications(sent)), Node::Broker(next)) => {
                for index in indices(&sent.items, record) {
                    self.log.traffic[index].crossings.push((broker, next));
                }
            }
            (Frame::Peer(Peer::AddFilter { id, filter }), _) => {
                self.filters.entry(socket).or_default().insert(*id, filter.clone());
            }
            (Frame::Peer(Peer::RemoveFilter(id)), _) => {
                self.filters.entry(socket).or_default().remove(id);
            }
            (Frame::Peer(Peer::ClearFilters), _) => _ = self.filters.remove(&socket),
            _ => {}
        }
    }

    pub fn note_received(&mut self, to: Node, frame: &Frame, record: &Record, time: Duration) {
        if let (Frame::FromClient(FromClient::Publish { items, .. }), Node::Broker(broker)) =
            (frame, to)
        {
            for index in indices(items, record) {
                self.intakes[index].sent_to.push((self.latest_runs[broker], time));
            }
        }
    }

    pub fn note_settled(
        &mut self,
        client_brokers: Vec<Option<usize>>,
        network: &Network,
        time: Duration,
    ) {
        let link_filters = links(network, time).filter_map(|(socket, from, to)| {
            Some(((from, to), self.filters.get(&socket)?.values().cloned().collect()))
        });
        self.log.link_filters = link_filters.collect();
        (self.log.settled, self.log.client_brokers) = (time, client_brokers);
    }

    /// Takes the items up to a sequence number off a connection's list.
    fn take_answered(&mut self, socket: SocketId, upto: u64, record: &Record) -> Vec<usize> {
        let waiting = self.unanswered.entry(socket).or_default();
        waiting.extract_if(.., |index| record.items[*index].id.sequence <= upto).collect()
    }
}

/// The indices in the record of a batch's items.
fn indices(items: &Batch, record: &Record) -> impl Iterator<Item = usize> {
    items.iter().filter_map(|(item, _)| record.item_indices.get(&item.id).copied())
}

/// Each end of a working connection between brokers that both ends have had open for a while, with
/// the broker at that end and the one at the other.
fn links(network: &Network, time: Duration) -> impl Iterator<Item = (SocketId, usize, usize)> {
    let is_old = move |socket| {
        let state = network.get(socket).map(|socket| socket.state);
        matches!(state, Some(SocketState::Open { since }) if since + LINK_AGE <= time)
    };
    network.ends().filter_map(move |(socket, own, far)| match (own, far) {
        (Node::Broker(a), Node::Broker(b)) if is_old(socket) && is_old(socket.far_end()) => {
            network.is_working(own, far).then_some((socket, a, b))
        }
        _ => None,
    })
}

/// The brokers that links join to one, and that one itself.
fn joined_to(broker: usize, network: &Network, time: Duration) -> BTreeSet<usize> {
    let (mut joined, mut frontier) = (BTreeSet::from([broker]), vec![broker]);
    while let Some(next) = frontier.pop() {
        let beyond = links(network, time).filter(|&(_, from, _)| from == next).map(|(.., to)| to);
        frontier.extend(beyond.filter(|&to| joined.insert(to)));
    }
    joined
}
