//! The rules within the broker's module `core`. Each function describes every violation of one.

use std::collections::BTreeSet;

use syn::Visibility;

use crate::module::{Module, is_test_only};
use crate::tree::ModuleTree;

/// The modules that join the subsystems. Every other child of `core` is a subsystem.
const ABOVE_SUBSYSTEMS: [&str; 2] = ["pipelines", "dispatch"];

/// Every module of every subsystem, with its path from the crate's root.
fn subsystem_modules(tree: &ModuleTree) -> impl Iterator<Item = (&[String], &Module)> {
    tree.modules.iter().map(|(path, module)| (&path[..], module)).filter(|(path, _)| {
        matches!(path, [core, name, ..] if core == "core" && !ABOVE_SUBSYSTEMS.contains(&&**name))
    })
}

/// A subsystem that could name `Core` could reach every other subsystem through it.
pub fn uses_of_core(tree: &ModuleTree) -> Vec<String> {
    let first_use = |(path, module): (&[String], &Module)| {
        let reference = module.references.iter().find(|reference| {
            tree.resolve(path, &reference.path).iter().any(|target| *target == ["core", "Core"])
        })?;
        Some(format!("{}:{}: a subsystem names Core", module.file, reference.line))
    };
    subsystem_modules(tree).filter_map(first_use).collect()
}

pub fn differences_from_order(tree: &ModuleTree, order: &[&str]) -> Vec<String> {
    let declarations = &tree.modules[&["core".to_owned()][..]].children;
    let present = BTreeSet::from_iter(declarations.iter().map(|child| child.ident.to_string()));
    let listed = BTreeSet::from_iter(order.iter().map(|name| (*name).to_owned()));
    let unlisted = present.difference(&listed).map(|name| format!("{name} is not in the order"));
    let absent = listed.difference(&present).map(|name| format!("core has no module {name}"));
    unlisted.chain(absent).collect()
}

pub fn imports_of_later_modules(tree: &ModuleTree, order: &[&str]) -> Vec<String> {
    let rank = |name: &str| order.iter().position(|listed| *listed == name);
    let is_forbidden = |from: &str, to: &str| {
        let is_upward = !ABOVE_SUBSYSTEMS.contains(&from) && ABOVE_SUBSYSTEMS.contains(&to);
        is_upward || rank(from).zip(rank(to)).is_some_and(|(from, to)| from < to)
    };
    let imports = tree.imports_among_children(&["core".into()]).into_iter();
    imports
        .filter(|((from, to), _)| is_forbidden(from, to))
        .map(|((from, to), place)| format!("{place}: {from} imports {to}, which comes after it"))
        .collect()
}

/// A subsystem with a folder keeps its state in a struct of its own name, in its `mod.rs`. `disk` is
/// no subsystem, and has only plain data.
pub fn exposed_fields(tree: &ModuleTree) -> Vec<String> {
    let mut violations = Vec::new();
    for (path, Module { file, structs, .. }) in subsystem_modules(tree) {
        let [_, subsystem] = path else { continue };
        if !file.ends_with("mod.rs") || subsystem == "disk" {
            continue;
        }
        let name = String::from_iter(subsystem.split('_').map(capitalized));
        let Some(state) = structs.iter().find(|state| state.ident == name) else {
            violations.push(format!("{file}: there is no struct {name}"));
            continue;
        };
        for (index, field) in state.fields.iter().enumerate() {
            if !is_test_only(field) && !is_private_to(path, &field.vis) {
                let field = field.ident.as_ref().map_or(index.to_string(), ToString::to_string);
                violations.push(format!("{file}: {name}.{field} is visible outside its folder"));
            }
        }
    }
    violations
}

fn capitalized(word: &str) -> String {
    word[..1].to_uppercase() + &word[1..]
}

/// Whether something that is declared in `module` with this visibility is hidden from outside it.
fn is_private_to(module: &[String], visibility: &Visibility) -> bool {
    match visibility {
        Visibility::Inherited => true,
        Visibility::Public(_) => false,
        Visibility::Restricted(scope) => {
            let scope = Vec::from_iter(scope.path.segments.iter().map(|s| s.ident.to_string()));
            scope == ["self"] || scope[1..] == *module
        }
    }
}

mod tests {
    use super::*;

    const ORDER: &[&str] = &["early", "late", "pipelines", "dispatch"];

    /// A core that keeps every rule, but for the files that are replaced.
    fn core_with(replaced: &[(&str, &str)]) -> ModuleTree {
        let root = "mod dispatch; mod early; mod late; mod pipelines;
            pub use late::Late;
            pub struct Core(early::Early, Late);
            type Broker = Core;";
        let files = [
            ("lib.rs", "pub mod core;"),
            ("core/mod.rs", root),
            ("core/dispatch.rs", "use super::{Core, pipelines::publish};"),
            ("core/pipelines/mod.rs", "pub mod publish;"),
            ("core/pipelines/publish.rs", "impl crate::core::Core {}"),
            ("core/early/mod.rs", "mod part; pub struct Early { count: u8 }"),
            (
                "core/early/part.rs",
                "/// Not [`Core`](crate::core::Core).\npub struct Part(pub u8);",
            ),
            ("core/late.rs", "pub struct Late(super::early::Early);"),
        ];
        ModuleTree::from_sources(&[replaced, &files].concat())
    }

    #[test]
    fn a_core_that_keeps_the_rules_passes() {
        let core = core_with(&[]);
        let violations = [
            uses_of_core(&core),
            differences_from_order(&core, ORDER),
            imports_of_later_modules(&core, ORDER),
            exposed_fields(&core),
        ];
        assert_eq!(violations.concat(), [""; 0]);
    }

    #[test]
    fn a_subsystem_that_names_core_fails() {
        for source in [
            "use crate::core::Core as Whole;",
            "impl super::super::Core {}",
            "use crate::core::*; fn f(_: &mut Core) {}",
            "fn f(_: &crate::core::Broker) {}",
        ] {
            let violations = uses_of_core(&core_with(&[("core/early/part.rs", source)]));
            assert_eq!(violations, ["core/early/part.rs:1: a subsystem names Core"], "{source}");
        }
    }

    #[test]
    fn a_module_that_is_not_listed_or_not_there_fails() {
        let order = ["early", "gone", "pipelines", "dispatch"];
        let violations = differences_from_order(&core_with(&[]), &order);
        assert_eq!(violations, ["late is not in the order", "core has no module gone"]);
    }

    #[test]
    fn an_import_of_a_later_module_fails() {
        for (source, later) in [
            ("use crate::core::Late;", "late"),
            ("use crate::core::dispatch;", "dispatch"),
            ("fn f() { super::super::pipelines::publish::run() }", "pipelines"),
        ] {
            let core = core_with(&[("core/early/part.rs", source)]);
            let expected =
                format!("core/early/part.rs:1: early imports {later}, which comes after it");
            assert_eq!(imports_of_later_modules(&core, ORDER), [expected]);
        }
    }

    #[test]
    fn a_field_that_is_visible_outside_its_folder_fails() {
        let check = |source: &str| exposed_fields(&core_with(&[("core/early/mod.rs", source)]));
        let with = |visibility| check(&format!("pub struct Early {{ {visibility} count: u8 }}"));
        for visibility in ["pub", "pub(crate)", "pub(super)", "pub(in crate::core)"] {
            let expected = "core/early/mod.rs: Early.count is visible outside its folder";
            assert_eq!(with(visibility), [expected], "{visibility}");
        }
        for visibility in ["pub(self)", "pub(in crate::core::early)"] {
            assert_eq!(with(visibility), [""; 0], "{visibility}");
        }
        assert_eq!(check("pub struct Other;"), ["core/early/mod.rs: there is no struct Early"]);
    }
}
