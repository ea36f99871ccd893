//! The changes in a client's connection, and the log that keeps the latest for watchers.

use std::collections::VecDeque;
use std::fmt;

use eddy_protocol::frame::Close;

/// A watcher that falls further behind than this misses the oldest.
const MOST_EVENTS: usize = 64;

/// A change in a client's connection. None of them needs any action.
///
/// ```
/// use eddy_client::ConnectionEvent;
///
/// fn is_loss(event: &ConnectionEvent) -> bool {
///     matches!(event, ConnectionEvent::Disconnected { .. })
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConnectionEvent {
    /// A broker has the session.
    Connected {
        /// Its name.
        broker: String,
        /// Its `HOST:PORT`, as it was given.
        address: String,
    },
    /// The connection has ended, and the client is looking for another.
    Disconnected {
        /// Why.
        reason: Close,
    },
    /// The client has ended. This is the last event.
    Closed {
        /// Why.
        reason: Close,
    },
    /// The list of [brokers that are out of reach](crate::Client::out_of_reach) has changed. The
    /// client's own connection is as it was.
    #[non_exhaustive]
    OutOfReach {
        /// Their names. It is empty once all are back or forgotten.
        brokers: Vec<String>,
    },
    /// The broker is not acknowledging published items for now. They wait, and none is lost.
    PublishingPaused {
        /// Why.
        reason: String,
    },
    /// The broker acknowledges items again. A new connection ends a pause too, without this event.
    PublishingResumed,
    /// A client that was started [in the background](crate::Builder::connect_in_background) has tried every broker in
    /// vain. It goes on trying, without further events.
    #[non_exhaustive]
    Unreachable {
        /// Each address that was tried, and what happened there.
        attempts: Vec<(String, Close)>,
    },
    /// A group that the client is in, or is joining, gives no jobs for now.
    #[non_exhaustive]
    GroupWaiting {
        /// Its name.
        group: String,
        /// Why.
        reason: String,
    },
    /// That group gives jobs again.
    #[non_exhaustive]
    GroupResumed {
        /// Its name.
        group: String,
    },
}

impl fmt::Display for ConnectionEvent {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Connected { broker, address } => {
                write!(formatter, "connected to {broker:?} at {}", address.escape_debug())
            }
            Self::Disconnected { reason } => write!(formatter, "disconnected: {reason}"),
            Self::PublishingPaused { reason } => {
                formatter.write_str("waiting to publish: ")?;
                reason.chars().try_for_each(|one| match one.is_control() {
                    true => write!(formatter, "{}", one.escape_default()),
                    false => write!(formatter, "{one}"),
                })
            }
            Self::PublishingResumed => formatter.write_str("publishing again"),
            Self::Unreachable { attempts } => {
                crate::Error::Connect { attempts: attempts.clone() }.fmt(formatter)
            }
            Self::GroupWaiting { group, reason } => write!(
                formatter,
                "waiting for the group {group:?}: {}",
                reason.replace(char::is_control, " ")
            ),
            Self::GroupResumed { group } => write!(formatter, "the group {group:?} is available"),
            Self::Closed { reason } => write!(formatter, "closed: {reason}"),
            Self::OutOfReach { brokers } if brokers.is_empty() => {
                formatter.write_str("no broker is out of reach any more")
            }
            Self::OutOfReach { brokers } => write!(formatter, "out of reach: {brokers:?}"),
        }
    }
}

/// The latest events, numbered from the client's start.
#[derive(Default)]
pub(crate) struct EventLog {
    events: VecDeque<ConnectionEvent>,
    dropped: u64,
}

impl EventLog {
    pub fn push(&mut self, event: ConnectionEvent) {
        self.events.push_back(event);
        if self.events.len() > MOST_EVENTS {
            self.events.pop_front();
            self.dropped += 1;
        }
    }

    pub fn count(&self) -> u64 {
        self.dropped + self.events.len() as u64
    }

    /// The event numbered `number`, or the oldest if that has been dropped. `number` is advanced
    /// past it.
    pub fn read(&self, number: &mut u64) -> Option<ConnectionEvent> {
        *number = self.dropped.max(*number);
        let event = self.events.get((*number - self.dropped) as usize)?;
        *number += 1;
        Some(event.clone())
    }
}
