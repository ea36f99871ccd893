//! Messages for one broker: sending them, passing them on, and opening those that have arrived.

use eddy_protocol::BrokerId;
use eddy_protocol::frame::{Letter, Message, Peer};

use crate::core::connections::Lane;
use crate::core::{ConnectionId, Core};

impl Core {
    /// A letter to this broker itself takes the same way as any other, so that a client which comes
    /// back to the same broker needs no code of its own.
    pub(super) fn post(&mut self, to: BrokerId, message: Message) {
        self.pass_on(Letter { from: self.id, to, hops: 0, message });
    }

    pub(super) fn receive_letter(&mut self, from: ConnectionId, letter: Letter) {
        self.refresh_tree();
        if let Some(link) = self.links.get_mut(from) {
            link.traffic.repairs_received += repaired_items(&letter);
        }
        match letter.to == self.id {
            true => self.open_letter(letter),
            // Written anew, it would be taken for whichever kind comes to have that number.
            false if letter.message == Message::Unknown => {}
            false => self.pass_on(letter),
        }
    }

    fn pass_on(&mut self, letter: Letter) {
        if letter.to == self.id {
            self.own_letters.push_back(letter);
            return;
        }
        let tree = self.overlay.tree();
        let next = match letter.message.follows_tree() {
            true => tree.toward(letter.to),
            false => tree.shortcut_to(letter.to),
        };
        let link = next.and_then(|next| self.links.connection_to(next));
        let Some(link) = link.filter(|_| self.may_travel_on(letter.hops)) else { return };
        let lane = match letter.message {
            Message::Slice(_) => Lane::Answers,
            _ => Lane::Control,
        };
        if let Some(link) = self.links.get_mut(link) {
            link.traffic.repairs_sent += repaired_items(&letter);
        }
        self.connections.send_in(
            lane,
            link,
            Peer::Letter(Letter { hops: letter.hops + 1, ..letter }),
        );
    }

    /// What has crossed as many links as there are brokers is going round.
    pub(super) fn may_travel_on(&self, hops: u16) -> bool {
        usize::from(hops) < self.overlay.tree().len()
    }

    pub(super) fn open_letter(&mut self, Letter { from, hops, message, .. }: Letter) {
        match message {
            Message::Mark(mark) => self.receive_mark(from, mark),
            Message::Fetch(fetch) => self.serve_fetch(from, &fetch),
            Message::Slice(slice) => self.receive_slice(from, hops, slice),
            Message::Manifest(manifest) => self.receive_manifest(from, &manifest),
            Message::Release(record, release) => self.receive_release(record, release),
            Message::Settled => _ = self.settled.insert(from),
            Message::Survey => self.answer_survey(from),
            Message::Report(json) => self.receive_report(from, &json),
            Message::Bid(round, gain) => self.chair().note_bid(from, round, gain),
            Message::Turn(round) => self.take_turn(from, round),
            Message::Done(round, has_moved) => self.chair().note_done(round, has_moved),
            Message::Bequest(bequest) => self.inherit(from, *bequest),
            Message::Inherited(serial, is_safe) => self.note_inherited(from, serial, is_safe),
            Message::Illegible | Message::Unknown => {}
        }
    }
}

fn repaired_items(letter: &Letter) -> u64 {
    let Message::Slice(slice) = &letter.message else { return 0 };
    slice.entries.iter().map(|entry| entry.items.len() as u64).sum()
}
