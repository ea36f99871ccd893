//! A journal on the real storage, through failed commits and restored backups.

use std::time::Duration;

use eddy_protocol::frame::{Fetch, Identity, Notice};
use eddy_protocol::{Ranges, Timestamp};

use super::*;
use crate::core::actions::Action;
use crate::core::testing::{OWN, Subsystems, batch, numbers};
use crate::storage::Storage;

fn identity() -> Identity {
    Identity { origin: OWN, name: "own".into(), started: Timestamp(0) }
}

fn start(storage: &Storage) -> Subsystems {
    let (mut own, run) = (Subsystems::new(&[]), storage.begin_run(None, &identity()).unwrap());
    own.context.run_start = run.start;
    own.journal = Journal::new(&own.context);
    own.journal.restore(&own.context, run.floor, run.journal, run.skipped);
    own
}

fn submit(own: &mut Subsystems, number: u64) {
    let (publisher, first, last, items) =
        (ConnectionId(0), number, number, batch(number..=number).1);
    let submission =
        Submission { publisher, first_on_connection: 1, first, last, resent: false, items };
    own.journal.submit(&own.context, submission);
}

/// Carries out the next commit: whether it reaches the disk, and whether it is said to have.
fn commit(own: &mut Subsystems, storage: &Storage, is_written: bool, succeeds: bool) {
    if own.journal_mut().prepare_commit(|_| true) {
        own.journal_mut().begin_commit(Default::default());
    }
    let action = own.context.storage_actions.pop_front().and_then(|action| action.into_base());
    let Some(Action::Commit(commit)) = action else { panic!("no commit is due") };
    let written = is_written.then(|| storage.commit(&commit).unwrap());
    own.journal_mut().finish_commit(written.filter(|_| succeeds).ok_or_else(String::new));
}

#[test]
fn refused_rows_that_cannot_be_deleted_at_once_go_with_the_next_commit_that_succeeds() {
    let storage = Storage::in_memory();
    let mut own = start(&storage);
    submit(&mut own, 1);
    commit(&mut own, &storage, true, true);
    for refused in [2, 3] {
        submit(&mut own, refused);
        commit(&mut own, &storage, true, false);
        commit(&mut own, &storage, false, false);
        own.wait(Duration::from_secs(1));
    }
    submit(&mut own, 4);
    commit(&mut own, &storage, true, true);

    let own = start(&storage);
    let rows = own.journal.ring.read(Position::START, Moment::LONG_AGO);
    assert_eq!(Vec::from_iter(rows.flat_map(|(_, _, items)| numbers(&items))), [1, 4]);
}

#[test]
fn only_a_position_strictly_inside_a_skipped_range_makes_it_lost_and_that_is_saved() {
    let storage = Storage::in_memory();
    let mut own = start(&storage);
    submit(&mut own, 1);
    commit(&mut own, &storage, true, true);
    let (end, mut own) = (own.context.run_start.plus(1), start(&storage));
    let next = own.context.run_start;
    let fetch = |own: &mut Subsystems, after, upto| {
        let (record, not_before, filters) = (None, None, None);
        let fetch = Fetch { id: 1, origin: OWN, after, upto, record, not_before, filters };
        own.journal.note_fetch(&own.context, &fetch);
    };
    fetch(&mut own, end, next);
    assert_eq!(own.journal.held(), Ranges::from(vec![Position::START..next; 1]));
    fetch(&mut own, Position::START, end.plus(1));
    commit(&mut own, &storage, true, true);

    let own = start(&storage);
    assert_eq!(own.journal.held(), vec![Position::START..end, next..own.context.run_start].into());
    assert_eq!(own.journal.missing_after(Position::START, Moment(0)), (None, end));
    let (missing, whole_upto) = own.journal.missing_after(end, Moment(0));
    assert_eq!((missing.map(|missing| missing.upto), whole_upto), (Some(next), Position::END));
}

#[test]
fn a_peers_notice_settles_a_doubtful_range_if_it_shows_how_that_run_went_on() {
    use crate::core::disk::Usage;
    // The notice's run and clean end, and whether the range is then held, and still doubtful.
    let cases = [
        (10, Some(15), (true, false)),
        (10, Some(16), (false, false)),
        (50, None, (false, false)),
        (10, None, (false, true)),
        (5, Some(8), (false, true)),
    ];
    for (run, end, expected) in cases {
        let (mut own, range) = (Subsystems::new(&[]), Position(15)..Position(100));
        let (ended, usage) = (Timestamp(0), Usage::Doubtful);
        let skipped = vec![Skipped { run: Position(10), range: range.clone(), ended, usage }];
        own.context.run_start = range.end;
        own.journal.restore(&own.context, Floor::default(), Vec::new(), skipped);
        let (run, absent_for) = (Position(run), Duration::ZERO);
        let end = end.map(|end| (Position(end), Duration::ZERO));
        let notice = Notice { identity: identity(), run, end, absent_for, lost_for: None };
        own.journal_mut().receive_notice(ConnectionId(0), notice).unwrap();
        let found = (own.journal.held().contains(&range), own.journal.doubtful().contains(&range));
        assert_eq!(found, expected, "{run}, {end:?}");
    }
}
