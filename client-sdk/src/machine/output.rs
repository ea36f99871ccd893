//! The machine's output: control frames to send, credit to return, and tasks to wake.

use std::collections::VecDeque;

use eddy_protocol::frame::{AnyFrame, Capabilities, Query, Request};
use eddy_protocol::{Frame, Moment, Path, ReceiveWindow, RequestId, Window, WindowMemory};

use super::Wake;

pub(super) struct Output {
    frames: VecDeque<AnyFrame>,
    /// What the broker on this connection has said that it can do.
    pub broker_capabilities: Capabilities,
    /// Whether a broker has welcomed this connection.
    pub is_welcomed: bool,
    /// What has been measured of this connection, if its broker answers timing frames.
    pub path: Option<Path>,
    /// When the broker was last heard, which stands for the present in calls that are not told it.
    pub heard_at: Moment,
    /// What requests' windows may grow by.
    request_memory: WindowMemory,
    wakes: Vec<Wake>,
    /// The cost of the live items that wait for the app. They outlast a connection.
    unread: Window,
    /// The cost of the items that the app has consumed since credit was last returned.
    credit_due: usize,
    /// Whether the app has read any item since then.
    has_read: bool,
}

impl Output {
    pub fn new(window_bytes: usize, now: Moment) -> Self {
        Self {
            path: None,
            heard_at: now,
            // One window takes at most half, and so may grow by as much as live items have.
            request_memory: WindowMemory::new(window_bytes.saturating_mul(2)),
            frames: VecDeque::new(),
            broker_capabilities: Capabilities::NONE,
            is_welcomed: false,
            wakes: Vec::new(),
            unread: Window::new(window_bytes),
            credit_due: 0,
            has_read: false,
        }
    }

    /// Whether the client is at a broker without ordered requests, streamed histories and `Forget`.
    pub fn lacks_coverage(&self) -> bool {
        self.is_welcomed && !self.broker_capabilities.contains(Capabilities::COVERAGE)
    }

    /// Fails, naming a feature that needs coverage, if the client is at a broker without that.
    pub fn check_coverage(&self, feature: &str) -> Result<(), String> {
        match self.lacks_coverage() {
            true => Err(lacks_feature(feature)),
            false => Ok(()),
        }
    }

    /// Whether the client is at a broker with last values, groups, calls and the other features for apps.
    pub fn has_apps(&self) -> bool {
        self.broker_capabilities.contains(Capabilities::APPS)
    }

    /// Fails, naming one of those features, if the client is at a broker without them.
    pub fn check_apps(&self, feature: &str) -> Result<(), String> {
        match self.is_welcomed && !self.has_apps() {
            true => Err(lacks_feature(feature)),
            false => Ok(()),
        }
    }

    /// Fails, naming the word, if the client is at a broker that cannot read a filter.
    pub fn check_filter(&self, text: &str) -> Result<(), String> {
        let lacks_functions =
            self.is_welcomed && !self.broker_capabilities.contains(Capabilities::FUNCTIONS);
        let lacking =
            lacks_functions.then(|| eddy_filter::Filter::widen_for_first_release(text)).flatten();
        lacking.map_or(Ok(()), |(word, _)| Err(lacks_feature(&word)))
    }

    /// A query as this broker can take it.
    pub fn supported(&self, mut query: Query) -> Query {
        if !self.broker_capabilities.contains(Capabilities::CACHING) {
            query.avoid_summaries();
        }
        query
    }

    /// A frame that the broker would not understand is dropped. A call that needs such a frame must
    /// check `broker_capabilities` first, and fall back or fail.
    pub fn send(&mut self, frame: impl Into<AnyFrame>) {
        let frame = frame.into();
        if frame.is_understood_by(self.broker_capabilities) {
            self.frames.push_back(frame);
            self.wake(Wake::Driver);
        }
    }

    /// Sends a frame if a broker has welcomed the connection, and otherwise drops it. The state
    /// that is sent after the next welcome must make up for it.
    pub fn send_if_welcomed(&mut self, frame: impl Into<AnyFrame>) {
        if self.is_welcomed {
            self.send(frame);
        }
    }

    /// Notes that live items have entered the client's queues.
    pub fn charge(&mut self, cost: usize) {
        self.unread.spend(cost);
    }

    /// Notes that live items have left the client's queues.
    pub fn credit(&mut self, cost: usize) {
        self.unread.refund(cost);
        self.credit_due += cost;
        if self.unread.is_worth_returning(self.credit_due) {
            self.return_credit();
        }
    }

    #[inline]
    pub fn note_read(&mut self) {
        self.has_read = true;
    }

    /// Returns the credit that is due. If none is but the app has read something, a credit of zero
    /// tells the broker that the app has not stalled.
    pub fn return_credit(&mut self) {
        let credit = std::mem::take(&mut self.credit_due);
        if std::mem::take(&mut self.has_read) || credit > 0 {
            self.send_if_welcomed(Frame::Credit(credit));
        }
    }

    /// Notes that the app has read a request's responses, and returns credit once that is worth a frame.
    pub fn return_request_credit(
        &mut self,
        id: RequestId,
        window: &mut ReceiveWindow,
        cost: usize,
    ) {
        window.receive(cost, self.path.as_ref().and_then(Path::round_trip), self.heard_at);
        window.pass_on(cost, &self.request_memory);
        if let Some(credit) = window.take_credit() {
            self.send_if_welcomed(Request::Credit(id, credit));
        }
    }

    pub fn unread_bytes(&self) -> usize {
        self.unread.in_flight()
    }

    /// Whether unread items keep the broker from sending more.
    pub fn is_full(&self) -> bool {
        !self.unread.is_open()
    }

    pub fn pop(&mut self) -> Option<AnyFrame> {
        self.frames.pop_front()
    }

    /// A broker has welcomed the connection. No credit is due to it, since the resume tells it how
    /// much is unread.
    pub fn open(&mut self, now: Moment) {
        (self.is_welcomed, self.credit_due) = (true, 0);
        self.path = self.broker_capabilities.contains(Capabilities::PATHS).then(|| Path::new(now));
    }

    pub fn close(&mut self) {
        self.frames.clear();
        self.path = None;
        (self.is_welcomed, self.broker_capabilities) = (false, Capabilities::NONE);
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

/// Why a broker cannot do something.
pub(super) fn lacks_feature(feature: &str) -> String {
    format!("it runs an earlier release of Eddy, which has no `{feature}`")
}
