//! What the machine's parts have to say: control frames, credit, and who is to be woken.

use std::collections::VecDeque;

use eddy_protocol::{Frame, Window};

use super::Wake;

pub(super) struct Outbox {
    frames: VecDeque<Frame>,
    wakes: Vec<Wake>,
    /// The broker's credit for live items.
    window: Window,
    /// The cost of the live items that the app has dealt with since credit was last returned.
    owed: usize,
}

impl Outbox {
    pub fn new(window_bytes: usize) -> Self {
        let window = Window::new(window_bytes);
        Self { frames: VecDeque::new(), wakes: Vec::new(), window, owed: 0 }
    }

    pub fn send(&mut self, frame: impl Into<Frame>) {
        self.frames.push_back(frame.into());
        self.wake(Wake::Driver);
    }

    /// Notes that live items have left the client's queues.
    pub fn credit(&mut self, cost: usize) {
        self.owed += cost;
        if self.window.is_worth_returning(self.owed) {
            let credit = std::mem::take(&mut self.owed);
            self.send(Frame::Credit(credit));
        }
    }

    pub fn pop(&mut self) -> Option<Frame> {
        self.frames.pop_front()
    }

    pub fn clear(&mut self) {
        self.frames.clear();
    }

    pub fn wake(&mut self, wake: Wake) {
        if self.wakes.last() != Some(&wake) {
            self.wakes.push(wake);
        }
    }

    #[inline]
    pub fn pop_wake(&mut self) -> Option<Wake> {
        self.wakes.pop()
    }
}
