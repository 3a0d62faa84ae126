//! The layers of docs/architecture.md, checked against the source's imports.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use regex_lite::Regex;

/// Lowest first.
const LAYERS: [&[&str]; 9] = [
    &["support"],
    &["script", "patch", "device", "recovery"],
    &["package", "android"],
    &["images", "blocks"],
    &["session"],
    &["builtins"],
    &["plan"],
    &["install"],
    &["host", "bin", "released"],
];

/// Each module's path from the crate's root, and its text without comments.
type Sources = BTreeMap<String, String>;

fn read_sources(folder: &Path, module: &str, sources: &mut Sources) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = match path.file_stem().unwrap().to_str().unwrap() {
            "mod" | "lib" => module.to_owned(),
            stem => joined(module, stem),
        };
        if path.is_dir() {
            read_sources(&path, &name, sources);
            continue;
        }
        let text = fs::read_to_string(path).unwrap();
        let code = text
            .split("#[cfg(test)]\nmod tests")
            .next()
            .unwrap()
            .lines();
        let code = code.filter(|line| !line.trim_start().starts_with("//"));
        sources.insert(name, Vec::from_iter(code).join("\n"));
    }
}

fn joined(module: &str, name: &str) -> String {
    format!("{module}::{name}").trim_matches(':').into()
}

fn parent(module: &str) -> &str {
    module.rsplit_once("::").map_or("", |(parent, _)| parent)
}

/// The paths in a tree such as `a::{b, c::{self, d as e}}`.
fn leaves(tree: &str) -> Vec<String> {
    let (mut prefixes, mut paths) = (vec![String::new()], Vec::new());
    for piece in tree.split_inclusive(['{', '}', ',']) {
        let word = piece
            .trim_end_matches(['{', '}', ','])
            .split_whitespace()
            .next()
            .unwrap_or("");
        let path = format!("{}{word}", prefixes.last().unwrap());
        if piece.ends_with('{') {
            prefixes.push(path);
        } else if !word.is_empty() {
            paths.push(path.trim_end_matches("::self").to_owned());
        }
        if piece.ends_with('}') {
            prefixes.pop();
        }
    }
    paths
}

/// What a module names, from the crate's root.
fn imports(sources: &Sources, module: &str) -> Vec<String> {
    let pattern =
        Regex::new(r"(?m)^\s*(?:pub(?:\(\w+\))? )?use ([^;]+);|\b((?:crate|super)(?:::\w+)+)")
            .unwrap();
    let found = pattern.captures_iter(&sources[module]);
    let paths = found.flat_map(|found| leaves(found.get(1).or(found.get(2)).unwrap().as_str()));
    let absolute = |path: String| {
        let (mut base, mut rest) = (module, path.as_str());
        while let Some(more) = rest.strip_prefix("super::") {
            (base, rest) = (parent(base), more);
        }
        match rest.strip_prefix("crate::") {
            Some(rest) => Some(rest.to_owned()),
            None if base != module
                || sources.contains_key(&joined(module, rest.split("::").next()?)) =>
            {
                Some(joined(base, rest))
            }
            None => None,
        }
    };
    paths.filter_map(absolute).collect()
}

/// The module that defines what a path names, through any re-exports.
fn home(all: &BTreeMap<&str, Vec<String>>, path: &str) -> String {
    let mut module = path;
    while !all.contains_key(module) {
        module = parent(module);
    }
    let item = path[module.len()..]
        .trim_start_matches(':')
        .split("::")
        .next()
        .unwrap();
    let is_the_item = |other: &&String| other.ends_with(&format!("::{item}")) && *other != path;
    match all[module].iter().find(is_the_item) {
        Some(origin) => home(all, origin),
        None => module.to_owned(),
    }
}

fn faults(sources: &Sources) -> BTreeSet<String> {
    let top = |path: &str| path.split("::").next().unwrap().to_owned();
    let layer = |path: &str| LAYERS.iter().position(|names| names.contains(&&*top(path)));
    let all = BTreeMap::from_iter(
        sources
            .keys()
            .map(|module| (&**module, imports(sources, module))),
    );
    let (mut faults, mut edges) = (BTreeSet::new(), BTreeSet::new());
    for (&module, paths) in all.iter().filter(|(module, _)| !module.is_empty()) {
        for path in paths.iter().filter(|path| *path != "BUILD") {
            // A path in no layer is one of the re-exports that are kept for callers.
            if layer(path)
                .zip(layer(module))
                .is_none_or(|(used, own)| used > own)
            {
                faults.insert(format!("{module} reaches up to {path}"));
            }
            edges.extend([
                (module.to_owned(), home(&all, path)),
                (top(module), top(path)),
            ]);
        }
    }
    // A folder's mod.rs and the files in it are one module.
    let is_within = |inner: &str, outer: &str| inner.starts_with(&format!("{outer}::"));
    for (one, other) in edges
        .iter()
        .filter(|(one, other)| one < other && !is_within(other, one))
    {
        if edges.contains(&(other.clone(), one.clone())) {
            faults.insert(format!("{one} and {other} import each other"));
        }
    }
    faults
}

#[test]
fn no_import_runs_upward_and_no_two_files_import_each_other() {
    let mut sources = Sources::new();
    read_sources(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("src"),
        "",
        &mut sources,
    );
    assert!(sources.len() > 100);
    assert_eq!(faults(&sources), BTreeSet::new());
}

#[test]
fn the_check_finds_each_kind_of_fault() {
    let sources = [
        ("", "pub use released::*;"),
        ("device", "use crate::{session::{self}, text};"),
        ("session", "pub use call::Call;"),
        ("session::call", "use super::blob::Blob;"),
        ("session::blob", "fn f(_: super::Call) {}"),
    ];
    let sources = sources.map(|(module, text)| (module.into(), text.into()));
    let expected = [
        "device reaches up to session",
        "device reaches up to text",
        "session::blob and session::call import each other",
    ];
    assert_eq!(faults(&sources.into()), expected.map(String::from).into());
}
