//! The partition images in a folder.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::blocks::BLOCK;
use crate::host::image::{self, Image};
use crate::host::terminal::remark;
use crate::support::text::{shown, shown_path};

/// Block numbers then fit 32 bits, and the tables for an image stay under 1 GiB.
const MAX_SIZE: u64 = 64 << 30;

/// Where an image is. A source that nothing needs is never opened.
pub enum Place {
    File(PathBuf),
    Chunks(Vec<(u32, PathBuf)>),
    /// A partition of a whole super.
    Part(Image),
}

pub struct Folder {
    /// Each NAME.img by its NAME.
    pub images: BTreeMap<Vec<u8>, Place>,
    others: Vec<PathBuf>,
}

impl Folder {
    pub fn read(folder: &Path) -> Result<Self> {
        let unreadable = || format!("cannot read {}", shown_path(folder));
        let (mut images, mut others) = (BTreeMap::new(), Vec::new());
        for child in fs::read_dir(folder).with_context(unreadable)? {
            let child = child.with_context(unreadable)?;
            let (path, file_name) = (child.path(), child.file_name());
            let (image, number) = image::chunk_name(file_name.as_bytes()).unzip();
            let name = image.unwrap_or(file_name.as_bytes()).strip_suffix(b".img");
            // Hidden files include the `._NAME.img` that macOS leaves beside each file.
            let Some(name) = name.filter(|name| name.first().is_some_and(|first| *first != b'.'))
            else {
                others.push(path);
                continue;
            };
            ensure!(
                !name.contains(&b'\\'),
                "{} has a backslash in its name, which no zip entry can have",
                shown_path(path)
            );
            match (images.get_mut(name), number) {
                (None, None) => _ = images.insert(name.to_vec(), Place::File(path)),
                (None, Some(number)) => {
                    _ = images.insert(name.to_vec(), Place::Chunks(vec![(number, path)]))
                }
                (Some(Place::Chunks(chunks)), Some(number)) => chunks.push((number, path)),
                _ => bail!(
                    "{} has {}.img both whole and as sparse chunks.\nRemove the one that is not meant.",
                    shown_path(folder),
                    shown(name)
                ),
            }
        }
        ensure!(
            !images.is_empty(),
            "{} has no NAME.img files",
            shown_path(folder)
        );
        others.sort();
        Ok(Self { images, others })
    }

    pub fn name_the_other_files(&self) {
        for path in self.others.iter().map(shown_path) {
            remark(format_args!(
                "note: {path} is not a NAME.img file, so it is left out"
            ));
        }
    }
}

impl Place {
    /// The image of a logical partition is filled up to whole blocks, as the partition is.
    pub fn open_for(&self, is_logical: bool) -> Result<Image> {
        let image = self.open()?;
        if !is_logical {
            return Ok(image);
        }
        let whole_blocks = 0..image.size().next_multiple_of(BLOCK);
        Ok(image.part(image.path().into(), [whole_blocks]))
    }

    pub fn open(&self) -> Result<Image> {
        let image = match self {
            Self::File(path) => Image::open(path)?,
            Self::Chunks(chunks) => {
                let open = |(number, path): &(u32, PathBuf)| Ok((*number, image::open_file(path)?));
                Image::from_chunks(chunks.iter().map(open).collect::<Result<_>>()?)?
            }
            Self::Part(image) => image.clone(),
        };
        let (path, size) = (shown_path(image.path()), image.size());
        ensure!(size > 0, "{path} is empty");
        ensure!(
            size <= MAX_SIZE,
            "{path} has {size} bytes; the limit is {MAX_SIZE}"
        );
        Ok(image)
    }
}
