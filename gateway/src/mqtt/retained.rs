//! The retained messages that new subscriptions are owed. They are the answer to a last-value request, for one subscription
//! at a time.

use std::collections::HashSet;
use std::task::{Poll, ready};

use eddy_client::relay::Relay;
use eddy_client::{Delivery, Filter};
use eddy_protocol::frame::{Order, Paging, Query, SortKey};
use eddy_protocol::mqtt::TOPIC;
use eddy_protocol::{ItemId, RequestId, SubscriptionId, latest};

use super::device::Device;
use super::fault::{Fault, Outcome};
use super::subscriptions::{Subscriptions, selector_of, started};

struct Reading {
    subscription: SubscriptionId,
    request: RequestId,
    content: Filter,
    /// The last message that the subscription had on an earlier connection.
    after: Option<SortKey>,
    /// The items that it gets live as well, since they were published after it was made.
    also_live: Option<HashSet<ItemId>>,
}

#[derive(Default)]
pub(super) struct Retained(Option<Box<Reading>>);

impl Retained {
    /// Gives a subscription and its next message, and after the last gives the subscription alone. It gives nothing if no
    /// subscription is owed any.
    #[inline]
    pub fn poll_next(
        &mut self,
        subscriptions: &mut Subscriptions,
        relay: &mut Relay,
        device: &Device,
    ) -> Poll<Option<(SubscriptionId, Option<Delivery>)>> {
        let reading = match &mut self.0 {
            Some(reading) => reading,
            None => {
                let Some(id) = subscriptions.owed_retained.pop_first() else {
                    return Poll::Ready(None);
                };
                match Reading::start(id, subscriptions, relay, device) {
                    Ok(reading) => self.0.insert(reading.into()),
                    Err(fault) => {
                        device.report_gap(format_args!(
                            "its retained messages cannot be requested: {}",
                            fault.reason
                        ));
                        return Poll::Ready(Some((id, None)));
                    }
                }
            }
        };
        let id = reading.subscription;
        while let Some(subscription) = subscriptions.get_mut(id) {
            match ready!(relay.machine.poll_response(reading.request)) {
                Ok(item) if reading.wants(&item, relay) => {
                    return Poll::Ready(Some((id, Some(item))));
                }
                Ok(_) => {}
                Err(ending) => {
                    if let Some(cause) = ending.incomplete.filter(|_| relay.ending().is_none()) {
                        device.report_gap(format_args!(
                            "the retained messages for {:?} are incomplete: {cause}",
                            subscription.name
                        ));
                    }
                    break;
                }
            }
        }
        relay.machine.cancel(reading.request);
        self.0 = None;
        Poll::Ready(Some((id, None)))
    }
}

impl Reading {
    fn start(
        id: SubscriptionId,
        subscriptions: &mut Subscriptions,
        relay: &mut Relay,
        device: &Device,
    ) -> Outcome<Self> {
        let subscription = subscriptions
            .get_mut(id)
            .ok_or_else(|| Fault::unavailable("the subscription has ended"))?;
        let selector = selector_of(subscription, device)?;
        let filter = latest::filter(&selector.retained(), TOPIC).map_err(Fault::unavailable)?;
        let paging = Paging { order: Some(Order::Newest), ..Paging::default() };
        let request =
            started(relay.machine.request(&filter, Query::default(), paging, None, None))?;
        Ok(Self {
            subscription: id,
            request,
            content: selector.content,
            after: subscription.retained.flatten(),
            also_live: None,
        })
    }

    fn wants(&mut self, item: &Delivery, relay: &Relay) -> bool {
        // The store had all the answer's items when it began it. So any that also came live have been routed by now. If one is
        // still queued at the broker, the client gets it twice, which leaves it with the right value all the same.
        let also_live = self
            .also_live
            .get_or_insert_with(|| relay.waiting_for(self.subscription).into_iter().collect());
        !also_live.contains(&item.id())
            && self.after.is_none_or(|after| key_of(item) < after)
            && self.content.matches(item.attributes())
    }
}

pub(super) fn key_of(item: &Delivery) -> SortKey {
    SortKey { published: item.published().into(), id: item.id() }
}
