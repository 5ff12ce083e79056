//! Checks the imports of the source against the layers of `docs/internals/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use petgraph::algo::tarjan_scc;
use petgraph::graphmap::DiGraphMap;

/// Each imports only from those before it.
const LAYERS: &str = "scheme code pool crypto node format tree store fs jobs fuse control cli";
const STORE: &str = "frames io placement cluster catalog journal pacing probe allocate space data repair moves open change";
const FS: &str = "log state cache commit gc space ops";

const CONTROL: &str = "stream api messages volume ipc service monitor daemon client transfer";
const CLI: &str = "term args jobs health pool volume data plan generate";
const ORDERS: [(&[&str], &str); 5] =
    [(&[], LAYERS), (&["store"], STORE), (&["fs"], FS), (&["control"], CONTROL), (&["cli"], CLI)];

type Module = Vec<String>;

fn read(dir: &Path, module: Module, sources: &mut BTreeMap<Module, String>) {
    for entry in std::fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let inner =
            if name == "mod" { module.clone() } else { [module.clone(), vec![name]].concat() };
        if path.is_dir() {
            read(&path, inner, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs")
            && !path.ends_with("tests.rs")
        {
            let text = std::fs::read_to_string(path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            sources.insert(
                inner,
                Vec::from_iter(code.filter(|line| !line.trim().starts_with("//"))).join("\n"),
            );
        }
    }
}

/// The paths that `text` starts with: one, or one for each item between braces.
fn paths(text: &str) -> Vec<Module> {
    let end = text.find(|c: char| !c.is_alphanumeric() && !"_:".contains(c)).unwrap_or(text.len());
    let stem: Module =
        text[..end].split("::").filter(|part| !part.is_empty()).map(String::from).collect();
    match text[end..].strip_prefix('{').filter(|_| text[..end].ends_with("::")) {
        None => vec![stem],
        Some(list) => {
            let items = list[..list.find('}').unwrap()]
                .split(',')
                .map(str::trim)
                .filter(|item| !item.is_empty());
            items.flat_map(paths).map(|item| [stem.clone(), item].concat()).collect()
        }
    }
}

/// For each file, the files that it names. A `mod.rs` names all its children.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let mut sources = BTreeMap::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new(), &mut sources);
    let named = |module: &Module, code: &str| {
        let parent = module[..module.len() - 1].to_vec();
        let mut found: BTreeSet<Module> =
            sources.keys().filter(|other| other[..other.len() - 1] == *module).cloned().collect();
        for (word, base) in [("crate::", Vec::new()), ("super::", parent)] {
            for (at, _) in code.match_indices(word).filter(|&(at, _)| !code[..at].ends_with("(in "))
            {
                for path in paths(&code[at..]) {
                    let full = [&base[..], &path[1..]].concat();
                    found.extend(
                        (1..=full.len())
                            .rev()
                            .map(|len| full[..len].to_vec())
                            .find(|file| sources.contains_key(file)),
                    );
                }
            }
        }
        found
    };
    sources.iter().map(|(module, code)| (module.clone(), named(module, code))).collect()
}

#[test]
fn imports_follow_the_layers() {
    let mut checked = 0;
    for (from, to) in imports().iter().flat_map(|(from, all)| all.iter().map(move |to| (from, to)))
    {
        for (prefix, order) in ORDERS {
            let rank = |module: &Module| {
                let name =
                    module.get(prefix.len()).filter(|_| module[..prefix.len()] == *prefix)?;
                order.split(' ').position(|layer| layer == name)
            };
            if let (Some(upper), Some(lower)) = (rank(from), rank(to)) {
                assert!(upper >= lower, "{from:?} imports {to:?}");
                checked += 1;
            }
        }
    }
    assert!(checked > 500, "only {checked} imports were found");
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let imports = imports();
    let is_checked =
        |module: &Module| !["scheme", "code", "node", "tree", "sim"].contains(&module[0].as_str());
    let edges = imports
        .iter()
        .filter(|(from, _)| is_checked(from))
        .flat_map(|(from, all)| all.iter().map(move |to| (from, to)));
    let mut circles = tarjan_scc(&DiGraphMap::<_, ()>::from_edges(edges));
    circles.retain(|files| files.len() > 1);
    assert!(circles.is_empty(), "{circles:?}");
}
