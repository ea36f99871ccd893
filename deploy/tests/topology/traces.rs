//! Topologies from traces of contacts and of positions, and logs of requests.

use eddy_deploy::topology::traces::{RequestColumns, distinct_names, read_requests};

use super::*;

/// Each contact, as its two nodes and its seconds.
#[track_caller]
fn contacts(spec: &str, content: &str) -> Vec<String> {
    let topology = load_as(spec, content).unwrap();
    let names = names(&topology);
    let describe = |contact: &eddy_deploy::topology::Contact| {
        let mut ends = topology.links()[contact.link].ends.map(|end| names[end]);
        ends.sort_unstable();
        let end = if contact.during.end == Duration::MAX {
            f64::INFINITY
        } else {
            contact.during.end.as_secs_f64()
        };
        format!("{} {:.0}-{end:.0}", ends.join("|"), contact.during.start.as_secs_f64())
    };
    topology.trace().unwrap().contacts.iter().map(describe).collect()
}

#[test]
fn each_format_of_contacts_gives_the_same() {
    for file in [
        "20 1 2\n40 2 1\n60 2 3\n100 1 2",
        "1291597340\t1\t2\tMED\tADM\n1291597360\t1\t2\tMED\tADM\n1291597380\t2\t3\tA\tB\n1291597420\t1\t2\tA\tB",
        "0 CONN 1 2 up\n40\tCONN\t2\t1\tdown\n40 CONN 2 3 up\n60 CONN 2 3 down\n80 CONN 1 2 up\n100 CONN 1 2 down",
        "1 2 80 100\n1 2 0 30\n2 1 10 40\n2 3 40 60",
        "a,b,start,duration\n1,2,0,40\n2,3,40,20\n1,2,80,20",
        "1 2 20260301100000 20260301100040\n2 3 20260301100040 202603011001\n1 2 20260301100120 20260301100140",
        "1 2 0 40 1 0\n1 2 80 100 2 40\n2 3 40 60 1 0",
        "start,end,a,b\n2026-03-01 10:00:00,2026-03-01 10:00:40,1,2\n\
         2026-03-01T11:00:40+01:00,2026-03-01T10:01:00Z,2,3\n2026-03-01T10:01:20Z,2026-03-01T10:01:40Z,1,2",
    ] {
        assert_eq!(contacts("contacts F", file), ["1|2 0-40", "2|3 40-60", "1|2 80-100"], "{file}");
    }
    assert_eq!(contacts("contacts F scale 10", "a b 100 300"), ["a|b 10-30"]);
    assert_eq!(
        contacts("contacts F", "5 CONN a b up\n5 CONN a b down\n9 CONN a b up"),
        ["a|b 5-5", "a|b 9-inf"]
    );
}

#[test]
fn each_format_of_positions_gives_the_same() {
    // One node passes another at 10 m/s. A thousandth of a degree of latitude is 111.195 m.
    let point = |lat: f64, time| {
        format!(r#"<trkpt lat="{lat}" lon="9"><time>2026-03-01T10:{time}Z</time></trkpt>"#)
    };
    let gpx = format!(
        "<gpx><trk><name>0</name><trkseg>{}</trkseg></trk><trk><name>1</name><trkseg>{}{}</trkseg></trk></gpx>",
        point(50.004497, "00:00"),
        point(50.0, "00:00"),
        point(50.008993, "01:40"),
    );
    for file in [
        "node,t,x,y\n1,100,1000,0\n0,0,500,0\n1,0,0,0",
        "id;v.timestamp;v.pos.lat;v.pos.lon\n0;1771257500000;50,004497;9\n1;1771257500000;50;9\n1;1771257600000;50,008993;9",
        "$node_(0) set X_ 500\n$node_(1) set X_ 0\n$god_ set-dist 0 1 2\n$ns_ at 0 \"$node_(1) setdest 1000 0 10\"",
        &gpx,
    ] {
        assert_eq!(contacts("positions F range 250m", file), ["0|1 25-75"], "{file}");
        assert_eq!(contacts("positions F scale 5 range 0.25km", file), ["0|1 5-15"], "{file}");
    }
    let turns_back = "$node_(0) set X_ 500\n$ns_ at 0 \"$node_(1) setdest 1000 0 10\"\n\
                      $ns_ at 30 \"$node_(1) setdest 0 0 5\"";
    assert_eq!(contacts("positions F range 250", turns_back), ["0|1 25-40"]);
}

#[test]
fn a_trace_is_refused_where_it_could_be_misread() {
    for (spec, content, cause) in [
        ("F", "20 1 2\n40 2 1\n60 2 3\n100 1 2\n100 4 2", "contacts FILE"),
        ("F", "0 CONN 1 2 up", "contacts FILE"),
        ("F", "<gpx></gpx>", "positions FILE"),
        ("F", "id,time,lat,lon\n1,2,3,4", "positions FILE"),
        ("contacts F", "1 2 20\n2 3 40\n3 1 60", "unclear what the columns hold"),
        (
            "contacts F",
            "a b 1 2\na b 9 3",
            "line 2: invalid trace of contacts: the contact ends before",
        ),
        ("contacts F", "a b 1 2\na b soon 3", "\"soon\" is not a time"),
        (
            "contacts F",
            "start,end,a,b\n,,,\n#REF!,2,x,y",
            "line 3: invalid trace of contacts: \"#REF!\"",
        ),
        ("contacts F", "a contact +10 +60 1 2 100000", "ION contact plan"),
        ("contacts F", "1 2 1 1291597340", "lasts for years"),
        ("contacts F scale 0", "a b 1 2", "scale needs a number above 0"),
        ("contacts G", "", "no such file"),
        ("positions F", "id,t,x,y\n1,0,0,0", "range 250m"),
        ("positions F range far", "", "\"far\" is not a distance"),
        ("positions F range 9m", "id,t,east\n1,0,0", "the file has \"east\", \"id\", \"t\""),
        ("positions F range 9m", "id,t,lat,lon\n1,0,95,0", "line 2"),
        ("positions F range 9m", "bus,t,x,y\n1,0,0,0\n2,0,5,5", "tells the tracks apart"),
    ] {
        let error = load_as(spec, content).unwrap_err().to_string();
        assert!(error.contains(cause), "{spec} on {content:?}: {error}");
    }
}

#[test]
fn positions_that_may_mean_something_else_get_a_warning() {
    for (content, warning) in [
        ("bus,t,x,y\n1,0,0,0\n2,1,5000,0", "read as one track"),
        ("id,t,x,y\n1,0,9.1,50.2\n2,0,9.9,50.3", "if they are degrees"),
    ] {
        let topology = load_as("positions F range 100m", content).unwrap();
        assert!(topology.warnings()[0].contains(warning), "{:?}", topology.warnings());
    }
    assert_eq!(contacts("contacts F", "1 2 0 40 1 0\n1 2 80 100 2 40"), ["1|2 0-40", "1|2 80-100"]);
}

#[test]
fn an_edge_list_that_looks_like_contacts_is_read_if_its_name_says_so() {
    let edges = "20 1 2\n40 2 1\n60 2 3\n100 1 2\n100 4 2";
    assert!(load("network", edges).unwrap_err().to_string().contains(".edges"));
    assert_eq!(load("network.edges", edges).unwrap().links().len(), 5);
}

#[test]
fn a_web_log_and_a_table_give_the_same_requests() {
    let log = "h1 - - [01/Jul/1995:00:00:01 -0400] \"GET /a b HTTP/1.0\" 200 6245\n\
               damaged\n\
               h2 - al [01/Jul/1995:04:00:06 +0000] \"GET 007 HTTP/1.1\" 304 - \"-\" \"agent\"\n";
    let table = "host\ttime\turl\nh2\t804571206\t007\t\t\nh1\t804571201\t/a b\n";
    for (content, warning_count) in
        [(log, 1), (&log.replace('\n', "\r"), 1), (table, 0), (&table.replace("url", "URL"), 0)]
    {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, content).unwrap();
        let columns = RequestColumns { time: "time", name: "url", client: Some("host") };
        let (requests, warnings) = read_requests(file.path(), &columns).unwrap();
        let rows: Vec<_> =
            requests.iter().map(|row| (row.time, &*row.name, row.client.as_deref())).collect();
        assert_eq!(rows, [(0.0, "/a b", Some("h1")), (5.0, "007", Some("h2"))]);
        assert_eq!(warnings.len(), warning_count, "{warnings:?}");
        let error = distinct_names(file.path(), "path").unwrap_err().to_string();
        assert!(
            error.contains("no column \"path\"") && error.to_lowercase().contains("\"url\""),
            "{error}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(15), ..Default::default() })]

    #[test]
    fn two_nodes_are_in_contact_just_when_they_are_in_range(
        tracks in vec(vec((0.0..1000.0, 0.0..1000.0), 6), 2),
    ) {
        // The first has a fix every 10 s, and the second every 13 s.
        let pause = |node: usize| 10.0 + 3.0 * node as f64;
        let mut file = "id,t,x,y\n".to_owned();
        for (node, track) in tracks.iter().enumerate() {
            for (fix, (x, y)) in track.iter().enumerate() {
                file += &format!("{node},{},{x},{y}\n", fix as f64 * pause(node));
            }
        }
        let topology = load_as("positions F range 400m", &file).unwrap();
        for time in (0..200).map(|quarter| f64::from(quarter) / 4.0 + 0.1) {
            let [one, other] = [0, 1].map(|node| -> (f64, f64) {
                let (fix, share) = ((time / pause(node)) as usize, (time / pause(node)).fract());
                let (from, to) = (tracks[node][fix], tracks[node][fix + 1]);
                (from.0 + share * (to.0 - from.0), from.1 + share * (to.1 - from.1))
            });
            let mut contacts = topology.trace().unwrap().contacts.iter();
            let is_up = contacts.any(|contact| contact.during.contains(&Duration::from_secs_f64(time)));
            prop_assert_eq!(is_up, (one.0 - other.0).hypot(one.1 - other.1) <= 400.0, "at {}", time);
        }
    }
}

#[test]
#[ignore = "needs EDDY_PUBLIC_DATA"]
fn the_published_traces_have_their_known_counts() {
    let folder = public_data().join("traces");
    let counts = |spec: &str| {
        let topology = Topology::load(spec, &folder, 0).unwrap();
        let trace = topology.trace().unwrap();
        (topology.nodes().len(), if trace.fixes > 0 { trace.fixes } else { trace.contacts.len() })
    };
    assert_eq!(counts("contacts tij_InVS13.dat"), (92, 4_592));
    assert_eq!(counts("contacts invs13-one-format.txt"), (92, 4_592));
    assert_eq!(counts("contacts Contacts_Hospital.csv"), (75, 14_037));
    assert_eq!(counts("positions wmata-buses.csv range 250m"), (31, 20_777));
    assert_eq!(counts("positions bus304.gpx range 250m"), (1, 2_144));

    let log = folder.join("nasa_19950701.tsv");
    let columns = RequestColumns { time: "time", name: "url", client: None };
    assert_eq!(read_requests(&log, &columns).unwrap().0.len(), 9_999);
    assert_eq!(distinct_names(&log, "url").unwrap().0.len(), 1_165);
}
