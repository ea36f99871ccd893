//! Long, thin and lossy links, and the settings that go by measured delay. Times are on the virtual clock.

use eddy_lab::{Measure, Summary};

use crate::{Folder, replay};

const PAIR: &str = "topology line 2\n0s feed attach b0\n0s app attach b1\n0s app subscribe n > 0\n";

/// The longest time from an item's publication to its live delivery.
fn longest_seconds(summary: &Summary) -> f64 {
    summary.measures[&Measure::LatencyMax].unwrap() / 1000.0
}

#[test]
fn a_burst_nearly_fills_a_long_link_unless_the_window_is_set() {
    // In 4 s the link can carry 10,000 of the items. A window of 1 MiB allows 4,200.
    let script = format!(
        "{PAIR}links rate 200Mbit\nlinks delay 50ms\n3s feed publish count 12000 size 10000\n7s app leave\n"
    );
    let [auto, set] =
        ["", "set flow.window 1MiB"].map(|line| replay(&format!("{script}{line}")).delivered);
    assert!((8000..10_000).contains(&auto) && set < 4200, "{auto}, {set}");
}

#[test]
fn catching_up_after_a_cut_outruns_the_live_stream() {
    let summary = replay(&format!(
        "{PAIR}links rate 200Mbit\nlinks delay 50ms\n0s feed publish count 7200 rate 400 size 10000
         2s link b0 b1 down\n14s link b0 b1 up\n19s app leave"
    ));
    assert_eq!((summary.delivered, summary.verdict.gaps), (7200, 0));
}

#[test]
fn a_backlog_crosses_a_thin_link_that_keeps_dropping() {
    let drops = (1..5).map(|n| format!("{0}s link b0 b1 down\n{0}.1s link b0 b1 up\n", 4 * n));
    let summary = replay(&format!(
        "{PAIR}links rate 100kB/s\n0s feed publish count 1000 size 1000\n{}16s app leave\n17s end",
        String::from_iter(drops)
    ));
    assert_eq!((summary.delivered, summary.verdict.gaps), (1000, 0));
}

#[test]
fn subscribing_at_a_hub_does_not_wait_for_a_thin_leafs_backlog() {
    // A client makes its calls in order, so the item shows that `subscribe` has returned.
    let summary = replay(&format!(
        "{PAIR}links rate 50kbit\n0s feed publish count 3000 size 1000
         0s watcher attach b0\n0s watcher subscribe done = TRUE
         10s other attach b0\n10s other subscribe m = 1\n10s other publish done=true m=1
         11s watcher leave\n12s app leave"
    ));
    assert_eq!(summary.clients["watcher"].received, 1);
    assert!((45..75).contains(&summary.clients["app"].received), "{summary:#?}");
}

#[test]
fn an_item_that_takes_longer_to_cross_than_the_link_timeout_arrives() {
    let summary =
        replay(&format!("{PAIR}links rate 50kbit\n0s feed publish count 1 size 100000\n30s end"));
    assert!((16.0..17.0).contains(&longest_seconds(&summary)), "{summary:#?}");
}

#[test]
fn loss_lowers_the_rate_as_it_does_for_tcp() {
    // At 1% and 100 ms, TCP carries 177 kB/s, so the bodies alone take 5.6 s.
    let script = format!(
        "{PAIR}links delay 50ms\n0s link b0 b1 loss 1%\n3s feed publish count 1000 size 1000\n20s end"
    );
    let seconds = longest_seconds(&replay(&script));
    assert!((5.6..8.0).contains(&seconds), "{seconds}");
}

#[test]
fn a_topologys_rate_holds_until_a_step_lifts_it() {
    let folder = Folder::new();
    folder.write("pair.edges", "b0 b1 1ms 80kbit\n");
    let script =
        PAIR.replace("line 2", "pair.edges") + "1s feed publish count 1 size 10000\n5s end\n";
    assert!(longest_seconds(&folder.replay(&script)) > 1.0);
    assert!(longest_seconds(&folder.replay(script + "0s links rate unlimited")) < 0.1);
}

#[test]
fn a_bad_rate_or_loss_is_refused_with_its_line_and_a_client_may_be_called_links() {
    for (line, words) in
        [("0s link b0 b1 rate 10", "is not a rate"), ("links loss 1", "is not a loss")]
    {
        let error = Folder::new().load(format!("{PAIR}{line}")).unwrap_err().to_string();
        assert!(error.contains("line 5") && error.contains(words), "{error}");
    }
    assert_eq!(replay(&format!("{PAIR}0s links attach b0\n1s links publish n=1")).delivered, 1);
}

/// The median latency between two brokers, once the tree has settled.
fn latency_ms(edges: &str, [from, to]: [&str; 2], settings: &str) -> f64 {
    let folder = Folder::new();
    folder.write("net.edges", edges);
    let summary = folder.replay(format!(
        "topology net.edges\nset overlay.priority 0\n{settings}\nwarmup 30s
         0s feed attach {from}\n0s app attach {to}\n0s app subscribe\n0s feed publish count 40 rate 1"
    ));
    assert_eq!(summary.control.unwrap().tree_changes, 0);
    summary.measures[&Measure::LatencyP50].unwrap().round()
}

#[test]
fn costs_from_delay_take_two_short_links_over_one_long_one() {
    let edges = "a b 100\na c 1\nc b 1\n";
    assert_eq!(latency_ms(edges, ["a", "b"], ""), 100.0);
    assert_eq!(latency_ms(edges, ["a", "b"], "set overlay.link_cost delay"), 2.0);
}

#[test]
fn a_gateway_whose_name_sorts_first_is_not_the_central_root() {
    let edges = "a x 40\na y 40\nhub x 1\nhub y 1\nhub z 1\n";
    let by_delay = "set overlay.link_cost delay\n";
    assert!(latency_ms(edges, ["x", "y"], by_delay) >= 80.0);
    assert_eq!(
        latency_ms(edges, ["x", "y"], &format!("{by_delay}set overlay.priority central")),
        2.0
    );
}
