//! The entries of a zip, which go into the new one as they are stored.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Seek, Write};
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result};
use zip::read::{ArchiveOffset, Config};
use zip::{ZipArchive, ZipWriter};

use crate::host::input::Input;
use crate::package::{Method, Package};
use crate::support::text::shown_path;

pub struct Zip {
    /// Decides what the entries are, as it does on the phone.
    package: Package,
    archive: RefCell<ZipArchive<BufReader<File>>>,
}

/// One entry of a [`Zip`].
pub struct Member {
    zip: Rc<Zip>,
    in_package: usize,
    in_archive: usize,
}

impl Zip {
    pub fn open(path: &Path) -> Result<Rc<Self>> {
        let package = Input::open(path)?.package;
        let archive = open_archive(File::open(path)?);
        let archive = archive.with_context(|| format!("cannot read {}", shown_path(path)))?;
        Ok(Rc::new(Self {
            package,
            archive: archive.into(),
        }))
    }

    pub fn has_whole_file_signature(&self) -> bool {
        // The comment then ends with two lengths, and this between them.
        matches!(self.archive.borrow().comment(), [.., 0xff, 0xff, _, _])
    }

    pub fn members(self: &Rc<Self>) -> Result<Vec<Member>> {
        let archive = self.archive.borrow();
        let mut by_offset = BTreeMap::new();
        for index in 0..archive.len() {
            by_offset.insert(archive.by_index_data(index)?.header_start(), index);
        }
        let entries = self.package.entries().iter().enumerate();
        let members = entries.map(|(in_package, entry)| {
            let in_archive = *by_offset
                .get(&entry.offset)
                .context("the zip's directory is damaged")?;
            Ok(Member {
                zip: self.clone(),
                in_package,
                in_archive,
            })
        });
        members.collect()
    }
}

pub fn open_archive(file: File) -> Result<ZipArchive<BufReader<File>>> {
    let config = Config {
        archive_offset: ArchiveOffset::Known(0),
    };
    Ok(ZipArchive::with_config(
        config,
        BufReader::with_capacity(64 << 10, file),
    )?)
}

impl Member {
    pub fn entry(&self) -> &crate::package::Entry {
        &self.zip.package.entries()[self.in_package]
    }

    pub fn is_stored(&self) -> bool {
        self.entry().method == Method::Stored
    }

    pub fn unpack_to(&self, out: &mut dyn Write) -> Result<()> {
        io::copy(&mut self.zip.package.reader(self.entry())?, out)?;
        Ok(())
    }

    /// Adds it as `name`, without unpacking it.
    pub fn copy_to<W: Write + Seek>(&self, out: &mut ZipWriter<W>, name: &[u8]) -> Result<()> {
        let mut archive = self.zip.archive.borrow_mut();
        let file = archive.by_index_raw(self.in_archive)?;
        match str::from_utf8(name) {
            Ok(name) if file.name_raw() != name.as_bytes() => {
                out.raw_copy_file_rename(file, name)?
            }
            _ => out.raw_copy_file(file)?,
        }
        Ok(())
    }
}
