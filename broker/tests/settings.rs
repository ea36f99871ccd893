//! Reading settings from text.

use eddy_broker::Settings;

fn from_toml(document: &str) -> Result<Settings, String> {
    let mut settings = Settings::default();
    settings.apply_toml(document).map_err(|error| error.to_string())?;
    Ok(settings)
}

fn from_variable(name: &str, value: &str) -> Result<Settings, String> {
    let mut settings = Settings::default();
    settings.apply_environment([(name.into(), value.into())]).map_err(|error| error.to_string())?;
    Ok(settings)
}

#[test]
fn a_value_reads_the_same_in_each_of_its_spellings() {
    let spellings = [
        from_toml("[cache]\nsize = '2MiB'"),
        from_toml("cache.size = 2_097_152"),
        from_toml("cache = { size = '2 mib' }"),
        from_variable("EDDY_CACHE_SIZE", "2048KiB"),
    ];
    for settings in spellings {
        assert_eq!(settings.unwrap().cache.size_bytes, 2 << 20);
    }
    let peers = ["a:1", "[::1]:2"];
    assert_eq!(from_toml("peers = ['a:1', '[::1]:2']").unwrap().peers, peers);
    assert_eq!(from_variable("EDDY_PEERS", "a:1, [::1]:2").unwrap().peers, peers);
}

#[test]
fn an_error_names_the_line_the_key_and_what_would_do() {
    let cases = [
        ("\nsize = '1GiB'", "line 2: there is no setting \"size\"; the nearest is cache.size"),
        (
            "[cache]\nplacement = 'ntr'",
            "line 2: cache.placement cannot be \"ntr\": expected one of",
        ),
        ("cache.items = -1", "not negative"),
        ("cache.size = ['1MiB']", "not a list"),
        ("overlay.link_timeout = 5", "with its unit"),
        ("overlay.link_timeout = '1ms'", "at least 50ms"),
        ("limits.item_size = '1TiB'", "at most 64"),
        ("name = \"a\\u001bb\"", "no control characters"),
        ("\n\nname = a b", "line 3: this is not valid TOML"),
        ("cache.placement = nrt", "must be in quotes"),
        ("name =\u{a0}'a'", "special space U+00A0"),
        ("```toml\nname = 'a'\n```", "remove the ```"),
        ("cache = 1", "the nearest is cache.size"),
    ];
    for (document, words) in cases {
        let error = from_toml(document).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_misspelt_variable_is_an_error_and_another_programs_is_not() {
    let error = from_variable("EDDY_CACHE_SISE", "1").unwrap_err();
    assert!(error.contains("the nearest is EDDY_CACHE_SIZE"), "{error}");
    for name in ["EDDY_BROKER", "EDDY_PUBLIC_DATA", "PATH"] {
        assert_eq!(from_variable(name, "x"), Ok(Settings::default()));
    }
}

#[test]
fn a_store_is_a_filter_or_a_table_with_limits() {
    let listed = from_toml(
        "stores = [\"n IN (1, 2)\", { filter = '', size = '1KiB', items = 5, age = '2s' }]",
    );
    let sections = "[[stores]]\nfilter = 'n IN (1, 2)'\n[[stores]]\nfilter = ''\nsize = 1024\nitems = 5\nage = '2s'";
    let stores = listed.unwrap().stores;
    assert_eq!(stores, from_toml(sections).unwrap().stores);
    assert_eq!((stores[1].size, stores[1].items, stores[0].size), (Some(1024), Some(5), None));
    assert_eq!(from_variable("EDDY_STORES", "n IN (1, 2)").unwrap().stores, stores[..1]);
    let bad = [
        ("['n >']", "expected"),
        ("[{ filter = '', sise = 1 }]", "the nearest is size"),
        ("[{}]", "needs a filter"),
    ];
    for (value, words) in bad {
        let error = from_toml(&format!("\nstores = {value}")).unwrap_err();
        assert!(error.starts_with("line 2: stores") && error.contains(words), "{error}");
    }
}

#[test]
fn a_manager_needs_room_for_one_copy_more_than_it_keeps() {
    let check = |rest: &str| {
        let document = format!("limits.stores = 3\nmanager.algorithm = 'holistic'\n{rest}");
        from_toml(&document).unwrap().check().map_err(|error| error.to_string())
    };
    assert_eq!(check("manager.capacity = 2"), Ok(()));
    assert_eq!(check("manager.capacity = 2\nstores = ['']\nmanager.pin = false"), Ok(()));
    for rest in ["manager.capacity = 3", "manager.capacity = 2\nstores = ['']"] {
        assert!(
            check(rest).unwrap_err().contains("limits.stores is 3, and must be above"),
            "{rest}"
        );
    }
}
