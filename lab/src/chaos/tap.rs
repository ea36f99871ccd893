//! A tap on every wire. It logs what the checker needs to know of the frames, and never asks a
//! broker what it thinks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_client::{ItemId, Source};
use eddy_protocol::frame::{FromClient, Hello, Peer, Role, ToClient};
use eddy_protocol::{Batch, FilterId, Frame};

use super::log::{Log, Published, RunId};
use super::run::Trial;
use crate::world::{Node, SocketId, Stage, World};

/// A connection between brokers that is younger than this may not be a link of their overlay yet.
const LINK_AGE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Tap {
    /// The filters that stand on each connection, by the end that sent them.
    standing: BTreeMap<SocketId, BTreeMap<FilterId, String>>,
    /// The items sent on each client's connection that its broker is yet to acknowledge.
    unacknowledged: BTreeMap<SocketId, Vec<ItemId>>,
}

impl Log {
    fn note(&mut self, items: &Batch, mut fact: impl FnMut(&mut Published)) {
        items
            .iter()
            .for_each(|(item, _)| self.items.get_mut(&item.id).into_iter().for_each(&mut fact));
    }
}

impl World<Trial<'_>> {
    pub(super) fn note_sent(&mut self, socket: SocketId, from: Node, to: Node, frame: &Frame) {
        self.scene.log.frames += 1;
        let Node::Broker(broker) = from else {
            if let Frame::FromClient(FromClient::Publish { items, .. }) = frame {
                let waiting = self.scene.tap.unacknowledged.entry(socket.far_end()).or_default();
                waiting.extend(items.iter().map(|(item, _)| item.id));
            }
            return;
        };
        let (run, time) = (self.scene.runs[broker], self.time);
        match (frame, to) {
            (Frame::Hello(Hello { role: Role::Peer { id, .. }, .. }), _) => {
                self.scene.log.runs[run].id = Some(*id)
            }
            (Frame::ToClient(ToClient::Welcome(welcome)), _) => {
                self.scene.log.runs[run].id = Some(welcome.broker)
            }
            (Frame::ToClient(ToClient::Accepted(last)), _) => {
                self.note_accepted(socket, run, *last)
            }
            (&Frame::ToClient(ToClient::RefusedAll { upto, .. }), _) => {
                let waiting = self.scene.tap.unacknowledged.entry(socket).or_default();
                for id in waiting.extract_if(.., |id| id.sequence <= upto) {
                    self.scene.log.items.entry(id).and_modify(|item| item.was_refused = true);
                }
            }
            (Frame::ToClient(ToClient::Deliver(sent)), _) if sent.source == Source::Live => {
                self.scene.log.note(&sent.items, |item| item.delivered_by.push((run, time)));
            }
            (Frame::Peer(Peer::Publications(sent)), Node::Broker(next)) => {
                self.scene.log.note(&sent.items, |item| item.crossings.push((broker, next)));
            }
            (Frame::Peer(Peer::AddFilter { id, filter }), _) => {
                self.scene.tap.standing.entry(socket).or_default().insert(*id, filter.clone());
            }
            (Frame::Peer(Peer::RemoveFilter(id)), _) => {
                self.scene.tap.standing.entry(socket).or_default().remove(id);
            }
            (Frame::Peer(Peer::ClearFilters), _) => _ = self.scene.tap.standing.remove(&socket),
            _ => {}
        }
    }

    pub(super) fn note_received(&mut self, from: Node, to: Node, frame: &Frame) {
        if !matches!(frame, Frame::Ping | Frame::Credit(0)) {
            self.say(format_args!("{from} > {to} {frame:?}"));
        }
        if let (Frame::FromClient(FromClient::Publish { items, .. }), Node::Broker(broker)) =
            (frame, to)
        {
            let handed = (self.scene.runs[broker], self.time);
            self.scene.log.note(items, |item| item.handed_to.push(handed));
        }
    }

    fn note_accepted(&mut self, socket: SocketId, run: RunId, last: u64) {
        let waiting = self.scene.tap.unacknowledged.entry(socket).or_default();
        for id in waiting.extract_if(.., |id| id.sequence <= last) {
            self.scene
                .log
                .items
                .entry(id)
                .and_modify(|item| item.acknowledged = Some((run, self.time)));
        }
        if self.scene.log.runs[run].witnesses.is_none() {
            self.scene.log.runs[run].witnesses =
                Some(self.joined_to(self.scene.log.runs[run].broker));
        }
    }

    /// Each end of a connection between brokers that both ends have had open for a while.
    fn links(&self) -> impl Iterator<Item = (SocketId, usize, usize)> {
        let is_old = |socket| {
            let stage = self.network.get(socket).map(|socket| socket.stage);
            matches!(stage, Some(Stage::Open { since }) if since + LINK_AGE <= self.time)
        };
        self.network.ends().filter_map(move |(socket, own, far)| match (own, far) {
            (Node::Broker(a), Node::Broker(b)) if is_old(socket) && is_old(socket.far_end()) => {
                self.network.is_sound(own, far).then_some((socket, a, b))
            }
            _ => None,
        })
    }

    fn joined_to(&self, broker: usize) -> BTreeSet<RunId> {
        let (mut joined, mut frontier) = (BTreeSet::from([broker]), vec![broker]);
        while let Some(next) = frontier.pop() {
            let beyond = self.links().filter(|&(_, from, _)| from == next).map(|(.., to)| to);
            frontier.extend(beyond.filter(|&to| joined.insert(to)));
        }
        joined.into_iter().map(|broker| self.scene.runs[broker]).collect()
    }

    pub(super) fn note_calm(&mut self) {
        self.scene.log.calm = Some(self.time);
        let standing = self.links().filter_map(|(socket, from, to)| {
            Some(((from, to), self.scene.tap.standing.get(&socket)?.values().cloned().collect()))
        });
        self.scene.log.standing = standing.collect();
        for (client, app) in self.apps.iter().enumerate() {
            if let Some(broker) = self.broker_of(client) {
                app.subscriptions
                    .iter()
                    .for_each(|&(_, n)| self.scene.log.subscriptions[n].calm_at = Some(broker));
            }
        }
    }
}
