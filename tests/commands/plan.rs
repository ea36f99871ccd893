//! `eddy plan` and `eddy demand`.

use serde_json::json;

use crate::process::{Broker, Finished, file, run};
use crate::support::{converged, status};

async fn plan(demand: &str, flags: &[&str]) -> Finished {
    let (_folder, path) = file("demand.csv", demand);
    run(&[&["plan", "line", "3", "--demand", &path, "--json"], flags].concat()).await
}

async fn line() -> ([Broker; 3], String) {
    let middle = Broker::start(&["--name", "b1", "--set", "cache.placement=none"]).await;
    let end = async |name| {
        let flags = ["--name", name, "--peer", &middle.address, "--set", "cache.placement=none"];
        Broker::start(&flags).await
    };
    let (first, last) = (end("b0").await, end("b2").await);
    let addresses = [&*first.address, &middle.address, &last.address];
    converged(&addresses, 2).await;
    let addresses = addresses.join(",");
    ([first, middle, last], addresses)
}

async fn stores(broker: &Broker) -> Vec<(String, u64)> {
    status(&broker.address).await.stores.into_iter().map(|s| (s.filter, s.items)).collect()
}

#[tokio::test]
async fn a_plan_has_its_cost_its_bound_and_each_brokers_items_however_the_file_was_saved() {
    let files = [
        "broker,item,rate\nb0,007,9.5\nb2,007,1\nb2,1e3,2\nb2,1e3,3\n",
        "\u{feff}Item;Rate;Broker\r\n007;9,5;b0\r\n007;1,0;b2\r\n\r\n1e3;5,0;b2\r\n",
    ];
    for demand in files {
        let line = &plan(demand, &["--capacity", "1"]).await.lines()[0];
        assert_eq!(line["placement"], json!({"0": ["007"], "1": ["007"], "2": ["1e3"]}));
        assert_eq!(line["cost"], 1.0);
        assert!((0.99..=1.0).contains(&line["lower_bound"].as_f64().unwrap()));
    }
    let one_store = plan(files[0], &["--capacity", "2", "--stores", "1"]).await;
    assert_eq!(one_store.lines()[0]["placement"], json!({"0": ["007", "1e3"], "1": [], "2": []}));
}

#[tokio::test]
async fn a_bad_demand_is_refused_with_its_cause() {
    let cases = [
        ("broker,item,rate\nb0,a,1\nb9,a,1", "line 3"),
        ("broker,item,rate\nb9,a,1", "b9"),
        ("broker,item,rate\nb0,a,-1", "line 2: the rate -1 is negative"),
        ("broker,item,rate\nb0,a,1\nb0,b,often", "line 3: the rate \"often\" is not a number"),
        ("broker,item,rate\nb0,a,1\nb0,,1", "line 3: it has no item"),
        ("broker,item,rate\nb0,a,1\nb0,b,1\nb0,c,1\nb0,d,1", "takes room for 4, but 3 stores"),
        ("broker,item,rate,size\nb0,a,1,2", "do not pack"),
        ("broker,item,rate,size\nb0,a,1,1\nb1,a,1,2", "line 3: the size is 2 here, and 1 in"),
        ("node,item,rate\nb0,a,1", "has the columns broker, item and rate"),
        ("broker,item,rate\n", "it has no rows"),
    ];
    for (demand, words) in cases {
        plan(demand, &["--capacity", "1"]).await.expect(2, words);
    }
}

#[tokio::test]
async fn an_overlays_own_demand_brings_items_to_their_askers_and_a_new_plan_moves_them_whole() {
    let (brokers, all) = line().await;
    for (name, asker) in [("x", 0), ("y", 2)] {
        brokers[1].run(&["pub", &format!("name={name}")]).await.expect(0, "");
        brokers[asker].run(&["request", &format!("name = '{name}'")]).await.expect(0, "");
    }
    brokers[0].run(&["demand"]).await.expect(0, "b2 was not asked");
    let demand = run(&["demand", "-b", &all]).await.stdout;
    let apply = ["--capacity", "1", "--apply", "-b", &all];
    plan(&demand, &apply).await.expect(0, "added 2 stores, and removed 0");
    plan(&demand, &apply).await.expect(0, "added 0 stores, and removed 0");
    let of = |name| vec![(format!("name = '{name}'"), 1)];
    assert_eq!((stores(&brokers[0]).await, stores(&brokers[2]).await), (of("x"), of("y")));

    let reversed = "broker,item,rate\nb0,y,1\nb2,x,1";
    let only_one = ["--capacity", "1", "--apply", "-b", &brokers[0].address];
    plan(reversed, &only_one).await.expect(1, "stores for \"b2\"");
    plan(reversed, &apply).await.expect(0, "added 2 stores, and removed 2");
    assert_eq!((stores(&brokers[0]).await, stores(&brokers[2]).await), (of("y"), of("x")));
}

#[tokio::test]
async fn a_filter_is_one_item_however_it_is_spelled_and_keeps_the_spelling_of_its_stores() {
    for (stored, asked) in [("", "TRUE"), ("n IS NOT NULL", "NOT n IS NULL"), ("n >= 0", "0<=n")] {
        let (brokers, all) = line().await;
        brokers[0].run(&["store", "add", stored]).await.expect(0, "");
        brokers[1].run(&["store", "add", asked]).await.expect(0, "");
        brokers[0].publish(0..3).await;
        for filter in [stored, asked] {
            brokers[2].run(&["request", filter]).await.expect(0, "");
        }
        let demand = run(&["demand", "-b", &all]).await.stdout;
        let apply = ["--capacity", "1", "--stores", "1", "--apply", "-b", &all];
        plan(&demand, &apply).await.expect(0, "added 1 store, and removed 2");
        assert_eq!(stores(&brokers[2]).await, [(stored.into(), 3)]);
    }
}

#[tokio::test]
async fn an_old_copy_stays_if_the_new_one_has_less() {
    let (brokers, all) = line().await;
    brokers[0].run(&["store", "add", "name = 'x'"]).await.expect(0, "");
    brokers[2].run(&["store", "add", "name = 'x'", "--items", "1"]).await.expect(0, "");
    for _ in 0..2 {
        brokers[0].run(&["pub", "name=x"]).await.expect(0, "");
    }
    crate::support::status_when(&brokers[0].address, |status| status.stores[0].items == 2).await;
    let apply = ["--capacity", "1", "--apply", "-b", &all];
    plan("broker,item,rate\nb2,x,1", &apply).await.expect(0, "b0 keeps its store");
    assert_eq!(stores(&brokers[0]).await, [("name = 'x'".into(), 2)]);
}

#[tokio::test]
#[ignore = "needs EDDY_PUBLIC_DATA"]
async fn the_default_plan_is_within_two_percent_of_its_bound_on_abilene_and_geant() {
    let data = std::env::var("EDDY_PUBLIC_DATA").expect("EDDY_PUBLIC_DATA is not set");
    for (network, brokers) in [("Abilene", 11), ("Geant2012", 40)] {
        let row = |n: u32| format!("{},i{},{}\n", n / 100, n % 100, 1.0 / f64::from(n % 100 + 1));
        let rows = String::from_iter((0..100 * brokers).map(row));
        let (_folder, demand) = file("demand.csv", format!("broker,item,rate\n{rows}"));
        let topology = format!("{data}/zoo/graphml/{network}.graphml");
        let arguments = ["plan", &topology, "--demand", &demand, "--capacity", "10", "--json"];
        let line = &run(&arguments).await.lines()[0];
        let ratio = line["cost"].as_f64().unwrap() / line["lower_bound"].as_f64().unwrap();
        assert!((1.0..1.02).contains(&ratio), "{network}: {ratio}");
    }
}

#[tokio::test]
async fn a_plan_keeps_the_least_copies_at_the_given_sites() {
    let folder = tempfile::tempdir().unwrap();
    let demand = folder.path().join("demand.csv");
    std::fs::write(&demand, "broker,item,rate\nb0,hot,100\nb3,hot,100\nb0,cold,1\n").unwrap();
    let plan = async |more: &[&str]| {
        run(&[
            &[
                "plan",
                "line",
                "4",
                "--demand",
                demand.to_str().unwrap(),
                "--capacity",
                "2",
                "--json",
            ],
            more,
        ]
        .concat())
        .await
    };
    let json: serde_json::Value =
        serde_json::from_str(&plan(&["--copies", "2", "--sites", "b1,b2"]).await.stdout).unwrap();
    let both = ["hot", "cold"];
    assert_eq!(json["placement"], serde_json::json!({"0": [], "1": both, "2": both, "3": []}));
    for (more, cause) in
        [(["--copies", "5"], "need as many stores"), (["--sites", "b1,b9"], "no broker \"b9\"")]
    {
        let refused = plan(&more).await;
        assert!(refused.code == Some(2) && refused.stderr.contains(cause), "{refused:#?}");
    }
}
