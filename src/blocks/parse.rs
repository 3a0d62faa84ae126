//! Transfer lists of versions 1 to 4, parsed and validated whole.

use std::collections::BTreeMap;

use super::list::{Content, Fill, Hashes, Origin, Part, Stash, Transfer, TransferList, TreeOrder};
use super::{BLOCK, BlockSet, RangeSet};
use crate::android::hash_tree::HashTree;
use crate::patch;
use crate::support::digest::Sha1;
use crate::support::text::{self, decimal, shown};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("transfer list, line {line}: {problem}")]
pub struct ListError {
    pub line: usize,
    pub problem: String,
}

type Result<T> = std::result::Result<T, String>;

impl TransferList {
    /// The largest list, in bytes.
    pub const MAX_SIZE: u64 = 32 << 20;
    /// The most commands in one list.
    pub const MAX_COMMANDS: usize = 300_000;

    /// Parses a list as it was saved: see [`text::clean`].
    pub fn parse(saved: &[u8]) -> std::result::Result<Self, ListError> {
        Self::parse_with_names(saved).map(|(list, _)| list)
    }

    /// Also gives each stash's name, if that is a hash.
    pub(super) fn parse_with_names(
        saved: &[u8],
    ) -> std::result::Result<(Self, Vec<Option<Sha1>>), ListError> {
        let text = text::clean(saved);
        let text = text.trim_ascii_end();
        let mut lines = text.split(|&byte| byte == b'\n');
        let mut header = |line: usize, meaning: &str| {
            let found = lines.next().unwrap_or_default().trim_ascii();
            let problem = format!("expected {meaning}, found \"{}\"", shown(found));
            decimal(found).ok_or(ListError { line, problem })
        };
        let version = match header(1, "the version")? {
            version @ 1..=4 => version as u8,
            version => {
                let problem = format!("version {version} is not supported; 1 to 4 are");
                return Err(ListError { line: 1, problem });
            }
        };
        let total = header(2, "the number of blocks")?;
        let (stated_stash_blocks, first_line) = if version == 1 {
            (0, 3)
        } else {
            header(3, "the number of stashes")?;
            (header(4, "the number of stashed blocks")?, 5)
        };
        let mut parser = Parser {
            list: Self {
                version,
                stated_stash_blocks,
                transfers: Vec::new(),
                stashes: Vec::new(),
                fills: Vec::new(),
                id: Sha1::of(text),
            },
            live_stashes: BTreeMap::new(),
            stash_names: Vec::new(),
            ranges: 0,
        };
        for (text, line) in lines.zip(first_line..) {
            let parsed = parser.command(line, &mut Words(&mut text::words(text)));
            parsed.map_err(|problem| ListError { line, problem })?;
        }
        Ok((parser.list.with_total(total)?, parser.stash_names))
    }

    /// Generators disagree on what the total counts, but none counts more than the commands name.
    fn with_total(mut self, total: u64) -> std::result::Result<Self, ListError> {
        let fills = self.fills.iter().map(|fill| &fill.target);
        let targets = fills.chain(self.transfers.iter().map(|transfer| &transfer.target));
        let named: u64 = targets.map(RangeSet::blocks).sum();
        if total > named {
            let problem = format!(
                "it states {total} blocks, and its commands name only {named}: is it cut short?"
            );
            return Err(ListError { line: 2, problem });
        }
        // Since version 3 a total of 0 means that there is nothing to do, not even erasing.
        let only_erases = self.transfers.is_empty()
            && self
                .fills
                .iter()
                .all(|fill| matches!(fill.content, Content::Erased));
        if total == 0 && self.version >= 3 && only_erases {
            self.fills.clear();
        }
        Ok(self)
    }
}

struct Words<'w, 'a>(&'w mut dyn Iterator<Item = &'a [u8]>);

impl<'a> Words<'_, 'a> {
    fn word(&mut self, meaning: &str) -> Result<&'a [u8]> {
        self.0.next().ok_or_else(|| format!("{meaning} is missing"))
    }

    fn parsed<T>(&mut self, meaning: &str, parse: impl Fn(&[u8]) -> Option<T>) -> Result<T> {
        let word = self.word(meaning)?;
        parse(word).ok_or_else(|| format!("expected {meaning}, found {}", shown(word)))
    }
}

struct Parser<'a> {
    list: TransferList,
    live_stashes: BTreeMap<&'a [u8], usize>,
    stash_names: Vec<Option<Sha1>>,
    ranges: usize,
}

impl<'a> Parser<'a> {
    fn command(&mut self, line: usize, words: &mut Words<'_, 'a>) -> Result<()> {
        match words.0.next() {
            None => return Ok(()),
            Some(b"new") => self.fill(line, words, Content::New)?,
            Some(b"zero") => self.fill(line, words, Content::Zero)?,
            Some(b"erase") => self.fill(line, words, Content::Erased)?,
            Some(b"compute_hash_tree") => self.hash_tree(line, words)?,
            Some(b"move") => self.transfer(line, words, false)?,
            Some(b"bsdiff" | b"imgdiff") => self.transfer(line, words, true)?,
            Some(b"stash") => self.stash(line, words)?,
            Some(b"free") => _ = self.live_stashes.remove(words.word("the stash's name")?),
            Some(other) => return Err(format!("unknown command {}", shown(other))),
        }
        let (list, limit) = (&self.list, TransferList::MAX_COMMANDS);
        if list.transfers.len() + list.stashes.len() + list.fills.len() > limit {
            return Err(format!(
                "the list has more than the limit of {limit} commands"
            ));
        }
        match words.0.next() {
            Some(surplus) => Err(format!("unexpected {} after the command", shown(surplus))),
            None => Ok(()),
        }
    }

    fn count_ranges(&mut self, count: usize) -> Result<()> {
        self.ranges += count;
        if self.ranges > RangeSet::MAX_RANGES {
            return Err(format!(
                "the list has more than the limit of {} ranges",
                RangeSet::MAX_RANGES
            ));
        }
        Ok(())
    }

    fn ranges(&mut self, word: &[u8]) -> Result<RangeSet> {
        let set = RangeSet::parse(word).map_err(|error| error.to_string())?;
        self.count_ranges(set.ranges().len())?;
        Ok(set)
    }

    fn fill(&mut self, line: usize, words: &mut Words<'_, 'a>, content: Content) -> Result<()> {
        let target = self.ranges(words.word("the range set")?)?;
        self.list.fills.push(Fill {
            line,
            target,
            content,
        });
        Ok(())
    }

    fn hash_tree(&mut self, line: usize, words: &mut Words<'_, 'a>) -> Result<()> {
        let target = self.ranges(words.word("the tree's range")?)?;
        let data = self.ranges(words.word("the data's range set")?)?;
        let algorithm = String::from_utf8_lossy(words.word("the hash algorithm")?);
        let salt = words.parsed("a salt in hexadecimal", |word| hex::decode(word).ok())?;
        let root = words.parsed("a root hash in hexadecimal", |word| hex::decode(word).ok())?;
        let tree = HashTree::new(&algorithm, salt).map_err(|error| error.to_string())?;
        let (needed, available) = (tree.tree_blocks(data.blocks()), target.blocks());
        if target.ranges().len() != 1 {
            return Err("the hash tree must go in a single range".into());
        }
        if needed > available {
            return Err(format!(
                "the hash tree needs {needed} blocks, and its range has {available}"
            ));
        }
        fits_in_memory(needed * BLOCK, "the hash tree")?;
        let content = Content::HashTree(Box::new(TreeOrder { data, tree, root }));
        self.list.fills.push(Fill {
            line,
            target,
            content,
        });
        Ok(())
    }

    fn stash(&mut self, line: usize, words: &mut Words<'_, 'a>) -> Result<()> {
        let name = words.word("the stash's name")?;
        let ranges = self.ranges(words.word("the range set")?)?;
        fits_in_memory(ranges.bytes(), "the stash")?;
        // From version 3 the name is a hash, so a repeat holds the same data. Before, it is a slot.
        if self.list.version < 3 || !self.live_stashes.contains_key(name) {
            self.live_stashes.insert(name, self.list.stashes.len());
            self.stash_names.push(Sha1::parse(name));
            self.list.stashes.push(Stash {
                line,
                ranges,
                last_use: None,
            });
        }
        Ok(())
    }

    fn transfer(&mut self, line: usize, words: &mut Words<'_, 'a>, has_patch: bool) -> Result<()> {
        let patch = if has_patch {
            let offset = words.parsed("the patch's offset", decimal)?;
            let length = words.parsed("the patch's length", decimal)?;
            fits_in_memory(length, "the patch")?;
            Some(
                offset
                    ..offset
                        .checked_add(length)
                        .ok_or("the patch's offset is too large")?,
            )
        } else {
            None
        };
        let hashes = if self.list.version >= 3 {
            let source = words.parsed("a SHA-1", Sha1::parse)?;
            let target = if has_patch {
                words.parsed("a SHA-1", Sha1::parse)?
            } else {
                source
            };
            Some(Hashes { source, target })
        } else {
            None
        };
        let first = self.ranges(words.word("a range set")?)?;
        let (target, parts) = if self.list.version == 1 {
            (
                self.ranges(words.word("the target")?)?,
                vec![whole_source(first)],
            )
        } else {
            (first, self.source(line, words)?)
        };
        let transfer = Transfer {
            line,
            target,
            parts,
            patch,
            hashes,
        };
        let (read, written) = (transfer.source_bytes(), transfer.target.bytes());
        fits_in_memory(read, "the source")?;
        fits_in_memory(written, "the target")?;
        if !has_patch && read != written {
            return Err(format!(
                "it moves {} blocks into {}",
                read / BLOCK,
                written / BLOCK
            ));
        }
        if BlockSet::from(&transfer.target).to_ranges().bytes() != written {
            return Err("the target names a block twice".into());
        }
        self.list.transfers.push(transfer);
        Ok(())
    }

    /// `COUNT RANGES`, `COUNT - STASH...` or `COUNT RANGES POSITIONS STASH...`
    fn source(&mut self, line: usize, words: &mut Words<'_, 'a>) -> Result<Vec<Part>> {
        let count = words.parsed("the number of source blocks", decimal)?;
        let mut parts = Vec::with_capacity(1);
        let on_device = words.word("the source")?;
        if on_device != b"-" {
            let mut part = whole_source(self.ranges(on_device)?);
            if let Some(positions) = words.0.next() {
                part.positions = self.ranges(positions)?;
            }
            parts.push(part);
        }
        for word in &mut *words.0 {
            parts.push(self.stashed_part(line, word)?);
        }
        let (mut covered, mut supplied) = (BlockSet::default(), 0u64);
        for part in &parts {
            let (blocks, places) = (self.list.origin(part).blocks(), part.positions.blocks());
            if blocks != places {
                return Err(format!(
                    "{blocks} source blocks are given {places} positions"
                ));
            }
            covered.extend(&part.positions);
            supplied += blocks;
        }
        if supplied != count || count == 0 {
            return Err(format!(
                "it states {count} source blocks and names {supplied}"
            ));
        }
        if covered.within(0..count).next() != Some(0..count) {
            return Err("the source's positions overlap or leave a gap".into());
        }
        Ok(parts)
    }

    fn stashed_part(&mut self, line: usize, word: &[u8]) -> Result<Part> {
        let colon = word.iter().position(|&byte| byte == b':');
        let colon = colon.ok_or_else(|| format!("expected STASH:RANGES, found {}", shown(word)))?;
        let (name, positions) = (&word[..colon], self.ranges(&word[colon + 1..])?);
        let index = self.live_stashes.get(name).copied();
        let index = index.ok_or_else(|| {
            format!(
                "stash {} is used before it is made, or after it is freed",
                shown(name)
            )
        })?;
        self.list.stashes[index].last_use = Some(line);
        self.count_ranges(self.list.stashes[index].ranges.ranges().len())?;
        Ok(Part {
            origin: Origin::Stash(index),
            positions,
        })
    }
}

fn whole_source(ranges: RangeSet) -> Part {
    Part {
        positions: std::iter::once(0..ranges.blocks()).collect(),
        origin: Origin::Device(ranges),
    }
}

fn fits_in_memory(bytes: u64, what: &str) -> Result<()> {
    if bytes > patch::MAX_SIZE {
        return Err(format!(
            "{what} has {bytes} bytes; the limit is {}",
            patch::MAX_SIZE
        ));
    }
    Ok(())
}
