//! The files that a replay or an experiment leaves.

use eddy_lab::Experiment;

use crate::Folder;

const MARKUP: &str = "=1+<img src=x>&amp;</text>";
const ESCAPED: &str = "=1+&lt;img src=x&gt;&amp;amp;&lt;/text&gt;";

fn report_of(script: &str) -> Folder {
    let folder = Folder::new();
    let script = folder.load(script).unwrap();
    script.simulate(&mut |_| {}).unwrap().write_report(&script, folder.0.path()).unwrap();
    folder
}

/// The texts in a page's plots, each of which must be sound XML.
fn plotted(page: &str) -> Vec<String> {
    let plots = page.split("<svg").skip(1).map(|rest| rest.split_once("</svg>").unwrap().0);
    let texts = plots.flat_map(|plot| {
        let svg = format!("<svg{plot}</svg>");
        let document = roxmltree::Document::parse(&svg).unwrap();
        let texts = document.descendants().filter(|node| node.has_tag_name("text"));
        Vec::from_iter(texts.filter_map(|node| Some(node.text()?.trim().to_owned())))
    });
    texts.collect()
}

#[test]
fn a_replays_report_has_each_delivery_with_its_source() {
    let folder = report_of(
        "topology line 2
        0s feed attach b0
        0s app attach b0
        0s app subscribe
        1s feed publish count 3 rate 1
        1.5s app detach
        2.5s app attach b1
        4s end",
    );
    let sheet = folder.read("deliveries.csv");
    let rows = sheet.lines().map(|row| row.splitn(4, ',').last().unwrap());
    let expected = [
        "published_s,source,hops,broker",
        "1.000000,live,0,b0",
        "2.000000,buffer,1,b1",
        "3.000000,live,1,b1",
    ];
    assert_eq!(Vec::from_iter(rows), expected);
    let texts = plotted(&folder.read("report.html"));
    for text in ["app", "Time (s)", "Items received so far", "live", "buffer", "without a broker"] {
        assert!(texts.contains(&text.into()), "{text}: {texts:?}");
    }
}

#[test]
fn a_clients_name_stays_text() {
    let steps =
        ["attach b0", "subscribe", "publish n=1"].map(|step| format!("0s \"{MARKUP}\" {step}"));
    let folder = report_of(&format!("topology line 1\n{}", steps.join("\n")));
    let page = folder.read("report.html");
    assert!(!page.contains("<img") && page.contains(ESCAPED));
    assert!(plotted(&page).contains(&MARKUP.into()));
    assert!(folder.read("deliveries.csv").contains(&format!("\n'{MARKUP},")));
}

#[test]
fn an_experiments_words_stay_text() {
    let folder = Folder::new();
    folder.write("test.eddy", "let n 1\ntopology line ${n}");
    let file = format!(
        "title = '{MARKUP}'\nscript = 'test.eddy'
        series = [{{ name = '{MARKUP}', variables = {{}} }}]
        sweep = [{{ variable = 'n', label = '{MARKUP}', values = [1, 2] }}]"
    );
    let experiment = Experiment::load(&folder.write("test.toml", file)).unwrap();
    experiment.run(|| {}).unwrap().write(folder.0.path()).unwrap();
    let page = folder.read("report.html");
    assert!(!page.contains("<img") && page.contains(&format!("<h1>{ESCAPED}</h1>")));
    assert_eq!(plotted(&page).iter().filter(|text| *text == MARKUP).count(), 2);
    assert!(folder.read("runs.csv").contains(&format!("\nn,1,'{MARKUP},")));
}

#[test]
fn a_report_owns_up_to_gaps_and_shows_faults_and_distributions() {
    let folder = report_of(
        "topology line 2
        set overlay.forget_after 5s
        0s feed attach b0
        0s app attach b1
        0s app subscribe
        1s feed publish count 20 rate 1
        5.5s link b0 b1 down
        15s link b0 b1 up
        25s end",
    );
    let page = folder.read("report.html");
    assert!(
        page.contains("class=\"mixed\">The promise held. It did so with gaps")
            && !page.contains("class=\"good\"")
    );
    let texts = plotted(&page);
    for text in [
        "1: link b0 b1 down",
        "2: link b0 b1 up",
        "Latency of live deliveries",
        "Delay of all deliveries",
    ] {
        assert!(texts.contains(&text.into()), "{text}: {texts:?}");
    }
    assert!(folder.read("distribution-delay.svg").contains("Share at or below"));
}

#[test]
fn a_plot_keeps_long_names_equal_series_and_unequal_times_apart() {
    let folder = Folder::new();
    folder.write(
        "test.eddy",
        "let note x\nlet wait 1s\ntopology line 1\n0s a attach b0\n${wait} a publish",
    );
    let [one, other] =
        ["one", "two"].map(|end| format!("a name that is long and differs only at its end: {end}"));
    let file = format!(
        "script = 'test.eddy'\nrepetitions = 1\nmeasures = ['published', 'hop_distance']
        series = [{{ name = '{one}' }}, {{ name = '{other}' }}]
        sweep = [{{ variable = 'wait', values = ['1s', '5s', '1m'] }}, {{ variable = 'note', values = ['{one}', '{other}'] }}]"
    );
    let experiment = Experiment::load(&folder.write("test.toml", file)).unwrap();
    experiment.run(|| {}).unwrap().write(folder.0.path()).unwrap();

    let text = plotted(&folder.read("note-published.svg")).join(" ");
    for whole in [&one, &other, &format!("A: {one}"), "Marks that coincide are set side by side."] {
        assert!(text.contains(whole), "{whole}: {text}");
    }
    assert!(folder.read("wait-hop_distance.svg").contains("There was nothing to measure this on."));

    let svg = folder.read("wait-published.svg");
    let document = roxmltree::Document::parse(&svg).unwrap();
    let [second, five, minute] = ["1s", "5s", "1m"].map(|label| {
        let tick = document
            .descendants()
            .find(|node| node.text().is_some_and(|text| text.trim() == label));
        tick.unwrap().attribute("x").unwrap().parse::<f64>().unwrap()
    });
    assert!(((five - second) / (minute - second) - 4.0 / 59.0).abs() < 0.01);
}
