//! Faults planted on purpose, to show that the checker can fail. Each rewrites frames on their way,
//! so the product needs no hooks for them.

use eddy_protocol::frame::{
    AnyFrame, Capabilities, Extension, FileFrame, Message, Peer, Request, Responses, Slice, Source,
    StreamMessage, ToClient, Transfer, Unicast,
};
use eddy_protocol::{BatchBuilder, FilterId, Frame, Selection};

use super::Plan;
use crate::world::Node;

/// What a faulty broker might do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlantedFault {
    /// Answer a fetch as if nothing had been missed.
    SkipRepair,
    /// Withdraw a filter that is still wanted.
    WithdrawEarly,
    /// Deliver an item twice.
    DeliverTwice,
    /// Keep quiet about a gap.
    HideGap,
    /// Leave responses out of an answer.
    DropResponses,
    /// Answer from a store that has lost its items.
    EmptyStore,
    /// Leave a filter standing when it should be withdrawn.
    NeverWithdraw,
}

/// A [`PlantedFault`], or a kind that has been added since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AnyFault {
    /// One of the first kinds.
    Base(PlantedFault),
    /// Skip a range of each origin's items between a history and the live stream.
    SkipAtHistoryStart,
    /// Call an answer complete that is not.
    ClaimComplete,
    /// Leave the last items out of what a store fetches.
    StopReplicaShort,
    /// Send items as fast as the socket takes them, however thin the link.
    FloodLinks,
    /// Tell a neighbour that the caches behind a link are empty.
    EmptySummaries,
    /// Lose the answers that are carried.
    LoseCarriedAnswers,
    /// Keep quiet about the pieces of files that are behind a link.
    HidePieces,
    /// Give a client another file than the one that it names.
    SwapFiles,
    /// Tell no broker of the files that were removed while it was away.
    HideRemovals,
}

impl AnyFault {
    /// What is sent to a node in place of a frame.
    pub(crate) fn apply(self, mut frame: AnyFrame, to: Node, plan: &Plan) -> Vec<AnyFrame> {
        const SKIPPED: u64 = 50;
        let has_store = || plan.stores.iter().any(|store| Node::Broker(store.broker) == to);
        match (self, slice_in(&mut frame)) {
            (Self::Base(PlantedFault::SkipRepair), Some(slice)) => slice.entries.clear(),
            (Self::StopReplicaShort, Some(slice)) if has_store() => _ = slice.entries.pop(),
            _ => {}
        }
        match (self, &mut frame) {
            (Self::FloodLinks, AnyFrame::Greeting(_, capabilities)) => {
                *capabilities = Capabilities::NONE
            }
            (Self::Base(fault), AnyFrame::Base(_)) => {
                return fault.apply(frame.into_base()).into_iter().map(AnyFrame::Base).collect();
            }
            (Self::EmptySummaries, AnyFrame::Extension(Extension::Summary(summary, _))) => {
                **summary = Default::default()
            }
            (
                Self::LoseCarriedAnswers,
                AnyFrame::Extension(Extension::Transfer(Transfer::Send(bundle, _))),
            ) if bundle.answer.is_some() => {
                return Vec::new();
            }
            (
                Self::HidePieces | Self::SwapFiles | Self::HideRemovals,
                AnyFrame::Extension(Extension::File(_, own)),
            ) => match (self, &mut **own) {
                (Self::HidePieces, FileFrame::Cached(_))
                | (Self::HideRemovals, FileFrame::Tombstones(..)) => return Vec::new(),
                (Self::SwapFiles, FileFrame::Find(filter)) => filter.clear(),
                _ => {}
            },
            (Self::SkipAtHistoryStart, AnyFrame::Extension(Extension::HistoryStart(_, start))) => {
                start.iter_mut().for_each(|(_, position)| *position = position.plus(SKIPPED));
            }
            (Self::ClaimComplete, AnyFrame::Base(Frame::Request(Request::End(_, ending))))
                if matches!(to, Node::Client(_)) =>
            {
                ending.incomplete = None;
            }

            _ => {}
        }
        vec![frame]
    }
}

fn slice_in(frame: &mut AnyFrame) -> Option<&mut Slice> {
    match frame {
        AnyFrame::Base(Frame::Peer(Peer::Letter(Unicast {
            message: Message::Slice(slice),
            ..
        }))) => Some(slice),
        AnyFrame::Extension(Extension::Stream(frame)) => match &mut frame.message {
            StreamMessage::Part(part) => Some(&mut part.slice),
            _ => None,
        },
        _ => None,
    }
}

impl PlantedFault {
    /// What is sent in place of a frame.
    fn apply(self, mut frame: Frame) -> Vec<Frame> {
        match (self, &mut frame) {
            (
                Self::WithdrawEarly,
                &mut Frame::Peer(Peer::AddFilter { id: id @ FilterId(2), .. }),
            ) => {
                return vec![frame, Peer::RemoveFilter(id).into()];
            }
            (Self::DeliverTwice, Frame::ToClient(ToClient::Deliver(deliveries)))
                if deliveries.items.len() == 1 =>
            {
                let mut twice = BatchBuilder::default();
                (0..2).for_each(|_| twice.push_encoded(deliveries.items.bytes()));
                deliveries.items = twice.finish();
                deliveries.targets.iter_mut().for_each(|target| target.items = Selection::first(2));
            }
            (Self::HideGap, Frame::ToClient(ToClient::Gap { subscriptions, .. })) => {
                subscriptions.clear()
            }
            (
                Self::EmptyStore,
                Frame::Request(Request::Respond(_, Responses { source: Source::Store, .. })),
            )
            | (Self::DropResponses, Frame::Request(Request::Respond(..)))
            | (Self::NeverWithdraw, Frame::Peer(Peer::RemoveFilter(_))) => return Vec::new(),
            _ => {}
        }
        vec![frame]
    }
}
