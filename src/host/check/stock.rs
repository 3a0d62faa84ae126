//! What an Android version's own updater refuses, and this one does not.

use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::io::{self, Read};
use std::str::FromStr;

use memchr::memmem;

use super::report::{Diagnostic, Place, Report};
use super::script::{Call, Parsed};
use crate::blocks::TransferList;
use crate::blocks::list::Content;
use crate::builtins::{Era, Form, Functions};
use crate::support::text::{self, shown};

/// Android's version, times ten.
#[derive(Clone, Copy, Debug)]
pub struct Version(u16);

pub const fn since(first: u16) -> Era {
    Era { first, last: None }
}

pub const fn between(first: u16, last: u16) -> Era {
    let last = Some(last);
    Era { first, last }
}

impl FromStr for Version {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers: Result<Vec<u16>, _> = text.split('.').map(str::parse).collect();
        match numbers.unwrap_or_default()[..] {
            [major @ 2..=20] | [major @ 9..=20, _, ..] => Ok(Self(major * 10)),
            [major @ 2..=8, minor @ ..=4, ..] | [major @ 1, minor @ 6, ..] => {
                Ok(Self(major * 10 + minor))
            }
            _ => Err("expected an Android version from 1.6 on, such as 4.4, 7.1 or 14"),
        }
    }
}

impl Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Android {}", between(self.0, self.0))
    }
}

impl Version {
    pub fn is_in(self, era: Era) -> bool {
        era.includes(self.0)
    }

    pub fn refuses(self, what: impl Display) -> Diagnostic {
        Diagnostic::error("stock", format!("the updater of {self} refuses {what}"))
    }

    fn needs(self, era: Era, what: impl Display) -> Option<Diagnostic> {
        (!self.is_in(era)).then(|| self.refuses(format!("{what}\nStock has it in Android {era}.")))
    }
}

/// Once for each function and argument count.
pub fn check_calls<'a>(
    script: &Parsed,
    calls: impl Iterator<Item = &'a Call<'a>>,
    functions: &Functions,
    version: Version,
    report: &mut Report,
) {
    let mut seen = BTreeSet::new();
    for call in calls {
        if let Some(what) = refusal(call, functions, version)
            && seen.insert(what.clone())
        {
            report.add(version.refuses(what).at(script.name_place(call.expr)));
        }
    }
}

fn refusal(call: &Call, functions: &Functions, version: Version) -> Option<String> {
    let (name, count) = (shown(&call.name), call.arguments.len());
    let Some(builtin) = functions.builtin(call.name.as_bytes()) else {
        return Some(format!(
            "the function {name}\nStock does not load functions from the package."
        ));
    };
    let (known, others): (Vec<&Form>, Vec<_>) = builtin
        .forms
        .iter()
        .partition(|form| version.is_in(form.stock));
    if known.is_empty() {
        let first = others.iter().map(|form| form.stock.first).min()?;
        let lasts: Option<Vec<u16>> = others.iter().map(|form| form.stock.last).collect();
        let last = lasts.and_then(|lasts| lasts.into_iter().max());
        return Some(format!(
            "the function {name}\nStock has it in Android {}.",
            Era { first, last }
        ));
    }
    let fits = |forms: &[&Form]| forms.iter().any(|form| form.accepts(count));
    let forms = Vec::from_iter(known.iter().map(|form| format!("({})", form.arguments)));
    (fits(&others) && !fits(&known)).then(|| {
        format!(
            "{name} with {count} arguments\nThere it takes {}.",
            forms.join(" or ")
        )
    })
}

/// Looks at the script as it was saved, which the parser never sees.
pub fn check_text(script: &Parsed, version: Version, report: &mut Report) {
    /// Until Android 7, a string went unchecked into a buffer of this size.
    const OLD_STRING_BUFFER: usize = 1024;
    let saved = &script.saved[..];
    let mut refuse = |what: &str, offset: usize| {
        let line = memchr::memchr_iter(b'\n', &saved[..offset]).count() + 1;
        report.add(
            version
                .refuses(what)
                .at(Place::line(&script.file, saved, line)),
        );
    };
    if matches!(
        saved,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..]
    ) {
        return refuse(
            "a script in UTF-16\nSave it as UTF-8 without a byte order mark.",
            0,
        );
    }
    if saved.starts_with(b"\xef\xbb\xbf") {
        refuse(
            "a byte order mark\nSave the script as UTF-8 without one.",
            0,
        );
    }
    let (mut offset, mut carriage_return, mut long_string) = (0, None, None);
    while let Some(found) = memchr::memchr3(b'"', b'#', b'\r', &saved[offset..]) {
        let start = offset + found;
        let rest = &saved[start..];
        offset = match rest[0] {
            b'"' => {
                let (written, length) = string_lengths(rest);
                long_string = long_string.or((length >= OLD_STRING_BUFFER).then_some(start));
                start + written
            }
            b'#' => memchr::memchr(b'\n', rest).map_or_else(
                || {
                    refuse(
                        "a last line that is a comment and has no line end\nEnd the line.",
                        start,
                    );
                    saved.len()
                },
                |end| start + end,
            ),
            _ => {
                carriage_return.get_or_insert(start);
                start + 1
            }
        };
    }
    if let Some(offset) = carriage_return {
        refuse(
            "carriage returns (CRLF)\nSave the script with Unix line ends.",
            offset,
        );
    }
    if let Some(offset) = long_string.filter(|_| !version.is_in(since(70))) {
        refuse(
            "a string of 1024 bytes or more\nJoin shorter ones with +.",
            offset,
        );
    }
}

/// The bytes that the quoted string at the start of `text` takes up, and about how many it holds.
fn string_lengths(text: &[u8]) -> (usize, usize) {
    let (mut offset, mut length) = (1, 0);
    while let Some(&byte) = text.get(offset).filter(|&&byte| byte != b'"') {
        offset += if byte == b'\\' { 2 } else { 1 };
        length += 1;
    }
    ((offset + 1).min(text.len()), length)
}

pub fn check_list(
    file: &str,
    saved: &[u8],
    list: &TransferList,
    version: Version,
    report: &mut Report,
) {
    let era = match list.version {
        1 => between(50, 71),
        2 => between(51, 71),
        3 => since(60),
        _ => since(70),
    };
    let mut add = |line, refusal: Option<Diagnostic>| {
        if let Some(refusal) = refusal {
            report.add(refusal.at(Place::line(file, saved, line)));
        }
    };
    add(
        1,
        version.needs(era, format!("a transfer list of version {}", list.version)),
    );
    let unclean = "a transfer list with CRLF, a byte order mark or UTF-16";
    add(
        1,
        (text::clean(saved) != saved).then(|| version.refuses(unclean)),
    );
    if let Some(tree) = list
        .fills
        .iter()
        .find(|fill| matches!(fill.content, Content::HashTree(_)))
    {
        add(tree.line, version.needs(since(100), "compute_hash_tree"));
    }
}

/// Searches all the bytes, since an imgdiff patch has its own patches anywhere inside it.
pub fn check_patches(patches: &mut dyn Read, version: Version) -> io::Result<Option<Diagnostic>> {
    let Some(refusal) = version.needs(since(90), "patches in BSDF2") else {
        return Ok(None);
    };
    let mut bytes = Vec::new();
    while patches.take(1 << 20).read_to_end(&mut bytes)? > 0 {
        let is_header = |at: usize| matches!(bytes[at + 5..], [1 | 2, 1 | 2, 1 | 2, ..]);
        if memmem::find_iter(&bytes, b"BSDF2").any(is_header) {
            return Ok(Some(refusal));
        }
        // A header may lie across two reads.
        bytes.drain(..bytes.len().saturating_sub(7));
    }
    Ok(None)
}

pub fn check_new_data(name: &[u8], version: Version) -> Option<Diagnostic> {
    match name {
        [.., b'.', b'b', b'r'] => version.needs(since(81), "new data in brotli"),
        [.., b'.', b'x', b'z'] => version.needs(between(51, 60), "new data in xz"),
        _ => None,
    }
}
