//! Agreement with a public collection of JMS selector cases.

use std::path::PathBuf;
use std::{env, fs};

use eddy_filter::{Attributes, Filter, Value};
use serde_json::Value as Json;

fn value_of(json: &Json) -> Value {
    match json {
        Json::Bool(value) => Value::Bool(*value),
        Json::String(text) => text.into(),
        _ => json.as_i64().map_or_else(|| json.as_f64().unwrap().into(), Value::Int),
    }
}

#[test]
#[ignore = "needs jms-selectors.jsonl in the folder that EDDY_PUBLIC_DATA names"]
fn every_jms_selector_case_agrees() {
    let folder = PathBuf::from(env::var_os("EDDY_PUBLIC_DATA").expect("EDDY_PUBLIC_DATA is set"));
    let lines = fs::read_to_string(folder.join("jms-selectors.jsonl")).unwrap();
    for line in lines.lines() {
        let case: Json = serde_json::from_str(line).unwrap();
        let fields = case["attributes"].as_object().unwrap().iter();
        let present = fields.filter(|(_, json)| !json.is_null());
        let item: Attributes = present.map(|(name, json)| (name, value_of(json))).collect();
        let outcome = match Filter::parse(case["filter"].as_str().unwrap()) {
            Ok(filter) => Json::from(filter.matches(&item)),
            Err(_) => Json::from("invalid"),
        };
        assert_eq!(outcome, case["expected"], "{line}");
    }
    assert_eq!(lines.lines().count(), 110);
}
