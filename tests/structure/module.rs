//! What one module declares, imports and refers to, read from its syntax tree.

use proc_macro2::{Ident, Spacing, TokenStream, TokenTree};
use quote::ToTokens;
use syn::parse::{ParseStream, Parser};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree};

/// A path, split at each `::`.
pub type Segments = Vec<String>;

/// A module without its `#[cfg(test)]` code. A `use` within a function counts for the whole module.
#[derive(Default)]
pub struct Module {
    pub file: String,
    pub children: Vec<syn::ItemMod>,
    pub structs: Vec<syn::ItemStruct>,
    /// The names of the types, traits, functions and constants that it declares.
    pub declared: Vec<String>,
    /// Each name that a `use` or a type alias brings in, with the path that it stands for.
    pub aliases: Vec<(String, Segments)>,
    /// The path before each `::*`.
    pub globs: Vec<Segments>,
    pub references: Vec<Reference>,
}

/// A path as it is written in a `use`, in code, or in the arguments of a macro.
pub struct Reference {
    pub path: Segments,
    pub line: usize,
}

impl Module {
    pub fn new(file: String, items: &[Item]) -> Self {
        let mut module = Self { file, ..Self::default() };
        items.iter().for_each(|item| module.visit_item(item));
        module
    }

    fn add_reference(&mut self, path: &[Ident]) {
        let Some(last) = path.last() else { return };
        self.references.push(Reference { path: segments(path), line: last.span().start().line });
    }

    fn add_use(&mut self, prefix: &[Ident], tree: &UseTree) {
        let joined = |last: &Ident| [prefix, std::slice::from_ref(last)].concat();
        let (last, rename) = match tree {
            UseTree::Path(path) => return self.add_use(&joined(&path.ident), &path.tree),
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(prefix, tree));
            }
            UseTree::Glob(_) => {
                self.globs.push(segments(prefix));
                return self.add_reference(prefix);
            }
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(&rename.rename)),
        };
        let path = if last == "self" { prefix.to_vec() } else { joined(last) };
        let name = rename.or(path.last()).unwrap();
        self.aliases.push((name.to_string(), segments(&path)));
        self.add_reference(&path);
    }

    /// A macro's arguments have no grammar, so every run of names joined by `::` counts as a path.
    fn add_paths_in(&mut self, tokens: TokenStream) {
        let (mut path, mut continues) = (Vec::new(), false);
        let mut tokens = tokens.into_iter().peekable();
        while let Some(token) = tokens.next() {
            match token {
                TokenTree::Ident(name) => {
                    if !std::mem::take(&mut continues) {
                        self.add_reference(&std::mem::take(&mut path));
                    }
                    path.push(name);
                }
                TokenTree::Punct(first)
                    if first.as_char() == ':' && first.spacing() == Spacing::Joint =>
                {
                    continues = tokens.next_if(|second| second.to_string() == ":").is_some();
                }
                TokenTree::Group(group) => {
                    continues = false;
                    self.add_paths_in(group.stream());
                }
                _ => continues = false,
            }
        }
        self.add_reference(&path);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        if is_test_only(item) {
            return;
        }
        match item {
            Item::Mod(child) => return self.children.push(child.clone()),
            Item::Use(import) => return self.add_use(&[], &import.tree),
            Item::Struct(definition) => self.structs.push(definition.clone()),
            Item::Type(alias) => {
                if let syn::Type::Path(target) = &*alias.ty {
                    self.aliases.push((alias.ident.to_string(), segments(&names(&target.path))));
                }
            }
            _ => {}
        }
        self.declared.extend(declared_name(item).map(Ident::to_string));
        visit::visit_item(self, item);
    }

    fn visit_impl_item(&mut self, item: &syn::ImplItem) {
        if !is_test_only(item) {
            visit::visit_impl_item(self, item);
        }
    }

    fn visit_field(&mut self, field: &syn::Field) {
        if !is_test_only(field) {
            visit::visit_field(self, field);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.add_reference(&names(path));
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, invocation: &syn::Macro) {
        self.visit_path(&invocation.path);
        self.add_paths_in(invocation.tokens.clone());
    }
}

fn names(path: &syn::Path) -> Vec<Ident> {
    path.segments.iter().map(|segment| segment.ident.clone()).collect()
}

fn segments(path: &[Ident]) -> Segments {
    path.iter().map(Ident::to_string).collect()
}

fn declared_name(item: &Item) -> Option<&Ident> {
    match item {
        Item::Const(item) => Some(&item.ident),
        Item::Enum(item) => Some(&item.ident),
        Item::Fn(item) => Some(&item.sig.ident),
        Item::Static(item) => Some(&item.ident),
        Item::Struct(item) => Some(&item.ident),
        Item::Trait(item) => Some(&item.ident),
        Item::Type(item) => Some(&item.ident),
        _ => None,
    }
}

/// Whether the node has the attribute `#[cfg(test)]`.
pub fn is_test_only(node: &impl ToTokens) -> bool {
    let leading_attributes = |input: ParseStream<'_>| {
        let attributes = Attribute::parse_outer(input)?;
        input.parse::<TokenStream>().map(|_| attributes)
    };
    leading_attributes.parse2(node.to_token_stream()).unwrap().iter().any(|attribute| {
        attribute.path().is_ident("cfg")
            && attribute.parse_args::<Ident>().is_ok_and(|condition| condition == "test")
    })
}
