//! Where an image lives, as scripts name it.

use std::fmt;
use std::path::{Path, PathBuf};

use super::{Error, Result, flash};
use crate::device::{Access, System};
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
    /// A partition by its path, else its MTD name, else its by-name link.
    pub fn of_partition(system: &dyn System, name: &[u8]) -> Result<Self> {
        if name.contains(&b'/') {
            return Ok(Self::Device(as_path(name).to_owned()));
        }
        if flash::number(system, name).is_ok() {
            return Ok(Self::Flash(name.to_vec()));
        }
        let link = by_name_link(system, name).ok_or_else(|| Error::NoPartition(shown(name)))?;
        Ok(Self::Device(link))
    }
}

/// Finds a partition's link in the places where Android's versions put them.
pub fn by_name_link(system: &dyn System, name: &[u8]) -> Option<PathBuf> {
    let children = |directory: &Path| -> Vec<PathBuf> {
        let names = system.list(directory).unwrap_or_default();
        names.iter().map(|name| directory.join(name)).collect()
    };
    let controllers = children(Path::new("/dev/block/platform"));
    let nested = controllers
        .iter()
        .flat_map(|controller| children(controller));
    let usual = ["/dev/block", "/dev/block/bootdevice"].map(PathBuf::from);
    let parents = usual.into_iter().chain(controllers.clone()).chain(nested);
    let mut links = parents.map(|parent| parent.join("by-name").join(as_path(name)));
    links.find(|link| !name.is_empty() && !name.contains(&b'/') && system.kind(link).is_some())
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
        let content = |pair: &[&[u8]]| {
            Some((
                decimal(pair[0]).filter(|&size| size > 0)?,
                Sha1::parse(pair.get(1)?)?,
            ))
        };
        let contents: Option<Vec<_>> = rest.chunks(2).map(content).collect();
        let mut contents = contents.ok_or_else(|| Error::BadName(shown(text)))?;
        contents.sort_unstable();
        Ok(Self { location, contents })
    }

    /// Reads the whole file, or the first of a partition's possible contents that it really has.
    pub fn load(&self, system: &dyn System) -> Result<(Vec<u8>, Sha1)> {
        let largest = self.contents.last().map_or(0, |&(size, _)| size);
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
                let mut data = memory::zeroed(largest.min(device.size()?))?;
                device.read_at(&mut data, 0)?;
                data
            }
        };
        let mut found = Sha1::of(b"");
        for &(size, expected) in &self.contents {
            let size = data.len().min(size as usize);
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
