//! The oracle's functions, topics and arrays. Where it can, each takes another way than the crate does.

use std::collections::BTreeMap;

use eddy_filter::Value;

use crate::oracle::Item;

pub fn call(name: &str, arguments: Vec<Option<Value>>) -> Option<Value> {
    use Value::{Bool, Float, Int, List, String as Text};
    if name == "COALESCE" {
        return arguments.into_iter().flatten().next();
    }
    let arguments: Vec<Value> = arguments.into_iter().collect::<Option<_>>()?;
    let cast = |to, value: &Value| call(to, vec![Some(value.clone())]);
    Some(match (name, &arguments[..]) {
        ("LOWER", [Text(text)]) => text.to_lowercase().into(),
        ("UPPER", [Text(text)]) => text.to_uppercase().into(),
        ("TRIM", [Text(text)]) => text.trim().into(),
        ("LENGTH", [Text(text)]) => Int(text.chars().count() as i64),
        ("LENGTH", [List(list)]) => Int(list.len() as i64),
        ("SUBSTRING", [Text(text), Int(first), Int(length @ 0..)]) => String::from_iter(
            (*first.max(&1)..first + length)
                .filter_map(|place| text.chars().nth(place as usize - 1)),
        )
        .into(),
        ("CONCAT", all) => all
            .iter()
            .map(|one| Some(cast("TEXT", one)?.as_str()?.to_owned()))
            .collect::<Option<String>>()?
            .into(),
        ("ABS", [number]) => number.as_f64()?.abs().into(),
        ("ROUND", [number]) => number.as_f64()?.round().into(),
        ("TIMESTAMP", [Text(text)]) => seconds(text)?.into(),
        ("TIMESTAMP", [number]) => {
            number.as_f64().filter(|&seconds| seconds < 253_402_300_800.0)?.into()
        }
        ("DISTANCE", [a, b, c, d]) => {
            (6_371_008.8 * angle(direction(a, b)?, direction(c, d)?)).into()
        }
        ("FLOAT", [Bool(flag)]) => Int(i64::from(*flag)),
        ("FLOAT", [Text(text)]) => {
            text.trim().parse::<f64>().ok().filter(|float| float.is_finite())?.into()
        }
        ("FLOAT", [number]) => number.as_f64()?.into(),
        ("INTEGER", [value]) => cast("FLOAT", value)?.as_f64()?.trunc().into(),
        ("TEXT", [Text(text)]) => text.into(),
        ("TEXT", [Bool(flag)]) => flag.to_string().into(),
        ("TEXT", [number]) => (number.as_f64()? + 0.0).to_string().into(),
        ("BOOLEAN", [Bool(flag)]) => Bool(*flag),
        ("BOOLEAN", [Int(number @ 0..=1)]) => Bool(*number == 1),
        ("BOOLEAN", [Float(number)]) if [0.0, 1.0].contains(number) => Bool(*number == 1.0),
        ("BOOLEAN", [Text(text)]) => Bool(
            ["false", "0", "true", "1"]
                .iter()
                .position(|one| text.trim().eq_ignore_ascii_case(one))?
                > 1,
        ),
        _ => return None,
    })
}

/// The letters that the tests use, each with its other cases.
const CASES: [&str; 8] = ["aA", "bB", "éÉ", "σΣς", "kK\u{212a}", "sSſ", "iIı", "ßẞ"];

pub fn fold(text: &str) -> String {
    let first_case = |letter| {
        CASES.iter().find(|cases| cases.contains(letter)).and_then(|cases| cases.chars().next())
    };
    text.chars()
        .map(|letter: char| first_case(letter).unwrap_or(letter.to_ascii_lowercase()))
        .collect()
}

/// Reads times of 2026 up to March, with any half second.
fn seconds(text: &str) -> Option<f64> {
    const START_OF_2026: f64 = 1_767_225_600.0;
    let number = |at: usize| text.get(at..at + 2)?.parse::<f64>().ok();
    let days = [0.0, 31.0, 59.0][text.strip_prefix("2026-0")?[..1].parse::<usize>().ok()? - 1]
        + number(8)?
        - 1.0;
    if text.len() == 10 {
        return Some(START_OF_2026 + days * 86_400.0);
    }
    let zone = 19 + text[19..].find(['Z', '+', '-'])?;
    let ahead = match &text[zone..=zone] {
        "Z" => 0.0,
        sign => {
            format!("{sign}1").parse::<f64>().ok()? * (number(zone + 1)? * 60.0 + number(zone + 4)?)
        }
    };
    let minutes = (days * 24.0 + number(11)?) * 60.0 + number(14)? - ahead;
    Some(START_OF_2026 + minutes * 60.0 + text[17..zone].parse::<f64>().ok()?)
}

/// The unit vector from the Earth's centre.
fn direction(latitude: &Value, longitude: &Value) -> Option<[f64; 3]> {
    let radians = |degrees: &Value, most| {
        degrees.as_f64().filter(|degrees| degrees.abs() <= most).map(f64::to_radians)
    };
    let (north, east) = (radians(latitude, 90.0)?, radians(longitude, 180.0)?);
    Some([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()])
}

fn angle(a: [f64; 3], b: [f64; 3]) -> f64 {
    let length =
        |sign: f64| (0..3).map(|axis| (a[axis] + sign * b[axis]).powi(2)).sum::<f64>().sqrt();
    2.0 * length(-1.0).atan2(length(1.0))
}

pub fn topic_matches(filter: &str, topic: &str) -> bool {
    fn fits(filter: &[&str], topic: &[&str]) -> bool {
        match (filter, topic) {
            (["#"], _) | ([], []) => true,
            ([wanted, filter @ ..], [level, topic @ ..]) => {
                (*wanted == "+" || wanted == level) && fits(filter, topic)
            }
            _ => false,
        }
    }
    !(topic.starts_with('$') && filter.starts_with(['+', '#']))
        && fits(&Vec::from_iter(filter.split('/')), &Vec::from_iter(topic.split('/')))
}

/// An array's elements, as items of their own.
pub fn elements(item: &Item, array: &str) -> Vec<Item> {
    let mut by_index = BTreeMap::<u32, Item>::new();
    for (name, value) in item {
        let (index, field) = match name.splitn(3, '.').collect::<Vec<_>>()[..] {
            [own, index] if own == array => (index, "$"),
            [own, index, field] if own == array => (index, field),
            _ => continue,
        };
        index
            .parse()
            .into_iter()
            .for_each(|index| _ = by_index.entry(index).or_default().insert(field, value.clone()));
    }
    let list = if let Some(Value::List(list)) = item.get(array) { &list[..] } else { &[] };
    by_index
        .into_values()
        .chain(list.iter().map(|value| Item::from([("$", value.clone())])))
        .collect()
}
