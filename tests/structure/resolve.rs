//! Following a written path through modules, imports and re-exports to what it refers to.

use std::collections::{BTreeMap, BTreeSet};

use crate::module::Segments;
use crate::tree::ModuleTree;

/// For each module and each of its siblings that it imports, the `file:line` of one such import.
pub type Imports = BTreeMap<(String, String), String>;

impl ModuleTree {
    /// The full path of every module and item of this crate that `path`, written in the module
    /// `from`, leads through or ends at. It is empty for a path into another crate.
    pub fn resolve(&self, from: &[String], path: &[String]) -> BTreeSet<Segments> {
        let mut search = Search { tree: self, reached: BTreeSet::new(), under_way: Vec::new() };
        let target = search.follow(from, path);
        // A lone name that is also a module's is a variable: no code is just a module's name.
        if path.len() == 1 && target.is_some_and(|target| self.modules.contains_key(&target)) {
            return BTreeSet::new();
        }
        search.reached
    }

    /// The imports among the children of the module `parent`, each taken with its descendants.
    pub fn imports_among_children(&self, parent: &[String]) -> Imports {
        let child_of = |path: &[String]| {
            let child = path.strip_prefix(parent)?.first()?;
            self.modules.contains_key(&path[..=parent.len()]).then(|| child.clone())
        };
        let mut imports = Imports::new();
        for (path, module) in &self.modules {
            let Some(importer) = child_of(path) else { continue };
            for reference in &module.references {
                let reached = self.resolve(path, &reference.path);
                let imported = reached.iter().filter_map(|target| child_of(target));
                for imported in imported.filter(|imported| *imported != importer) {
                    let place = format!("{}:{}", module.file, reference.line);
                    imports.entry((importer.clone(), imported)).or_insert(place);
                }
            }
        }
        imports
    }
}

struct Search<'a> {
    tree: &'a ModuleTree,
    reached: BTreeSet<Segments>,
    /// The names that are being looked up, so that imports that refer to each other end.
    under_way: Vec<Segments>,
}

impl Search<'_> {
    /// The full path of the module or item that `path` ends at, if that is in this crate.
    fn follow(&mut self, from: &[String], path: &[String]) -> Option<Segments> {
        let mut current = from.to_vec();
        for (index, segment) in path.iter().enumerate() {
            if !self.tree.modules.contains_key(&current) {
                // The rest names a variant or an associated item.
                break;
            }
            match segment.as_str() {
                "crate" => current.clear(),
                "self" => {}
                "super" => current.truncate(current.len().checked_sub(1)?),
                name => {
                    if index > 0 {
                        // It is there even if a macro declares it, or another crate does.
                        self.reached.insert([&current[..], &[name.into()]].concat());
                    }
                    current = self.look_up(&current, name)?;
                }
            }
        }
        Some(current)
    }

    fn look_up(&mut self, module: &[String], name: &str) -> Option<Segments> {
        let full_path = [module, &[name.into()]].concat();
        if self.under_way.contains(&full_path) {
            return None;
        }
        self.under_way.push(full_path.clone());
        let scope = self.tree.modules.get(module);
        let found = scope.and_then(|scope| {
            if self.tree.modules.contains_key(&full_path) {
                return Some(full_path);
            }
            if let Some((_, path)) = scope.aliases.iter().find(|(alias, _)| alias == name) {
                return self.follow(module, path);
            }
            if scope.declared.iter().any(|declared| declared == name) {
                return Some(full_path);
            }
            scope.globs.iter().find_map(|glob| self.look_up_in_glob(module, glob, name))
        });
        self.under_way.pop();
        self.reached.extend(found.clone());
        found
    }

    /// A glob that does not bring in the name leaves no trace in what was reached.
    fn look_up_in_glob(
        &mut self,
        from: &[String],
        glob: &[String],
        name: &str,
    ) -> Option<Segments> {
        let before = self.reached.clone();
        let found = self.follow(from, glob).and_then(|source| self.look_up(&source, name));
        if found.is_none() {
            self.reached = before;
        }
        found
    }
}

mod tests {
    use super::*;

    /// Whether the module `a` imports `b`, when it has this source.
    fn imports_b(source: &str) -> bool {
        let root = "mod a; mod b; mod c;
            pub use b::{Thing as Renamed, inner::*};
            pub use c::Other;
            type Alias = b::Thing;
            const LIMIT: u8 = 1;";
        let b = "pub struct Thing; pub mod inner { pub fn deep() {} } pub use crate::c::Other;";
        let files =
            [("lib.rs", root), ("a.rs", source), ("b.rs", b), ("c.rs", "pub struct Other;")];
        let imports = ModuleTree::from_sources(&files).imports_among_children(&[]);
        imports.contains_key(&("a".into(), "b".into()))
    }

    #[test]
    fn an_import_is_seen_however_it_is_written() {
        for source in [
            "use crate::b::Thing;",
            "use super::{c::Other, b::{self as other_name}};",
            "use crate::b::*;",
            "use crate::b::Other;",
            "use crate::b::DeclaredByMacro;",
            "use crate::Renamed;",
            "use crate::deep;",
            "use crate::Alias;",
            "use super::*; fn f(_: Renamed) {}",
            "use crate as root; fn f() { root::b::Thing::new(); }",
            "fn f() { use crate::b::Thing; }",
            "fn f(_: Vec<Option<super::b::Thing>>) {}",
            "fn f() { assert!(matches!(x, Some(crate::b::Thing))); }",
            "mod nested { impl super::super::b::Thing {} }",
            "#[cfg(not(test))] use crate::b::Thing;",
        ] {
            assert!(imports_b(source), "{source}");
        }
    }

    #[test]
    fn tests_comments_and_look_alikes_are_not_imports() {
        for source in [
            "#[cfg(test)] mod tests;",
            "#[cfg(test)] mod tests { use crate::b::Thing; }",
            "struct S { #[cfg(test)] x: crate::b::Thing }",
            "impl S { #[cfg(test)] fn f(_: crate::b::Thing) {} }",
            "/// See [`crate::b::Thing`].\nfn f() -> &str { \"crate::b::Thing\" }",
            "use crate::{LIMIT, Other};",
            "use super::*; fn f(b: Other) -> Other { b }",
            "use super::*; struct Renamed; fn f(_: Renamed) {}",
            "mod b { pub struct Thing; } use b::Thing;",
            "use b::b; fn f() { b() }",
        ] {
            assert!(!imports_b(source), "{source}");
        }
    }
}
