//! The calls that a broker answers with one frame: for its status, its demand or an echo, and to change its stores.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::frame::{Close, FromClient, StoreChange};

use super::Wake;
use super::outbox::Outbox;
use crate::{Error, Result};

enum Question {
    Status,
    /// One that carries its number, and can be asked again of the next broker.
    Numbered(fn(u64) -> FromClient),
    Change,
    Answered(Result<String>),
}

#[derive(Default)]
pub(super) struct Questions {
    open: BTreeMap<u64, Question>,
    /// The statuses that this connection has been asked for, in the order of its answers.
    statuses: VecDeque<u64>,
    last_number: u64,
}

impl Questions {
    pub fn ask_status(&mut self, outbox: &mut Outbox) -> u64 {
        let number = self.open(Question::Status);
        self.statuses.push_back(number);
        outbox.send_if_welcome(FromClient::Status);
        number
    }

    pub fn ask(&mut self, frame: fn(u64) -> FromClient, outbox: &mut Outbox) -> u64 {
        let number = self.open(Question::Numbered(frame));
        outbox.send_if_welcome(frame(number));
        number
    }

    pub fn change_stores(&mut self, change: StoreChange, outbox: &mut Outbox) -> u64 {
        let number = self.open(Question::Change);
        outbox.send(FromClient::ChangeStores(number, change));
        number
    }

    fn open(&mut self, question: Question) -> u64 {
        self.last_number += 1;
        self.open.insert(self.last_number, question);
        self.last_number
    }

    /// A change is not made again, since the next broker may be another.
    pub fn fail_changes(&mut self, reason: &Close) {
        for question in
            self.open.values_mut().filter(|question| matches!(question, Question::Change))
        {
            *question = Question::Answered(Err(Error::Closed(reason.clone())));
        }
    }

    pub fn ask_again(&mut self, outbox: &mut Outbox) {
        let statuses =
            self.open.iter().filter(|(_, question)| matches!(question, Question::Status));
        self.statuses = statuses.map(|(&number, _)| number).collect();
        self.statuses.iter().for_each(|_| outbox.send(FromClient::Status));
        for (&number, question) in &self.open {
            if let Question::Numbered(frame) = question {
                outbox.send(frame(number));
            }
        }
    }

    pub fn receive_status(&mut self, json: Result<String>, outbox: &mut Outbox) {
        if let Some(number) = self.statuses.pop_front() {
            self.answer(number, json, outbox);
        }
    }

    pub fn answer(&mut self, number: u64, answer: Result<String>, outbox: &mut Outbox) {
        self.open.entry(number).and_modify(|question| *question = Question::Answered(answer));
        outbox.wake(Wake::Answer);
    }

    pub fn get(&self, number: u64) -> Option<&Result<String>> {
        let Question::Answered(answer) = self.open.get(&number)? else { return None };
        Some(answer)
    }

    pub fn forget(&mut self, number: u64) {
        self.open.remove(&number);
    }
}
