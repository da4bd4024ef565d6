//! The shape of the source: layers use only those below them, and no files import each other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::Visit;
use syn::{Item, UseTree};

/// From the bottom up.
const LAYERS: [&str; 11] =
    ["code", "disk", "crypto", "pool", "meta", "store", "fs", "maintenance", "fuse", "control", "cli"];

/// From the crate's root.
type Name = Vec<String>;

#[derive(Default)]
struct Module {
    name: Name,
    /// What each `use` brings in, under its last part.
    imports: BTreeMap<String, Name>,
    mentions: Vec<Name>,
}

impl Module {
    fn absolute(&self, path: &[String]) -> Name {
        path.iter().fold(self.name.clone(), |mut name, part| {
            match part.as_str() {
                "crate" => name.clear(),
                "super" => drop(name.pop()),
                "self" => {}
                _ => name.push(part.clone()),
            }
            name
        })
    }

    fn import(&mut self, tree: &UseTree, above: &[String]) {
        let with = |part: &syn::Ident| [above, &[part.to_string()]].concat();
        let name = match tree {
            UseTree::Path(path) => return self.import(&path.tree, &with(&path.ident)),
            UseTree::Group(group) => return group.items.iter().for_each(|tree| self.import(tree, above)),
            UseTree::Name(name) => self.absolute(&with(&name.ident)),
            UseTree::Rename(rename) => self.absolute(&with(&rename.ident)),
            UseTree::Glob(_) => self.absolute(above),
        };
        self.imports.extend(name.last().map(|last| (last.clone(), name.clone())));
        self.mentions.push(name);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        match item {
            Item::Use(import) => self.import(&import.tree, &[]),
            // Only tests are inline modules.
            Item::Mod(_) => {}
            _ => syn::visit::visit_item(self, item),
        }
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let parts: Name = path.segments.iter().map(|segment| segment.ident.to_string()).collect();
        self.mentions.push(self.absolute(&parts));
        syn::visit::visit_path(self, path);
    }
}

fn read_modules(path: &Path, name: Name, modules: &mut BTreeMap<Name, Module>) {
    let files = [path.with_extension("rs"), path.join("mod.rs"), path.join("lib.rs")];
    let text = files.iter().find_map(|file| std::fs::read_to_string(file).ok()).unwrap();
    let (file, mut module) = (syn::parse_file(&text).unwrap(), Module { name, ..Module::default() });
    module.visit_file(&file);
    for item in &file.items {
        if let Item::Mod(child) = item
            && child.ident != "tests"
        {
            let child = child.ident.to_string();
            read_modules(&path.join(&child), module.absolute(&[child]), modules);
        }
    }
    modules.insert(module.name.clone(), module);
}

/// The module that defines a name, through any re-exports.
fn home(modules: &BTreeMap<Name, Module>, name: &[String]) -> Name {
    let depth = (0..=name.len()).rfind(|depth| modules.contains_key(&name[..*depth])).unwrap();
    match name.get(depth).and_then(|item| modules[&name[..depth]].imports.get(item)) {
        Some(source) if source.len() > depth + 1 || !source.starts_with(&name[..depth]) => {
            // A name from another crate looks like one below the module that imports it.
            let is_ours = (depth + 1..=source.len()).any(|depth| modules.contains_key(&source[..depth]));
            let is_ours = is_ours || !source.starts_with(&name[..depth]);
            if is_ours {
                home(modules, &[source, &name[depth + 1..]].concat())
            } else {
                name[..depth].to_vec()
            }
        }
        _ => name[..depth].to_vec(),
    }
}

/// For each file, those that it uses, apart from its ancestors and descendants.
fn uses() -> BTreeMap<Name, BTreeSet<Name>> {
    let mut modules = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Name::new(), &mut modules);
    let used_by = |module: &Module| {
        let homes = module.mentions.iter().map(|name| home(&modules, name));
        homes.filter(|home| !home.starts_with(&module.name) && !module.name.starts_with(home)).collect()
    };
    modules.values().map(|module| (module.name.clone(), used_by(module))).collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut left = uses();
    assert!(left.values().map(BTreeSet::len).sum::<usize>() > 500, "the imports were not found");
    // A file that uses none of those left, or that none of them uses, is in no circle.
    while let Some(free) = left
        .iter()
        .find(|(name, used)| {
            !used.iter().any(|other| left.contains_key(other)) || !left.values().any(|by| by.contains(*name))
        })
        .map(|(name, _)| name.clone())
    {
        left.remove(&free);
    }
    let names: Vec<String> = left.keys().map(|name| name.join("/")).collect();
    assert!(names.is_empty(), "these are in circles: {names:?}");
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let height =
        |name: &Name| LAYERS.iter().position(|layer| name.first().is_some_and(|first| first == layer));
    for (file, used) in uses().iter().filter(|(file, _)| height(file).is_some()) {
        let above: Vec<_> = used.iter().filter(|other| height(other) > height(file)).collect();
        assert!(above.is_empty(), "{file:?} uses {above:?}");
    }
}
