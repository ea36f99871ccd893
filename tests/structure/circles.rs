//! Import circles among a crate's top-level modules.

use std::collections::BTreeSet;

use crate::resolve::Imports;
use crate::tree::ModuleTree;

/// Describes each import that is part of a circle.
pub fn find(tree: &ModuleTree) -> Vec<String> {
    let imports = tree.imports_among_children(&[]);
    let in_circle = imports.iter().filter(|((from, to), _)| leads_to(&imports, to, from));
    in_circle
        .map(|((from, to), place)| format!("{place}: {from} imports {to}, which leads back to it"))
        .collect()
}

fn leads_to(imports: &Imports, start: &str, goal: &str) -> bool {
    let (mut seen, mut pending) = (BTreeSet::new(), vec![start]);
    while let Some(module) = pending.pop() {
        let imported = imports.keys().filter(|(from, _)| from == module).map(|(_, to)| to.as_str());
        pending.extend(imported.filter(|imported| seen.insert(*imported)));
    }
    seen.contains(goal)
}

mod tests {
    use super::*;

    fn circles_when_c_is(source: &str) -> Vec<String> {
        find(&ModuleTree::from_sources(&[
            ("lib.rs", "mod a; mod b; mod c; mod d; pub use a::A;"),
            ("a.rs", "use crate::{b::B, c::C}; pub struct A;"),
            ("b/mod.rs", "mod inner; pub struct B;"),
            ("b/inner.rs", "use super::B;\nuse crate::c::C;"),
            ("c.rs", source),
            ("d.rs", "use crate::A;"),
        ]))
    }

    #[test]
    fn two_ways_to_one_module_are_no_circle() {
        assert_eq!(circles_when_c_is("pub struct C;"), [""; 0]);
    }

    #[test]
    fn each_import_of_a_circle_is_named_and_no_other() {
        let expected = [
            "a.rs:1: a imports b, which leads back to it",
            "a.rs:1: a imports c, which leads back to it",
            "b/inner.rs:2: b imports c, which leads back to it",
            "c.rs:1: c imports a, which leads back to it",
        ];
        assert_eq!(circles_when_c_is("pub struct C(crate::A);"), expected);
    }
}
