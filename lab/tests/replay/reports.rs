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
