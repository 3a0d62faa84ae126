//! The metadata's `ota-property-files`: where entries lie in the zip, as `name:offset:size,...`.
//!
//! The lists name the metadata itself. So they get their full room before the zip is written, and
//! their numbers afterwards, in place.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

use super::archive::Entries;
use super::existing::open_archive;
use super::metadata::{self, PROTOBUF_ENTRY, TEXT_ENTRY};
use super::protobuf::Message;
use super::settings::with_value;
use crate::host::terminal::remark;
use crate::support::text::{self, shown};

/// The most digits in an offset or a size, which allows for zips of 900 GiB.
const DIGITS: usize = 12;
/// OtaMetadata's map of the same lists, and the two fields of each item.
const PROPERTY_FILES: u64 = 4;
const KEY: u64 = 1;
const VALUE: u64 = 2;
/// Where the CRC is in an entry's local header, and in its header in the directory.
const CRC_OFFSETS: [u64; 2] = [14, 16];

/// The entries that each list names.
pub struct Lists(BTreeMap<String, Vec<Vec<u8>>>);

/// Makes the room, and has every listed entry stored uncompressed.
pub fn prepare(entries: &mut Entries) -> Result<Lists> {
    let saved = metadata::read(entries, TEXT_ENTRY)?.unwrap_or_default();
    let mut lists = Lists(BTreeMap::new());
    for line in String::from_utf8_lossy(&text::clean(&saved)).lines() {
        let Some((key, list)) = line.split_once('=') else {
            continue;
        };
        if key.trim().ends_with("property-files") && !key.trim().starts_with('#') {
            let names = list
                .split(',')
                .filter_map(|item| item.trim().split(':').next());
            let found = names
                .filter(|name| !name.is_empty())
                .filter_map(|name| store(entries, name));
            lists.0.insert(key.trim().into(), found.collect());
        }
    }
    lists.write(entries, &mut |_| Ok((0, 0)))?;
    Ok(lists)
}

fn base_name(entry: &[u8]) -> &[u8] {
    entry.rsplit(|&byte| byte == b'/').next().unwrap_or(entry)
}

/// Finds the entry that a list names without its folder.
fn store(entries: &mut Entries, name: &str) -> Option<Vec<u8>> {
    let usual = [
        format!("META-INF/com/android/{name}").into_bytes(),
        name.into(),
    ];
    let elsewhere = || {
        entries
            .keys()
            .find(|entry| base_name(entry) == name.as_bytes())
            .cloned()
    };
    let Some(found) = usual
        .into_iter()
        .find(|entry| entries.contains_key(entry))
        .or_else(elsewhere)
    else {
        remark(format_args!(
            "note: the metadata lists {}, which the package lacks, so that is dropped",
            shown(name)
        ));
        return None;
    };
    entries.get_mut(&found)?.is_stored = true;
    Some(found)
}

impl Lists {
    /// `locate` gives an entry's offset and size.
    fn write(
        &self,
        entries: &mut Entries,
        locate: &mut impl FnMut(&[u8]) -> Result<(u64, u64)>,
    ) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let (mut text, mut items) = (
            metadata::read(entries, TEXT_ENTRY)?.unwrap_or_default(),
            Vec::new(),
        );
        for (key, names) in &self.0 {
            let (mut places, mut room) = (Vec::new(), 0);
            for entry in names {
                let (name, (offset, size)) =
                    (String::from_utf8_lossy(base_name(entry)), locate(entry)?);
                places.push(format!("{name}:{offset}:{size}"));
                room += name.len() + 2 * DIGITS + 3;
            }
            let mut list = places.join(",");
            list += &" ".repeat(
                room.checked_sub(list.len())
                    .context("the zip is too large")?,
            );
            text = with_value(&text, key, &list);
            let mut item = Message::default();
            item.set_values(KEY, [key.clone().into_bytes()]);
            item.set_values(VALUE, [list.into_bytes()]);
            items.push(item.to_bytes());
        }
        metadata::store(entries, TEXT_ENTRY, text);
        metadata::edit_protobuf(entries, |message| {
            message.set_values(PROPERTY_FILES, items);
            Ok(())
        })
    }

    /// Puts the true numbers into the zip that was written from `entries`.
    pub fn complete(&self, entries: &mut Entries, zip: &File) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let mut archive = open_archive(zip.try_clone()?)?;
        let mut find = |name: &[u8]| {
            let file = archive.get_raw_by_raw_name(name)?;
            let start = file.data_start().context("an entry has no data")?;
            anyhow::Ok((
                (start, file.size()),
                [file.header_start(), file.central_header_start()],
            ))
        };
        self.write(entries, &mut |name| Ok(find(name)?.0))?;
        for name in [TEXT_ENTRY, PROTOBUF_ENTRY] {
            let Some(bytes) = metadata::read(entries, name)? else {
                continue;
            };
            let ((start, _), headers) = find(name)?;
            zip.write_all_at(&bytes, start)?;
            for (header, offset) in headers.into_iter().zip(CRC_OFFSETS) {
                zip.write_all_at(&crc32fast::hash(&bytes).to_le_bytes(), header + offset)?;
            }
        }
        Ok(())
    }
}
