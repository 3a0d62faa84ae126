//! The description of a builtin. Dispatch, the plan and the reference page all come from it.

use std::fmt;

use super::effects::{Arguments, Effect, Effects};
use crate::session::{Call, OnFailure, Outcome};

#[derive(Clone, Copy)]
pub struct Builtin {
    pub name: &'static str,
    pub forms: &'static [Form],
    /// What it does and returns.
    pub summary: &'static str,
    /// Where it differs from stock, if it does.
    pub differences: &'static str,
    pub on_failure: OnFailure,
    pub run: fn(&mut Call<'_, '_>) -> Outcome,
}

/// A group of builtins: a file here, and a section of the reference.
pub struct Family {
    pub title: &'static str,
    pub builtins: &'static [Builtin],
}

/// A builtin and its effects. They stand apart because callers may build a [`Builtin`] themselves.
pub(crate) struct Entry {
    pub builtin: Builtin,
    pub effects: Effects,
}

/// A [`Family`] as its file writes it.
pub(super) struct Table {
    pub title: &'static str,
    pub entries: &'static [Entry],
}

impl Table {
    /// `N` is the number of entries.
    pub const fn builtins<const N: usize>(&self) -> [Builtin; N] {
        let (mut builtins, mut index) = ([self.entries[0].builtin; N], 0);
        while index < N {
            builtins[index] = self.entries[index].builtin;
            index += 1;
        }
        builtins
    }
}

/// One way to call a builtin.
#[derive(Clone, Copy, Debug)]
pub struct Form {
    /// Names with commas between. A last group in brackets, as in `path, [key, value]...`, may
    /// come any number of times.
    pub arguments: &'static str,
    pub stock: Era,
}

/// The stock updaters of CyanogenMod and LineageOS that have a form, by Android version times ten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Era {
    pub first: u16,
    /// None if the latest has it.
    pub last: Option<u16>,
}

fn count_names(list: &str) -> usize {
    list.split(',')
        .filter(|name| !name.trim().is_empty())
        .count()
}

impl Form {
    pub const fn always(arguments: &'static str) -> Self {
        Self::since(16, arguments)
    }

    pub const fn since(first: u16, arguments: &'static str) -> Self {
        Self {
            arguments,
            stock: Era { first, last: None },
        }
    }

    pub const fn between(first: u16, last: u16, arguments: &'static str) -> Self {
        Self {
            arguments,
            stock: Era {
                first,
                last: Some(last),
            },
        }
    }

    pub fn accepts(&self, count: usize) -> bool {
        match self.arguments.split_once('[') {
            None => count == count_names(self.arguments),
            Some((fixed, group)) => count
                .checked_sub(count_names(fixed))
                .is_some_and(|more| more % count_names(group) == 0),
        }
    }
}

impl Era {
    /// `version` is Android's, times ten.
    pub fn includes(self, version: u16) -> bool {
        self.first <= version && self.last.is_none_or(|last| version <= last)
    }
}

impl fmt::Display for Era {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let version = |tenths: u16| match tenths {
            90.. => (tenths / 10).to_string(),
            _ => format!("{}.{}", tenths / 10, tenths % 10),
        };
        match self.last {
            None => write!(formatter, "{} on", version(self.first)),
            Some(last) if last == self.first => formatter.write_str(&version(last)),
            Some(last) => write!(formatter, "{} to {}", version(self.first), version(last)),
        }
    }
}

/// The builtins that some stock updater ran without counting their arguments.
const IGNORING_SURPLUS: [&str; 12] = [
    "apply_patch_space",
    "block_image_recover",
    "block_image_update",
    "block_image_verify",
    "check_first_block",
    "collect_backup_data",
    "file_getprop",
    "is_substring",
    "range_sha1",
    "sleep",
    "write_firmware_image",
    "write_raw_image",
];

impl Builtin {
    pub(super) const fn with(self, effects: Effects) -> Entry {
        Entry {
            builtin: self,
            effects,
        }
    }

    pub(super) const fn does(self, effect: fn(Arguments<'_>) -> Effect) -> Entry {
        self.with(Effects::Does(effect))
    }

    /// The number of arguments after which any more are ignored, unevaluated, if this builtin has one.
    pub(crate) fn ignores_after(&self) -> Option<usize> {
        let counts = self.forms.iter().map(|form| count_names(form.arguments));
        counts
            .max()
            .filter(|_| IGNORING_SURPLUS.contains(&self.name))
    }

    /// If a call with this many arguments has some that are ignored, how many it uses.
    pub(crate) fn surplus(&self, count: usize) -> Option<usize> {
        self.ignores_after().filter(|&used| count > used)
    }

    /// Says why a call that has this many arguments aborts, if it does.
    pub fn count_problem(&self, count: usize) -> Option<String> {
        if self.forms.iter().any(|form| form.accepts(count)) || self.surplus(count).is_some() {
            return None;
        }
        let forms: Vec<String> = self
            .forms
            .iter()
            .map(|form| format!("({})", form.arguments))
            .collect();
        let plural = if count == 1 { "" } else { "s" };
        Some(format!(
            "got {count} argument{plural}, but takes {}",
            forms.join(" or ")
        ))
    }
}
