//! Scripts that follow recorded contacts, positions and requests, and scripts that include others.

use std::collections::BTreeMap;

use eddy_lab::{Measure, Script};

use crate::{Folder, assert_measures};

#[test]
fn a_link_carries_items_only_during_a_contact() {
    let folder = Folder::new();
    folder.write("meetings", "a b 0 10\na b 100 110\nb c 200 210");
    let summary = folder.replay(
        "topology contacts meetings
        set overlay.forget_after 1h
        0s feed attach a
        0s near attach b
        0s near subscribe
        5s feed publish n=1
        20s feed publish n=2
        120s feed publish n=3",
    );
    assert_eq!((summary.duration_s, summary.delivered, summary.verdict.unsettled), (210.0, 2, 1));
    assert_measures(&summary, &[(Measure::DeliveryRatio, 2.0 / 3.0)]);
    // The second waits 80 s for the next contact, and then for the link to be dialled.
    let [live, all] =
        [Measure::LatencyMax, Measure::DelayMax].map(|measure| summary.measures[&measure].unwrap());
    assert!(live < 10.0 && (80.0..82.0).contains(&all), "{live} ms and {all} s");
}

#[test]
fn a_tracked_client_keeps_to_the_nearest_broker_in_range_and_misses_nothing() {
    let folder = Folder::new();
    // The brokers stand at 250 m and 750 m. The bus is in range from 15 to 35 s, and from 65 to 85 s.
    folder.write("bus.csv", "id,t,x,y\nbus,0,0,0\nbus,100,1000,0");
    let script = |options: &str| {
        format!(
            "topology line 2
            0s feed attach b0
            20s feed publish count 60 rate 1
            0s roam trace bus.csv {options} subscribe n > 0"
        )
    };
    let summary = folder.replay(script("range 100m"));
    assert_eq!((summary.delivered, summary.clients["bus"].hand_overs), (60, 1));
    assert!((29.0..30.2).contains(&summary.measures[&Measure::DelayMax].unwrap()), "{summary:#?}");

    let summary = folder.replay(script(""));
    assert_eq!((summary.delivered, summary.clients["bus"].hand_overs), (60, 1));
    assert!(summary.measures[&Measure::DelayMax].unwrap() < 0.1);

    folder.write("both.csv", "id,t,x,y\nbus,0,0,0\nbus,100,1000,0\nparked,0,500,0");
    let both = folder.load(script("range 100m").replace("bus.csv", "both.csv")).unwrap();
    assert!(both.warnings()[0].contains("1 of 2 tracks never come within range"));

    // It leaves a broker that is down, and comes back to it.
    let summary = folder.replay(script("") + "\n60s broker b1 stop\n90s broker b1 start");
    assert_eq!(summary.clients["bus"].hand_overs, 3);
}

#[test]
fn a_log_s_requests_hit_as_in_a_plain_lru() {
    let names = Vec::from_iter(
        (0..400_u32).map(|row| format!("/it's/{}", row * row % 31 % (1 + row % 13))),
    );
    let (mut recent, mut hits) = (Vec::new(), 0);
    for name in &names {
        let before = recent.len();
        recent.retain(|other| *other != name);
        hits += before - recent.len();
        recent.insert(0, name);
        recent.truncate(4);
    }
    let folder = Folder::new();
    let rows = names.iter().zip(1_700_000_000..).map(|(name, time)| format!("{time},{name}\n"));
    folder.write("log.csv", "when,url\n".to_owned() + &String::from_iter(rows));
    // Caches that hold nothing count as lookups, but change nothing for the client.
    for brokers in [2, 3, 5] {
        let summary = folder.replay(format!(
            "topology line {brokers}
            store b0
            set cache.placement none
            set cache.placement nrt at b1
            set cache.replacement lru
            set cache.items 4
            0s origin attach b0
            0s origin publish names log.csv name url
            1s requests trace log.csv time when name url first scale 10 at b{}",
            brokers - 1
        ));
        assert_eq!((summary.requests, summary.duration_s), (400, 40.9));
        assert_measures(
            &summary,
            &[(Measure::NetworkHitRatio, hits as f64 / 400.0), (Measure::AnsweredRatio, 1.0)],
        );
    }
}

#[test]
fn an_included_script_has_its_own_folder_and_its_own_line_numbers() {
    let folder = Folder::new();
    std::fs::create_dir(folder.0.path().join("parts")).unwrap();
    folder.write("parts/net.edges", "x y");
    folder.write("parts/base.eddy", "let count 2\ntopology net.edges\nstore *");
    let main = folder.write(
        "main.eddy",
        "include parts/base.eddy\n0s a attach x\n0s a publish count ${count}\n1s broker x crash\n2s b attach y\n2s b request",
    );
    let script = Script::load(&main, &BTreeMap::from([("count".into(), "5".into())]), 0).unwrap();
    let replay = script.simulate(&mut |_| {}).unwrap();
    assert_eq!((replay.summary.delivered, &*replay.summary.variables["count"]), (5, "5"));
    replay.write_report(&script, folder.0.path()).unwrap();
    let page = folder.read("report.html");
    assert!(page.contains("let count 5") && !page.contains("let count 2"), "{page}");

    folder.write("parts/late.eddy", "# nothing\n9s z detach");
    let error = folder.load("topology line 2\ninclude parts/late.eddy").unwrap_err().to_string();
    assert!(
        error.contains("late.eddy") && error.contains("line 2") && error.contains("not attached"),
        "{error}"
    );
}

#[test]
fn a_line_that_cannot_follow_its_trace_is_refused_with_the_cause() {
    let folder = Folder::new();
    folder.write("meetings", "a b 0 10");
    folder.write("net.edges", "a b");
    folder.write("bus.csv", "id,t,x,y\nbus,0,0,0\nbus,100,1000,900");
    for (script, cause) in [
        ("topology contacts meetings\n1s link a b up", "trace says when"),
        ("topology contacts meetings\n0s churn links every 1s down 1s", "trace says when"),
        ("topology net.edges\n0s roam trace bus.csv subscribe", "no broker has a place"),
        ("topology line 2\n0s roam trace bus.csv range 1m subscribe", "ever comes within range"),
        ("topology line 2\n0s roam trace bus.csv", "subscribe FILTER"),
        ("topology line 2\n0s roam trace bus.csv scale 0.000001 subscribe", "over a year"),
        ("topology line 2\n0s requests trace bus.csv time t name url", "no column \"url\""),
        ("topology line 2\n0s requests trace bus.csv time id name x", "\"bus\" is not a time"),
        ("topology line 3\nset cache.items 1 at b2..b1", "comes before"),
        ("include test.eddy", "would include itself"),
    ] {
        let error = folder.load(script).unwrap_err().to_string();
        assert!(error.contains(cause), "{script}: {error}");
    }
}
