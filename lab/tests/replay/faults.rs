//! What a script's faults and moves do to its clients.

use crate::replay;

/// Ten items a second for ten seconds, from one end of a line to the other.
const STREAM: &str = "
    topology line 3
    0s feed attach b0
    0s app attach b2
    0s app subscribe
    0s feed publish count 100 rate 10 size 1KiB
    40s end
";

#[test]
fn nothing_is_lost_to_a_fault_that_heals() {
    for fault in [
        "2s app detach \n 6s app attach b1",
        "2s app drop \n 6s app attach b0",
        "2s app attach b1 \n 2s app attach b0 \n 2s app attach b2",
        "2s link b0 b1 down \n 6s link b0 b1 up",
        "2s link b0 b1 silent \n 12s link b0 b1 up",
        "2s broker b1 crash \n 6s broker b1 start",
        "2s broker b2 stop \n 2s broker b2 start",
        "1s broker b1 crash \n 2s app attach b1 \n 3s broker b2 crash \n 6s broker b1 start",
        "1s app attach b2 or b1 \n 2s broker b2 crash",
        "durable \n 2s app detach \n 3s broker b2 crash \n 4s broker b0 crash \n 5s broker b0 start \n 6s app attach b1",
    ] {
        let summary = replay(&format!("{STREAM}{fault}"));
        assert_eq!((summary.delivered, summary.verdict.gaps), (100, 0), "{fault}");
    }
}

#[test]
fn what_cannot_be_repaired_is_a_gap_and_no_breach() {
    for fault in [
        "2s link b0 b1 down \n 4s broker b0 crash \n 5s broker b0 start \n 6s link b0 b1 up",
        "set journal.size 16KiB \n 2s link b0 b1 down \n 9s link b0 b1 up",
        "set session.ttl 1s \n set journal.size 16KiB \n 2s app detach \n 9s app attach b1",
    ] {
        let summary = replay(&format!("{STREAM}{fault}"));
        let missing = summary.verdict.missing_in_gaps;
        assert!(summary.verdict.gaps > 0 && missing > 0, "{fault}: {summary:#?}");
        assert_eq!(summary.delivered + missing, 100, "{fault}");
    }
}

#[test]
fn a_client_that_never_comes_back_is_owed_nothing_yet() {
    let summary = replay(&format!("{STREAM} 2.05s app detach"));
    assert_eq!((summary.delivered, summary.verdict.unsettled), (21, 79));
}
