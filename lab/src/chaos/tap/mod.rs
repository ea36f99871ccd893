//! A tap on every connection of a seeded run. It notes what the checker needs to know of the frames.

mod links;
mod views;

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_client::Source;
use eddy_protocol::frame::{
    AnyFrame, Extension, FromClient, Hello, Peer, Query, Request, Role, ToClient,
};
use eddy_protocol::{Batch, BatchHeader, FilterId, Frame, Position, RequestId};

use self::views::View;
use super::plan::{Plan, Step};
use crate::check::{Asked, Intake, Run, RunId, TapLog, Traffic};
use crate::client::Record;
use crate::world::{Network, Node, SocketId};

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
    /// One for each run.
    views: Vec<View>,
    /// Each item that a run has received from a publisher, in order, which is the order of positions.
    receipts: Vec<(RunId, usize)>,
    /// The position with which each item was first seen.
    places: Vec<Option<Position>>,
    /// The links that worked at the last sample, each with its index in the log.
    working_links: BTreeMap<SocketId, usize>,
    /// When each broker's unused backup was taken.
    backups: BTreeMap<usize, Duration>,
}

impl Tap {
    pub fn new(plan: &Plan) -> Self {
        // Neighbourhood caching drops an item when a neighbour takes it over.
        let takes_custody = plan.brokers.iter().any(|one| one.cache_policy().starts_with("NEIGH"));
        let (stores, caches_have_room) =
            (plan.stores.clone(), !plan.profile.has_small_buffers() && !takes_custody);
        let log = TapLog { stores, caches_have_room, ..TapLog::default() };
        Self { log, latest_runs: vec![0; plan.brokers.len()], ..Self::default() }
    }

    /// Makes room for the items that have been published since the last call.
    pub fn follow_new_items(&mut self, record: &Record) {
        self.intakes.resize_with(record.items.len(), Intake::default);
        self.log.traffic.resize_with(record.items.len(), Traffic::default);
        self.places.resize(record.items.len(), None);
    }

    pub fn note_started(&mut self, broker: usize, time: Duration) {
        self.latest_runs[broker] = self.runs.len();
        self.runs.push(Run::new(broker, time));
        self.views.push(View::default());
    }

    pub fn note_ended(&mut self, broker: usize, time: Duration) {
        self.runs[self.latest_runs[broker]].ended = Some(time);
    }

    pub fn note_commit(&mut self, broker: usize, has_succeeded: bool, time: Duration) {
        match has_succeeded {
            true => _ = self.log.last_commits.insert(self.latest_runs[broker], time),
            false => _ = self.log.failed_disks.insert(broker),
        }
    }

    pub fn note_step(&mut self, step: &Step, time: Duration) {
        match *step {
            Step::Throttle(client, Some(_)) => {
                self.log.slow_reading.push((client, time..Duration::MAX));
            }
            Step::Throttle(client, None) => {
                let own = self.log.slow_reading.iter_mut().filter(|(who, _)| *who == client);
                own.for_each(|(_, period)| period.end = period.end.min(time));
            }
            Step::Stop(broker) => {
                _ = self.log.stops.entry(self.latest_runs[broker]).or_insert(time)
            }
            Step::DamagePiece(broker) => _ = self.log.damaged_disks.insert(broker),
            Step::BackUp(broker) => _ = self.backups.insert(broker, time),
            Step::Restore(broker) => {
                let undone = self.backups.remove(&broker).map(|taken| (broker, taken..time));
                self.log.rollbacks.extend(undone);
            }
            _ => {}
        }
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
                    let joined = links::joined_to(broker, network, time).into_iter();
                    self.runs[run].known_to =
                        Some(joined.map(|one| self.latest_runs[one]).collect());
                }
            }
            (&Frame::ToClient(ToClient::RefusedAll { upto, .. }), _) => {
                for index in self.take_answered(socket, upto, record) {
                    self.log.traffic[index].refused = Some((run, time));
                }
            }
            (&Frame::Request(Request::End(id, _)), Node::Client(client)) => {
                let mut asks = self.log.asks.iter_mut();
                if let Some(ask) = asks.rfind(|ask| (ask.client, ask.id) == (client, id)) {
                    ask.ended = Some(time);
                }
            }
            (Frame::ToClient(ToClient::Deliver(sent)), _) if sent.source == Source::Live => {
                self.note_places(&sent.lot, &sent.items, record);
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

    /// Notes how long a frame of items, and so any control frame after it, waits to enter a link.
    pub fn note_wait(
        &mut self,
        socket: SocketId,
        frame: &AnyFrame,
        network: &Network,
        time: Duration,
    ) {
        if let Some((from @ Node::Broker(a), to @ Node::Broker(b))) = network.nodes(socket)
            && frame.cost() > 0
            && let wait = network.queue_time(from, to, time)
            && !wait.is_zero()
        {
            let longest = self.log.longest_waits.entry((a, b)).or_default();
            *longest = (wait, time).max(*longest);
        }
    }

    pub fn note_received(
        &mut self,
        from: Node,
        to: Node,
        frame: &AnyFrame,
        record: &Record,
        time: Duration,
    ) {
        let Node::Broker(broker) = to else { return };
        let run = self.latest_runs[broker];
        if let (Some((id, query, is_history)), Node::Client(client)) = (ask_in(frame), from) {
            let (filter, standpoint) =
                (query.filter.clone(), self.views[run].standpoint(run, time));
            self.log.asks.push(Asked { client, id, filter, is_history, standpoint, ended: None });
        }
        if let Frame::Peer(frame) = frame.base() {
            self.views[run].note_received(frame);
        }
        match frame.base() {
            Frame::FromClient(FromClient::Publish { items, .. }) => {
                for index in indices(items, record) {
                    self.intakes[index].sent_to.push((run, time));
                    self.receipts.push((run, index));
                }
                self.note_arrivals(broker, items, record, time);
            }
            Frame::Peer(Peer::Publications(sent)) => {
                if sent.hops == 1 {
                    self.note_places(&sent.lot, &sent.items, record);
                }
                self.note_arrivals(broker, &sent.items, record, time);
            }
            _ if let Some(slice) = frame.slice()
                && addressee(frame) == self.runs[run].id =>
            {
                for entry in &slice.entries {
                    self.note_places(&entry.lot, &entry.items, record);
                    self.note_arrivals(broker, &entry.items, record, time);
                }
            }
            _ => {}
        }
    }

    fn note_places(&mut self, header: &BatchHeader, items: &Batch, record: &Record) {
        for index in indices(items, record) {
            let position = header.position(record.items[index].id.sequence);
            self.places[index].get_or_insert(position);
        }
    }

    fn note_arrivals(&mut self, broker: usize, items: &Batch, record: &Record, time: Duration) {
        if self.log.stores.iter().any(|store| store.broker == broker) {
            for index in indices(items, record) {
                let arrivals = &mut self.log.traffic[index].last_arrivals;
                arrivals.retain(|&(at, _)| at != broker);
                arrivals.push((broker, time));
            }
        }
    }

    pub fn sample_links(&mut self, network: &Network, time: Duration) {
        let before = std::mem::take(&mut self.working_links);
        for (socket, from, to) in links::working(network, time) {
            let index = before.get(&socket).copied().unwrap_or_else(|| {
                self.log.links.push(((from, to), time..time));
                self.log.links.len() - 1
            });
            self.log.links[index].1.end = time;
            self.working_links.insert(socket, index);
        }
    }

    /// Ends the log, and gives each acknowledged item its position. A resent item may have been seen
    /// at another place, so it gets that of a later item, as an item that was never seen does.
    pub fn finish(&mut self, time: Duration) {
        self.log.ended = time;
        let mut later = vec![None; self.runs.len()];
        for &(run, index) in self.receipts.iter().rev() {
            let intake = &self.intakes[index];
            let own = self.places[index].filter(|_| intake.sent_to.len() == 1);
            later[run] = own.or(later[run]);
            if intake.accepted.is_some_and(|(by, _)| by == run)
                && intake.sent_to.iter().filter(|(to, _)| *to == run).count() == 1
            {
                self.log.traffic[index].position = later[run];
            }
        }
    }

    pub fn note_settled(
        &mut self,
        client_brokers: Vec<Option<usize>>,
        network: &Network,
        time: Duration,
    ) {
        let link_filters = links::working(network, time).filter_map(|(socket, from, to)| {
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

/// The broker that a unicast message is for.
fn addressee(frame: &AnyFrame) -> Option<eddy_protocol::BrokerId> {
    match frame {
        AnyFrame::Base(Frame::Peer(Peer::Letter(unicast))) => Some(unicast.to),
        AnyFrame::Extension(Extension::Stream(frame)) => Some(frame.to),
        _ => None,
    }
}

/// The id and query of a client's request, and whether it is for a history.
fn ask_in(frame: &AnyFrame) -> Option<(RequestId, &Query, bool)> {
    match frame {
        AnyFrame::Base(Frame::Request(Request::Ask(id, query))) => {
            Some((*id, query, query.joins_live))
        }
        AnyFrame::Extension(Extension::Ask(id, ask) | Extension::AskAndWait(id, ask, _)) => {
            Some((*id, &ask.query, ask.history.is_some()))
        }
        _ => None,
    }
}
