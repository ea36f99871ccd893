//! Finding out whether anybody subscribes to a call.
//!
//! A call and its reply are ordinary items. Just ahead of the call goes a search, which follows the same links. Only if
//! every branch of it ends without a subscriber does the caller hear of it.

use eddy_filter::AttributesRef;
use eddy_protocol::RecordId;
use eddy_protocol::frame::{AppPeer, RoutedMessage, SubscriberSearch, ToApp};

use crate::core::Core;
use crate::core::budget::SLICE_STEPS;
use crate::core::ids::ConnectionId;

impl Core {
    pub(in crate::core) fn begin_subscriber_search(
        &mut self,
        (from, record): (ConnectionId, RecordId),
        sequence: u64,
        attributes: bytes::Bytes,
    ) {
        // An item that will be refused must not tell its publisher who subscribes to what.
        let view = AttributesRef::from_bytes(&attributes).published_at(self.context.now.wall.0);
        let user = self.transport.user(from);
        let is_permitted =
            user.is_none_or(|user| user.publish.as_ref().is_some_and(|all| all.matches(view)));
        if is_permitted && view.check(self.context.settings.limits.client.attributes).is_ok() {
            let caller = (self.context.id, record);
            self.search_for_subscriber(
                from,
                &SubscriberSearch {
                    caller,
                    sequence,
                    attributes,
                    share: SubscriberSearch::WHOLE,
                    hops: 0,
                },
            );
        }
    }

    pub(in crate::core) fn receive_subscriber_search(
        &mut self,
        from: ConnectionId,
        search: &SubscriberSearch,
    ) {
        if self.overlay.is_upstream(from, search.caller.0)
            && self.overlay.is_within_hop_limit(search.hops)
        {
            self.search_for_subscriber(from, search);
        }
    }

    fn search_for_subscriber(&mut self, from: ConnectionId, search: &SubscriberSearch) {
        let attributes =
            AttributesRef::from_bytes(&search.attributes).published_at(self.context.now.wall.0);
        if self.subscriptions.local().has_client_for(attributes)
            || self.groups.has_member_for(attributes)
        {
            return;
        }
        let onward = self
            .subscriptions
            .tree_links(Some(from))
            .filter(|(_, filters)| filters.may_match(attributes, &mut { SLICE_STEPS }));
        let links = Vec::from_iter(onward.map(|(link, _)| link));
        let Some(each) = search.share.checked_div(links.len() as u64) else {
            let nobody = RoutedMessage::ToClient(
                search.caller.1,
                ToApp::Nobody(search.sequence, search.share),
            );
            return self.overlay.route(&mut self.transport, search.caller.0, nobody);
        };
        // A branch with no share could find a subscriber unnoticed. The caller then just waits for its deadline.
        let mut rest = search.share - each * links.len() as u64;
        for link in links.into_iter().filter(|_| each > 0) {
            let share = each + std::mem::take(&mut rest);
            self.transport.send(
                link,
                AppPeer::Search(SubscriberSearch {
                    share,
                    hops: search.hops + 1,
                    ..search.clone()
                }),
            );
        }
    }
}
