//! Items to and from `serde` types.

use std::collections::BTreeMap;

use eddy_client::{Delivery, Item};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::harness::{Broker, next};

async fn delivered(item: Item, filter: &str) -> Delivery {
    let broker = Broker::alone(&[]).await;
    let mut subscription = broker.subscribe(filter).await;
    broker.client().await.publish(item).await.unwrap();
    next(&mut subscription).await
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct Place {
    name: Option<String>,
    depth: Option<f64>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Kind {
    Quake,
    Blast { tons: u32 },
    Other(String),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Report {
    serial: i64,
    at: Place,
    nowhere: Place,
    missing: Option<Place>,
    tags: Vec<String>,
    nothing: Vec<Place>,
    kinds: Vec<Kind>,
    readings: Vec<Option<f64>>,
    by_station: BTreeMap<u32, bool>,
    pair: (u8, String),
    #[serde(rename = "source.net")]
    net: String,
    #[serde(default, skip_serializing)]
    later: u8,
}

#[tokio::test]
async fn a_nested_type_is_filtered_by_its_flat_names_and_comes_back_equal() {
    let report = Report {
        serial: (1 << 53) + 1,
        at: Place { name: Some("Crete".into()), depth: Some(10.0) },
        nowhere: Place::default(),
        missing: None,
        tags: vec!["felt".into()],
        nothing: Vec::new(),
        kinds: vec![Kind::Quake, Kind::Blast { tons: 3 }, Kind::Other("ice".into())],
        readings: (0..12).map(|n| (n % 2 == 1).then_some(f64::from(n))).collect(),
        by_station: BTreeMap::from([(0, true), (1, false)]),
        pair: (1, "one".into()),
        net: "us".into(),
        later: 0,
    };
    let filter = "at.name = 'Crete' AND 'felt' IN tags AND [kinds.1.Blast.tons] = 3";
    let item = delivered(Item::serialize(&report).unwrap(), filter).await;
    assert_eq!(item.deserialize::<Report>().unwrap(), report);
}

#[test]
fn what_cannot_be_flattened_without_loss_is_an_error() {
    let cases = [
        (json!(5), "give a struct or a map"),
        (json!({"n": u64::MAX}), "too large"),
        (json!({"a.b": 1, "a": {"b": 2}}), "two fields flatten"),
        (json!({"list": [1, null]}), "ends with None"),
    ];
    for (value, words) in cases {
        let error = Item::serialize(&value).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[tokio::test]
async fn a_type_error_names_its_attribute_and_odd_names_take_little_memory() {
    let item = delivered(Item::new().with("depth", "deep"), "").await;
    let error = item.deserialize::<Place>().unwrap_err().to_string();
    assert!(error.contains(r#""depth": invalid type"#), "{error}");

    let item = delivered(Item::new().with("list.99999999999", 1), "").await;
    assert_eq!(
        item.deserialize::<serde_json::Value>().unwrap(),
        json!({"list": {"99999999999": 1}})
    );
    let item = delivered(Item::new().with(&"a.".repeat(50_000), 1), "").await;
    assert!(item.deserialize::<serde_json::Value>().is_err());
}
