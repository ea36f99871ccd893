//! What the machine's parts have to say: control frames, credit, and who is to be woken.

use std::collections::VecDeque;

use eddy_protocol::{Frame, Window};

use super::Wake;

pub(super) struct Outbox {
    frames: VecDeque<Frame>,
    /// Whether a broker has welcomed this connection.
    pub is_welcome: bool,
    wakes: Vec<Wake>,
    /// The live items that wait for the app. They outlast a connection.
    unread: Window,
    /// The cost of those that the app has dealt with since credit was last returned.
    owed: usize,
    /// Whether it has read any item since then.
    has_read: bool,
}

impl Outbox {
    pub fn new(window_bytes: usize) -> Self {
        Self {
            frames: VecDeque::new(),
            is_welcome: false,
            wakes: Vec::new(),
            unread: Window::new(window_bytes),
            owed: 0,
            has_read: false,
        }
    }

    pub fn send(&mut self, frame: impl Into<Frame>) {
        self.frames.push_back(frame.into());
        self.wake(Wake::Driver);
    }

    /// For a frame that needs no sending without a broker: the next welcome makes up for it.
    pub fn send_if_welcome(&mut self, frame: impl Into<Frame>) {
        if self.is_welcome {
            self.send(frame);
        }
    }

    /// Notes that live items have entered the client's queues.
    pub fn charge(&mut self, cost: usize) {
        self.unread.spend(cost);
    }

    /// Notes that live items have left them.
    pub fn credit(&mut self, cost: usize) {
        self.unread.refund(cost);
        self.owed += cost;
        if self.unread.is_worth_returning(self.owed) {
            self.return_credit();
        }
    }

    #[inline]
    pub fn note_read(&mut self) {
        self.has_read = true;
    }

    /// Returns what credit there is. With none, that still tells the broker that the app is reading.
    pub fn return_credit(&mut self) {
        let credit = std::mem::take(&mut self.owed);
        if std::mem::take(&mut self.has_read) || credit > 0 {
            self.send_if_welcome(Frame::Credit(credit));
        }
    }

    pub fn unread_bytes(&self) -> usize {
        self.unread.in_flight()
    }

    /// Whether unread items keep the broker from sending more.
    pub fn is_full(&self) -> bool {
        !self.unread.is_open()
    }

    pub fn pop(&mut self) -> Option<Frame> {
        self.frames.pop_front()
    }

    /// A broker has welcomed the connection, and is about to be told what is unread.
    pub fn open(&mut self) {
        (self.is_welcome, self.owed) = (true, 0);
    }

    pub fn shut(&mut self) {
        self.frames.clear();
        self.is_welcome = false;
    }

    pub fn wake(&mut self, wake: Wake) {
        if self.wakes.last() != Some(&wake) {
            self.wakes.push(wake);
        }
    }

    #[inline]
    pub fn has_wakes(&self) -> bool {
        !self.wakes.is_empty()
    }

    #[inline]
    pub fn pop_wake(&mut self) -> Option<Wake> {
        self.wakes.pop()
    }
}
