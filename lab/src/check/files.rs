//! A download ends with the exact file or with an error, and only a fault is cause for an error.

use std::ops::Range;
use std::time::Duration;

use super::calls::is_answer_due;
use super::{Evidence, Findings, Kind, Run};
use crate::client::{FileCall, FileOutcome, FileTransfer};

/// How long before its client knows of it a put may have been pinned.
const PINNED_WITHIN: Duration = Duration::from_secs(3);

pub(super) fn downloads_are_exact_and_calls_end(evidence: &Evidence<'_>, findings: &mut Findings) {
    for one in &evidence.record.transfers {
        let (who, name) = (&evidence.client_names[one.client], one.call.name());
        match one.ended {
            Some((.., FileOutcome::Fetched { put: None })) => findings.add(
                Kind::Other,
                who,
                format_args!("{name:?} came with bytes that nobody put"),
            ),
            None if is_answer_due(evidence, one.client, one.abandoned) => findings.add(
                Kind::Unanswered,
                who,
                format_args!("a call about the file {name:?} never ended"),
            ),
            _ => {}
        }
    }
}

/// While a file's provider has it and is within reach, a download gets that file or a later one. While the provider is out
/// of reach, a search does not claim that there is no such file.
pub(super) fn provided_files_are_found_and_fetched(
    evidence: &Evidence<'_>,
    findings: &mut Findings,
) {
    let transfers = &evidence.record.transfers;
    for get in transfers.iter().filter(|one| matches!(one.call, FileCall::Get(_))) {
        let Some((ended, broker, outcome)) = &get.ended else { continue };
        let (who, name, times) =
            (&evidence.client_names[get.client], get.call.name(), get.began..*ended);
        let puts = transfers
            .iter()
            .filter(|put| put.began < *ended && put.content().is_some_and(|one| one.name == name));
        let is_joined = |provider: &Run| {
            evidence.reachability.were_joined([*broker, provider.broker], times.clone())
        };
        // A download is of the latest file that any broker knows of, and fails if that one is not to be had.
        let are_all_due = puts.clone().all(|put| {
            provider_during(evidence, put, &times).is_some_and(|(_, run)| is_joined(run))
        });
        for put in puts {
            let Some((pinned, provider)) = provider_during(evidence, put, &times) else { continue };
            let is_due = is_joined(provider);
            let breach = match *outcome {
                FileOutcome::Failed(_) if are_all_due => get.failure(),
                FileOutcome::NotFound { .. } if is_due => get.failure(),
                FileOutcome::NotFound { is_certain: true }
                    if knew_of(evidence, *broker, provider, pinned..get.began) =>
                {
                    Some("it was told that there is no such file".into())
                }
                FileOutcome::Fetched { put: Some(got) }
                    if is_due && is_earlier(&transfers[got], put) =>
                {
                    Some("it got an earlier file of that name".into())
                }
                _ => None,
            };
            if let Some(breach) = breach {
                findings.add(
                    Kind::Other,
                    who,
                    format_args!("a provider had {name:?}, but {breach}"),
                );
            }
        }
    }
}

/// A broker that has removed a file, and has not lost its memory since, lets nobody within its reach find it.
pub(super) fn removed_files_stay_removed(evidence: &Evidence<'_>, findings: &mut Findings) {
    let transfers = &evidence.record.transfers;
    for removal in transfers.iter().filter(|one| matches!(one.call, FileCall::Remove(_))) {
        let Some((removed, remover, FileOutcome::Done)) = removal.ended else { continue };
        let remembers = evidence.runs.iter().any(|run| {
            run.broker == remover && run.started <= removal.began && run.ended.is_none()
        });
        for later in transfers
            .iter()
            .filter(|one| remembers && one.began > removed && one.found == removal.found)
        {
            if let Some((ended, broker, _)) = later.ended
                && evidence.reachability.were_joined([broker, remover], later.began..ended)
            {
                let who = &evidence.client_names[later.client];
                findings.add(
                    Kind::Other,
                    who,
                    format_args!("it found {:?}, which had been removed", later.call.name()),
                );
            }
        }
    }
}

/// Only the times of one provider's puts can be compared, since clocks may differ.
fn is_earlier(put: &FileTransfer, other: &FileTransfer) -> bool {
    let ends = put.ended.as_ref().zip(other.ended.as_ref());
    ends.is_some_and(|((ended, own, _), (_, provider, _))| own == provider && *ended < other.began)
}

/// When a put was pinned, and the run that had all of its file throughout a later stretch of time, if one had.
fn provider_during<'a>(
    evidence: &'a Evidence<'_>,
    put: &FileTransfer,
    times: &Range<Duration>,
) -> Option<(Duration, &'a Run)> {
    let (FileCall::Put(content), &(pinned, broker, FileOutcome::Done)) =
        (&put.call, put.ended.as_ref()?)
    else {
        return None;
    };
    let may_have_removed = |one: &FileTransfer| {
        matches!(&one.call, FileCall::Remove(name) if *name == content.name)
            && one.began < times.end
    };
    let is_damaged = evidence.tap.is_some_and(|tap| {
        tap.damaged_disks.contains(&broker) || tap.rollbacks.iter().any(|(own, _)| *own == broker)
    });
    if pinned > times.start || is_damaged || evidence.record.transfers.iter().any(may_have_removed)
    {
        return None;
    }
    let since = if evidence.is_durable {
        times.start
    } else {
        put.began.max(pinned.saturating_sub(PINNED_WITHIN))
    };
    let lasts = |run: &&Run| {
        run.broker == broker && run.started <= since && run.ended.is_none_or(|at| at > times.end)
    };
    Some((pinned, evidence.runs.iter().find(lasts)?))
}

/// Whether a broker, in a run that it still had at the end of a stretch of time, had a provider within reach in that time,
/// and had no cause to give it up.
fn knew_of(evidence: &Evidence<'_>, broker: usize, provider: &Run, times: Range<Duration>) -> bool {
    let (Some(tap), name) = (evidence.tap, &evidence.brokers[provider.broker].name) else {
        return false;
    };
    let mut runs = evidence.runs.iter().filter(|run| run.broker == broker);
    let since = runs.next_back().map_or(times.start, |latest| latest.started.max(times.start));
    let mut samples = tap
        .statuses
        .iter()
        .filter(|(at, own, _)| *own == broker && (since..times.end).contains(at));
    samples.any(|(.., status)| status.brokers.contains(name))
        && !evidence.reachability.was_given_up(provider, Duration::MAX)
}

pub(super) fn pieces_keep_to_their_room(evidence: &Evidence<'_>, findings: &mut Findings) {
    for (&broker, &bytes) in evidence.tap.iter().flat_map(|tap| &tap.most_piece_bytes) {
        let settings = evidence.brokers[broker];
        if bytes > settings.file_bytes() {
            findings.add(
                Kind::Other,
                &settings.name,
                format_args!("its disk had {bytes} bytes of pieces"),
            );
        }
    }
}
