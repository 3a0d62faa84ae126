//! What kind of package this is, where that explains a result.

use std::fmt;

use super::head;
use crate::builtins::Functions;
use crate::package::{AROMA_UPDATER_ENTRY, Error, Package, SCRIPT_ENTRY, UPDATER_ENTRY};
use crate::script::{self, Expr, MAX_SCRIPT_SIZE, Script, Source};
use crate::support::text::shown;

const AROMA_MENUS: &[u8] = b"META-INF/com/google/android/aroma-config";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Whatever else is wrong with it, it is meant to have an edify script.
    Plain,
    /// Menus come first, and an edify script reads their choices.
    Aroma,
    /// This entry is a shell script that does the work.
    Shell(&'static str),
    Seamless,
    /// The package is inside this folder.
    Wrapped(String),
    /// It only holds this other zip.
    Nested(String),
}

impl Kind {
    pub fn of(package: &Package) -> Self {
        let has = |name: &[u8]| package.entry(name).is_ok();
        let is_shell = |name: &&str| {
            let entry = package.entry(name.as_bytes());
            entry.is_ok_and(|entry| head(package, entry).starts_with(b"#!"))
        };
        let shell = [AROMA_UPDATER_ENTRY, UPDATER_ENTRY]
            .into_iter()
            .find(is_shell);
        let has_script = has(SCRIPT_ENTRY.as_bytes());
        match shell {
            _ if !has_script && has(b"payload.bin") => Self::Seamless,
            Some(name) if !has_edify_script(package) => Self::Shell(name),
            _ if has_script && has(AROMA_MENUS) => Self::Aroma,
            _ if has_script => Self::Plain,
            _ => Self::by_inner_package(package).unwrap_or(Self::Plain),
        }
    }

    fn by_inner_package(package: &Package) -> Option<Self> {
        let names = || package.entries().iter().map(|entry| &*entry.name);
        let marks = [SCRIPT_ENTRY, UPDATER_ENTRY, "payload.bin"];
        let folders = names().flat_map(|name| marks.map(|mark| name.strip_suffix(mark.as_bytes())));
        let folders = folders.flatten().filter(|folder| folder.ends_with(b"/"));
        if let Some(folder) = folders.min_by_key(|folder| folder.len()) {
            return Some(Self::Wrapped(shown(folder)));
        }
        let zips = package.entries().iter();
        let zips = zips.filter(|entry| entry.name.to_ascii_lowercase().ends_with(b".zip"));
        let largest = zips.max_by_key(|entry| entry.size)?;
        let is_package = package.entry(UPDATER_ENTRY.as_bytes()).is_ok();
        (!is_package).then(|| Self::Nested(shown(&largest.name)))
    }

    /// Whether an updater-script, if there is one, is the install.
    pub fn is_edify(&self) -> bool {
        matches!(self, Self::Plain | Self::Aroma)
    }
}

fn has_edify_script(package: &Package) -> bool {
    let entry = package.script_entry();
    let saved = entry.and_then(|entry| package.read(entry, MAX_SCRIPT_SIZE as u64));
    saved.is_ok_and(|saved| is_edify_script(&saved))
}

/// Beside a shell script, updater-script is often a comment, a few words, or more shell.
pub fn is_edify_script(saved: &[u8]) -> bool {
    match Script::parse(saved) {
        Ok(script) => count_builtin_calls(&script.source, &script.root) > 0,
        Err(rejected) => rejected.remainder.as_ref().is_some_and(|root| {
            !rejected.source.bytes().starts_with(b"#!")
                && count_builtin_calls(&rejected.source, root) > rejected.errors.len()
        }),
    }
}

fn count_builtin_calls(source: &Source, root: &Expr) -> usize {
    let (functions, mut count) = (Functions::default(), 0);
    let Ok(()) = root.try_visit::<std::convert::Infallible>(&mut |expr| {
        let is_call = matches!(expr.kind, script::Kind::Call(_));
        count += usize::from(is_call && functions.builtin(&source.word(expr.span)).is_some());
        Ok(())
    });
    count
}

/// Any lines after the first say what to do.
impl fmt::Display for Kind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Plain => out.write_str("this is an edify package"),
            Self::Aroma => out.write_str(
                "this is an AROMA installer: its menus save choices in files that the script reads",
            ),
            Self::Shell(entry) => write!(
                out,
                "this is a shell installer: {} is a shell script, and there is no edify script\n\
                 Only a phone's recovery can run it.",
                entry.rsplit('/').next().unwrap_or(entry)
            ),
            Self::Seamless => write!(
                out,
                "{}\nA payload dumper gets its images.",
                Error::AbPackage
            ),
            Self::Wrapped(folder) => Error::WrappingFolder(folder.clone()).fmt(out),
            Self::Nested(name) => write!(
                out,
                "this is no package, but it has a zip inside: {name}\nTake that out, and use it instead."
            ),
        }
    }
}

/// What a file is, if its first bytes show that it is nothing that this tool can open.
pub fn foreign_form(start: &[u8]) -> Option<&'static str> {
    const FORMS: [(&[u8], &str); 5] = [
        (
            b"CrAU",
            "the payload of an A/B package: a payload dumper gets its images",
        ),
        (b"7z\xbc\xaf\x27\x1c", "a 7z archive: unpack it first"),
        (b"Rar!\x1a\x07", "a RAR archive: unpack it first"),
        (b"\x1f\x8b\x08", "compressed with gzip: unpack it first"),
        (b"ANDROID!", "a boot image, not a package"),
    ];
    let is_tar = start
        .get(257..)
        .is_some_and(|rest| rest.starts_with(b"ustar"));
    let marked = FORMS.iter().find(|(mark, _)| start.starts_with(mark));
    let tar = is_tar.then_some("a tar archive: unpack it first");
    encryption(start).or(marked.map(|&(_, form)| form)).or(tar)
}

/// Reads well after "is".
pub fn encryption(start: &[u8]) -> Option<&'static str> {
    if start.starts_with(b"OPPOENCRYPT!") {
        return Some("encrypted by OPPO or realme (ozip): decrypt it first");
    }
    start
        .starts_with(b"Salted__")
        .then_some("encrypted with OpenSSL: decrypt it first")
}

/// What a file is that should be text, if it is not. Reads well after "is".
pub fn not_text(start: &[u8]) -> Option<&'static str> {
    let is_control = |byte: &&u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    let is_binary = crate::support::text::clean(start)
        .iter()
        .filter(is_control)
        .count()
        > 1;
    encryption(start).or(is_binary.then_some("not text: it may be encrypted or damaged"))
}

/// What to say of an updater-script that does not parse, if its first line shows that it is shell.
pub fn misplaced_shell(script: &[u8]) -> Option<&'static str> {
    let problem = "this is a shell script, and not edify\nA shell installer's script must be update-binary itself.";
    script
        .strip_prefix(b"#")
        .unwrap_or(script)
        .starts_with(b"!/")
        .then_some(problem)
}
