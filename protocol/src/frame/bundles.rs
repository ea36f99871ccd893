//! The extensions by which brokers carry first requests and their answers from contact to contact.
//!
//! These types are plumbing between Eddy's own crates, and may change in any release. A [`Bundle`] is also
//! a row of the data folder, so a change to it needs a migration.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{PathNotes, Source};
use crate::{Batch, BrokerId, ItemId, RequestId, Timestamp};

/// How a bundle is passed on.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Forwarding {
    /// One copy goes from neighbour to neighbour.
    FirstContact,
    /// Every neighbour gets a copy.
    Epidemic,
    /// So many copies are shared out by halves, and each then waits to meet its destination.
    Spray(u32),
}

/// What a carried request asks for.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Question {
    /// The filter's text, narrowed to what the asker may receive.
    pub filter: String,
    /// Leave out the items that were published before this.
    pub since: Option<Timestamp>,
    /// Leave out the items that were published at this time or later.
    pub until: Option<Timestamp>,
}

/// A first request, or its answer, that brokers hold until they can pass it on.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bundle {
    /// A request and its answers have the same.
    pub id: RequestId,
    /// The asker's broker.
    pub home: BrokerId,
    /// What is asked for.
    pub question: Question,
    /// The item, and where it was found. A request has none.
    pub answer: Option<(Source, Batch)>,
    /// How it is passed on.
    pub forwarding: Forwarding,
    /// How many copies it counts for.
    pub copies: u32,
    /// How much longer it lives, from when it was sent or saved.
    pub lifetime: Duration,
    /// Whether it is written to data folders, as it is if the asker said to wait.
    pub is_durable: bool,
    /// How many links it has crossed.
    pub hops: u16,
    /// The brokers that have given their last copy away, to which it does not return.
    pub visited: Vec<BrokerId>,
    /// For cache policies.
    pub notes: PathNotes,
}

impl Bundle {
    /// What offers and replies call it.
    pub fn key(&self) -> BundleKey {
        BundleKey { id: self.id, is_answer: self.answer.is_some() }
    }

    /// The memory that it holds outside itself.
    pub fn heap_bytes(&self) -> usize {
        let item_bytes = self.answer.as_ref().map_or(0, |(_, item)| item.bytes().len());
        self.question.filter.len() + item_bytes + size_of_val(&self.visited[..])
    }
}

/// Names a request, or any answer to it.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BundleKey {
    /// The request.
    pub id: RequestId,
    /// Which of the two.
    pub is_answer: bool,
}

/// One step in passing a bundle to a neighbour.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Transfer {
    /// The sender has a bundle for the receiver. For an answer it gives the item's id and size.
    Offer(BundleKey, Option<(ItemId, u32)>),
    /// Answers an offer: the bundle is to be sent. The receiver has so many bytes of its item already.
    Want(BundleKey, u32),
    /// The bundle. If it names an item, that has come in parts, and is left out of the bundle.
    Send(Box<Bundle>, Option<ItemId>),
    /// Answers a bundle: it is held now, and is on disk if it should be.
    Taken(BundleKey),
    /// Answers an offer or a bundle: the receiver has it already, or has no room.
    Declined(BundleKey),
    /// Answers an offer or a bundle: the asker's broker has had an answer, so every copy can go.
    Delivered(RequestId),
    /// Bytes of an item that is too large for one frame, and where in the item they start.
    Part(ItemId, u32, #[serde(with = "crate::encoding::byte_string")] Bytes),
}
