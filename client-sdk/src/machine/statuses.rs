//! The broker's statuses that the app has asked for.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::frame::FromClient;

use super::Wake;
use super::outbox::Outbox;

#[derive(Default)]
pub(super) struct Statuses {
    wanted: BTreeMap<u64, Option<String>>,
    /// Those that this connection has been asked for, in the order of its answers.
    asked: VecDeque<u64>,
    last_number: u64,
}

impl Statuses {
    pub fn ask(&mut self, outbox: &mut Outbox) -> u64 {
        self.last_number += 1;
        self.wanted.insert(self.last_number, None);
        self.asked.push_back(self.last_number);
        outbox.send_if_welcome(FromClient::Status);
        self.last_number
    }

    pub fn ask_again(&mut self, outbox: &mut Outbox) {
        let unanswered = self.wanted.iter().filter(|(_, json)| json.is_none());
        self.asked = unanswered.map(|(&number, _)| number).collect();
        self.asked.iter().for_each(|_| outbox.send(FromClient::Status));
    }

    pub fn receive(&mut self, json: String, outbox: &mut Outbox) {
        if let Some(slot) = self.asked.pop_front().and_then(|number| self.wanted.get_mut(&number)) {
            *slot = Some(json);
            outbox.wake(Wake::Status);
        }
    }

    pub fn get(&self, number: u64) -> Option<&str> {
        self.wanted.get(&number)?.as_deref()
    }

    pub fn forget(&mut self, number: u64) {
        self.wanted.remove(&number);
    }
}
