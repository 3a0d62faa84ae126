//! The logical partitions and groups that a super image describes.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use crate::android::dynamic::{Geometry, Metadata, Name, Partition};
use crate::host::image::Image;
use crate::host::terminal::remark;
use crate::support::text::{shown, shown_path};

const SECTOR: u64 = 512;
/// In a whole super, where the geometry and its backup are, and where the metadata starts.
const GEOMETRY_OFFSETS: [u64; 2] = [4096, 8192];
const METADATA_OFFSET: u64 = 12288;
const GEOMETRY_ROOM: u64 = 4096;
pub const SUFFIXES: [&[u8]; 2] = [b"_a", b"_b"];

/// Names are as op lists have them: without the slot's suffix, which the updater adds.
pub struct Layout {
    /// Each group's limit. The default group is not among them.
    pub groups: BTreeMap<Name, u64>,
    /// Each partition's group.
    pub partitions: BTreeMap<Name, Name>,
    /// Empty on a device without slots.
    pub suffix: &'static [u8],
    /// Whether the image holds the partitions too, as super_empty.img does not.
    pub is_whole: bool,
    metadata: Metadata,
    image: Image,
}

impl Layout {
    pub fn read(image: Image) -> Result<Self> {
        let failed = || {
            format!(
                "{} is no super_empty.img or super.img",
                shown_path(image.path())
            )
        };
        let (metadata, is_whole) = find_metadata(&image).with_context(failed)?;
        let mut layout = Self {
            groups: BTreeMap::new(),
            partitions: BTreeMap::new(),
            suffix: slot_in_use(&metadata).map_or(b"", |slot| SUFFIXES[slot]),
            is_whole,
            metadata,
            image,
        };
        let plain = |name: &Name| name.0.strip_suffix(layout.suffix).map(Name::from);
        for partition in lasting(&layout.metadata) {
            let Some(name) = plain(&partition.name) else {
                continue;
            };
            let group = plain(&partition.group).unwrap_or_else(|| partition.group.clone());
            layout.partitions.insert(name, group);
        }
        let groups = layout.metadata.groups.iter();
        let groups = groups.filter(|group| !matches!(&group.name.0[..], b"default" | b"cow"));
        layout.groups = groups
            .filter_map(|group| Some((plain(&group.name)?, group.limit)))
            .collect();
        for name in layout.partitions.keys().chain(layout.groups.keys()) {
            // The name stands in an op list, and in the names of entries.
            let is_usable = |byte: &u8| byte.is_ascii_graphic() && !b"#/\\".contains(byte);
            ensure!(
                !name.0.is_empty() && name.0.iter().all(is_usable),
                "{} has the name \"{name}\", which no op list can hold",
                layout.path()
            );
        }
        Ok(layout)
    }

    /// Whether the image starts as a super does, however damaged the rest may be.
    pub fn is_in(image: &Image) -> bool {
        let has_magic = |offset| bytes_at(image, offset, 4).is_ok_and(|bytes| bytes == b"gDla");
        has_magic(0) || GEOMETRY_OFFSETS.into_iter().any(has_magic)
    }

    pub fn path(&self) -> String {
        shown_path(self.image.path())
    }

    fn stored(&self, name: &Name) -> Option<&Partition> {
        self.metadata.partition(&name.with_suffix(self.suffix))
    }

    /// Whether the image shows that the partition is meant to hold nothing.
    pub fn leaves_empty(&self, name: &Name) -> bool {
        self.is_whole
            && self
                .stored(name)
                .is_some_and(|partition| partition.size() == 0)
    }

    /// The partitions of a whole super that hold something.
    pub fn contents(&self) -> Result<Vec<(Name, Image)>> {
        let (path, mut contents) = (self.path(), Vec::new());
        for partition in self
            .metadata
            .partitions
            .iter()
            .filter(|it| self.is_whole && it.size() > 0)
        {
            let name = partition.name.0.strip_suffix(self.suffix).map(Name::from);
            let Some(name) = name.filter(|name| self.partitions.contains_key(name)) else {
                remark(format_args!(
                    "note: {} in {path} belongs to the other slot or is temporary, so it is left out",
                    partition.name
                ));
                continue;
            };
            let mut ranges = Vec::new();
            for extent in &partition.extents {
                let bytes = extent.sectors.start * SECTOR..extent.sectors.end * SECTOR;
                let end = self.image.size();
                ranges.push(match extent.device {
                    Some(0) if bytes.end <= end => bytes,
                    Some(0) => bail!("{path} is cut short: it has {end} bytes, and {name} reaches byte {}", bytes.end),
                    Some(_) => bail!("{name} lies partly outside {path}, on another device.\nGive it as {name}.img."),
                    None => end..end + (bytes.end - bytes.start),
                });
            }
            let label = PathBuf::from(format!("{} in {path}", shown(&name.0)));
            contents.push((name, self.image.part(label, ranges)));
        }
        Ok(contents)
    }

    /// The metadata with every partition empty.
    pub fn emptied(&self) -> Metadata {
        let emptied = |partition: &Partition| Partition {
            extents: Vec::new(),
            ..partition.clone()
        };
        Metadata {
            partitions: lasting(&self.metadata).map(emptied).collect(),
            ..self.metadata.clone()
        }
    }

    /// What the updater starts from on a super that has no metadata.
    pub fn empty_image(&self) -> Result<Vec<u8>> {
        let emptied = self.emptied();
        if !self.is_whole && emptied == self.metadata {
            // Only the original says which names take the slot's suffix.
            return bytes_at(
                &self.image,
                0,
                GEOMETRY_ROOM + u64::from(emptied.geometry.copy_size),
            );
        }
        Ok([emptied.geometry.to_bytes(), emptied.to_bytes()].concat())
    }
}

/// Without those that snapshots and `adb remount` make on a running phone.
fn lasting(metadata: &Metadata) -> impl Iterator<Item = &Partition> + Clone {
    let partitions = metadata.partitions.iter();
    partitions.filter(|partition| partition.group.0 != b"cow" && partition.name.0 != b"scratch")
}

/// None if the names have no slot suffixes.
fn slot_in_use(metadata: &Metadata) -> Option<usize> {
    let slot = |partition: &Partition| {
        SUFFIXES
            .iter()
            .position(|end| partition.name.0.ends_with(end))
    };
    let slots: Option<Vec<_>> = lasting(metadata)
        .map(|it| Some((it.size() == 0, slot(it)?)))
        .collect();
    Some(slots?.into_iter().min()?.1)
}

fn bytes_at(image: &Image, offset: u64, size: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; size as usize];
    let count = image.read_up_to(&mut bytes, offset)?;
    bytes.truncate(count);
    Ok(bytes)
}

/// Also says whether the image is a whole super.
fn find_metadata(image: &Image) -> Result<(Metadata, bool)> {
    let geometry_at =
        |offset| anyhow::Ok(Geometry::parse(&bytes_at(image, offset, GEOMETRY_ROOM)?)?);
    let metadata_at = |offset, geometry: Geometry| {
        let bytes = bytes_at(image, offset, geometry.copy_size.into())?;
        anyhow::Ok(Metadata::parse(&bytes, geometry, 0)?)
    };
    if let Ok(geometry) = geometry_at(0) {
        return Ok((metadata_at(GEOMETRY_ROOM, geometry)?, false));
    }
    let [primary, backup] = GEOMETRY_OFFSETS;
    let geometry = geometry_at(primary).or_else(|error| geometry_at(backup).or(Err(error)))?;
    let backup = METADATA_OFFSET + u64::from(geometry.slots) * u64::from(geometry.copy_size);
    let metadata = metadata_at(METADATA_OFFSET, geometry)
        .or_else(|error| metadata_at(backup, geometry).or(Err(error)))?;
    // `lpmake --force-full-image` gives an empty super this form too.
    let holds_data = metadata
        .partitions
        .iter()
        .any(|partition| partition.size() > 0);
    Ok((metadata, holds_data))
}
