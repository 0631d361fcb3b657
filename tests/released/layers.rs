//! A directory uses only those below it, and no modules use each other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{Item, ItemUse, UseTree, Visibility};

/// From the top. Those in one layer do not use each other.
const LAYERS: [&[&str]; 17] = [
    &["cli"],
    &["fuse"],
    &["control"],
    &["volume"],
    &[
        "optimize", "check", "transfer", "estimate", "split", "backup", "extract",
    ],
    &["repository"],
    &["fs"],
    &["ingest", "s3"],
    &["store"],
    &["pack"],
    &["meta"],
    &["index"],
    &["chunk"],
    &["gpu"],
    &["disk"],
    &["base"],
    &["crypto"],
];

/// The segments of a path, from the crate's root on.
type Name = Vec<String>;

/// What one file names outside its tests.
#[derive(Default)]
struct Module {
    name: Name,
    uses: Vec<Name>,
    reexports: BTreeMap<String, Name>,
}

impl Module {
    fn parse(name: Name, text: &str) -> Module {
        let mut module = Module {
            name,
            ..Module::default()
        };
        module.visit_file(&syn::parse_file(text).unwrap());
        module
    }

    /// A path into another crate comes out as one into this module, and so counts for nothing.
    fn absolute(&self, path: Name) -> Name {
        let mut name = self.name.clone();
        for segment in path {
            match segment.as_str() {
                "crate" => name.clear(),
                "super" => drop(name.pop()),
                "self" => {}
                _ => name.push(segment),
            }
        }
        name
    }
}

fn paths_in(tree: &UseTree) -> Vec<Name> {
    match tree {
        UseTree::Path(path) => paths_in(&path.tree)
            .into_iter()
            .map(|rest| [vec![path.ident.to_string()], rest].concat())
            .collect(),
        UseTree::Name(name) => vec![vec![name.ident.to_string()]],
        UseTree::Rename(rename) => vec![vec![rename.ident.to_string()]],
        UseTree::Glob(_) => vec![Name::new()],
        UseTree::Group(group) => group.items.iter().flat_map(paths_in).collect(),
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        if !matches!(item, Item::Mod(module) if module.ident == "tests") {
            visit::visit_item(self, item);
        }
    }

    /// The `super` of `pub(super)` is no use of the parent.
    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_item_use(&mut self, item: &ItemUse) {
        for path in paths_in(&item.tree) {
            let name = self.absolute(path);
            match (&item.vis, name.last()) {
                (Visibility::Inherited, _) | (_, None) => self.uses.push(name),
                (_, Some(last)) => drop(self.reexports.insert(last.clone(), name)),
            }
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            let segments = path.segments.iter().map(|part| part.ident.to_string());
            self.uses.push(self.absolute(segments.collect()));
        }
        visit::visit_path(self, path);
    }
}

/// The modules of a crate, by name.
struct Source(BTreeMap<Name, Module>);

impl Source {
    /// From the files' paths within `src`, and their texts.
    fn parse(files: &[(String, String)]) -> Source {
        let parse = |(path, text): &(String, String)| {
            let parts = path.trim_end_matches(".rs").split('/');
            let name: Name = parts
                .filter(|part| !["mod", "lib"].contains(part))
                .map(String::from)
                .collect();
            (name.clone(), Module::parse(name, text))
        };
        Source(files.iter().map(parse).collect())
    }

    fn of_the_library() -> Source {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
        let mut files = Vec::new();
        for entry in walkdir::WalkDir::new(&root) {
            let path = entry.unwrap().into_path();
            if path.is_file() && !path.ends_with("main.rs") && !path.ends_with("tests.rs") {
                let within = path.strip_prefix(&root).unwrap().to_str().unwrap();
                files.push((within.into(), fs::read_to_string(&path).unwrap()));
            }
        }
        Source::parse(&files)
    }

    /// The module that defines what `name` names.
    fn home_of(&self, name: &[String]) -> &Name {
        let mut prefixes = (0..=name.len()).rev().map(|len| &name[..len]);
        let module = prefixes.find_map(|prefix| self.0.get(prefix)).unwrap();
        let item = name.get(module.name.len());
        match item.and_then(|item| module.reexports.get(item)) {
            Some(original) if original != name => self.home_of(original),
            _ => &module.name,
        }
    }

    /// Who uses whom. Both are cut back to where their names part, so that a directory stands for
    /// all in it. A directory's own `mod.rs` counts as one of its files.
    fn dependencies(&self) -> BTreeSet<(String, String)> {
        let mut pairs = BTreeSet::new();
        for (user, module) in &self.0 {
            let homes = module.uses.iter().map(|name| self.home_of(name));
            for used in homes.filter(|used| *used != user) {
                let shared = user.iter().zip(used).take_while(|(a, b)| a == b).count();
                let cut = |name: &Name| match name.get(..=shared) {
                    Some(parted) => parted.join("/"),
                    None => format!("{}/mod", name.join("/")),
                };
                pairs.insert((cut(user), cut(used)));
            }
        }
        pairs
    }

    /// The dependencies that are part of a cycle, or lie between two.
    fn cycles(&self) -> BTreeSet<(String, String)> {
        let mut left = self.dependencies();
        loop {
            let (users, used): (BTreeSet<_>, BTreeSet<_>) = left.iter().cloned().unzip();
            let before = left.len();
            left.retain(|(from, to)| used.contains(from) && users.contains(to));
            if left.len() == before {
                return left;
            }
        }
    }
}

fn layer(module: &str) -> usize {
    let found = LAYERS.iter().position(|layer| layer.contains(&module));
    found.unwrap_or_else(|| panic!("{module} is in no layer"))
}

#[test]
fn each_directory_uses_only_those_below_it() {
    let mut pairs = Source::of_the_library().dependencies();
    pairs.retain(|(user, _)| !user.contains('/'));
    assert!(pairs.contains(&("fs".into(), "store".into())));
    pairs.retain(|(user, used)| layer(used) <= layer(user));
    assert_eq!(pairs, BTreeSet::new());
}

#[test]
fn no_modules_use_each_other_in_a_circle() {
    assert_eq!(Source::of_the_library().cycles(), BTreeSet::new());
}

#[test]
fn a_cycle_is_found_through_submodules_and_reexports() {
    let files = [
        ("lib.rs", ""),
        ("a/mod.rs", "pub use b::B;"),
        ("a/b.rs", "fn f() { super::c::d::g() }"),
        ("a/c/mod.rs", ""),
        ("a/c/d.rs", "use crate::a::{self, B};"),
        ("a/e.rs", "use super::B;"),
    ];
    let source = Source::parse(&files.map(|(path, text)| (path.into(), text.into())));
    let cycle = [("a/b", "a/c"), ("a/c", "a/b")].map(|(from, to)| (from.into(), to.into()));
    assert_eq!(source.cycles(), cycle.into());
}
