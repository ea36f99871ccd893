//! The extensions for apps: names and wills, outboxes, changes of filter, calls, retractions and groups.
//!
//! These types are plumbing between Eddy's own crates, and may change in any release.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::groups::{GroupCommand, GroupList, GroupStart, ToHome, ToMember, Update};
use crate::{Batch, BrokerId, Position, RecordId, Secret, SubscriptionId, Timestamp};

/// A position of each of some origins. It parts their items into those up to there and those beyond.
#[doc(hidden)]
pub type Cut = Vec<(BrokerId, Position)>;

/// From a client to its broker.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FromApp {
    /// The client's name, which may be empty, and the item to publish if it is lost.
    Identify(String, Option<Batch>),
    /// Asks for a reading of the broker's wall clock.
    Clock,
    /// The items that follow are those of the publisher with this secret. From now on the broker closes the connection
    /// if it refuses a batch, so that no later batch overtakes that one.
    PublishAs(Secret),
    /// The second subscription, which is confirmed, is to take over from the first. `Switched` answers it.
    Switch(SubscriptionId, SubscriptionId),
    /// The item with this sequence number and these attributes is a call. `Nobody` answers it if nobody subscribes.
    Call(u64, #[serde(with = "crate::encoding::byte_string")] Bytes),
    /// `Reply` answers it, with the same number.
    Command(u64, Command),
    /// From the client's group member with this number.
    Member(u64, ToHome),
}

/// What a client asks its broker to do once.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    /// Retracts the items that match a filter.
    Retract(String),
    /// Lists the broker's clients.
    Clients,
    /// Ends the clients with this name or id.
    Kick(String),
    /// Lists the overlay's groups, without their counts.
    Groups,
    /// For the home of the group with this name.
    Group(String, GroupCommand),
    /// Begins a backup, or goes on with the one that the command with this number began. `Bytes` answers it.
    Backup(Option<u64>),
}

/// The answer to a [`Command`].
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    /// How many clients or jobs it concerned.
    Count(u64),
    /// A status, as JSON so that it can gain fields freely.
    Json(String),
    /// The names of the brokers that did not confirm a retraction, and of those that were out of reach.
    Retracted(Vec<String>, Vec<String>),
    /// Some of a group's failed jobs, and the number from which to ask for more.
    Failed(Batch, u64),
    /// The next part of a backup.
    Bytes(#[serde(with = "crate::encoding::byte_string")] Bytes),
}

/// From a broker to its client.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ToApp {
    /// A reading of the broker's wall clock.
    Clock(Timestamp),
    /// This subscription is owed every item beyond the cut, and the one that it takes over from those up to it.
    Switched(SubscriptionId, Cut),
    /// A [share](SubscriberSearch::share) of the search for a call's subscribers has found none.
    Nobody(u64, u64),
    /// The outcome of a command, or why it was refused.
    Reply(u64, Result<Reply, String>),
    /// For the client's group member with this number.
    Member(u64, ToMember),
}

/// Between brokers.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum AppPeer {
    /// Flooded, and sent to a new peer. The number is a digest of all that the sender has. A receiver whose own is
    /// different answers with all of those, and no digest.
    Retractions(Vec<Retraction>, Option<u64>),
    /// Flooded: the groups whose home a broker is.
    Groups(GroupList),
    /// Along the tree.
    Search(SubscriberSearch),
    /// For one broker.
    Routed(Routed),
}

/// An order to remove the matching items that have been accepted so far.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Retraction {
    /// Drawn at random.
    pub id: u64,
    /// The filter's text.
    pub filter: String,
    /// How far the origins within reach had got.
    pub cut: Cut,
    /// How long ago that was. For any other origin, it is for the items that were accepted by then.
    pub age: Duration,
}

/// Looks for anybody who subscribes to a call. It follows the links that the call will, and ends in silence at a
/// subscriber.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SubscriberSearch {
    /// The caller's broker, and its session's record there.
    pub caller: (BrokerId, RecordId),
    /// The call's sequence number.
    pub sequence: u64,
    /// The call's attributes.
    #[serde(with = "crate::encoding::byte_string")]
    pub attributes: Bytes,
    /// A broker divides this among the links that it goes on by, or returns it to the caller if there are none. A caller
    /// that gets the whole back knows that nobody subscribes, so no broker has to keep any state.
    pub share: u64,
    /// How many links it has crossed.
    pub hops: u16,
}

impl SubscriberSearch {
    /// The share with which a search starts.
    pub const WHOLE: u64 = u64::MAX;
}

/// A message for one broker, which those in between pass on. It may be lost while the overlay changes.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Routed {
    /// Its sender.
    pub from: BrokerId,
    /// Whom it is for.
    pub to: BrokerId,
    /// How many links it has crossed.
    pub hops: u16,
    /// What it says.
    pub message: RoutedMessage,
}

/// What one broker tells another about apps. A record is that of a client's session, at the client's broker.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum RoutedMessage {
    /// To be passed to a client.
    ToClient(RecordId, ToApp),
    /// From a group member, whose rights its own broker has checked.
    Member(RecordId, u64, ToHome),
    /// A client's command for a group, likewise.
    Command(RecordId, u64, String, GroupCommand),
    /// From a second home of a group, which gives way. The first home is to take in the items from its start on.
    Merge(String, GroupStart),
    /// Answers `Merge`.
    Merged(String),
    /// Asks how far a broker has got with a retraction.
    AskRetracted(u64),
    /// Answers that, with the position of the sender's last item, and whether it has removed all that it must.
    Retracted(u64, Position, bool),
}

impl FromApp {
    pub(super) fn heap_bytes(&self) -> usize {
        match self {
            Self::Identify(name, will) => name.len() + will.as_ref().map_or(0, Batch::cost),
            Self::Call(_, attributes) => attributes.len(),
            Self::Member(_, frame) => frame.heap_bytes(),
            Self::Command(
                _,
                Command::Retract(text) | Command::Kick(text) | Command::Group(text, _),
            ) => text.len(),
            Self::Clock | Self::PublishAs(_) | Self::Switch(..) | Self::Command(..) => 0,
        }
    }
}

impl ToApp {
    /// The items that it carries.
    pub fn items(&self) -> Option<&Batch> {
        match self {
            Self::Member(_, ToMember::Update(_, Update::Jobs(_, items)))
            | Self::Reply(_, Ok(Reply::Failed(items, _))) => Some(items),
            _ => None,
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match self {
            Self::Switched(_, cut) => size_of_val(&cut[..]),
            Self::Reply(_, Ok(Reply::Json(text)) | Err(text)) => text.len(),
            Self::Reply(_, Ok(Reply::Bytes(bytes))) => bytes.len(),
            _ => self.items().map_or(0, Batch::cost),
        }
    }
}

impl AppPeer {
    /// What it passes to a client, if anything.
    pub fn for_client(&self) -> Option<&ToApp> {
        let Self::Routed(Routed { message: RoutedMessage::ToClient(_, frame), .. }) = self else {
            return None;
        };
        Some(frame)
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match self {
            Self::Retractions(all, _) => all
                .iter()
                .map(|one| size_of_val(one) + one.filter.len() + size_of_val(&one.cut[..]))
                .sum(),
            Self::Groups(list) => list
                .groups
                .iter()
                .map(|one| size_of_val(one) + one.name.len() + one.filter.len())
                .sum(),
            Self::Search(search) => search.attributes.len(),
            Self::Routed(Routed { message: RoutedMessage::Member(.., frame), .. }) => {
                frame.heap_bytes()
            }
            Self::Routed(_) => self.for_client().map_or(0, ToApp::heap_bytes),
        }
    }
}
