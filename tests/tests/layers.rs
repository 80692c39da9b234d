//! Imports point one way in every crate, and `unsafe` stays in few files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use end_to_end::workspace;
use syn::visit::{self, Visit};

const CRATES: [&str; 7] = [
    "bridge-cli",
    "bridge-host",
    "bridge-server",
    "bridge-starter",
    "plugin-turtle",
    "probe-host",
    "shm-protocol",
];
const LARGEST_CYCLE: usize = 3;

/// A module's path below its crate.
type Module = Vec<String>;
type Graph = BTreeMap<Module, BTreeSet<Module>>;

/// What one file names outside its unit tests.
#[derive(Default)]
struct Names {
    paths: Vec<Module>,
    /// The names that it imports, and where from.
    imports: BTreeMap<String, Module>,
    has_unsafe: bool,
}

impl Names {
    fn of(source: &str) -> Self {
        let mut names = Self::default();
        names.visit_file(&syn::parse_file(source).unwrap());
        let code = source.lines().filter_map(|line| line.split("//").next());
        names.has_unsafe = code
            .flat_map(|line| line.split([' ', '(', '[']))
            .any(|word| word == "unsafe");
        names
    }

    fn import(&mut self, mut path: Module, tree: &syn::UseTree) {
        let name = match tree {
            syn::UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree);
            }
            syn::UseTree::Group(group) => {
                return group
                    .items
                    .iter()
                    .for_each(|tree| self.import(path.clone(), tree));
            }
            syn::UseTree::Name(syn::UseName { ident })
            | syn::UseTree::Rename(syn::UseRename { ident, .. }) => ident.to_string(),
            syn::UseTree::Glob(_) => "*".to_owned(),
        };
        path.push(name.clone());
        self.imports.insert(name, path.clone());
        self.paths.push(path);
    }
}

impl Visit<'_> for Names {
    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        if module.ident != "tests" {
            visit::visit_item_mod(self, module);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.import(Vec::new(), &item.tree);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.paths.push(
                path.segments
                    .iter()
                    .map(|step| step.ident.to_string())
                    .collect(),
            );
        }
        visit::visit_path(self, path);
    }
}

struct Crate(BTreeMap<Module, Names>);

impl Crate {
    fn read(name: &str) -> Self {
        let mut files = Self(BTreeMap::new());
        files.add(&workspace().join(name).join("src"), &[]);
        files
    }

    fn add(&mut self, folder: &Path, parent: &[String]) {
        for path in fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path())
        {
            let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
            let is_root = parent.is_empty() && (name == "lib" || name == "main");
            let module = if is_root {
                Vec::new()
            } else {
                [parent, &[name]].concat()
            };
            if path.is_dir() {
                self.add(&path, &module);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                self.0
                    .insert(module, Names::of(&fs::read_to_string(path).unwrap()));
            }
        }
    }

    /// The file that defines what `path` names in `module`, if it is one of this crate's.
    fn resolve(&self, module: &[String], path: &[String]) -> Option<Module> {
        let mut file = module.to_vec();
        for (position, step) in path.iter().enumerate() {
            let child = [&file[..], std::slice::from_ref(step)].concat();
            match step.as_str() {
                "crate" => file.clear(),
                "super" => drop(file.pop()),
                "self" => {}
                _ if self.0.contains_key(&child) => file = child,
                _ if position == 0 => return None,
                _ => {
                    let import = self
                        .0
                        .get(&file)?
                        .imports
                        .get(step)
                        .filter(|&import| import != path);
                    return import
                        .and_then(|import| self.resolve(&file, import))
                        .or(Some(file));
                }
            }
        }
        Some(file)
    }

    /// Which modules import which, with each path cut to `depth`. The root only lists the modules.
    fn imports(&self, depth: usize) -> Graph {
        let cut = |module: &Module| Module::from_iter(module.iter().take(depth).cloned());
        let mut graph = Graph::new();
        for (module, names) in self.0.iter().filter(|(module, _)| !module.is_empty()) {
            let targets = names
                .paths
                .iter()
                .filter_map(|path| self.resolve(module, path));
            graph
                .entry(cut(module))
                .or_default()
                .extend(targets.map(|target| cut(&target)));
        }
        graph
    }
}

/// Each set of modules that all reach each other.
fn cycles(graph: &Graph) -> BTreeSet<Vec<String>> {
    let reach = |start: &Module| {
        let (mut seen, mut open) = (BTreeSet::new(), vec![start]);
        while let Some(module) = open.pop() {
            open.extend(
                graph
                    .get(module)
                    .into_iter()
                    .flatten()
                    .filter(|&next| seen.insert(next.clone())),
            );
        }
        seen
    };
    let reached: Graph = graph
        .keys()
        .map(|module| (module.clone(), reach(module)))
        .collect();
    let cycle = |(module, others): (&Module, &BTreeSet<Module>)| {
        let leads_back = |other: &&Module| {
            reached
                .get(*other)
                .is_some_and(|theirs| theirs.contains(module))
        };
        Vec::from_iter(
            others
                .iter()
                .filter(leads_back)
                .map(|other| other.join("::")),
        )
    };
    reached
        .iter()
        .map(cycle)
        .filter(|cycle| cycle.len() > 1)
        .collect()
}

#[test]
fn no_top_level_modules_and_at_most_three_files_import_each_other() {
    let mut found = Vec::new();
    for name in CRATES {
        let files = Crate::read(name);
        let large = cycles(&files.imports(usize::MAX))
            .into_iter()
            .filter(|cycle| cycle.len() > LARGEST_CYCLE);
        found.extend(
            large
                .chain(cycles(&files.imports(1)))
                .map(|cycle| format!("{name}: {}", cycle.join(", "))),
        );
    }
    assert!(
        found.is_empty(),
        "these import each other:\n{}",
        found.join("\n")
    );
}

#[test]
fn cycle_is_found_through_groups_inline_paths_and_exports() {
    let sources = [
        ("", "pub use b::inner::Thing;"),
        ("a", "use crate::{Thing, c::Other};"),
        ("b", "pub mod inner;"),
        ("b inner", "fn f() { super::super::a::g() }"),
        ("c", "mod tests { use crate::a::g; }"),
    ];
    let file = |(module, source): (&str, &str)| {
        (
            module.split_whitespace().map(String::from).collect(),
            Names::of(source),
        )
    };
    let files = Crate(sources.map(file).into());
    assert_eq!(Vec::from_iter(cycles(&files.imports(1))), [["a", "b"]]);
    assert_eq!(
        Vec::from_iter(cycles(&files.imports(2))),
        [["a", "b::inner"]]
    );
}

#[test]
fn unsafe_is_in_a_quarter_of_the_stubs_files_and_half_of_the_servers_at_most() {
    for (name, one_in) in [("bridge-host", 4), ("bridge-server", 2)] {
        let Crate(files) = Crate::read(name);
        let with_unsafe: Vec<_> = files
            .iter()
            .filter(|(_, names)| names.has_unsafe)
            .map(|(module, _)| module.join("::"))
            .collect();
        assert!(
            (1..=files.len() / one_in).contains(&with_unsafe.len()),
            "of {} files in {name}: {with_unsafe:?}",
            files.len()
        );
    }
}
