//! Which area of a directory store holds a name. Policy forbids listing the directory.

use std::path::Path;

use crate::android::fields::{le32, part, until_nul};
use crate::android::read_optional;
use crate::device::System;
use crate::support::text;

/// Real tables are under 200 KiB.
const FILE_LIMIT: usize = 16 << 20;

/// The text tables of Android 7 and 8.0, in sets. Under `/system` may be a mounted ROM's.
const TEXT_FILES: [&[&str]; 3] = [
    &["/property_contexts"],
    &[
        "/plat_property_contexts",
        "/nonplat_property_contexts",
        "/vendor_property_contexts",
    ],
    &[
        "/system/etc/selinux/plat_property_contexts",
        "/vendor/etc/selinux/nonplat_property_contexts",
        "/vendor/etc/selinux/vendor_property_contexts",
    ],
];

pub enum Routes {
    /// The contents of `property_info`.
    Compiled(Vec<u8>),
    /// Lines of a prefix and a context.
    Text(Vec<u8>),
}

impl Routes {
    pub fn load(system: &dyn System, store: &Path) -> Option<Self> {
        let compiled = read_optional(system, store.join("property_info"), FILE_LIMIT);
        let compiled = compiled.map(Self::Compiled);
        // A sound table has a context for any name.
        compiled
            .filter(|routes| routes.context(b"a").is_some())
            .or_else(|| {
                TEXT_FILES.iter().find_map(|set| {
                    let files = set
                        .iter()
                        .filter_map(|path| read_optional(system, path, FILE_LIMIT));
                    let files: Vec<Vec<u8>> = files.collect();
                    (!files.is_empty()).then(|| Self::Text(files.join(&b'\n')))
                })
            })
    }

    /// The SELinux context of a name, which is also its area's file name.
    pub fn context(&self, name: &[u8]) -> Option<&[u8]> {
        let context = match self {
            Self::Compiled(bytes) => Table(bytes).context(name),
            Self::Text(lines) => context_in_text(lines, name),
        };
        context.filter(|context| !context.is_empty() && !context.contains(&b'/'))
    }
}

fn context_in_text<'a>(lines: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let matches = lines.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut words = text::words(line);
        let (pattern, context) = (words.next()?, words.next()?);
        let closeness = match (pattern, words.next()) {
            (b"*", _) => 0,
            (_, Some(b"exact")) => (pattern == name).then_some(usize::MAX)?,
            _ => name.starts_with(pattern).then_some(pattern.len())?,
        };
        Some((closeness, context))
    });
    // Of equal matches, the first counts.
    let best = matches.rev().max_by_key(|&(closeness, _)| closeness);
    best.map(|(_, context)| context)
}

// Offsets in the header.
const CONTEXTS: u32 = 12;
const ROOT: u32 = 20;
// Offsets in a node, which starts with the place of its own rule. Each is a count and a place.
const CHILDREN: u32 = 4;
const PREFIXES: u32 = 12;
const EXACT_NAMES: u32 = 20;

/// A trie of the parts between dots. Every look is checked, so damage gives None.
#[derive(Clone, Copy)]
struct Table<'a>(&'a [u8]);

struct Rule<'a> {
    text: &'a [u8],
    /// An index among the contexts.
    context: Option<u32>,
}

impl<'a> Table<'a> {
    fn word(self, base: u32, offset: u32) -> Option<u32> {
        part(self.0, base.checked_add(offset)?.into(), 4).map(|bytes| le32(bytes, 0))
    }

    fn string(self, at: u32) -> Option<&'a [u8]> {
        self.0.get(at as usize..).map(until_nul)
    }

    fn rule(self, at: u32) -> Option<Rule<'a>> {
        Some(Rule {
            text: part(self.0, self.word(at, 0)?.into(), self.word(at, 4)?.into())?,
            context: Some(self.word(at, 8)?).filter(|&index| index != u32::MAX),
        })
    }

    fn own_rule(self, node: u32) -> Option<Rule<'a>> {
        self.rule(self.word(node, 0)?)
    }

    /// The places that one of a node's lists holds.
    fn list(self, node: u32, field: u32) -> Option<impl Iterator<Item = u32>> {
        let (count, start) = (self.word(node, field)?, self.word(node, field + 4)?);
        let bytes = part(self.0, start.into(), 4 * u64::from(count));
        let bytes = bytes.or((count == 0).then_some(&[]))?;
        Some(bytes.chunks(4).map(|word| le32(word, 0)))
    }

    /// The context of the first rule in a list that `matches`. Prefixes come longest first.
    fn first(self, node: u32, field: u32, matches: impl Fn(&[u8]) -> bool) -> Option<u32> {
        let mut rules = self.list(node, field)?.filter_map(|at| self.rule(at));
        rules.find(|rule| matches(rule.text))?.context
    }

    fn context(self, name: &[u8]) -> Option<&'a [u8]> {
        let (mut node, mut rest) = (self.word(0, ROOT)?, name);
        let mut closest = None;
        loop {
            let by_prefix = self.first(node, PREFIXES, |prefix| rest.starts_with(prefix));
            closest = by_prefix.or(self.own_rule(node)?.context).or(closest);
            let Some(dot) = memchr::memchr(b'.', rest) else {
                break;
            };
            let is_next = |&child: &u32| {
                self.own_rule(child)
                    .is_some_and(|rule| *rule.text == rest[..dot])
            };
            let Some(child) = self.list(node, CHILDREN)?.find(is_next) else {
                break;
            };
            (node, rest) = (child, &rest[dot + 1..]);
        }
        let index = self
            .first(node, EXACT_NAMES, |exact| exact == rest)
            .or(closest)?;
        let contexts = self.word(0, CONTEXTS)?;
        (index < self.word(contexts, 0)?).then_some(())?;
        self.string(self.word(contexts, index.checked_add(1)?.checked_mul(4)?)?)
    }
}
