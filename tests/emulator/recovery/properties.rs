//! Writes a property store as Android 9 and later keep it: an area for each SELinux context,
//! and `property_info`, which says in which area a name is.

use std::collections::BTreeMap;
use std::io;

use crate::fuse::Files;

/// One of each kind that `property_info` holds: a branch, an exact name, and a prefix within a part.
const ROUTES: [(&str, Match, &str); 6] = [
    ("", Match::Prefix, "default_prop"),
    ("ro.boot.", Match::Prefix, "bootloader_prop"),
    ("ro.build.", Match::Prefix, "build_prop"),
    ("ro.build.fingerprint", Match::Exact, "fingerprint_prop"),
    ("ro.product.device", Match::Exact, "build_prop"),
    ("ro.product.m", Match::Prefix, "exported_default_prop"),
];

const NO_INDEX: u32 = u32::MAX;
const AREA_SIZE: usize = 128 * 1024;
const AREA_HEADER: usize = 128;
const AREA_MAGIC: u32 = 0x504f_5250;
const AREA_VERSION: u32 = 0xfc6e_d0ab;
const VALUE_ROOM: usize = 92;
const LONG_VALUE: u32 = 1 << 16;
const LONG_VALUE_LINK: usize = 60;

#[derive(Clone, Copy, PartialEq)]
enum Match {
    Exact,
    Prefix,
}

pub struct Store(Vec<(String, Vec<u8>)>);

impl Store {
    /// Takes lines of `NAME=VALUE`. The first for a name counts.
    pub fn new(settings: &str) -> Self {
        let mut areas = BTreeMap::from(ROUTES.map(|(.., context)| (context, Branch::default())));
        for (name, value) in settings.lines().filter_map(|line| line.split_once('=')) {
            let root = areas.get_mut(context_of(name)).unwrap();
            let setting = &mut root.descend(name.split('.')).setting;
            setting.get_or_insert((name, value));
        }
        let label = |context| format!("u:object_r:{context}:s0");
        let contexts: Vec<String> = areas.keys().map(label).collect();
        let index = |context| areas.keys().position(|&it| it == context).unwrap() as u32;
        let mut routes = Branch::default();
        for (pattern, kind, context) in ROUTES {
            let mut parts = pattern.split('.');
            let last = parts.next_back().unwrap();
            let branch = routes.descend(parts);
            branch.routes.push((last, kind, index(context)));
        }
        let mut files = vec![
            ("property_info".into(), property_info(&contexts, &routes)),
            ("properties_serial".into(), area(&Branch::default())),
        ];
        files.extend(contexts.into_iter().zip(areas.values().map(area)));
        Self(files)
    }
}

impl Files for Store {
    fn find(&self, name: &[u8]) -> Option<usize> {
        self.0.iter().position(|(it, _)| it.as_bytes() == name)
    }

    fn size(&self, file: usize) -> u64 {
        self.0[file].1.len() as u64
    }

    fn read(&self, file: usize, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let rest = self.0[file].1.get(offset as usize..).unwrap_or_default();
        Ok(rest[..rest.len().min(length as usize)].to_vec())
    }
}

fn context_of(name: &str) -> &'static str {
    let matching = ROUTES.iter().filter(|(pattern, kind, _)| match kind {
        Match::Exact => name == *pattern,
        Match::Prefix => name.starts_with(pattern),
    });
    matching.max_by_key(|route| route.0.len()).unwrap().2
}

/// Both formats are tries with a level for each part of a name.
#[derive(Default)]
struct Branch<'a> {
    children: BTreeMap<&'a str, Branch<'a>>,
    setting: Option<(&'a str, &'a str)>,
    routes: Vec<(&'a str, Match, u32)>,
}

impl<'a> Branch<'a> {
    fn descend(&mut self, parts: impl Iterator<Item = &'a str>) -> &mut Self {
        parts.fold(self, |branch, part| {
            branch.children.entry(part).or_default()
        })
    }
}

/// Each item starts on a word, and is known by its offset.
#[derive(Default)]
struct Arena(Vec<u8>);

impl Arena {
    fn add(&mut self, words: &[u32], bytes: &[u8]) -> u32 {
        let offset = self.0.len() as u32;
        self.0.extend(words.iter().flat_map(|it| it.to_le_bytes()));
        self.0.extend(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        offset
    }

    fn add_text(&mut self, words: &[u32], text: &str) -> u32 {
        self.add(words, format!("{text}\0").as_bytes())
    }

    fn set(&mut self, offset: u32, word: u32) {
        self.0[offset as usize..][..4].copy_from_slice(&word.to_le_bytes());
    }

    fn add_table(&mut self, texts: &[String]) -> u32 {
        let mut table = vec![texts.len() as u32];
        table.extend(texts.iter().map(|text| self.add_text(&[], text)));
        self.add(&table, &[])
    }

    fn add_route(&mut self, name: &str, context: u32) -> u32 {
        let text = self.add_text(&[], name);
        self.add(&[text, name.len() as u32, context, NO_INDEX], &[])
    }

    fn add_routes(&mut self, name: &str, branch: &Branch) -> u32 {
        let own = branch.routes.iter().find(|route| route.0.is_empty());
        let mut node = vec![self.add_route(name, own.map_or(NO_INDEX, |route| route.2))];
        let children = branch.children.iter();
        let mut lists: Vec<Vec<u32>> = vec![
            children
                .map(|(part, child)| self.add_routes(part, child))
                .collect(),
        ];
        for kind in [Match::Prefix, Match::Exact] {
            let routes = branch
                .routes
                .iter()
                .filter(|route| route.1 == kind && !route.0.is_empty());
            lists.push(
                routes
                    .map(|route| self.add_route(route.0, route.2))
                    .collect(),
            );
        }
        for list in lists {
            node.extend([list.len() as u32, self.add(&list, &[])]);
        }
        self.add(&node, &[])
    }

    /// Siblings are a search tree, by length and then by bytes. Here each is the right child of the last.
    fn add_node(&mut self, part: &str, branch: &Branch) -> u32 {
        let node = self.add_text(&[part.len() as u32, 0, 0, 0, 0], part);
        let (property_link, mut link) = (node + 4, node + 16);
        if let Some((name, value)) = branch.setting {
            let record = self.add_setting(name, value);
            self.set(property_link, record);
        }
        let mut children: Vec<_> = branch.children.iter().collect();
        children.sort_by_key(|(part, _)| part.len());
        for (part, child) in children {
            let child = self.add_node(part, child);
            self.set(link, child);
            link = child + 12;
        }
        node
    }

    /// Gives no record for a long value outside `ro.`, which init refuses.
    fn add_setting(&mut self, name: &str, value: &str) -> u32 {
        let mut record = vec![0; VALUE_ROOM];
        record.extend(name.bytes().chain([0]));
        if value.len() < VALUE_ROOM {
            record[..value.len()].copy_from_slice(value.as_bytes());
            return self.add(&[(value.len() as u32) << 24], &record);
        }
        if !name.starts_with("ro.") {
            return 0;
        }
        let (record, text) = (self.add(&[LONG_VALUE], &record), self.add_text(&[], value));
        self.set(record + LONG_VALUE_LINK as u32, text - record);
        record
    }
}

fn property_info(contexts: &[String], routes: &Branch) -> Vec<u8> {
    let mut arena = Arena::default();
    arena.add(&[1, 1, 0, 0, 0, 0], &[]);
    let (contexts, types) = (arena.add_table(contexts), arena.add_table(&[]));
    let root = arena.add_routes("root", routes);
    for (field, word) in (2..).zip([arena.0.len() as u32, contexts, types, root]) {
        arena.set(4 * field, word);
    }
    arena.0
}

fn area(root: &Branch) -> Vec<u8> {
    let (mut header, mut trie) = (Arena::default(), Arena::default());
    trie.add_node("", root);
    header.add(
        &[trie.0.len() as u32, 0, AREA_MAGIC, AREA_VERSION],
        &[0; AREA_HEADER - 16],
    );
    let mut bytes = [header.0, trie.0].concat();
    bytes.resize(bytes.len().max(AREA_SIZE), 0);
    bytes
}
