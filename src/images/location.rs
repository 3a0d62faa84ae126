//! Where an image lives, as scripts name it.

use std::fmt;
use std::path::{Path, PathBuf};

use super::{Error, Result, flash};
use crate::android::partition_names;
use crate::device::{Access, File, System};
use crate::patch;
use crate::support::digest::Sha1;
use crate::support::memory;
use crate::support::text::{as_path, decimal, shown, shown_path};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    File(PathBuf),
    Device(PathBuf),
    /// An MTD partition's name.
    Flash(Vec<u8>),
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) | Self::Device(path) => formatter.write_str(&shown_path(path)),
            Self::Flash(name) => write!(formatter, "MTD:{}", shown(name)),
        }
    }
}

impl Location {
    /// A partition by its path, else its MTD name, else its name in the phone's links or tables.
    pub fn of_partition(system: &dyn System, name: &[u8]) -> Result<Self> {
        if name.contains(&b'/') {
            let path = as_path(name);
            return Ok(
                Self::of_flash_node(system, path).unwrap_or_else(|| Self::Device(path.to_owned()))
            );
        }
        match flash::number(system, name) {
            Err(Error::NoFlash(_)) => {}
            found => return found.map(|_| Self::Flash(name.to_vec())),
        }
        let node =
            partition_names::find(system, name)?.ok_or_else(|| Error::NoPartition(shown(name)))?;
        Ok(Self::Device(node))
    }

    /// The MTD partition whose character device this is. Plain writes to it would erase nothing first.
    pub(crate) fn of_flash_node(system: &dyn System, path: &Path) -> Option<Self> {
        if !partition_names::is_character_device(system, path) {
            return None;
        }
        let node = system.canonical(path).ok()?;
        let number = decimal(node.file_name()?.as_encoded_bytes().strip_prefix(b"mtd")?)?;
        flash::name_of(system, number.try_into().ok()?).map(Self::Flash)
    }

    /// Looks up a device that is given by a bare name.
    pub(crate) fn resolved(self, system: &dyn System) -> Result<Self> {
        match self {
            Self::Device(path) => Self::of_partition(system, path.as_os_str().as_encoded_bytes()),
            other => Ok(other),
        }
    }
}

/// Finds a partition's link in the places where Android's versions put them.
pub fn by_name_link(system: &dyn System, name: &[u8]) -> Option<PathBuf> {
    partition_names::links(system, name).into_iter().next()
}

/// The room on an open partition. A character device has no size, unless MediaTek's table gives it one.
pub(super) fn capacity(system: &dyn System, file: &File) -> Result<Option<u64>> {
    let stated = partition_names::window_at(system, file.path()).map(|window| window.size);
    if partition_names::is_character_device(system, file.path()) {
        return Ok(stated);
    }
    Ok(Some(file.size()?.min(stated.unwrap_or(u64::MAX))))
}

/// A path, or `EMMC:DEVICE` or `MTD:NAME` with `:SIZE:SHA1` for each content that it may have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    pub location: Location,
    /// A partition does not say how long its image is. Smallest first.
    pub contents: Vec<(u64, Sha1)>,
}

impl Name {
    pub fn parse(text: &[u8]) -> Result<Self> {
        let fields: Vec<&[u8]> = text.split(|&byte| byte == b':').collect();
        let (location, rest) = match &fields[..] {
            [b"EMMC" | b"BML", device, rest @ ..] => {
                (Location::Device(as_path(device).to_owned()), rest)
            }
            [b"MTD", name, rest @ ..] => (Location::Flash(name.to_vec()), rest),
            _ => (Location::File(as_path(text).to_owned()), &[][..]),
        };
        // Old updaters passed over stray colons, and over pairs that they could not read.
        let rest: Vec<&[u8]> = rest.iter().copied().filter(|it| !it.is_empty()).collect();
        let content = |pair: &[&[u8]]| {
            let digits = pair[0].split(|byte| !byte.is_ascii_digit()).next()?;
            Some((decimal(digits)?, Sha1::parse(pair.get(1)?)?))
        };
        let mut contents: Vec<_> = rest.chunks(2).filter_map(content).collect();
        contents.sort_unstable();
        if !rest.is_empty() && contents.first().is_none_or(|&(size, _)| size == 0) {
            return Err(Error::BadName(shown(text)));
        }
        Ok(Self { location, contents })
    }

    /// See [`Location::resolved`].
    pub(crate) fn resolved(self, system: &dyn System) -> Result<Self> {
        let location = self.location.resolved(system)?;
        Ok(Self { location, ..self })
    }

    /// Reads the whole file, or the first of a partition's possible contents that it really has.
    pub fn load(&self, system: &dyn System) -> Result<(Vec<u8>, Sha1)> {
        let mut sizes = self.contents.iter().map(|&(size, _)| size);
        let loadable = sizes.clone().rfind(|&size| size <= patch::MAX_SIZE);
        let largest = loadable.or(sizes.next()).unwrap_or(0);
        let mut data = match &self.location {
            Location::File(path) => {
                let data = system.read(path, patch::MAX_SIZE as usize)?;
                let hash = Sha1::of(&data);
                return Ok((data, hash));
            }
            _ if largest == 0 => return Err(Error::BadName(self.location.to_string())),
            _ if largest > patch::MAX_SIZE => {
                let (name, source) = (self.location.to_string(), patch::Error::TooLarge(largest));
                return Err(Error::Patch { name, source });
            }
            Location::Flash(name) => flash::Partition::open(system, name)?.read(largest)?,
            Location::Device(path) => {
                let device = system.open(path, Access::Read)?;
                let mut data = memory::zeroed(
                    capacity(system, &device)?.map_or(largest, |room| room.min(largest)),
                )?;
                let count = device.read_up_to(&mut data, 0)?;
                data.truncate(count);
                data
            }
        };
        let mut found = Sha1::of(b"");
        for &(size, expected) in &self.contents {
            let size = size.min(data.len() as u64) as usize;
            found = Sha1::of(&data[..size]);
            if found == expected {
                data.truncate(size);
                return Ok((data, found));
            }
        }
        let expected = self.contents.iter().map(|&(_, hash)| hash).collect();
        Err(Error::Unexpected {
            name: self.location.to_string(),
            expected,
            found,
        })
    }
}
