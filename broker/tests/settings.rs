//! Reading settings from text.

use eddy_broker::Settings;
use eddy_broker::settings::Layers;
use eddy_protocol::AccessToken;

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
fn the_variables_that_kubernetes_sets_for_a_service_are_no_mistakes() {
    let endings = [
        ("SERVICE_HOST", "10.0.0.1"),
        ("SERVICE_PORT", "7440"),
        ("SERVICE_PORT_NATIVE", "7440"),
        ("PORT", "tcp://10.0.0.1:7440"),
        ("PORT_7440_TCP", "tcp://10.0.0.1:7440"),
        ("PORT_7440_TCP_PROTO", "tcp"),
        ("PORT_53_UDP_ADDR", "10.0.0.1"),
    ];
    for service in ["EDDY", "EDDY_STORE", "EDDY_MQTT", "EDDY_CACHE_EU"] {
        for (ending, value) in endings {
            assert_eq!(
                from_variable(&format!("{service}_{ending}"), value),
                Ok(Settings::default())
            );
        }
    }
    assert!(from_variable("EDDY_MQTT_PORT", "1883").unwrap_err().contains("the nearest is"));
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

fn variables(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}

#[test]
fn flags_overrule_variables_which_overrule_files_which_overrule_defaults_key_by_key() {
    let mut layers = Layers::default();
    layers.add_flag("limits.stores", "9").unwrap();
    layers.add_flag("limits.stores", "4").unwrap();
    let environment = [("EDDY_LIMITS_STORES", "3"), ("EDDY_LIMITS_JSON_NESTING", "3")];
    layers.add_environment(variables(&environment)).unwrap();
    layers
        .add_toml("[limits]\nstores = 1\njson_nesting = 1\nconnections = 1\nrequests = 1")
        .unwrap();
    layers.add_toml("[limits]\nstores = 2\njson_nesting = 2\nconnections = 2").unwrap();

    let mut expected = Settings::default();
    expected.limits.client.requests = 1;
    expected.limits.connections = 2;
    expected.limits.json_nesting = 3;
    expected.limits.stores = 4;
    assert_eq!(layers.merge(), expected);
}

#[test]
fn a_list_replaces_the_whole_list_of_a_lower_layer_even_if_it_is_empty() {
    let user = |name: &str| {
        format!("{{ name = '{name}', token_hash = '{}' }}", AccessToken::new(name).hash())
    };
    let mut lower = Layers::default();
    let lists = "peers = ['a:1', 'b:1']\nstores = [{ filter = 'n > 1', items = 5 }, 'n > 2']";
    lower.add_toml(&format!("{lists}\nusers = [{}, {}]", user("a"), user("b"))).unwrap();
    for document in [
        format!("peers = ['c:1']\nstores = ['n > 3']\nusers = [{}]", user("c")),
        "peers = []\nstores = []\nusers = []".into(),
    ] {
        let mut layers = lower.clone();
        layers.add_toml(&document).unwrap();
        assert_eq!(Ok(layers.merge()), from_toml(&document));
    }
    lower.add_environment(variables(&[("EDDY_PEERS", ""), ("EDDY_STORES", "n > 4")])).unwrap();
    let Settings { peers, stores, users, .. } = lower.merge();
    assert_eq!((peers.len(), stores.len(), users.unwrap().count()), (0, 1, 2));
    assert_eq!((stores[0].filter.as_str(), stores[0].items), ("n > 4", None));
}

#[test]
fn an_empty_list_of_users_is_not_the_same_as_no_list() {
    assert_eq!(from_toml("users = []").unwrap().users.map(|users| users.count()), Some(0));
    assert_eq!(from_toml("").unwrap().users, None);
}

#[test]
fn a_bad_value_is_an_error_even_where_a_higher_layer_overrules_it() {
    let mut layers = Layers::default();
    layers.add_flag("insecure", "true").unwrap();
    let error = layers.add_toml("\ninsecure = 'yes'").unwrap_err();
    assert_eq!(error.to_string(), "line 2: insecure cannot be \"yes\": expected true or false");
    let error = layers.add_environment(variables(&[("EDDY_INSECURE", "1")])).unwrap_err();
    assert_eq!(error.to_string(), "EDDY_INSECURE cannot be \"1\": expected true or false");
}

#[test]
fn merging_changes_neither_the_case_nor_the_type_of_anything() {
    for name in ["MixedCase", "007", "TRUE", "1e3"] {
        assert_eq!(from_variable("EDDY_NAME", name).unwrap().name, name);
    }
    assert_eq!(from_variable("eddy_name", "a"), Ok(Settings::default()));
    assert!(from_toml("NAME = 'a'").unwrap_err().contains("there is no setting \"NAME\""));
}

/// Layers are merged as nested tables, in which one name cannot hold both a value and a table.
#[test]
fn no_key_is_also_the_name_of_a_section() {
    for key in Settings::keys() {
        assert!(!Settings::keys().any(|other| other.starts_with(&format!("{key}."))), "{key}");
    }
}
