//! Which broker to try next, and when.

use std::collections::VecDeque;
use std::time::Duration;

use eddy_protocol::Moment;
use eddy_protocol::frame::{Close, CloseCode};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

const FIRST_DELAY: Duration = Duration::from_millis(25);

/// Short, so that a broker which comes back is found again well within a second.
const LONGEST_DELAY: Duration = Duration::from_millis(500);

/// A connection that ends sooner than this counts as a failed attempt, so that a broker which takes
/// connections only to close them is not called in a tight loop.
const SHORTEST_SUCCESS: Duration = Duration::from_secs(1);

pub(super) struct Dialer {
    listed: Vec<String>,
    /// The address that the app has moved the client to. It is tried before the listed ones.
    chosen: Option<String>,
    /// The addresses that are left to try before the next pause.
    round: VecDeque<String>,
    /// The address being tried, or in use.
    pub current: String,
    connected: Moment,
    /// Each address that has failed in this round, and why.
    pub attempts: Vec<(String, Close)>,
    delay: Duration,
    jitter: Xoshiro256PlusPlus,
}

impl Dialer {
    pub fn new(listed: Vec<String>, seed: u64) -> Self {
        Self {
            listed,
            chosen: None,
            round: VecDeque::new(),
            current: String::new(),
            connected: Moment::LONG_AGO,
            attempts: Vec::new(),
            delay: Duration::ZERO,
            jitter: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    pub fn next(&mut self) -> String {
        if self.round.is_empty() {
            self.begin_round();
        }
        self.current = self.round.pop_front().unwrap_or_default();
        self.current.clone()
    }

    fn begin_round(&mut self) {
        let others = self.listed.iter().filter(|address| Some(*address) != self.chosen.as_ref());
        self.round = self.chosen.iter().chain(others).cloned().collect();
        self.attempts.clear();
    }

    pub fn set_listed(&mut self, listed: Vec<String>) {
        (self.listed, self.chosen) = (listed, None);
    }

    /// Tries an address next, and the others if that fails.
    pub fn prefer(&mut self, address: String) {
        self.begin_round();
        self.round.push_front(address);
    }

    /// Makes the address in use the first to try from now on.
    pub fn choose_current(&mut self) {
        self.chosen = Some(self.current.clone());
    }

    pub fn note_connected(&mut self, now: Moment) {
        self.connected = now;
    }

    /// A connection has ended. Its broker is tried last. Returns when to start.
    pub fn note_lost(&mut self, now: Moment) -> Moment {
        self.begin_round();
        self.round.make_contiguous().sort_by_key(|address| *address == self.current);
        if now.since(self.connected) >= SHORTEST_SUCCESS {
            self.delay = Duration::ZERO;
        }
        self.pause(now)
    }

    /// An attempt has failed. Returns when to make the next.
    pub fn note_failed(&mut self, reason: Close, now: Moment) -> Moment {
        self.attempts.push((self.current.clone(), reason));
        if self.has_tried_all() { self.pause(now) } else { now }
    }

    pub fn has_tried_all(&self) -> bool {
        self.round.is_empty()
    }

    /// Whether every broker has refused the client's access token, or its lack of one. Retrying
    /// would not help.
    pub fn is_refused_by_all(&self) -> bool {
        let mut codes = self.attempts.iter().map(|(_, reason)| reason.code);
        self.has_tried_all()
            && codes.all(|code| matches!(code, CloseCode::NoToken | CloseCode::WrongToken))
    }

    /// When the next round may start. The backoff doubles each time, and jitter keeps the clients
    /// of a failed broker from all coming back at once.
    fn pause(&mut self, now: Moment) -> Moment {
        let pause = self.delay.mul_f64(self.jitter.random_range(0.5..1.0));
        self.delay = (self.delay * 2).clamp(FIRST_DELAY, LONGEST_DELAY);
        now + pause
    }
}
