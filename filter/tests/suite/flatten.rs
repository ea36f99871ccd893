//! The flattener against a plain recursion.

use eddy_filter::flatten::Flattener;
use eddy_filter::{Attributes, Value};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use serde_json::Value as Json;

use crate::generate::cases;

fn plainly(name: &str, json: &Json, all: &mut Attributes) {
    match json {
        Json::Object(members) => {
            members.iter().for_each(|(key, member)| plainly(&format!("{name}.{key}"), member, all))
        }
        Json::Array(elements) => {
            match elements.iter().map(Json::as_i64).collect::<Option<Vec<_>>>() {
                Some(list) => all.set(name, list),
                None => elements
                    .iter()
                    .enumerate()
                    .for_each(|(index, element)| plainly(&format!("{name}.{index}"), element, all)),
            }
        }
        single => single.as_i64().into_iter().for_each(|number| all.set(name, number)),
    }
}

fn tell(flattener: &mut Flattener, json: &Json) {
    match json {
        Json::Object(members) => {
            flattener.open_object().unwrap();
            for (key, member) in members {
                flattener.key(key);
                tell(flattener, member);
            }
        }
        Json::Array(elements) => {
            flattener.open_array().unwrap();
            elements.iter().for_each(|element| tell(flattener, element));
        }
        single => return flattener.value(single.as_i64().map(Value::Int)).unwrap(),
    }
    flattener.close().unwrap();
}

fn json() -> impl Strategy<Value = Json> {
    prop_oneof![1 => Just(Json::Null), 4 => (0..9_i64).prop_map_into()].prop_recursive(
        4,
        40,
        4,
        |inner| {
            prop_oneof![
                vec(inner.clone(), 0..4).prop_map_into(),
                btree_map("[ab]", inner, 0..3).prop_map(Json::from_iter)
            ]
        },
    )
}

proptest! {
    #![proptest_config(cases(500))]

    #[test]
    fn every_value_keeps_its_place(values in vec(json(), 1..3)) {
        let mut flattener = Flattener::default();
        for value in values {
            let mut expected = Attributes::new();
            plainly("top", &value, &mut expected);
            tell(&mut flattener, &serde_json::json!({ "top": value }));
            prop_assert_eq!(flattener.finish(), expected);
        }
    }
}
