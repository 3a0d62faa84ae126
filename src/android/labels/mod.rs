//! SELinux labels for new files, from recovery's `file_contexts`.

mod compiled;
mod pattern;
mod source;

use std::ffi::CStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;

use crate::device::{self, Context, System};
use crate::support::sorting;
use crate::support::text::shown;
use pattern::Pattern;

const ATTRIBUTE: &CStr = c"security.selinux";
const NO_LABEL: &[u8] = b"<<none>>";

/// Text comes first, because that is where TWRP puts a package's own contexts.
const WHOLE_FILES: [&str; 2] = ["/file_contexts", "/file_contexts.bin"];

/// Each partition, with the names that its part has had. Later parts override earlier ones.
const SPLIT_FILES: [(&str, &[&str]); 5] = [
    ("system", &["plat"]),
    ("system_ext", &["system_ext"]),
    ("product", &["product"]),
    ("vendor", &["vendor", "nonplat"]),
    ("odm", &["odm"]),
];

/// Real compiled files reach about 2 MiB.
const FILE_LIMIT: usize = 16 << 20;
/// Real files have a few thousand rules.
const RULE_LIMIT: usize = 50_000;
const WARNINGS_PER_FILE: usize = 5;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("line {0} is not a pattern, an optional type and a label")]
    Line(usize),
    #[error("rule {0} is not a pattern and a label")]
    Rule(u32),
    #[error("it is compiled in version {0}, and only 1 to 5 are known")]
    Version(u32),
    #[error("it has {size} bytes, too few for the item at byte {offset}")]
    Truncated { offset: usize, size: usize },
    #[error("it has more than {RULE_LIMIT} rules")]
    TooManyRules,
}

#[derive(Debug)]
struct Rule {
    pattern: Pattern,
    label: Vec<u8>,
    /// Whether it is for symlinks, or for every type of file.
    suits_links: bool,
}

impl Rule {
    /// A label is at least `user:role:type`.
    fn new(pattern: &[u8], label: &[u8], suits_links: bool) -> Option<Self> {
        let fields = label.split(|&byte| byte == b':').count();
        let valid = label == NO_LABEL || (fields >= 3 && label.iter().all(u8::is_ascii_graphic));
        let (pattern, label) = (Pattern::new(pattern)?, label.to_vec());
        valid.then_some(Self {
            pattern,
            label,
            suits_links,
        })
    }
}

/// The rules that give a path its label.
#[derive(Debug, Default)]
pub struct FileContexts {
    /// The last match wins.
    rules: Vec<Rule>,
}

impl FileContexts {
    /// Reads recovery's contexts. It may have none, and damage is only logged.
    pub fn load(system: &dyn System) -> Self {
        let whole = WHOLE_FILES.iter().find_map(|path| read(system, path));
        Self::new(whole.unwrap_or_else(|| read_split(system)))
    }

    /// Reads one file of either form. Damage costs a text file a line, and a compiled file everything.
    pub fn parse(bytes: &[u8]) -> (Self, Vec<Damage>) {
        let (rules, damage) = match bytes.strip_prefix(&compiled::MAGIC) {
            None => source::parse(bytes),
            Some(_) => match compiled::parse(bytes) {
                Ok(rules) => (rules, Vec::new()),
                Err(damage) => (Vec::new(), vec![damage]),
            },
        };
        (Self::new(rules), damage)
    }

    fn new(mut rules: Vec<Rule>) -> Self {
        sorting::sort_by_key(&mut rules, |rule| rule.pattern.is_plain());
        Self { rules }
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// The label for an absolute path, without a NUL. As in the stock updater, file types play no part.
    pub fn lookup(&self, path: &Path) -> Option<&[u8]> {
        self.last_match(path, |_| true)
    }

    /// The label for a symlink. It must not be that of the program whose name it has.
    pub(crate) fn lookup_link(&self, path: &Path) -> Option<&[u8]> {
        self.last_match(path, |rule| rule.suits_links)
    }

    fn last_match(&self, path: &Path, counts: fn(&Rule) -> bool) -> Option<&[u8]> {
        let mut path = path.as_os_str().as_bytes().to_vec();
        path.dedup_by(|next, previous| (*previous, *next) == (b'/', b'/'));
        if path.len() > 1 {
            path.pop_if(|last| *last == b'/');
        }
        let text = pattern::widen(&path);
        let rule = self
            .rules
            .iter()
            .rfind(|rule| counts(rule) && rule.pattern.matches(&text))?;
        (rule.label != NO_LABEL).then_some(&rule.label)
    }
}

/// The rules of a file, if it has any.
fn read(system: &dyn System, path: &str) -> Option<Vec<Rule>> {
    let (contexts, damage) = FileContexts::parse(&super::read_optional(system, path, FILE_LIMIT)?);
    for damage in damage.iter().take(WARNINGS_PER_FILE) {
        log::warn!("{} is damaged: {damage}", shown(path));
    }
    (!contexts.is_empty()).then_some(contexts.rules)
}

fn read_split(system: &dyn System) -> Vec<Rule> {
    let parts = SPLIT_FILES.iter().filter_map(|(partition, names)| {
        names.iter().find_map(|name| {
            let in_root = format!("/{name}_file_contexts");
            read(system, &format!("/{partition}/etc/selinux{in_root}"))
                .or_else(|| read(system, &in_root))
        })
    });
    parts.flatten().collect()
}

/// A label as the kernel stores it.
pub(super) fn terminated(label: &[u8]) -> Vec<u8> {
    [unterminated(label), b"\0"].concat()
}

fn unterminated(label: &[u8]) -> &[u8] {
    label.strip_suffix(b"\0").unwrap_or(label)
}

/// Labels a file, or a symlink itself.
pub fn set_label(system: &dyn System, path: &Path, label: &[u8]) -> device::Result<()> {
    let already_set = || {
        let found = system.attribute(path, ATTRIBUTE).ok().flatten();
        found.is_some_and(|found| unterminated(&found) == unterminated(label))
    };
    match system.set_attribute(path, ATTRIBUTE, Some(&terminated(label))) {
        // A filesystem mounted with one label for all its files refuses even that label.
        Err(error) if error.raw_os_error() == Some(Errno::EOPNOTSUPP as i32) && already_set() => {
            Ok(())
        }
        result => result.context("set the SELinux label of", path),
    }
}
