//! Topologies as users load them: each format, the generators, names, shapes and bad input.

mod research_formats;
mod traces;

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use eddy_deploy::topology::{DEFAULT_DELAY, DelaySource, Topology, TopologyError};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

const EXAMPLES: [&str; 3] = ["metro.edges", "islands.gml", "campus.graphml"];

fn examples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../config/topologies")
}

fn load(name: &str, content: impl AsRef<[u8]>) -> Result<Topology, TopologyError> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(name), content).unwrap();
    Topology::load(name, folder.path(), 0)
}

/// Loads `spec`, in which `F` is a file with this content.
fn load_as(spec: &str, content: &str) -> Result<Topology, TopologyError> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("F"), content).unwrap();
    Topology::load(spec, folder.path(), 0)
}

/// Loads a file whose name says nothing of its format.
#[track_caller]
fn read(content: impl AsRef<[u8]>) -> Topology {
    load("network", content).unwrap()
}

fn generate(spec: &str, seed: u64) -> Result<Topology, TopologyError> {
    Topology::load(spec, &examples(), seed)
}

fn graphml(body: &str) -> String {
    format!("<graphml>\n<graph>\n{body}\n</graph>\n</graphml>\n")
}

fn names(topology: &Topology) -> Vec<&str> {
    topology.nodes().iter().map(|node| node.name.as_str()).collect()
}

fn links(topology: &Topology) -> Vec<String> {
    let names = names(topology);
    let links = topology.links().iter();
    links
        .map(|link| format!("{} {:?}", link.ends.map(|end| names[end]).join("|"), link.delay))
        .collect()
}

#[track_caller]
fn assert_says(text: impl ToString, words: &str) {
    let text = text.to_string();
    assert!(text.contains(words), "{text:?} lacks {words:?}");
}

#[test]
fn the_examples_load_without_remark() {
    for (name, nodes) in EXAMPLES.into_iter().zip([8, 12, 6]) {
        let topology = Topology::load(name, &examples(), 0).unwrap();
        assert_eq!((topology.nodes().len(), topology.warnings()), (nodes, &[][..]), "{name}");
    }
}

#[test]
fn generators_have_their_textbook_sizes() {
    for (spec, nodes, links, diameter, centre) in [
        ("line 1", 1, 0, 0, 0),
        ("line 4", 4, 3, 3, 1),
        ("ring 2", 2, 1, 1, 0),
        ("ring:8", 8, 8, 4, 0),
        ("star 1", 1, 0, 0, 0),
        ("star 5", 5, 4, 2, 0),
        ("Grid 5 x 3", 15, 22, 6, 7),
        ("torus 4x4", 16, 32, 4, 0),
        ("torus 2x3", 6, 9, 2, 0),
        ("tree 2x3", 15, 14, 6, 0),
        ("tree 3x0", 1, 0, 0, 0),
    ] {
        let made = generate(spec, 0).unwrap();
        let found = (made.nodes().len(), made.links().len(), made.diameter(), made.centres());
        assert_eq!(found, (nodes, links, diameter, vec![centre]), "{spec}");
        assert_eq!(made.parallel_edges() + made.self_loops(), 0, "{spec}");
        assert_eq!((made.find("b0"), made.find("0")), (Ok(0), Ok(0)));
    }
}

#[test]
fn waxman_is_connected_and_depends_on_the_seed_alone() {
    for seed in 0..20 {
        let made = generate("waxman 30", seed).unwrap();
        assert_eq!((made.components().len(), made.links().len()), (1, 57));
        assert!(made.links().iter().all(|link| link.delay_source == DelaySource::Coordinates));
        assert_eq!(made.links(), generate("waxman 30", seed).unwrap().links());
        assert_ne!(made.links(), generate("waxman 30", seed + 1).unwrap().links());
    }
}

#[test]
fn a_bad_generator_is_told_how_to_write_it() {
    for spec in ["ring", "ring 0", "ring -3", "ring 2x2", "ring eight"] {
        assert_says(generate(spec, 0).unwrap_err(), "like \"ring 8\"");
    }
    for spec in ["line 65536", "waxman 65536", "tree 9x99", "grid 99999999999999999999999x2"] {
        assert_says(generate(spec, 0).unwrap_err(), "more than 65535 nodes");
    }
    assert_says(generate("star wars.gml", 0).unwrap_err(), "star wars.gml: there is no such file");
}

#[test]
fn a_file_wins_over_a_generator_of_its_name() {
    assert_eq!(names(&load("ring 8", "a b").unwrap()), ["a", "b"]);
}

#[test]
fn an_edge_list_reads_the_same_however_it_is_typed() {
    for text in [
        "\"New York\" Zürich 2.5\nZürich Oslo\n",
        "# links\r\n“New York”  Zürich 2,5 ms # slow, old\r\n\r\nZürich\tOslo",
        "New\u{a0}York\tZürich\t\t2500us\t# slow\nZürich\tOslo\n",
        "\u{feff}source,target,delay\nNew York, Zürich, 2.5ms\nZürich,Oslo,\n,,\n",
        "sep=;\nLatency (ms);From;To\n2,5;New York;Zürich\n;Zürich;Oslo\n",
        "one,other,delay\nNew York,Zürich,2.5\none,other,delay\nZürich,Oslo\n",
    ] {
        let topology = read(text);
        assert_eq!(links(&topology), ["New York|Zürich 2.5ms", "Zürich|Oslo 1ms"], "{text}");
        assert!(topology.warnings().is_empty(), "{text}");
    }
}

#[test]
fn brokers_that_look_like_headers_or_comments_are_kept() {
    assert_eq!(links(&read("node1 node2\n")), ["node1|node2 1ms"]);
    assert_eq!(links(&read("src dst 5\n")), ["src|dst 5ms"]);
    assert_eq!(links(&read("Router #1,Router #2 # new\n")), ["Router #1|Router #2 1ms"]);
}

#[test]
fn a_rocketfuel_map_has_each_link_once_and_spaces_in_its_names() {
    let map = read("Ely,+UK1 Rye,+UK2 3\nRye,+UK2 Ely,+UK1 3\n");
    assert_eq!(links(&map), ["Ely, UK1|Rye, UK2 3ms"]);
    assert_eq!((map.parallel_edges(), map.warnings().len()), (0, 0));
    assert_eq!(map.find("Rye,+UK2"), Ok(1));
}

#[test]
fn gml_strings_keep_brackets_and_decode_entities() {
    let topology = read(
        "Creator \"x\" graph [ edge [ source 1 target 2 ] node [ id 1 label \"[a] # R&D\" ]
         node [ id 2 graphics [ label \"no\" ] label \"&quot;Z&uuml;&#114;&yuml;&quot;\" ] ]",
    );
    assert_eq!(links(&topology), ["[a] # R&D|\"Zürÿ\" 1ms"]);
}

#[test]
fn graphml_takes_defaults_drawn_labels_and_a_declared_encoding() {
    let topology = read(
        b"\n<!DOCTYPE graphml SYSTEM 'graphml.dtd'><graphml xmlns:y='y'>
        <key id='k' for='edge' attr.name='Latency'><default>7</default></key><graph>
        <node id='a'><data key='g'><y:Shape><y:NodeLabel>Hub</y:NodeLabel></y:Shape></data></node>
        <node id='b'/><edge source='a' target='b'/></graph></graphml>",
    );
    assert_eq!(links(&topology), ["Hub|b 7ms"]);
    let topology = read(
        b"<?xml version='1.0' encoding='ISO-8859-1'?>
        <graphml><graph><node id='\xf8'/></graph></graphml>",
    );
    assert_eq!((names(&topology), topology.warnings().len()), (vec!["ø"], 0));
}

#[test]
fn a_delay_comes_from_the_file_then_from_coordinates_then_by_default() {
    let topology = read(
        "graph [ node [ id 0 Latitude 0 Longitude 0 ] node [ id 1 Latitude 0 Longitude 90 ]
         node [ id 2 lat 90 lon 0 ] node [ id 3 ]
         edge [ source 0 target 1 DELAY 4 ]
         edge [ source 0 target 2 ] edge [ source 0 target 3 ] ]",
    );
    let found: Vec<_> =
        topology.links().iter().map(|link| (link.delay, link.delay_source)).collect();
    let expected = [
        (Duration::from_millis(4), DelaySource::File),
        (Duration::from_micros(50_038), DelaySource::Coordinates),
        (DEFAULT_DELAY, DelaySource::Default),
    ];
    assert_eq!(found, expected);
}

#[test]
fn the_way_back_in_a_directed_file_is_not_a_parallel_edge() {
    let body = "node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 ] edge [ source 1 target 0 ]";
    assert_eq!(read(format!("graph [ {body} directed 1 ]")).parallel_edges(), 0);
    assert_eq!(read(format!("graph [ {body} ]")).parallel_edges(), 1);
}

#[test]
fn names_are_unique_and_short_whatever_the_labels() {
    let long = "é".repeat(200);
    let topology = read(format!(
        "graph [ node [ id 0 label \" A\" ] node [ id 1 label \"A\" ] node [ id 2 label \"A (1)\" ]
         node [ id 3 label \"4\" ] node [ id 4 label \"\" ] node [ id 5 label \"{long}\" ]
         node [ id 6 label \"x\ny\" ] node [ id \"{long}\" ] ]"
    ));
    assert_eq!(names(&topology)[..7], ["A (0)", "1", "A (1)", "4", "4 (2)", "5", "x y"]);
    assert!(names(&topology)[7].len() <= 255);
    assert_eq!(
        [topology.find("4"), topology.find(&long), topology.find("6")],
        [Ok(3), Ok(5), Ok(6)]
    );
    assert_says(topology.find("A").unwrap_err(), "ids \"0\", \"1\"; use a name like \"A (0)\"");
    assert_says(topology.find("X Y").unwrap_err(), "did you mean \"x y\"?");
}

#[test]
fn each_part_of_a_disconnected_network_is_named_and_has_a_centre() {
    let topology = read("lone\na b\nb c\nc d\nd e\n");
    assert_eq!(topology.components(), [vec![1, 2, 3, 4, 5], vec![0]]);
    assert_eq!((topology.centres(), topology.diameter()), (vec![3, 0], 4));
    assert_says(
        &topology.warnings()[0],
        "2 parts: 5 brokers (\"a\", \"b\", \"c\" and 2 more); 1 broker (\"lone\")",
    );
    let dust: String = (0..5000).map(|node| format!("n{node}\n")).collect();
    assert!(read(dust).warnings()[0].len() < 300);
}

#[test]
fn what_is_guessed_or_ignored_gets_a_warning() {
    let pair = "graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1";
    for (content, words) in [
        (b"Z\xfcrich M\xfcnchen\n".to_vec(), "save it as UTF-8"),
        ("source,target,weight\na,b,5".into(), "column \"weight\" is ignored"),
        ("Our links\nsource,target\na,b\nb,c".into(), "above this header is ignored"),
        ("graph [ node [ id 0 lat 91 lon 0 ] ]".into(), "not a place"),
        ("graph [ node [ id 0 ] ] graph [ ]".into(), "only the first"),
        (format!("{pair} delay_us 5 ] ]").into(), "\"delay_us\" is ignored"),
        (format!("{pair} ] directed 1 ]").into(), "one way only"),
    ] {
        assert_says(read(content).warnings().join("\n"), words);
    }
}

#[test]
fn bad_input_is_refused_with_its_file_line_and_cause() {
    for (content, words) in [
        ("# nothing\n".to_owned(), "there are no nodes"),
        ("a b\nb c -1".into(), "line 2: \"-1\" is not a delay"),
        ("a b NaN".into(), "line 1: \"NaN\" is not a delay"),
        ("a b 1e30".into(), "line 1: \"1e30\" is not a delay"),
        ("a;b;1,500".into(), "line 1: \"1,500\" is not a delay"),
        ("a,b,#N/A".into(), "line 1: \"#N/A\" is not a delay"),
        ("a b 1 2".into(), "line 1: invalid edge list: \"2\" is left over"),
        ("a,,2".into(), "line 1: the edge has no target"),
        ("a \"b c".into(), "line 1: invalid edge list: the quote"),
        ("a,b\nb,c\nc d".into(), "line 3: invalid edge list: \"c d\" could be"),
        ("a b\nb c\nc,d".into(), "line 3: invalid edge list: \"c,d\" could be"),
        ("a b\t5".into(), "line 1: invalid edge list: \"a b\" could be"),
        ("{\"nodes\": []}".into(), "line 1: invalid node-link JSON: missing field `edges`"),
        ("graph {\na -- b\n}".into(), "this is Graphviz DOT"),
        ("graph [\nnode [ id 1 ]\nnode [ id 1 ] ]".into(), "line 3: two nodes have the id \"1\""),
        ("graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]".into(), "line 2: the edge leads"),
        ("graph [ node [ id 1 id 2 ] ]".into(), "line 1: \"id\" is given twice"),
        ("graph [ node [ id 1 ] ]\nnode [ id 2 ]".into(), "line 2: invalid GML: this node is"),
        ("graph [ ".repeat(100_000), "line 1: the topology has more than 64 levels"),
        (graphml("<node/>"), "line 3: the node has no id"),
        (format!("\n{}", graphml("<node id='a'></edge>")), "line 4: invalid GraphML: expected"),
        (graphml("<hyperedge/>"), "line 3: invalid GraphML: a hyperedge"),
        (
            graphml(&("<a>".repeat(100_000) + &"</a>".repeat(100_000))),
            "line 3: the topology has more than 64 levels",
        ),
        ("<!DOCTYPE g [<!ENTITY e 'x'>]><graphml/>".into(), "invalid GraphML: the DOCTYPE"),
        ("<html/>".into(), "this is XML with the root \"html\""),
    ] {
        assert_says(load("network", content).unwrap_err(), &format!("network: {words}"));
    }
}

#[test]
fn a_file_with_brackets_or_tags_is_refused_wherever_it_is_cut() {
    for name in ["islands.gml", "campus.graphml"] {
        let bytes = fs::read(examples().join(name)).unwrap();
        for end in 0..bytes.trim_ascii_end().len() {
            assert!(load(name, &bytes[..end]).is_err(), "{name} cut at {end}");
        }
    }
}

const LABELS: [&str; 7] = ["a", "New York", "R&D <1>", "Zürich", "x, y; z", "# \"q\"", "[7]"];

const SYNTAX: &[u8] = b"\"[]<>&#,;\t\n ";

/// Two ends, and a delay in microseconds.
type Edge = (usize, usize, u32);

/// The same network as an edge list, as GML and as GraphML.
fn write(edges: &[Edge], separator: &str) -> [String; 3] {
    let quoted = |node: usize| format!("\"{}\"", LABELS[node].replace('"', "\"\""));
    let [mut list, mut gml, mut xml] = [const { String::new() }; 3];
    for (node, label) in LABELS.iter().enumerate() {
        let label = label.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;");
        list += &format!("{}\n", quoted(node));
        gml += &format!("node [ id {node} label \"{label}\" ]\n");
        xml += &format!("<node id='{node}'><data key='label'>{label}</data></node>\n");
    }
    for &(from, to, microseconds) in edges {
        let delay = f64::from(microseconds) / 1000.0;
        list += &([quoted(from), quoted(to), delay.to_string()].join(separator) + "\n");
        gml += &format!("edge [ source {from} target {to} delay {delay} ]\n");
        xml +=
            &format!("<edge source='{from}' target='{to}'><data key='delay'>{delay}</data></edge>");
    }
    [list, format!("graph [\n{gml}]"), graphml(&xml)]
}

/// Hops between all pairs, by Floyd and Warshall.
fn all_hops(edges: &[Edge]) -> [[Option<u32>; LABELS.len()]; LABELS.len()] {
    let mut hops = [[None; LABELS.len()]; LABELS.len()];
    for &(from, to, _) in edges {
        (hops[from][to], hops[to][from]) = (Some(1), Some(1));
    }
    (0..LABELS.len()).for_each(|node| hops[node][node] = Some(0));
    for via in 0..LABELS.len() {
        let onward = hops[via];
        for row in &mut hops {
            let Some(first) = row[via] else { continue };
            for (known, second) in row.iter_mut().zip(onward) {
                *known = known.iter().copied().chain(second.map(|second| first + second)).min();
            }
        }
    }
    hops
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(2011),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_network_reads_back_as_written_in_every_format(
        edges in vec((0..LABELS.len(), 0..LABELS.len(), 0..500_000_u32), 0..14),
        separator in select(&[" ", "\t", ",", "; "][..]),
    ) {
        let mut least = BTreeMap::new();
        for &(from, to, delay) in edges.iter().filter(|edge| edge.0 != edge.1) {
            let delay = Duration::from_micros(delay.into());
            let known = least.entry([from.min(to), from.max(to)]).or_insert(delay);
            *known = delay.min(*known);
        }
        let loops = edges.iter().filter(|edge| edge.0 == edge.1).count();
        let hops = all_hops(&edges);
        for text in write(&edges, separator) {
            let topology = read(&text);
            prop_assert_eq!(names(&topology), LABELS);
            let found = topology.links().iter().map(|link| (link.ends, link.delay));
            prop_assert!(found.eq(least.clone()), "{}", text);
            prop_assert_eq!(topology.self_loops(), loops);
            prop_assert_eq!(topology.parallel_edges(), edges.len() - loops - least.len());
            for (index, &[lower, higher]) in least.keys().enumerate() {
                prop_assert_eq!(topology.link_between(higher, lower), Some(index));
            }
            for (node, row) in hops.iter().enumerate() {
                prop_assert_eq!(topology.hops_from(node), row);
                let near = (0..LABELS.len()).filter(|&other| row[other] == Some(1));
                prop_assert_eq!(topology.neighbours(node), near.collect::<Vec<_>>());
            }
            prop_assert_eq!(Some(topology.diameter()), hops.into_iter().flatten().flatten().max());
            for (component, centre) in topology.components().into_iter().zip(topology.centres()) {
                let sum = |node: usize| hops[node].iter().flatten().sum::<u32>();
                let best = component.into_iter().map(|node| (sum(node), node)).min();
                prop_assert_eq!(best, Some((sum(centre), centre)));
            }
        }
    }

    #[test]
    fn mangled_bytes_give_usable_names_or_a_printable_error(
        name in select(&EXAMPLES[..]),
        changes in vec((any::<Index>(), prop_oneof![any::<u8>(), select(SYNTAX)]), 1..6),
    ) {
        let mut bytes = fs::read(examples().join(name)).unwrap();
        for (place, byte) in changes {
            *place.get_mut(&mut bytes) = byte;
        }
        match load("network", bytes) {
            Ok(topology) => {
                let mut seen = HashSet::new();
                for name in names(&topology) {
                    prop_assert!(seen.insert(name) && !name.is_empty() && name == name.trim());
                    prop_assert!(!name.contains(char::is_control));
                }
            }
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }
}

fn public_data() -> PathBuf {
    env::var_os("EDDY_PUBLIC_DATA").expect("EDDY_PUBLIC_DATA is not set").into()
}

#[test]
#[ignore = "needs EDDY_PUBLIC_DATA"]
fn every_zoo_network_has_its_known_counts_and_is_the_same_in_both_formats() {
    let zoo = public_data().join("zoo");
    let counts = fs::read_to_string(zoo.join("counts.tsv")).unwrap();
    assert_eq!(counts.lines().skip(1).count(), 276);
    for row in counts.lines().skip(1) {
        let (name, numbers) = row.split_once('\t').unwrap();
        let expected: Vec<usize> = numbers.split('\t').map(|cell| cell.parse().unwrap()).collect();
        let [xml, gml] = ["graphml", "gml"]
            .map(|format| Topology::load(&format!("{format}/{name}.{format}"), &zoo, 0).unwrap());
        for topology in [&xml, &gml] {
            let (parallel, loops) = (topology.parallel_edges(), topology.self_loops());
            let edges = topology.links().len() + parallel + loops;
            let parts = topology.components().len();
            assert_eq!(expected, [topology.nodes().len(), edges, parallel, loops, parts], "{name}");
            assert_eq!(topology.warnings().len(), usize::from(parts > 1), "{name}");
        }
        assert_eq!((xml.nodes(), xml.links()), (gml.nodes(), gml.links()), "{name}");
    }
}

#[test]
#[ignore = "needs EDDY_PUBLIC_DATA"]
fn every_rocketfuel_map_loads_with_or_without_its_extension() {
    for number in [1221, 1239, 1755, 3257, 3967, 6461] {
        let text = fs::read_to_string(public_data().join(format!("rocketfuel/{number}.intra")));
        let text = text.unwrap();
        let map = load("map.intra", &text).unwrap();
        assert_eq!((map.links().len() * 2, map.parallel_edges()), (text.lines().count(), 0));
        assert_eq!(map.components().len() > 1, matches!(number, 1221 | 6461), "{number}");
        assert_eq!(links(&map), links(&read(&text)), "{number}");
    }
}

#[test]
fn rates_and_losses_are_read_from_each_format() {
    let gml = |edge: &str| {
        format!("graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 {edge} ] ]")
    };
    let files = [
        "a b 5ms 10Mbit 1%".to_owned(),
        "a b 1% 10Mbit".to_owned(),
        "a,b,5,10 Mbit/s,1%\nb,a,5,1Mbit,2%".to_owned(),
        "From;To;Bandwidth (Mbit/s);Loss (%)\na;b;10;1".to_owned(),
        gml("LinkSpeedRaw 10000000.0 loss \"1%\""),
        gml("rate_kbps 10000 loss_percent 1"),
    ];
    for file in files {
        let topology = read(&file);
        let capacity = topology.capacity(0);
        assert_eq!((capacity.bits_per_second, capacity.loss), (Some(10_000_000), 0.01), "{file}");
        assert!(topology.warnings().is_empty(), "{file}");
    }
}

#[test]
fn a_rate_without_a_unit_is_ignored_with_a_warning() {
    let topology = read("source,target,bandwidth\na,b,100");
    assert_eq!(topology.capacity(0), Default::default());
    assert_says(&topology.warnings()[0], "line 2: \"bandwidth\" is ignored: \"100\" is not a rate");
    assert_says(load("network", "a b 5 100").unwrap_err(), "\"100\" is left over");
}
