//! Go only where the caches' summaries say that there may be matches, by one link at a time and the nearest
//! first. Each link is then told of all that has been found so far, so no item comes twice.

use super::{Next, PendingRequest, Strategy, Tables};
use crate::core::cache::Prospect;
use crate::core::ids::ConnectionId;

/// Checking a longer filter against every link's summary would hold the broker up. It goes everywhere.
const LONGEST_FILTER_BYTES: usize = 4 << 10;

#[derive(Default)]
pub struct Summarised {
    /// The links that are yet to be asked, once they are known.
    waiting: Option<Vec<(Prospect, ConnectionId)>>,
}

impl Strategy for Summarised {
    fn choose(&mut self, request: &PendingRequest, tables: Tables<'_>) -> Next {
        let Tables { context, subscriptions, summaries, .. } = tables;
        let links =
            || subscriptions.tree_links(Some(request.asker.connection)).map(|(link, _)| link);
        let prospect = |link| match request.query.filter.len() <= LONGEST_FILTER_BYTES {
            true => Some((summaries.prospect(link, &request.filter)?, link)),
            false => Some((Prospect::Unknown, link)),
        };
        let waiting = self.waiting.get_or_insert_with(|| links().filter_map(prospect).collect());
        waiting.retain(|&(_, link)| links().any(|other| other == link));
        waiting.sort_unstable();
        // The links without a summary go last, and together, since most of them may have nothing.
        let goes_alone = request.takes_turns()
            && !request.is_turn_overdue(context.now.moment)
            && matches!(waiting.first(), Some((Prospect::At(_), _)));
        let count = if goes_alone { 1 } else { waiting.len() };
        Next::TreeLinks(waiting.drain(..count).map(|(_, link)| link).collect())
    }

    fn has_more(&self) -> bool {
        self.waiting.as_ref().is_some_and(|waiting| !waiting.is_empty())
    }
}
