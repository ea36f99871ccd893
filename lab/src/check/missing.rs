//! Point 2: where a subscription lacks an item that it is owed, a gap stands in the item's place.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use eddy_client::Source;
use foldhash::HashSet;

use super::holders::Holders;
use super::{Evidence, Findings, Intake, Kind, RunId, gaps, histories, rescue};
use crate::client::Subscribed;

pub(super) fn every_missing_item_has_a_gap(evidence: &Evidence<'_>, findings: &mut Findings) {
    let (groups, holders) = (evidence.order_groups(), Holders::of(evidence));
    for subscription in &evidence.record.subscriptions {
        let missing = missing_items(evidence, holders.as_ref(), subscription);
        if !missing.is_empty() {
            account_for(&missing, evidence, holders.as_ref(), subscription, &groups, findings);
        }
    }
}

/// An item that a subscription is owed and did not get.
struct Missing {
    /// Its index in the record.
    index: usize,
    /// The run that acknowledged it, and when.
    origin: RunId,
    accepted: Duration,
}

/// A subscription is owed the matching items that were published while it was open, and acknowledged.
/// A history is owed earlier ones too.
fn missing_items(
    evidence: &Evidence<'_>,
    holders: Option<&Holders<'_>>,
    subscription: &Subscribed,
) -> Vec<Missing> {
    let Some(returned) = subscription.returned else { return Vec::new() };
    let (items, ended) = (&evidence.record.items, subscription.ended.unwrap_or(Duration::MAX));
    let received = HashSet::from_iter(subscription.arrivals.iter().map(|arrival| arrival.id));
    let matches = evidence.matcher(&subscription.filter);
    let first_live = items.partition_point(|item| item.at <= returned);
    let past = holders.filter(|_| subscription.with_history);
    let past = past.map(|holders| histories::owed_from_the_past(holders, subscription));
    (if past.is_some() { 0 } else { first_live }..items.partition_point(|item| item.at < ended))
        .filter(|&index| matches(&items[index]) && !received.contains(&items[index].id))
        .filter(|&index| index >= first_live || past.as_ref().is_some_and(|is_owed| is_owed(index)))
        .filter_map(|index| {
            let (origin, accepted) = evidence.intakes[index].accepted?;
            Some(Missing { index, origin, accepted })
        })
        .collect()
}

fn account_for(
    missing: &[Missing],
    evidence: &Evidence<'_>,
    holders: Option<&Holders<'_>>,
    subscription: &Subscribed,
    groups: &[Option<usize>],
    findings: &mut Findings,
) {
    let who = evidence.caller(subscription.client, &subscription.filter);
    let stream = Stream::new(evidence, subscription, groups);
    let (mut due_before, mut to_be_stated) = (BTreeMap::new(), 0);
    for &Missing { index, origin, accepted } in missing {
        let (positions, broker) = (stream.positions_for(index), evidence.runs[origin].broker);
        let is_overtaken = *positions.end() < usize::MAX;
        let due_before = *due_before
            .entry(broker)
            .or_insert_with(|| evidence.reachability.due_before(subscription, broker));
        let is_due = is_overtaken || Some(accepted) <= due_before;
        let mut own_gaps =
            subscription.gaps.iter().filter(|gap| gaps::covers(evidence, gap, index, &positions));
        let has_gap = own_gaps.clone().next().is_some();
        let is_untraceable = !is_overtaken && is_untraceable(evidence, origin)
            || is_gone_before(evidence, subscription, origin)
            || is_undone_unseen(evidence, subscription, index);
        let id = evidence.record.items[index].id;
        if let Some(holders) =
            holders.filter(|holders| has_gap && is_due && holders.is_stored(index))
            && own_gaps.all(|gap| rescue::is_at_hand(evidence, holders, subscription, gap, index))
        {
            let what = format_args!("a gap stands for {id}, which a store within reach had");
            findings.add(Kind::FalseGap, &who, what);
        }
        // A gap names a broker and not a run, so it may cover an item that no broker could count.
        to_be_stated += u64::from(has_gap && is_due && !is_untraceable);
        match (has_gap, is_due) {
            (true, true) => findings.excused.due_in_gaps += 1,
            (true, false) => findings.excused.not_due_in_gaps += 1,
            (false, false) => findings.excused.not_due += 1,
            _ if is_untraceable => findings.excused.untraceable += 1,
            _ => {
                findings.add(Kind::Lost, &who, format_args!("{id} never came, nor a gap for it"));
            }
        }
    }
    if let Some(stated) = gaps::stated_size(subscription).filter(|&stated| to_be_stated > stated) {
        let what =
            format_args!("{to_be_stated} items are missing, and its gaps state at most {stated}");
        findings.add(Kind::Lost, &who, what);
    }
}

/// The promise's one exception: a run has ended, and so has every run that knew it as an origin. No
/// broker is left that could report a gap for its items.
fn is_untraceable(evidence: &Evidence<'_>, origin: RunId) -> bool {
    let has_ended = |&run: &RunId| evidence.runs[run].ended.is_some();
    evidence.allowed.lost_origins
        && has_ended(&origin)
        && evidence.runs[origin].known_to.iter().flatten().all(has_ended)
}

/// Whether a run had been given up before a subscription began, and ended without the subscription
/// ever hearing from it. It was never a connected broker to that subscription.
fn is_gone_before(evidence: &Evidence<'_>, subscription: &Subscribed, origin: RunId) -> bool {
    let run = &evidence.runs[origin];
    let mut received = subscription.arrivals.iter().filter_map(|one| evidence.index_of(one.id));
    !evidence.is_durable
        && run.ended.is_some()
        && evidence.reachability.was_given_up(run, subscription.called)
        && !received.any(|item| evidence.intakes[item].accepted.is_some_and(|(by, _)| by == origin))
}

/// Whether a restore has undone an item, and its broker cannot tell that a subscription may lack it.
/// It can if it had accepted an earlier item for that subscription.
fn is_undone_unseen(evidence: &Evidence<'_>, subscription: &Subscribed, item: usize) -> bool {
    let accepted =
        |intake: &Intake| intake.accepted.map(|(run, at)| (evidence.runs[run].broker, at));
    let Some((tap, (broker, at))) = evidence.tap.zip(accepted(&evidence.intakes[item])) else {
        return false;
    };
    let is_witness = |intake: &Intake| {
        accepted(intake).is_some_and(|(by, then)| by == broker && then <= at)
            && intake.sent_to.len() == 1
            && Some(intake.sent_to[0].1) > subscription.returned
    };
    let mut received = subscription.arrivals.iter().filter_map(|one| evidence.index_of(one.id));
    tap.was_rolled_back(broker, at) && !received.any(|other| is_witness(&evidence.intakes[other]))
}

/// Where a subscription's items came in its stream.
struct Stream<'a> {
    groups: &'a [Option<usize>],
    /// Each item's position and source, by its order group and its index in the record. Items from
    /// caches are left out, since they have no order.
    positions: BTreeMap<(usize, usize), (usize, Source)>,
}

impl<'a> Stream<'a> {
    fn new(
        evidence: &Evidence<'_>,
        subscription: &Subscribed,
        groups: &'a [Option<usize>],
    ) -> Self {
        let ordered =
            subscription.arrivals.iter().enumerate().filter(|(_, one)| !evidence.is_unordered(one));
        let positions = ordered.filter_map(|(position, arrival)| {
            let index = evidence.index_of(arrival.id)?;
            Some(((groups[index]?, index), (position, arrival.source)))
        });
        Self { groups, positions: positions.collect() }
    }

    /// Where a missing item could have come: between the nearest items of its order group that did.
    /// If no later one came, the range ends at `usize::MAX`. It starts before any items from stores,
    /// since a narrower store may supply some of a gap's items just after the gap. A slow reader gets
    /// those from its buffer.
    fn positions_for(&self, index: usize) -> RangeInclusive<usize> {
        let Some(group) = self.groups[index] else { return 0..=usize::MAX };
        let mut earlier = self.positions.range((group, 0)..(group, index));
        let before =
            earlier.rfind(|(_, (_, source))| !matches!(source, Source::Store | Source::Buffer));
        let after = self.positions.range((group, index)..(group + 1, 0)).next();
        before.map_or(0, |(_, (position, _))| position + 1)
            ..=after.map_or(usize::MAX, |(_, &(position, _))| position)
    }
}
