//! The checker of seeded runs and of replays. It tests the [`Evidence`] of a run against the points
//! of the promise. What a client should have received follows from what was published, and never
//! from a broker's tables.
//!
//! To add a rule, write a function of the evidence and list it in `RULES`. A rule that needs the
//! simulator's tap returns at once if the run had none.

mod answers;
mod bounds;
mod calls;
mod carrying;
mod economy;
mod evidence;
mod fairness;
mod files;
mod findings;
mod gaps;
mod histories;
mod holders;
mod missing;
mod refusals;
mod requests;
mod rescue;
mod stores;
mod streams;
mod tap_log;

pub(crate) use self::evidence::{Allowed, Evidence, Intake, Reachability, Run, RunId};
pub use self::findings::{Breach, Point};
pub(crate) use self::findings::{Findings, Kind};
pub(crate) use self::tap_log::{Asked, PlannedStore, Standpoint, TapLog, Traffic, joined_to};

type Rule = fn(&Evidence<'_>, &mut Findings);

/// Every rule, with the point of the promise that it tests.
const RULES: &[(Point, Rule)] = &[
    (Point::Live, streams::items_match_and_come_once_in_order),
    (Point::Live, streams::nothing_comes_from_long_before_the_call),
    (Point::Live, refusals::refused_items_reach_nobody),
    (Point::NoSilentLoss, stores::stores_holes_and_gaps_have_a_cause),
    (Point::NoSilentLoss, gaps::every_gap_has_a_cause),
    (Point::NoSilentLoss, missing::every_missing_item_has_a_gap),
    (Point::Live, calls::subscribing_returns),
    (Point::Past, requests::items_match_and_come_once_in_order),
    (Point::Past, calls::requests_end),
    (Point::Live, calls::items_are_acknowledged_or_refused),
    (Point::Live, calls::no_call_fails),
    (Point::Past, answers::answers_in_a_settled_overlay_are_complete),
    (Point::Past, answers::answers_in_a_settled_overlay_have_what_stores_hold),
    (Point::Past, answers::complete_answers_have_what_known_stores_keep),
    (Point::Past, answers::complete_floods_have_all_that_was_held),
    (Point::Past, answers::summaries_find_what_caches_hold),
    (Point::Past, carrying::waiting_requests_are_answered),
    (Point::Past, files::downloads_are_exact_and_calls_end),
    (Point::Past, files::provided_files_are_found_and_fetched),
    (Point::Past, files::removed_files_stay_removed),
    (Point::Past, stores::stores_converge),
    (Point::Past, stores::stores_keep_to_their_filters_and_limits),
    (Point::Economy, economy::items_cross_only_the_links_that_they_must),
    (Point::Economy, economy::no_filter_on_a_link_is_needless),
    (Point::Bounds, bounds::nothing_exceeds_its_limit),
    (Point::Bounds, bounds::nothing_is_left_behind),
    (Point::Bounds, carrying::bundles_keep_to_their_room_and_lifetime),
    (Point::Bounds, files::pieces_keep_to_their_room),
    (Point::Bounds, fairness::control_frames_never_wait_long),
];

/// Runs every rule. It counts all breaches, and describes the first `most_described`.
pub(crate) fn check(evidence: &Evidence<'_>, most_described: usize) -> Findings {
    let mut findings = Findings::new(most_described);
    for &(point, rule) in RULES {
        findings.point = point;
        rule(evidence, &mut findings);
    }
    findings
}
