//! Requests that are carried: they find an answer where their algorithm must, and keep to their bounds.

use std::time::Duration;

use eddy_protocol::frame::Forwarding;

use super::answers::require;
use super::holders::Holders;
use super::{Evidence, Findings, Kind};

/// Long enough for a request and its answer to cross a settled overlay.
const CARRIED_WITHIN: Duration = Duration::from_millis(1500);

/// More than all the requests and answers of a seeded run take.
const AMPLE_BUFFER_BYTES: usize = 1 << 20;

/// By Epidemic, a request that still waits in the settled overlay gets an item if a store has any, whatever the
/// faults before. The other algorithms promise no answer.
pub(super) fn waiting_requests_are_answered(evidence: &Evidence<'_>, findings: &mut Findings) {
    let Some(holders) = Holders::of(evidence) else { return };
    let reaches_all = evidence.brokers.iter().all(|broker| {
        broker.routing.forwarding().is_none_or(|own| own == Forwarding::Epidemic)
            && broker.routing.buffer_bytes >= AMPLE_BUFFER_BYTES
    });
    for request in evidence.record.requests.iter().filter(|one| reaches_all && one.ended.is_some())
    {
        let (Some(wait), from) =
            (evidence.wait_of(request), request.began.max(holders.tap.settled))
        else {
            continue;
        };
        // Only a request that was told to wait outlasts its connection.
        let could_be_cut = request.options.wait.is_none() && request.began < from;
        if request.began + wait >= from + CARRIED_WITHIN && !could_be_cut {
            let is_held =
                |item: usize| holders.is_stored(item) && evidence.record.items[item].at < from;
            require(evidence, request, is_held, "which a store had while it waited", findings);
        }
    }
}

pub(super) fn bundles_keep_to_their_room_and_lifetime(
    evidence: &Evidence<'_>,
    findings: &mut Findings,
) {
    let Some(tap) = evidence.tap else { return };
    // A request that its client repeats at another broker has a new `request.timeout` there.
    let last_end = |request: &crate::client::Requested| {
        let asks =
            tap.asks.iter().filter(|ask| (ask.client, ask.id) == (request.client, request.id));
        let from = asks.map(|ask| ask.standpoint.at).max()?;
        Some(from + evidence.wait_of(request)? + CARRIED_WITHIN)
    };
    let last_end = evidence.record.requests.iter().filter_map(last_end).max().unwrap_or_default();
    for &(time, broker, bytes) in &tap.carried {
        let settings = evidence.brokers[broker];
        if bytes > settings.routing.buffer_bytes || time > last_end.max(tap.settled) {
            findings.add(
                Kind::Other,
                &settings.name,
                format_args!("it carried {bytes} bytes at {time:?}"),
            );
        }
    }
}
