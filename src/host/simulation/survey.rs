//! What a script's text says about the phone that it was written for.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::path::PathBuf;

use super::nodes::{partition_name, plain_name};
use crate::blocks::{BLOCK, BlockSet, RangeSet, TransferList};
use crate::images::Name;
use crate::package::Package;
use crate::script::{Expr, Kind, Operator, Script, Source};
use crate::support::text::{as_path, shown};

/// Maps are keyed by a partition's name in lower case.
#[derive(Clone, Default)]
pub struct Survey {
    pub flash_names: Vec<String>,
    pub points: BTreeMap<String, PathBuf>,
    /// The sizes that transfer lists need.
    pub sizes: BTreeMap<String, u64>,
    /// The partitions whose old contents the update needs.
    pub sources: BTreeMap<String, Needed>,
    /// Files that the script goes on to write to a partition, or to patch one with.
    pub staged_files: BTreeSet<PathBuf>,
    /// Where an image ends, if after its update the script hashes it from its start in one piece.
    pub verified_sizes: BTreeMap<String, u64>,
    updated: BTreeSet<String>,
    written_whole: BTreeSet<String>,
    /// The blocks that the script hashes before it updates them.
    hashed: BTreeMap<String, RangeSet>,
}

#[derive(Clone)]
pub struct Needed {
    /// As the script writes it.
    pub name: String,
    /// Such as "4096 bytes with SHA-1 ...".
    pub contents: String,
}

/// The value of an expression that needs no phone to tell. A slot suffix counts as empty.
pub fn constant(source: &Source, expr: &Expr) -> Option<Vec<u8>> {
    let joined = |parts: &mut dyn Iterator<Item = &Expr>| {
        let parts: Option<Vec<_>> = parts.map(|part| constant(source, part)).collect();
        parts.map(|parts| parts.concat())
    };
    match &expr.kind {
        Kind::Literal => Some(source.word(expr.span).into()),
        Kind::Group(inner) => constant(source, inner),
        Kind::Chain(links)
            if links[1..]
                .iter()
                .all(|link| link.operator == Operator::Join) =>
        {
            joined(&mut links.iter().map(|link| &link.operand))
        }
        Kind::Call(arguments) => {
            let text = joined(&mut arguments.iter())?;
            match &*source.word(expr.span) {
                b"concat" | b"add_slot_suffix" => Some(text),
                b"map_partition" => Some([b"/dev/block/mapper/", &text[..]].concat()),
                b"getprop" if text == b"ro.boot.slot_suffix" => Some(Vec::new()),
                _ => None,
            }
        }
        _ => None,
    }
}

/// The entry in `package_extract_file(entry)`.
pub fn blob_entry(source: &Source, expr: &Expr) -> Option<Vec<u8>> {
    match &expr.kind {
        Kind::Call(arguments) if *source.word(expr.span) == *b"package_extract_file" => {
            constant(source, arguments.first().filter(|_| arguments.len() == 1)?)
        }
        _ => None,
    }
}

/// The partition in a name such as `EMMC:/dev/block/by-name/boot:SIZE:SHA1`.
pub fn patched_partition(name: &[u8]) -> Option<String> {
    match name.split(|&byte| byte == b':').collect::<Vec<_>>()[..] {
        [b"EMMC" | b"BML" | b"MTD", location, ..] => partition_name(location),
        _ => None,
    }
}

impl Survey {
    pub fn of(package: &Package, script: &Script) -> Self {
        let (mut survey, source) = (Self::default(), &script.source);
        let Ok(()) = script.root.try_visit::<Infallible>(&mut |expr| {
            if let Kind::Call(arguments) = &expr.kind {
                survey.take_call(package, source, &source.word(expr.span), arguments);
            }
            Ok(())
        });
        survey
    }

    fn take_call(&mut self, package: &Package, source: &Source, name: &[u8], arguments: &[Expr]) {
        let text = |index: usize| constant(source, arguments.get(index)?);
        let key = |index| Some(partition_name(&text(index)?)?.to_ascii_lowercase());
        match (name, arguments.len()) {
            (b"mount" | b"format", count) => {
                let is_oldest_form = count == if name == b"mount" { 3 } else { 2 };
                let location = if is_oldest_form { 1 } else { 2 };
                if text(location - 1).is_some_and(|kind| kind == b"MTD") {
                    self.add_flash(&text(location).unwrap_or_default());
                }
                let point = text(if name == b"mount" { location + 1 } else { 4 });
                if let Some((key, point)) = key(location).zip(point) {
                    self.points.entry(key).or_insert(as_path(&point).into());
                }
            }
            (b"block_image_update" | b"block_image_verify", 4) => {
                let list = blob_entry(source, &arguments[1]).and_then(|entry| {
                    let bytes = package.read(package.entry(&entry).ok()?, TransferList::MAX_SIZE);
                    TransferList::parse(&bytes.ok()?).ok()
                });
                if let Some((name, list)) = text(0).and_then(|it| partition_name(&it)).zip(list) {
                    self.take_list(name, &list);
                }
                self.updated
                    .extend(key(0).filter(|_| name.ends_with(b"update")));
            }
            (b"package_extract_file", 2) if text(1).is_some_and(|to| to.starts_with(b"/dev/")) => {
                self.written_whole.extend(key(1));
            }
            (b"range_sha1", 2) => {
                let ranges = text(1).and_then(|ranges| RangeSet::parse(&ranges).ok());
                if let Some((key, ranges)) = key(0).zip(ranges) {
                    self.take_hash(key, ranges);
                }
            }
            (b"write_raw_image", 2) => {
                self.staged_files
                    .extend(text(0).map(|file| as_path(&file).into()));
                self.written_whole.extend(key(1));
            }
            (b"apply_patch" | b"patch_partition", _) => {
                let old = text(usize::from(name == b"patch_partition")).unwrap_or_default();
                self.take_patch(&old, (4..arguments.len()).filter_map(text));
            }
            _ => {}
        }
        if name.starts_with(b"apply_patch") || name == b"read_file" {
            for text in (0..2).filter_map(text) {
                let mut fields = text.split(|&byte| byte == b':');
                if fields.next() == Some(b"MTD") {
                    self.add_flash(fields.next().unwrap_or_default());
                }
            }
        }
    }

    fn add_flash(&mut self, name: &[u8]) {
        let name = plain_name(name).filter(|name| !self.flash_names.contains(name));
        self.flash_names.extend(name);
    }

    fn need(&mut self, name: String, contents: String) {
        let key = name.to_ascii_lowercase();
        if !self.written_whole.contains(&key) {
            self.sources.entry(key).or_insert(Needed { name, contents });
        }
    }

    fn take_hash(&mut self, key: String, ranges: RangeSet) {
        let end = ranges.end() * BLOCK;
        if !self.updated.contains(&key) {
            self.hashed.insert(key, ranges);
        } else if let Some(size) = self.verified_sizes.get_mut(&key) {
            *size = end.max(*size);
        } else if ranges.bytes() == end && self.sizes.get(&key).is_some_and(|&size| size <= end) {
            self.verified_sizes.insert(key, end);
        }
    }

    fn take_list(&mut self, name: String, list: &TransferList) {
        let size = self.sizes.entry(name.to_ascii_lowercase()).or_default();
        *size = list.target_size().max(*size);
        let Some(first) = list.transfers.first() else {
            return self.take_kept_blocks(name, list);
        };
        let mut contents = format!("at least {} bytes", list.source_size());
        if let Some(hashes) = first.hashes {
            let ranges = shown(list.source(first).to_string());
            contents += &format!(", with SHA-1 {} in the blocks {ranges}", hashes.source);
        }
        self.need(name, contents);
    }

    /// A list that moves nothing still needs a source, if the script hashes blocks that it leaves.
    fn take_kept_blocks(&mut self, name: String, list: &TransferList) {
        let Some(hashed) = self.hashed.get(&name.to_ascii_lowercase()) else {
            return;
        };
        let mut written = BlockSet::default();
        list.fills
            .iter()
            .for_each(|fill| written.extend(&fill.target));
        if !written.missing_from(hashed).is_empty() {
            self.need(name, format!("at least {} bytes", hashed.end() * BLOCK));
        }
    }

    fn take_patch(&mut self, old: &[u8], patches: impl Iterator<Item = Vec<u8>>) {
        let Some((name, parsed)) = patched_partition(old).zip(Name::parse(old).ok()) else {
            return;
        };
        let choices = parsed.contents.iter();
        let choices = choices.map(|(size, hash)| format!("{size} bytes with SHA-1 {hash}"));
        self.need(name, choices.collect::<Vec<_>>().join(", or "));
        // The oldest form names each patch as "sha1:file".
        for patch in patches {
            let file = patch.splitn(2, |&byte| byte == b':').nth(1);
            self.staged_files
                .extend(file.map(|file| as_path(file).into()));
        }
    }
}
