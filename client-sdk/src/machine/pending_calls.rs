//! The calls that a broker answers with one frame: status, demand, echo, changes to its stores, and commands.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::frame::{AnyFrame, Close, FromClient, Reply};

use super::Wake;
use super::output::Output;
use crate::{Error, Result};

enum Call {
    Status,
    /// A call whose frame carries its number, and which can be repeated at the next broker.
    Numbered(fn(u64) -> FromClient),
    Once,
    Answered(Result<Reply>),
}

#[derive(Default)]
pub(super) struct PendingCalls {
    open: BTreeMap<u64, Call>,
    /// The status calls sent on this connection, in order. Their answers carry no number, and come
    /// in the same order.
    statuses: VecDeque<u64>,
    last_number: u64,
}

impl PendingCalls {
    pub fn ask_status(&mut self, output: &mut Output) -> u64 {
        let number = self.open(Call::Status);
        self.statuses.push_back(number);
        output.send_if_welcomed(FromClient::Status);
        number
    }

    pub fn ask(&mut self, frame: fn(u64) -> FromClient, output: &mut Output) -> u64 {
        let number = self.open(Call::Numbered(frame));
        output.send_if_welcomed(frame(number));
        number
    }

    /// Makes a call that is not repeated at the next broker: a change to stores, or a barrier.
    pub fn ask_once(&mut self, frame: impl FnOnce(u64) -> AnyFrame, output: &mut Output) -> u64 {
        let number = self.open(Call::Once);
        output.send(frame(number));
        number
    }

    fn open(&mut self, call: Call) -> u64 {
        self.last_number += 1;
        self.open.insert(self.last_number, call);
        self.last_number
    }

    /// Fails the unanswered calls from `ask_once`. They are not retried, since the next connection
    /// may be to a different broker.
    pub fn fail_unrepeatable(&mut self, reason: &Close) {
        for call in self.open.values_mut().filter(|call| matches!(call, Call::Once)) {
            *call = Call::Answered(Err(Error::Closed(reason.clone())));
        }
    }

    pub fn ask_again(&mut self, output: &mut Output) {
        let statuses = self.open.iter().filter(|(_, call)| matches!(call, Call::Status));
        self.statuses = statuses.map(|(&number, _)| number).collect();
        self.statuses.iter().for_each(|_| output.send(FromClient::Status));
        for (&number, call) in &self.open {
            if let Call::Numbered(frame) = call {
                output.send(frame(number));
            }
        }
    }

    pub fn receive_status(&mut self, json: Result<String>, output: &mut Output) {
        if let Some(number) = self.statuses.pop_front() {
            self.answer(number, json, output);
        }
    }

    pub fn answer(&mut self, number: u64, json: Result<String>, output: &mut Output) {
        self.reply(number, json.map(Reply::Json), output);
    }

    pub fn reply(&mut self, number: u64, answer: Result<Reply>, output: &mut Output) {
        self.open.entry(number).and_modify(|call| *call = Call::Answered(answer));
        output.wake(Wake::Answer);
    }

    pub fn get(&self, number: u64) -> Option<&Result<Reply>> {
        let Call::Answered(answer) = self.open.get(&number)? else { return None };
        Some(answer)
    }

    pub fn forget(&mut self, number: u64) {
        self.open.remove(&number);
    }
}
