//! JSON, JSON Lines and GeoJSON, and how their values flatten.

use crate::support::{as_text, read, read_with};

#[test]
fn arrays_lines_and_indented_objects_read_alike() {
    let inputs = [
        (r#"[{"a":1},{"a":2}]"#, [1, 1]),
        ("[\n {\n  \"a\": 1\n },\n {\"a\": 2}\n]\n", [2, 5]),
        ("{\"a\":1}\r\n\r\n{\"a\":2}", [1, 3]),
        ("{\n \"a\": 1\n}\n{\n \"a\": 2\n}\n", [1, 4]),
        ("[{\"a\":1}]\n\u{feff}[{\"a\":2},]\n", [1, 2]),
    ];
    for (text, lines) in inputs {
        let outcome = read(text);
        outcome.is(&[r#"{"a":1}"#, r#"{"a":2}"#]);
        assert_eq!(outcome.lines, lines);
    }
}

#[test]
fn objects_flatten_with_dots() {
    read(r#"{"a":{"b":{"c":1},"d":"x"},"e":true}"#).is(&[r#"{"a.b.c":1,"a.d":"x","e":true}"#]);
}

#[test]
fn arrays_of_scalars_are_lists() {
    let record = r#"{"tags":["a",1,2.5,false],"none":[]}"#;
    read(record).is(&[record]);
}

#[test]
fn other_arrays_flatten_by_index() {
    read(r#"{"a":[{"b":1},{"b":[2]}],"c":[[1,2],[3]],"d":[1,null,{"e":2},3]}"#)
        .warns(&["line 1: a list cannot hold null"])
        .has(&[r#"{"a.0.b":1,"a.1.b":[2],"c.0":[1,2],"c.1":[3],"d.0":1,"d.2.e":2,"d.3":3}"#]);
}

#[test]
fn null_is_absent_and_an_empty_string_is_not() {
    read(r#"{"a":null,"b":{"c":null},"d":{},"e":""}"#).is(&[r#"{"e":""}"#]);
}

#[test]
fn an_array_with_a_null_is_named_by_index_with_a_warning() {
    read(r#"{"a":[1,null,2]}"#)
        .warns(&["line 1: a list cannot hold null"])
        .has(&[r#"{"a.0":1,"a.2":2}"#]);
}

#[test]
fn values_keep_their_types_and_integers_stay_exact() {
    let record = r#"{"a":9007199254740993,"b":-9223372036854775808,"c":2.0,"d":"5","e":0.1}"#;
    read(record).is(&[record]);
}

#[test]
fn an_integer_beyond_64_bits_keeps_its_digits_as_text() {
    for digits in ["9223372036854775808", "-9223372036854775809", "123456789012345678901234"] {
        read(format!(r#"{{"a\"1":"2\\","b":3,"c":{digits}}}"#))
            .warns(&[&format!("line 1: {digits} in \"c\" does not fit")])
            .has(&[&format!(r#"{{"a\"1":"2\\","b":3,"c":"{digits}"}}"#)]);
    }
}

#[test]
fn text_names_keep_values_as_written() {
    read_with(r#"{"n":1,"a":{"v":1.10},"b":[1e3,true]}"#, &as_text(&["a.v", "b"]))
        .is(&[r#"{"n":1,"a.v":"1.10","b":["1e3","true"]}"#]);
}

#[test]
fn a_text_name_that_no_record_has_is_pointed_out() {
    read_with(r#"{"zip":1}"#, &as_text(&["zpi"]))
        .warns(&["--text names \"zpi\", but no record has it; did you mean \"zip\"?"]);
}

#[test]
fn a_geojson_feature_is_a_record_whatever_the_order_of_the_collection() {
    let feature = r#"{"geometry":{"coordinates":[25.1,35]},
        "properties":{"mag":4.5,"felt":null},"type":"Feature"}"#;
    let record = r#"{"geometry.coordinates":[25.1,35],"properties.mag":4.5,"type":"Feature"}"#;
    let features = format!(r#""features":[{feature},{feature}]"#);
    let (kind, other) = (r#""type":"FeatureCollection""#, r#""bbox":[1,2],"meta":{"n":2},"v":1"#);
    for members in [[kind, other, &features], [other, &features, kind], [&features, kind, other]] {
        read(format!("{{{}}}", members.join(",\n"))).is(&[record, record]);
    }
    read(feature).is(&[record]);
}

#[test]
fn an_object_with_features_of_another_kind_is_one_record() {
    read(r#"{"features":[{"type":"gps"}],"id":1}"#).is(&[r#"{"features.0.type":"gps","id":1}"#]);
}

#[test]
fn features_in_an_unmarked_collection_are_read_with_a_warning() {
    let object = r#"{"id":1,"features":[{"type":"Feature"}]}"#;
    read(object).warns(&["line 1: the object is not marked"]).has(&[r#"{"type":"Feature"}"#]);
    read(format!("[{object}]")).is(&[r#"{"id":1,"features.0.type":"Feature"}"#]);
}
