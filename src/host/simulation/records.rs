//! `device.state`: what a folder cannot hold without root. Later releases must still read it.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::nodes::plain_name;
use crate::support::text::{self, as_path};

const HEADING: &str = "edify-device";
const VERSION: u64 = 1;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it does not start with \"{HEADING}\" and a version")]
    Heading,
    #[error("it has format {0}, and this edify knows only {VERSION}: use a newer edify")]
    Newer(u64),
    #[error("line {0} is damaged")]
    Line(usize),
}

/// Why an image's length is not simply a partition's size, as it is for the user's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sizing {
    /// Made here without a known size.
    Growing,
    /// Sized by an op list.
    Logical,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub mode: Option<u32>,
    pub extended: BTreeMap<Vec<u8>, Vec<u8>>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Records {
    pub partitions: BTreeMap<String, Sizing>,
    /// Where each partition was last mounted, and so which files a format removes.
    pub points: BTreeMap<String, PathBuf>,
    pub files: BTreeMap<PathBuf, Attributes>,
}

impl Records {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let bytes = text::clean(bytes);
        let mut lines = bytes.split(|&byte| byte == b'\n');
        let mut heading = text::words(lines.next().unwrap_or_default());
        let is_ours = heading.next() == Some(HEADING.as_bytes());
        match heading.next().and_then(text::decimal).filter(|_| is_ours) {
            None | Some(0) => return Err(Error::Heading),
            Some(VERSION) => {}
            Some(newer) => return Err(Error::Newer(newer)),
        }
        let mut records = Self::default();
        for (line, number) in lines.zip(2..) {
            let words: Vec<&[u8]> = text::words(line).collect();
            records.take(&words).ok_or(Error::Line(number))?;
        }
        Ok(records)
    }

    fn take(&mut self, words: &[&[u8]]) -> Option<()> {
        let path = |word| Some(as_path(&unescaped(word)?).to_owned());
        match *words {
            [] => {}
            [b"growing", name] => _ = self.partitions.insert(plain_name(name)?, Sizing::Growing),
            [b"logical", name] => _ = self.partitions.insert(plain_name(name)?, Sizing::Logical),
            [b"point", name, point] => _ = self.points.insert(plain_name(name)?, path(point)?),
            [b"file", name, ref settings @ ..] => {
                let attributes = self.files.entry(path(name)?).or_default();
                for setting in settings {
                    attributes.take(setting)?;
                }
            }
            _ => return None,
        }
        Some(())
    }

    pub fn to_text(&self) -> Vec<u8> {
        let mut lines = vec![format!("{HEADING} {VERSION}")];
        let path = |path: &PathBuf| escaped(path.as_os_str().as_bytes());
        lines.extend(self.partitions.iter().map(|(name, sizing)| match sizing {
            Sizing::Growing => format!("growing {name}"),
            Sizing::Logical => format!("logical {name}"),
        }));
        for (name, point) in &self.points {
            lines.push(format!("point {name} {}", path(point)));
        }
        for (name, attributes) in &self.files {
            lines.push(format!("file {} {}", path(name), attributes.to_text()));
        }
        (lines.join("\n") + "\n").into()
    }
}

impl Attributes {
    fn take(&mut self, setting: &[u8]) -> Option<()> {
        let (key, value) = str::from_utf8(setting).ok()?.split_once('=')?;
        match key {
            "uid" => self.uid = Some(value.parse().ok()?),
            "gid" => self.gid = Some(value.parse().ok()?),
            "mode" => self.mode = Some(u32::from_str_radix(value, 8).ok()?),
            _ => {
                let (key, value) = (unescaped(key.as_bytes())?, unescaped(value.as_bytes())?);
                self.extended.insert(key, value);
            }
        }
        Some(())
    }

    fn words(&self, extended: impl Fn(&[u8], &[u8]) -> String) -> String {
        let plain = [
            self.uid.map(|uid| format!("uid={uid}")),
            self.gid.map(|gid| format!("gid={gid}")),
            self.mode.map(|mode| format!("mode={mode:04o}")),
        ];
        let rest = self
            .extended
            .iter()
            .map(|(key, value)| extended(key, value));
        let words: Vec<String> = plain.into_iter().flatten().chain(rest).collect();
        words.join(" ")
    }

    fn to_text(&self) -> String {
        self.words(|key, value| format!("{}={}", escaped(key), escaped(value)))
    }

    /// In the words of `set_metadata`.
    pub fn describe(&self) -> String {
        self.words(|key, value| match (key, value) {
            (b"security.selinux", [label @ .., 0]) => format!("selabel={}", text::shown(label)),
            (b"security.capability", &[_, _, _, _, a, b, c, d, _, _, _, _, e, f, g, h, ..]) => {
                let permitted = u64::from_le_bytes([a, b, c, d, e, f, g, h]);
                format!("capabilities={permitted:#x}")
            }
            _ => format!("{}={}", escaped(key), escaped(value)),
        })
    }
}

/// One word, with `%` and two hex digits for each byte that could not stand in it.
fn escaped(bytes: &[u8]) -> String {
    let mut word = String::new();
    for &byte in bytes {
        if byte.is_ascii_graphic() && !b"%=".contains(&byte) {
            word.push(byte.into());
        } else {
            word += &format!("%{byte:02x}");
        }
    }
    word
}

fn unescaped(word: &[u8]) -> Option<Vec<u8>> {
    let mut pieces = word.split(|&byte| byte == b'%');
    let mut bytes = pieces.next()?.to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        bytes.extend(hex::decode(digits).ok()?);
        bytes.extend(rest);
    }
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Folders in this form exist, so this text must never be edited to suit the code.
    const FORMAT_1: &str = "edify-device 1\ngrowing boot\nlogical system\npoint APP /system\n\
        file /system/a%20b%ff uid=0 gid=2000 mode=4755 security.selinux=u:r:x:s0%00\n";

    #[test]
    fn format_1_is_read_and_written() {
        let records = Records::parse(FORMAT_1.as_bytes()).unwrap();
        let attributes = &records.files[as_path(b"/system/a b\xff")];
        let expected = "uid=0 gid=2000 mode=4755 selabel=u:r:x:s0";
        assert_eq!(attributes.describe(), expected);
        assert_eq!(records.to_text(), FORMAT_1.as_bytes());
    }

    #[test]
    fn other_text_is_refused() {
        for (text, error) in [
            ("", Error::Heading),
            ("edify-device 2\nnew things", Error::Newer(2)),
            ("edify-device 1\nlogical ../x", Error::Line(2)),
            ("edify-device 1\n\nfile /a%f", Error::Line(3)),
        ] {
            assert_eq!(Records::parse(text.as_bytes()), Err(error));
        }
    }
}
