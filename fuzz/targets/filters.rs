//! Any text, as a filter a line.
#![no_main]

use eddy_filter::{Attributes, Filter, FilterIndex, Value};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let parse = |line| Filter::parse(line).map_err(|error| error.to_string()).ok();
    let filters = Vec::from_iter(text.lines().take(4).filter_map(parse));
    let mut index = FilterIndex::default();
    filters.iter().enumerate().for_each(|(key, filter)| index.insert(key, filter.clone()));
    let pairs = filters.iter().flat_map(|a| filters.iter().map(move |b| (a, b)));
    let claims = Vec::from_iter(pairs.map(|(a, b)| (a, b, a.covers(b), a.overlaps(b))));

    for item in items() {
        for &(a, b, covers, overlaps) in &claims {
            assert!(!covers || a.matches(&item) || !b.matches(&item), "{a} covers {b}: {item:?}");
            assert!(overlaps || !a.matches(&item) || !b.matches(&item), "{a}, {b}: {item:?}");
        }
        let mut found = Vec::new();
        index.matching(item.view(), &mut found);
        found.sort_unstable();
        let plainly = (0..filters.len()).filter(|&key| filters[key].matches(&item));
        assert_eq!(found, Vec::from_iter(plainly), "{item:?}");
    }
});

/// The attributes `a` and `b`, each absent and with each kind of value.
fn items() -> impl Iterator<Item = Attributes> {
    let with = |item: Attributes, name: &'static str| {
        let values: [Value; 7] = [
            true.into(),
            1.into(),
            2.5.into(),
            ((1i64 << 53) + 1).into(),
            "".into(),
            "aé".into(),
            vec![Value::from(1), "a".into()].into(),
        ];
        values.map(|value| item.clone().with(name, value)).into_iter().chain([item])
    };
    with(Attributes::new(), "a").flat_map(move |item| with(item, "b"))
}
