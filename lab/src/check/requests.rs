//! Point 3: an answer has only what was asked for, and each item once.

use super::streams::check_arrivals;
use super::{Evidence, Findings, Kind};
use crate::client::Requested;

pub(super) fn items_match_and_come_once(evidence: &Evidence<'_>, findings: &mut Findings) {
    for Requested { client, filter, options, arrivals, .. } in &evidence.record.requests {
        let count = check_arrivals(evidence, *client, filter, arrivals, findings).len();
        if options.is_first && count > 1 {
            let what = format_args!("a request for one item got {count}");
            findings.add(Kind::Unwanted, evidence.caller(*client, filter), what);
        }
    }
}
