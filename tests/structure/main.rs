//! The rules on which module may use which, checked against the source. Test code is exempt.

mod circles;
mod layers;
mod module;
mod resolve;
mod tree;

use std::path::Path;

use tree::ModuleTree;

/// The modules of the broker's core. Each may import only those before it.
const CORE_ORDER: &[&str] = &[
    "ids",
    "budget",
    "decaying_counter",
    "page",
    "disk",
    "actions",
    "events",
    "deadlines",
    "context",
    "transport",
    "overlay",
    "subscriptions",
    "cache",
    "journal",
    "holders",
    "delivery",
    "requests",
    "stores",
    "replicas",
    "carrying",
    "files",
    "retractions",
    "groups",
    "wills",
    "pipelines",
    "dispatch",
];

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn read_crate(root_file: &Path) -> ModuleTree {
    ModuleTree::read(root_file, &|file| std::fs::read_to_string(workspace().join(file)).ok())
}

fn broker() -> ModuleTree {
    read_crate(Path::new("broker/src/lib.rs"))
}

#[track_caller]
fn assert_none(violations: &[String]) {
    assert!(violations.is_empty(), "\n{}\n", violations.join("\n"));
}

#[test]
fn only_the_cores_root_dispatch_and_pipelines_name_core() {
    assert_none(&layers::uses_of_core(&broker()));
}

#[test]
fn the_order_lists_exactly_the_modules_of_the_core() {
    assert_none(&layers::differences_from_order(&broker(), CORE_ORDER));
}

#[test]
fn no_subsystem_imports_a_later_one() {
    assert_none(&layers::imports_of_later_modules(&broker(), CORE_ORDER));
}

#[test]
fn a_subsystems_fields_are_private_to_its_folder() {
    assert_none(&layers::exposed_fields(&broker()));
}

#[test]
fn no_crate_has_an_import_circle_among_its_top_level_modules() {
    let folders = workspace().read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    let libraries = folders.map(|folder| Path::new(&folder).join("src/lib.rs"));
    let mut roots = Vec::from_iter(libraries.filter(|root| workspace().join(root).exists()));
    assert!(!roots.is_empty(), "no library crate was found");
    roots.push("cli/main.rs".into());
    assert_none(&Vec::from_iter(roots.iter().flat_map(|root| circles::find(&read_crate(root)))));
}
