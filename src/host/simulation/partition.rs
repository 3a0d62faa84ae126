//! A partition, kept as NAME.img.

use std::fs;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

use super::tree::{open_plain, replace_file};
use crate::device::{Access, Storage};
use crate::host::image::Image;
use crate::support::parallel::{PIECE, lock};

/// The size that a partition of unknown size shows to a writer. Phones' are far smaller.
pub const ROOM: u64 = 1 << 40;
/// And the least that it shows to a reader, which is enough for the bootloader's message.
const LEAST_SIZE: u64 = 1 << 20;

pub struct Partition {
    pub name: String,
    pub(super) number: u64,
    pub path: PathBuf,
    /// An image elsewhere that it starts as.
    source: Option<PathBuf>,
    /// How much the package's transfer lists need.
    needed: u64,
    state: Mutex<State>,
}

struct State {
    contents: Option<Contents>,
    grows: bool,
    history: History,
}

/// What a run has done with a partition.
#[derive(Clone, Copy, Default)]
pub struct History {
    /// Its length when it was first opened. None if it had no image.
    pub first_length: Option<u64>,
    pub is_changed: bool,
    /// Whether it was read while it had no image.
    pub was_missed: bool,
}

#[derive(Clone)]
enum Contents {
    Absent,
    /// Not written yet.
    Original(Arc<Image>),
    Writable(Arc<fs::File>),
}

impl Contents {
    fn length(&self) -> io::Result<Option<u64>> {
        Ok(match self {
            Self::Absent => None,
            Self::Original(image) => Some(image.size()),
            Self::Writable(file) => Some(file.metadata()?.len()),
        })
    }
}

impl Partition {
    pub(super) fn new(
        name: String,
        number: u64,
        path: PathBuf,
        source: Option<PathBuf>,
        grows: bool,
        needed: u64,
    ) -> Self {
        let state = State {
            contents: None,
            grows,
            history: History::default(),
        };
        Self {
            name,
            number,
            path,
            source,
            needed,
            state: Mutex::new(state),
        }
    }

    pub fn exists(&self) -> bool {
        fs::symlink_metadata(&self.path).is_ok()
    }

    pub fn history(&self) -> History {
        lock(&self.state).history
    }

    pub fn grows(&self) -> bool {
        lock(&self.state).grows
    }

    fn load(&self, state: &mut State) -> io::Result<Contents> {
        if let Some(contents) = &state.contents {
            return Ok(contents.clone());
        }
        let origin = match &self.source {
            None if self.exists() => open_plain(&self.path, false).map(|_| Some(&self.path))?,
            source => source.as_ref(),
        };
        let image = origin.map(Image::open).transpose();
        let contents = match image.map_err(io::Error::other)? {
            Some(image) => Contents::Original(Arc::new(image)),
            None => Contents::Absent,
        };
        state.history.first_length = contents.length()?;
        Ok(state.contents.insert(contents).clone())
    }

    /// The size of its image, if it has one.
    pub fn length(&self) -> io::Result<Option<u64>> {
        self.load(&mut lock(&self.state))?.length()
    }

    /// The image as a raw file of the folder's own.
    fn writable(&self) -> io::Result<Arc<fs::File>> {
        let mut state = lock(&self.state);
        let file = Arc::new(match self.load(&mut state)? {
            Contents::Writable(file) => return Ok(file),
            Contents::Absent => replace_file(&self.path, |_| Ok(()))?,
            Contents::Original(image) if image.is_sparse() || self.source.is_some() => {
                replace_file(&self.path, |file| copy_with_holes(&image, file))?
            }
            Contents::Original(_) => open_plain(&self.path, true)?,
        });
        state.contents = Some(Contents::Writable(file.clone()));
        state.history.is_changed = true;
        Ok(file)
    }

    /// Makes sure that the folder has the image, with this many bytes.
    pub fn set_length(&self, length: u64) -> io::Result<()> {
        if self.exists() && self.length()? == Some(length) {
            return Ok(());
        }
        self.writable()?.set_len(length)
    }

    /// Takes a raw file on the folder's filesystem as its image. One of a known size keeps that.
    pub(crate) fn adopt(&self, image: &std::path::Path) -> io::Result<()> {
        let mut state = lock(&self.state);
        let room = self.load(&mut state)?.length()?.filter(|_| !state.grows);
        let file = open_plain(image, true)?;
        let size = file.metadata()?.len();
        if let Some(room) = room {
            if size > room {
                return Err(io::Error::other(format!(
                    "it has {size} bytes, and the partition has room for {room}"
                )));
            }
            file.set_len(room)?;
        }
        fs::rename(image, &self.path)?;
        state.contents = Some(Contents::Writable(Arc::new(file)));
        state.history.is_changed = true;
        Ok(())
    }

    /// Gives it a size, from which it no longer grows.
    pub(super) fn resize(&self, size: u64) -> io::Result<()> {
        lock(&self.state).grows = false;
        self.set_length(size)
    }

    /// Forgets its contents. One of a known size keeps that, and reads as zeros.
    pub fn clear(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        let Some(length) = self.load(&mut state)?.length()? else {
            return Ok(());
        };
        let kept = if state.grows { 0 } else { length };
        let file = replace_file(&self.path, |file| file.set_len(kept))?;
        state.contents = Some(Contents::Writable(Arc::new(file)));
        state.history.is_changed = true;
        Ok(())
    }

    pub(super) fn remove(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        self.load(&mut state)?;
        if self.exists() {
            fs::remove_file(&self.path)?;
            state.history.is_changed = true;
        }
        (state.contents, state.grows) = (Some(Contents::Absent), true);
        Ok(())
    }

    pub(super) fn open(self: Arc<Self>, access: Access) -> io::Result<Box<dyn Storage>> {
        let length = self.length()?.unwrap_or(0);
        let size = match access {
            _ if !self.grows() => length,
            // A script may hash all that it is shown.
            Access::Read => length.max(self.needed).max(LEAST_SIZE),
            Access::Update | Access::Create => length.max(ROOM),
        };
        Ok(Box::new(Handle {
            partition: self,
            size,
            may_write: access != Access::Read,
        }))
    }
}

/// Leaves holes where the image has zeros.
pub fn copy_with_holes(image: &Image, file: &fs::File) -> io::Result<()> {
    let (mut buffer, zeros) = (vec![0; PIECE], vec![0; PIECE]);
    file.set_len(image.size())?;
    for offset in (0..image.size()).step_by(PIECE) {
        let read = image.read_up_to(&mut buffer, offset);
        let count = read.map_err(io::Error::other)?;
        if buffer[..count] != zeros[..count] {
            file.write_all_at(&buffer[..count], offset)?;
        }
    }
    Ok(())
}

struct Handle {
    partition: Arc<Partition>,
    size: u64,
    may_write: bool,
}

impl Handle {
    fn writable(&self, end: u64) -> io::Result<Arc<fs::File>> {
        match end {
            _ if !self.may_write => Err(Errno::EBADF.into()),
            end if end > self.size => Err(Errno::ENOSPC.into()),
            _ => self.partition.writable(),
        }
    }
}

impl Storage for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let wanted = self.size.saturating_sub(offset).min(buffer.len() as u64);
        let buffer = &mut buffer[..wanted as usize];
        let contents = self.partition.load(&mut lock(&self.partition.state))?;
        let count = match contents {
            Contents::Absent => {
                lock(&self.partition.state).history.was_missed = true;
                0
            }
            Contents::Original(image) => {
                image.read_up_to(buffer, offset).map_err(io::Error::other)?
            }
            Contents::Writable(file) => file.read_at(buffer, offset)?,
        };
        if count > 0 {
            return Ok(count);
        }
        buffer.fill(0);
        Ok(buffer.len())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let file = self.writable(offset.saturating_add(data.len() as u64))?;
        file.write_all_at(data, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    /// Discarded blocks read as zeros on any PC, and count towards the image's length.
    fn discard(&self, range: Range<u64>) -> io::Result<bool> {
        let file = self.writable(range.end)?;
        let length = file.metadata()?.len();
        file.set_len(length.max(range.end))?;
        let (start, end) = (range.start, range.end.min(length));
        let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        if start < end && fallocate(&*file, hole, start as _, (end - start) as _).is_err() {
            let zeros = vec![0; PIECE];
            for at in (start..end).step_by(PIECE) {
                file.write_all_at(&zeros[..(end - at).min(PIECE as u64) as usize], at)?;
            }
        }
        Ok(true)
    }
}
