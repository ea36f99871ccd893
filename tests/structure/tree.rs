//! A crate's modules, found by following `mod` declarations from its root file.

use std::collections::BTreeMap;
use std::path::Path;

use crate::module::{Module, Segments};

/// Gives a file's text, or `None` if there is no such file.
type ReadFile<'a> = &'a dyn Fn(&Path) -> Option<String>;

pub struct ModuleTree {
    /// By their paths from the crate's root, whose own path is empty.
    pub modules: BTreeMap<Segments, Module>,
}

impl ModuleTree {
    pub fn read(root_file: &Path, read: ReadFile<'_>) -> Self {
        let mut tree = Self { modules: BTreeMap::new() };
        let root = parse(root_file, read).unwrap_or_else(|| panic!("there is no {root_file:?}"));
        tree.add(Vec::new(), root, root_file.parent().unwrap(), read);
        tree
    }

    /// A made-up crate, from the names and texts of its files. The root is `lib.rs`.
    pub fn from_sources(files: &[(&str, &str)]) -> Self {
        Self::read(Path::new("lib.rs"), &|file| {
            files.iter().find(|(name, _)| file == Path::new(name)).map(|(_, text)| (*text).into())
        })
    }

    /// Adds a module and its descendants, whose files are in `folder`.
    fn add(&mut self, path: Segments, module: Module, folder: &Path, read: ReadFile<'_>) {
        for declaration in &module.children {
            let name = declaration.ident.to_string();
            let folder = folder.join(&name);
            let child = match &declaration.content {
                Some((_, items)) => Module::new(module.file.clone(), items),
                None => parse(&folder.with_extension("rs"), read)
                    .or_else(|| parse(&folder.join("mod.rs"), read))
                    .unwrap_or_else(|| panic!("{}: `mod {name}` has no file", module.file)),
            };
            self.add([&path[..], &[name]].concat(), child, &folder, read);
        }
        self.modules.insert(path, module);
    }
}

fn parse(file: &Path, read: ReadFile<'_>) -> Option<Module> {
    let syntax = syn::parse_file(&read(file)?).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    Some(Module::new(file.display().to_string(), &syntax.items))
}
