//! The copies of the geometry and the metadata on the super partition.

use std::path::{Path, PathBuf};

use super::{Damage, Device, Error, Geometry, Metadata, Name};
use crate::android::boot_settings;
use crate::device::read_back::is_stored;
use crate::device::{Access, File, System};
use crate::support::text::as_path;

/// Which device and slot hold the metadata that this boot uses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub path: PathBuf,
    /// Empty on a device without slots.
    pub suffix: Vec<u8>,
}

impl Location {
    pub fn find(system: &dyn System) -> Self {
        let suffix = boot_settings::slot_suffix(system);
        let setting = |name| boot_settings::get(system, name).filter(|value| !value.is_empty());
        let name = setting("force_super_partition")
            .or_else(|| Some([&setting("super_partition")?[..], &suffix].concat()))
            .unwrap_or_else(|| b"super".into());
        let path = by_name(&name);
        Self { path, suffix }
    }

    pub fn slot(&self) -> u32 {
        matches!(&self.suffix[..], b"_b" | b"b").into()
    }

    /// Names that have their suffix were written for Android 10's updater, which adds none and uses slot 0.
    pub(super) fn for_names(mut self, have_suffix: bool) -> Self {
        if have_suffix {
            self.suffix.clear();
        }
        self
    }

    /// Where to look for a partition that a script names, and its name there.
    pub(super) fn of_partition(self, name: &Name) -> (Self, Name) {
        let location = self.for_names(name.has_suffix());
        let name = name.with_suffix(&location.suffix);
        (location, name)
    }

    /// The first device is the one that holds the metadata, whatever name it has there.
    pub(super) fn device_path(&self, index: usize, device: &Device) -> PathBuf {
        match index {
            0 => self.path.clone(),
            _ => by_name(&device.name.0),
        }
    }
}

fn by_name(name: &[u8]) -> PathBuf {
    Path::new("/dev/block/by-name").join(as_path(name))
}

/// Opens one of super's devices, which must have `needed` bytes.
pub(super) fn open_device(system: &dyn System, path: &Path, needed: u64) -> Result<File, Error> {
    let file = system.open(path, Access::Read)?;
    let size = file.size()?;
    if size < needed {
        let path = path.to_owned();
        return Err(Error::SmallDevice { path, size, needed });
    }
    Ok(file)
}

/// One slot of an open super partition.
pub struct Super {
    file: File,
    slot: u32,
}

/// A structure, and the offsets of its two copies: last the one that it was read from.
type Found<T> = (T, [u64; 2]);

impl Super {
    pub fn open(system: &dyn System, location: &Location, access: Access) -> Result<Self, Error> {
        Ok(Self {
            file: system.open(&location.path, access)?,
            slot: location.slot(),
        })
    }

    /// Makes reads show what is on the medium. A run that was killed may have left more in memory.
    pub(super) fn settle(&self) -> Result<(), Error> {
        self.file.sync()?;
        Ok(self.file.forget_cached()?)
    }

    pub fn read(&self) -> Result<Metadata, Error> {
        let (geometry, _) = self.find_geometry()?;
        Ok(self.find_metadata(geometry)?.0)
    }

    /// Replaces the metadata, and mends any damaged copy. A valid one is there at every instant.
    pub(super) fn write(&self, metadata: &Metadata) -> Result<(), Error> {
        let (geometry, offsets) = self.find_geometry()?;
        self.replace(offsets, &geometry.to_bytes())?;
        let (_, offsets) = self.find_metadata(geometry)?;
        self.replace(offsets, &metadata.to_bytes())
    }

    /// Gives every slot this metadata. Until that is complete, super has no geometry.
    pub fn format(&self, metadata: &Metadata) -> Result<(), Error> {
        self.write_durably(&[0], &[0; Geometry::END as usize])?;
        let geometry = metadata.geometry;
        let slots = (0..geometry.slots).flat_map(|slot| geometry.offsets(slot));
        self.write_durably(&Vec::from_iter(slots), &metadata.to_bytes())?;
        self.write_durably(&Geometry::OFFSETS, &geometry.to_bytes())
    }

    fn find_geometry(&self) -> Result<Found<Geometry>, Error> {
        self.find(Geometry::OFFSETS, Geometry::ROOM, |bytes| {
            let geometry = Geometry::parse(bytes)?;
            geometry.require_slot(self.slot).map(|()| geometry)
        })
    }

    fn find_metadata(&self, geometry: Geometry) -> Result<Found<Metadata>, Error> {
        let parse = |bytes: &[u8]| Metadata::parse(bytes, geometry, self.slot);
        self.find(
            geometry.offsets(self.slot),
            geometry.copy_size as usize,
            parse,
        )
    }

    fn find<T>(
        &self,
        [primary, backup]: [u64; 2],
        size: usize,
        parse: impl Fn(&[u8]) -> Result<T, Damage>,
    ) -> Result<Found<T>, Error> {
        let read = |offset| {
            parse(&self.bytes_at(offset, size)?).map_err(|damage| {
                let path = self.file.path().to_owned();
                Error::NoMetadata { path, damage }
            })
        };
        let first_error = match read(primary) {
            Ok(found) => return Ok((found, [backup, primary])),
            Err(error) => error,
        };
        match read(backup) {
            Ok(found) => {
                log::warn!("using the backup at byte {backup}, after this: {first_error}");
                Ok((found, [primary, backup]))
            }
            // A copy that cannot be read may be sound, so it must not pass for a blank super.
            Err(error @ Error::Device(_)) => Err(error),
            Err(_) => Err(first_error),
        }
    }

    fn bytes_at(&self, offset: u64, size: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; size];
        let count = self.file.read_up_to(&mut bytes, offset)?;
        bytes.truncate(count);
        Ok(bytes)
    }

    /// Writes one copy at a time, the one in use last.
    fn replace(&self, offsets: [u64; 2], bytes: &[u8]) -> Result<(), Error> {
        for offset in offsets {
            if !self
                .bytes_at(offset, bytes.len())
                .is_ok_and(|old| old == bytes)
            {
                self.write_durably(&[offset], bytes)?;
            }
        }
        Ok(())
    }

    fn write_durably(&self, offsets: &[u64], bytes: &[u8]) -> Result<(), Error> {
        for &offset in offsets {
            self.file.write_at(bytes, offset)?;
        }
        self.settle()?;
        for &offset in offsets {
            if !is_stored(&self.file, bytes, offset)? {
                let path = self.file.path().to_owned();
                return Err(Error::LostWrite { path, offset });
            }
        }
        Ok(())
    }
}
