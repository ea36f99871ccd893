//! Reading scripts.

use std::collections::BTreeMap;

use eddy_lab::Script;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::Folder;

const OPENING: &str = "topology line 3\n0s app attach b0\n9s end\n";

#[test]
fn a_mistake_names_its_line_and_its_cause() {
    let folder = Folder::new();
    for (line, cause) in [
        ("1s app atach b1", "the nearest is attach"),
        ("1s lnik b0 b1 down", "the nearest is link"),
        ("1s app attach b7", "b7"),
        ("1s app attach b1 b2", "one word too many"),
        ("1s ap subscribe n > 1", "\"ap\" is not attached"),
        ("1s app subscribe n >", "expected"),
        ("1s app unsubscribe n > 1", "no subscription"),
        ("1s app unsubscribe n>1\n0s app subscribe n > 1", "it has [\"n > 1\"]"),
        ("1s app publish count 9 rate 2\n2s app leave", "has left before"),
        ("1s app publish count 9 n=1", "cannot be set too"),
        ("1s app request --reach=fld", "`--reach fld`"),
        ("1s set cache.items 5", "has no time"),
        ("1s link b0 b1 delay 4s", "takes 8s, and overlay.link_timeout is 5s"),
        ("0s publishers rate 1 at b0 b1", "its own `at`"),
        ("1s app request --frist n > 1", "the nearest is --first"),
        ("1s app publish file none.csv", "none.csv"),
        ("1s app publish count 5 rate 0", "above zero"),
        ("1s app publish place=\"Crete", "never closed"),
        ("1s link b0 b2 down", "no link between"),
        ("1s broker b1 crahs", "the nearest is crash"),
        ("1 app detach", "not \"1\""),
        ("-1s app detach", "not \"-1s\""),
        ("app detach", "starts with its time"),
        ("10s app detach", "after the end"),
        ("8s end", "on line 3"),
        ("set cache.itmes 5", "cache.items"),
        ("set listen 127.0.0.1:1", "the lab sets it"),
        ("topology ring 3", "one topology"),
        ("warmup 9s", "nothing would be measured"),
        ("0s publishers rate ${rate}", "no `let`"),
        ("0s publishers rate 1e9", "past 10000000 steps"),
        ("0s publishers topics 5", "needs `rate`"),
        ("0s requests rate 1 clustered 1", "less than 1"),
        ("0s churn clients trace none.avt", "none.avt"),
        ("plan bset capacity 1", "the nearest is best"),
        ("plan best", "needs `capacity`"),
        ("plan best capacity 1", "it has none"),
        ("plan best capacity 1 from 2s until 1s", "must come after"),
        ("plan best capacity 1\n0s requests rate 50 topics 4", "takes room for 4, but 3 stores"),
    ] {
        let error = folder.load(format!("{OPENING}{line}")).unwrap_err();
        assert!(error.line == Some(4) && error.cause.contains(cause), "{line}: {error}");
    }
}

#[test]
fn a_word_that_is_like_no_other_gets_no_guess() {
    let error = Folder::new().load(format!("{OPENING}1s broker b1 explode")).unwrap_err();
    assert_eq!(error.cause, "expected one of crash, stop, start, not \"explode\"");
}

#[test]
fn a_filter_that_matches_no_item_gets_a_warning() {
    let steps = "0s app subscribe n = 2\n0s app subscribe N = 2\n1s app publish count 2";
    let script = Folder::new().load(format!("{OPENING}{steps}")).unwrap();
    assert_eq!(script.warnings(), ["line 5: nothing that is published matches this"]);
}

#[test]
fn a_subscriber_that_ends_with_no_broker_gets_a_warning() {
    let script = Folder::new().load(format!("{OPENING}0s app subscribe\n1s broker b0 crash"));
    let warnings = script.unwrap().simulate(&mut |_| {}).unwrap().summary.warnings;
    assert!(warnings.len() == 1 && warnings[0].ends_with("[\"app\"]"), "{warnings:?}");
}

#[test]
fn names_files_and_values_are_read_as_they_are_written() {
    let folder = Folder::new();
    folder.write("two cities.csv", "from,to\nNew York,Kansas City\n");
    folder.write("quakes.csv", "mag,place\n1.5,Crete\n4,Bay #2\n5,Bay #2\n");
    let script = r#"
        topology "two cities.csv"     # beside the script
        let least 2
        0s "the app" attach "Kansas City"
        0s "the app" subscribe mag >= ${least} AND place = 'Bay #2'   # not a comment until here
        0s "the app" subscribe code = '007'
        1s feed publish file quakes.csv rate 500
        0s feed attach "New York"
        2s feed publish mag=5.1 place="Bay #2" code="007"
    "#;
    let utf16: Vec<_> = "\u{feff}".encode_utf16().chain(script.encode_utf16()).collect();
    let utf16 = utf16.into_iter().flat_map(u16::to_le_bytes).collect();
    for saved in [script.into(), script.replace('\n', "\r\n").into_bytes(), utf16] {
        let summary = folder.replay(saved);
        assert_eq!((summary.published, summary.clients["the app"].received), (4, 4));
    }
}

#[test]
fn a_given_variable_overrules_its_let_and_must_have_one() {
    let folder = Folder::new();
    let file = folder.write("test.eddy", "let shape ring 3\ntopology ${shape}");
    let load =
        |name: &str| Script::load(&file, &BTreeMap::from([(name.into(), "line 7".into())]), 0);
    assert_eq!(load("shape").unwrap().topology().nodes().len(), 7);
    assert_eq!(load("shap").unwrap_err().cause, "it has no variable \"shap\"; it has shape");
}

const WORDS: &str = "0s 1s 9s 1e9s 5ms app other link broker end b0 b1 attach or detach drop leave \
    subscribe unsubscribe publish request roam publishers subscribers requests churn links brokers \
    every down away rate count topics zipf -1/2 at until 0 1 3 0.5 NaN n=1 = \" ' # ${ } é";

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Config::with_cases(3000) })]

    #[test]
    fn any_line_is_taken_or_refused_by_its_number(
        start in prop::sample::select(&["", "1s", "1s app", "1s app publish", "1s requests rate"][..]),
        words in prop::collection::vec(prop::sample::select(Vec::from_iter(WORDS.split(' '))), 0..5),
    ) {
        let loaded = Folder::new().load(format!("{OPENING}{start} {}", words.join(" ")));
        prop_assert_eq!(loaded.err().map_or(Some(4), |error| error.line), Some(4));
    }
}
