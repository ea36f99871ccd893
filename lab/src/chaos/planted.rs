//! Faults planted on purpose, to show that the checker can fail. Each rewrites frames on their way,
//! so the product needs no hooks for them.

use eddy_protocol::frame::{Message, Peer, Request, Responses, Source, ToClient, Unicast};
use eddy_protocol::{BatchBuilder, FilterId, Frame, Selection};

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

impl PlantedFault {
    /// What is sent in place of a frame.
    pub(crate) fn apply(self, mut frame: Frame) -> Vec<Frame> {
        match (self, &mut frame) {
            (
                Self::SkipRepair,
                Frame::Peer(Peer::Letter(Unicast { message: Message::Slice(slice), .. })),
            ) => slice.entries.clear(),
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
