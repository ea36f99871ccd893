//! `eddy model`: its tables, its JSON, its plots, and its refusals.

use serde_json::Value;

use crate::process::run;

async fn json(command: &str) -> Value {
    let words = Vec::from_iter(["model"].into_iter().chain(command.split(' ')).chain(["--json"]));
    let finished = run(&words).await;
    serde_json::from_str(&finished.stdout).unwrap_or_else(|_| panic!("{finished:#?}"))
}

fn hundredths(value: &Value) -> f64 {
    (value.as_f64().unwrap() * 100.0).round()
}

#[tokio::test]
async fn each_model_prints_its_result_and_writes_its_plots() {
    let folder = tempfile::tempdir().unwrap();
    let (demand, out) = (folder.path().join("demand.csv"), folder.path().join("plots"));
    std::fs::write(&demand, "broker,item,rate\nb0,x,1\nb1,x,2\nb0,y,3\n").unwrap();
    let out = out.display();

    let survival =
        json(&format!("survival --brokers 1 --cache 15 --intensity 2 --rate 1 --out {out}")).await;
    assert_eq!(
        (hundredths(&survival["mean_cached_s"]), &survival["method"]),
        (1735.0, &"chain".into())
    );
    let cache =
        json(&format!("cache --demand {} --arity 2 --sizes 1 --out {out}", demand.display())).await;
    assert_eq!((hundredths(&cache["levels"][0]["hit"]), hundredths(&cache["hops"])), (50.0, 150.0));
    assert_eq!(
        hundredths(&json(&format!("paths ring 4 --locality 1 --out {out}")).await["mean_hops"]),
        120.0
    );
    assert_eq!(
        hundredths(
            &json(&format!("paths --locality 1 --range 9 --out {out}")).await["mean_distance"]
        ),
        500.0
    );
    for name in
        ["survival.svg", "levels.svg", "items.svg", "loads.svg", "distance.svg", "report.html"]
    {
        assert!(folder.path().join("plots").join(name).is_file(), "{name}");
    }

    let table = run(&Vec::from_iter(
        "model cache --items 100 --zipf 1 --arity 4 --levels 4 --budget 1024".split(' '),
    ))
    .await;
    assert!(table.stdout.contains("at the edge it takes 2.95"), "{table:#?}");
}

#[tokio::test]
async fn a_bad_parameter_is_refused_by_name() {
    for (command, cause) in [
        ("survival --brokers 1 --cache 15 --intensity -2 --rate 1", "intensity must be from"),
        ("cache --items 9 --zipf 1 --arity 0 --sizes 1", "arity must be from"),
        ("cache --items 9 --zipf 1 --arity 2 --sizes 1 --rate 5", "--round-trip"),
        (
            "cache --items 9 --zipf 1 --arity 2 --sizes 1 --levels 2 --budget 9",
            "cannot be used with",
        ),
        ("paths line 1 --locality 1", "two brokers or more"),
    ] {
        let refused = run(&Vec::from_iter(["model"].into_iter().chain(command.split(' ')))).await;
        assert!(refused.code == Some(2) && refused.stderr.contains(cause), "{refused:#?}");
    }
}
