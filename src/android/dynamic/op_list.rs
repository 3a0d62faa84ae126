//! The text that tells `update_dynamic_partitions` what to change.

use std::collections::BTreeMap;

use super::error::OP_LIMIT;
use super::{Error, Name, OpProblem};
use crate::support::text;

const FORMS: [&str; 8] = [
    "add NAME GROUP",
    "remove NAME",
    "move NAME GROUP",
    "resize NAME SIZE",
    "add_group GROUP LIMIT",
    "resize_group GROUP LIMIT",
    "remove_group GROUP",
    "remove_all_groups",
];

/// Sizes and limits are in bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    Add { name: Name, group: Name },
    Remove { name: Name },
    Move { name: Name, group: Name },
    Resize { name: Name, size: u64 },
    AddGroup { group: Name, limit: u64 },
    ResizeGroup { group: Name, limit: u64 },
    RemoveGroup { group: Name },
    RemoveAllGroups,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    /// Counted from 1.
    pub number: usize,
    /// As written, less any comment.
    pub text: Vec<u8>,
    pub op: Op,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OpList {
    pub lines: Vec<Line>,
}

impl Op {
    fn parse(line: &[u8]) -> Result<Self, OpProblem> {
        let words = line.split(u8::is_ascii_whitespace);
        // One word more than any op has is enough to refuse the line.
        let words: Vec<&[u8]> = words.filter(|word| !word.is_empty()).take(4).collect();
        let name = |index: usize| Name::from(words[index]);
        let size = || parse_size(words[2]).ok_or_else(|| OpProblem::Size(words[2].to_vec()));
        Ok(match words[..] {
            [b"add", _, _] => Self::Add {
                name: name(1),
                group: name(2),
            },
            [b"remove", _] => Self::Remove { name: name(1) },
            [b"move", _, _] => Self::Move {
                name: name(1),
                group: name(2),
            },
            [b"resize", _, _] => Self::Resize {
                name: name(1),
                size: size()?,
            },
            [b"add_group", _, _] => Self::AddGroup {
                group: name(1),
                limit: size()?,
            },
            [b"resize_group", _, _] => Self::ResizeGroup {
                group: name(1),
                limit: size()?,
            },
            [b"remove_group", _] => Self::RemoveGroup { group: name(1) },
            [b"remove_all_groups"] => Self::RemoveAllGroups,
            _ => {
                let verb = words.first().copied();
                let is_meant = |form: &&str| form.split(' ').next().map(str::as_bytes) == verb;
                let form = FORMS.into_iter().find(is_meant);
                return Err(form.map_or(OpProblem::Unknown, OpProblem::Usage));
            }
        })
    }

    pub(super) fn partition(&self) -> Option<&Name> {
        match self {
            Self::Add { name, .. }
            | Self::Move { name, .. }
            | Self::Remove { name }
            | Self::Resize { name, .. } => Some(name),
            _ => None,
        }
    }

    /// The group of an op that is about a group.
    fn group(&self) -> Option<&Name> {
        match self {
            Self::AddGroup { group, .. }
            | Self::ResizeGroup { group, .. }
            | Self::RemoveGroup { group } => Some(group),
            _ => None,
        }
    }

    fn add_suffix(&mut self, suffix: &[u8]) {
        let (name, group) = match self {
            Self::Add { name, group } | Self::Move { name, group } => (Some(name), Some(group)),
            Self::Remove { name } | Self::Resize { name, .. } => (Some(name), None),
            Self::AddGroup { group, .. }
            | Self::ResizeGroup { group, .. }
            | Self::RemoveGroup { group } => (None, Some(group)),
            Self::RemoveAllGroups => (None, None),
        };
        let group = group.filter(|group| !group.is_default_group());
        for name in name.into_iter().chain(group) {
            name.0.extend_from_slice(suffix);
        }
    }
}

fn parse_size(word: &[u8]) -> Option<u64> {
    let (digits, radix) = match word {
        [b'0', b'x' | b'X', digits @ ..] => (digits, 16),
        _ => (word, 10),
    };
    u64::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()
}

impl Line {
    pub(super) fn error(&self, problem: OpProblem) -> Error {
        error_at(self.number, &self.text, problem)
    }
}

fn error_at(line: usize, text: &[u8], problem: OpProblem) -> Error {
    let text = text.to_vec();
    Error::Op {
        line,
        text,
        problem,
    }
}

impl OpList {
    /// The most bytes to load. Real lists have about one KiB.
    pub const MAX_SIZE: u64 = 4 << 20;

    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let mut lines = Vec::new();
        for (number, line) in (1..).zip(text::clean(bytes).split(|&byte| byte == b'\n')) {
            let text = line.split(|&byte| byte == b'#').next();
            let text = text.unwrap_or_default().trim_ascii();
            if text.is_empty() {
                continue;
            }
            if lines.len() == OP_LIMIT {
                return Err(error_at(number, text, OpProblem::TooMany));
            }
            let op = Op::parse(text).map_err(|problem| error_at(number, text, problem))?;
            let text = text.to_vec();
            lines.push(Line { number, text, op });
        }
        Ok(Self { lines })
    }

    /// Whether the names have their slot suffix already. Groups count only where no partition is
    /// named, since `group_a` can be a group's whole name.
    pub(super) fn has_suffixes(&self) -> bool {
        let ops = || self.lines.iter().map(|line| &line.op);
        match ops().any(|op| op.partition().is_some()) {
            true => ops().filter_map(Op::partition).any(Name::has_suffix),
            false => ops().filter_map(Op::group).any(Name::has_suffix),
        }
    }

    /// The list as it applies on one slot.
    pub fn with_suffix(&self, suffix: &[u8]) -> Self {
        let mut list = self.clone();
        for line in &mut list.lines {
            line.op.add_suffix(suffix);
        }
        list
    }

    /// The sizes that the list itself decides, before a device rounds them up to its block size.
    ///
    /// A partition that the list removes, or never sizes, is absent.
    pub fn final_sizes(&self) -> BTreeMap<Name, u64> {
        let (mut sizes, mut groups) = (BTreeMap::new(), BTreeMap::new());
        for line in &self.lines {
            match &line.op {
                Op::Add { name, group } => {
                    sizes.insert(name.clone(), 0);
                    groups.insert(name, group);
                }
                Op::Move { name, group } => _ = groups.insert(name, group),
                Op::Resize { name, size } => _ = sizes.insert(name.clone(), *size),
                Op::Remove { name } => _ = sizes.remove(name),
                Op::RemoveAllGroups => {
                    sizes
                        .retain(|name, _| groups.get(name).is_some_and(|it| it.is_default_group()));
                }
                Op::AddGroup { .. } | Op::ResizeGroup { .. } | Op::RemoveGroup { .. } => {}
            }
        }
        sizes
    }
}
