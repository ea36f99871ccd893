//! Experiments, from their files to their sheets.

use eddy_lab::Experiment;

use crate::Folder;

const SCRIPT: &str = "
    let rate 1
    let cache 1
    topology line 2
    set cache.items ${cache}
    warmup 5s
    0s app attach b0
    0s app subscribe
    0s publishers rate ${rate}
    30s end";

const EXPERIMENT: &str = r#"script = "test.eddy"
repetitions = 3
measures = ["absorption_time_s"]
[[series]]
name = "small"
variables = { cache = 5 }
[[series]]
name = "large"
variables = { cache = 20 }
[[sweep]]
variable = "rate"
values = [10, 40]
"#;

fn run() -> Folder {
    let folder = Folder::new();
    folder.write("test.eddy", SCRIPT);
    let experiment = Experiment::load(&folder.write("test.toml", EXPERIMENT)).unwrap();
    let results = experiment.run(|| {}).unwrap();
    assert_eq!((experiment.runs(), results.breaches()), (12, Vec::new()));
    results.write(folder.0.path()).unwrap();
    folder
}

#[test]
fn each_point_is_the_mean_of_its_runs_with_students_interval() {
    let folder = run();
    let (runs, summary) = (folder.read("runs.csv"), folder.read("summary.csv"));
    let column = runs.split(',').position(|name| name == "absorption_time_s").unwrap();
    let cell = |row: &str, column| row.split(',').nth(column).unwrap().parse::<f64>().unwrap();
    for (point, expected) in [("10,small", 0.5), ("40,small", 0.125), ("40,large", 0.5)] {
        let own = runs.lines().filter(|row| row.starts_with(&format!("rate,{point},")));
        let values = Vec::from_iter(own.map(|row| cell(row, column)));
        let mean = values.iter().sum::<f64>() / 3.0;
        let deviation = (values.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / 2.0).sqrt();
        let margin = 4.3027 * deviation / 3.0_f64.sqrt();
        assert!((mean / expected - 1.0).abs() < 0.1 && margin > 0.0, "{point}: {values:?}");

        let start = format!("rate,{point},absorption_time_s,3,");
        let row = summary.lines().find(|row| row.starts_with(&start)).unwrap();
        for (column, expected) in [(5, mean), (6, mean - margin), (7, mean + margin)] {
            assert!((cell(row, column) - expected).abs() < 1e-9, "{row}");
        }
    }
}

#[test]
fn its_files_are_the_same_each_time() {
    let (first, second) = (run(), run());
    for name in ["runs.csv", "summary.csv", "rate-absorption_time_s.svg", "report.html"] {
        assert_eq!(first.read(name), second.read(name), "{name}");
    }
}

#[test]
fn a_mistake_is_found_before_anything_runs() {
    let folder = Folder::new();
    folder.write("test.eddy", SCRIPT);
    for (right, wrong, line, cause) in [
        ("test.eddy", "none.eddy", Some(1), "none.eddy"),
        ("repetitions = 3", "repetitions = 0", Some(2), "1 to 10000"),
        ("repetitions", "repetitons", Some(2), "repetitions"),
        ("absorption_time_s", "absorption", Some(3), "absorption_time_s"),
        ("large", "small", Some(8), "has a series already"),
        ("cache = 20", "rate = 20", Some(11), "a series sets"),
        ("[10, 40]", "[10, 10]", Some(12), "none twice"),
        ("[10, 40]", "[10, -4]", None, "--let rate=-4"),
        ("\"rate\"", "\"rat\"", None, "no variable \"rat\""),
    ] {
        let file = folder.write("test.toml", EXPERIMENT.replace(right, wrong));
        let error = Experiment::load(&file).unwrap_err();
        assert!(error.line == line && error.cause.contains(cause), "{wrong}: {error}");
    }
}
