//! The formats of research tools, matrices of round trips, and the generators from the papers.

use super::*;

const TRIANGLE: [&str; 3] = ["a|b 5ms", "a|c 1ms", "b|c 2ms"];

#[track_caller]
fn refusal(name: &str, content: &str) -> String {
    load(name, content).unwrap_err().to_string()
}

#[test]
fn each_tool_s_file_gives_the_same_triangle() {
    let files = [
        "a b {'delay': 5, 'via': 'x, y: z'}\na c {}\nb c {'delay': np.float64(2.0), 'p': [1, 2]}",
        r#"{"nodes": [{"id": "a"}, {"id": "b"}, {"id": "c"}], "links": [{"source": "a", "target": "b",
            "delay": 5}, {"source": "a", "target": "c"}, {"source": "b", "target": "c", "delay": "2ms"}]}"#,
        r#"{"nodes": [{"name": "a"}, {"name": "b"}, {"name": "c"}], "edges": [{"source": 0, "target": 1,
            "delay": 5}, {"source": 0, "target": 2, "delay": null}, {"source": 1, "target": 2, "latency": 2}]}"#,
        "router\na NA 0 1\nb NA 1 1\nc\nlink\na b 10Mbps 71 5ms 20\na c\nb c 1Mbps 9 0.002",
        "[nodes]\na: _ radius=1\nb: _\n[switches]\nc: _\n[links]\na:b delay=5ms bw=10\na:c\nb:c delay=2000",
        "Topology: ( 3 Nodes, 3 Edges )\nNodes: ( 3 )\na 1 1\nb 2 2\nc 3 3\nEdges: ( 3 ):\n\
         0 a b 9 5.0 10\n1 a c 9 -1.0 10\n2 b c 9 2.0 10",
    ];
    for file in files {
        let topology = read(file);
        assert_eq!(links(&topology), TRIANGLE, "{file}");
        assert_eq!(topology.warnings(), [""; 0], "{file}");
    }
    for file in &files[3..5] {
        assert_eq!(read(file).capacity(0).bits_per_second, Some(10_000_000), "{file}");
    }
}

#[test]
fn an_adjacency_list_is_read_if_it_can_be_nothing_else() {
    let cycle = "0 1 4\n1 2\n2 3\n3 4\n4\n";
    let expected = ["0|1 1ms", "0|4 1ms", "1|2 1ms", "2|3 1ms", "3|4 1ms"];
    assert_eq!(links(&load("c.adjlist", cycle).unwrap()), expected);
    assert_eq!(
        links(&read(format!("#a.py\n# GMT Mon Jan  5 10:00:00 2026\n# \n{cycle}"))),
        expected
    );
    assert!(refusal("c.txt", cycle).contains("could be an adjacency list, or an edge list"));
    assert_eq!(links(&load("c.edges", cycle).unwrap())[0], "0|1 4ms");

    assert_eq!(links(&load("g.adjlist", "(0, 0) (1, 0)\n(1, 0)").unwrap()), ["(0, 0)|(1, 0) 1ms"]);
    assert!(refusal("m.adjlist", "0 1\n1 {}\n1 0").contains("multiline adjacency list"));

    let both_ways = read("a b c d\nb a\nc a\nd a");
    assert_eq!((both_ways.links().len(), both_ways.parallel_edges()), (3, 0));
    assert_eq!(links(&read("0 1 2\n1 2 1\n2 0 1"))[0], "0|1 2ms");
}

#[test]
fn rocketfuel_s_routers_and_weights_and_caida_s_links_are_not_taken_for_edge_lists() {
    let routers = "1 @Ely,+UK + bb\t(2) &1 -> <2> <3> {-7}  =a.example r0\n\
                   2 @Rye,+UK  (1) -> <1>  =b.example r0\n3 @? (1) -> <1> =c r0\n-7 =d r1\n";
    assert_eq!(links(&read(routers)), ["Ely, UK|Rye, UK 1ms", "Ely, UK|3 1ms"]);

    let weights = load("weights.intra", "Ely,+UK Rye,+UK 7\nRye,+UK Ely,+UK 7").unwrap();
    assert_eq!(weights.links()[0].delay_source, DelaySource::Default);
    assert!(weights.warnings()[0].contains("routing weights, not delays"));

    assert_eq!(links(&read("# source\n1|2|-1\n2|3|0|bgp")), ["1|2 1ms", "2|3 1ms"]);
    assert!(refusal("n", "a|b|5").contains("CAIDA"));
}

#[test]
fn coordinates_count_only_where_they_are_known_to_be_degrees() {
    let sndlib =
        |x| format!("NODES (\n a ( {x} 50 )\n b (10 51)\n)\nLINKS (\n L ( a b ) 0 ( 4 3 )\n)\n");
    let json = |dist| {
        format!(
            r#"{{"nodes": [{{"id": 0, "pos": [10, 50]}}, {{"id": 1, "pos": [10, 51]}}],
            "edges": [{{"source": 0, "target": 1, "dist": {dist}}}]}}"#
        )
    };
    for file in [sndlib(10), json(111)] {
        assert_eq!(read(&file).links()[0].delay, Duration::from_micros(556), "{file}");
    }
    for file in [sndlib(700), json(1)] {
        let topology = read(&file);
        assert_eq!(
            (topology.links()[0].delay, topology.warnings().len()),
            (DEFAULT_DELAY, 1),
            "{file}"
        );
    }
}

#[test]
fn a_file_that_was_cut_short_is_refused() {
    for file in [
        "NODES (\n a\n b\n)\nLINKS (\n L ( a b )\n",
        "Topology: ( 2 Nodes, 2 Edges )\nNodes: ( 2 )\n0\n1\nEdges: ( 2 )\n0 0 1 9 5 10",
        r#"{"nodes": [{"id": 1}], "edges": ["#,
    ] {
        assert!(refusal("n", file).contains("cut short"), "{file}");
    }
}

#[test]
fn a_matrix_links_the_nearest_and_joins_the_parts() {
    // Two pairs that are far apart. One way is not measured, and another differs from its way back.
    let bare = "0 2 50 40\n2 0 60 70\n50 0 0 6\n40 70 10 0";
    let labelled = ",a,b,c,d\na,0,2,50,40\nb,2,0,60,70\nc,50,-1,0,6\nd,40,70,10,0";
    assert_eq!(links(&load_as("F nearest 1", bare).unwrap()), ["0|1 1ms", "0|3 20ms", "2|3 4ms"]);
    assert_eq!(
        links(&load_as("F nearest 1", labelled).unwrap()),
        ["a|b 1ms", "a|d 20ms", "c|d 4ms"]
    );
    let from_spreadsheet = format!("sep=,\n{},\n,,,,,\n", labelled.replace('\n', ",\n"));
    assert_eq!(links(&load_as("F nearest 1", &from_spreadsheet).unwrap())[0], "a|b 1ms");
    assert_eq!(load_as("F nearest 9", bare).unwrap().links().len(), 6);
    for (spec, content, cause) in [
        ("F", bare, "nearest 4"),
        ("F nearest 1", ",a,b\nb,1,0\na,0,1", "not in the place of its column"),
        ("F nearest 0", bare, "from 1 up"),
        ("F nearest 1", "0 1 2\n1 0\n2 1 0", "line 2: invalid matrix"),
        ("F nearest 1", "0 1\n1 x", "\"x\" is not a number"),
    ] {
        let error = load_as(spec, content).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn rings_and_geometric_graphs_have_their_shape() {
    let rings = generate("rings 3 5", 0).unwrap();
    let degrees: Vec<_> = (0..16).map(|node| rings.neighbours(node).len()).collect();
    assert_eq!(degrees, [&[5][..], &[4; 10], &[3; 5]].concat());
    assert_eq!(rings.hops_from(0)[15], Some(3));

    let geometric = generate("geometric 200 12", 1).unwrap();
    assert_eq!((geometric.nodes().len(), geometric.components().len()), (200, 1));
    // Two points of a unit square are within r with the chance πr² − 8r³/3 + r⁴/2, which is 4.07%.
    assert!((700..920).contains(&geometric.links().len()));
    assert_eq!(geometric.links(), generate("geometric 200 0.12", 1).unwrap().links());
    assert_ne!(geometric.links(), generate("geometric 200 12", 2).unwrap().links());
    assert!(generate("geometric 50 1", 0).unwrap_err().to_string().contains("connected"));
    assert!(generate("geometric 50", 0).unwrap_err().to_string().contains("geometric 200 12"));
}

#[test]
#[ignore = "needs EDDY_PUBLIC_DATA"]
fn the_published_files_have_their_known_counts() {
    for (spec, counts) in [
        ("topo-abilene.txt", (11, 14)),
        ("testbed.conf", (37, 95)),
        ("germany50.txt", (50, 88)),
        ("germany50.json", (50, 88)),
        ("brite-bottomup.brite", (100, 200)),
        ("3257.r0.cch", (248, 405)),
        ("PlanetLabData_1 nearest 489", (490, 490 * 489 / 2)),
    ] {
        let topology = Topology::load(spec, &public_data().join("topologies"), 0).unwrap();
        assert_eq!((topology.nodes().len(), topology.links().len()), counts, "{spec}");
    }
}
