//! One build of a ROM: its images by partition, and which of those lie in super.

use std::collections::btree_map::Entry;
use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use super::images::{Folder, Place};
use super::layout::{Layout, SUFFIXES};
use crate::android::dynamic::Name;
use crate::host::image::Image;
use crate::host::terminal::remark;
use crate::support::text::shown;

/// The partitions that a phone with slots has only one of. Its fstab would say, but is not at hand.
const SHARED_BY_SLOTS: [&str; 7] = [
    "cache", "frp", "metadata", "misc", "persist", "super", "userdata",
];

pub struct Release {
    pub folder: Folder,
    pub layout: Option<Layout>,
}

impl Release {
    /// The layout is that of `named`, or else of a super.img or super_empty.img in the folder.
    pub fn read(path: &Path, named: Option<&Path>) -> Result<Self> {
        let mut folder = Folder::read(path)?;
        let mut layout = named
            .map(|path| Layout::read(Image::open(path)?))
            .transpose()?;
        // The named file may lie among the images under any name.
        let real = named.map(fs::canonicalize).transpose()?;
        let is_named =
            |place: &Place| matches!(place, Place::File(path) if path.canonicalize().ok() == real);
        let count = folder.images.len();
        folder
            .images
            .retain(|name, place| name == b"super" || real.is_none() || !is_named(place));
        let mut wholes = Vec::new();
        if let Some(named) = layout.as_ref().filter(|_| folder.images.len() < count) {
            wholes.push((named.path(), named.contents()?));
        }
        for name in ["super", "super_empty", "unsparse_super_empty"] {
            let Some(place) = folder.images.get(name.as_bytes()) else {
                continue;
            };
            let image = place.open()?;
            // Without a layout, a file of that name that is no super is an image like any other.
            if name == "super" && layout.is_none() && !Layout::is_in(&image) {
                continue;
            }
            folder.images.remove(name.as_bytes());
            let found = Layout::read(image)?;
            wholes.push((found.path(), found.contents()?));
            match &layout {
                Some(chosen) if found.is_whole || chosen.path() == found.path() => {}
                Some(chosen) => remark(format_args!(
                    "note: the layout is that of {}, so {} is left out",
                    chosen.path(),
                    found.path()
                )),
                None => {
                    remark(format_args!(
                        "note: {} gives the layout of super",
                        found.path()
                    ));
                    layout = Some(found);
                }
            }
        }
        let mut release = Self { folder, layout };
        release.drop_slot_suffixes(None)?;
        for (path, contents) in wholes {
            for (name, image) in contents {
                release.supply(name, image, &path)?;
            }
        }
        Ok(release)
    }

    fn supply(&mut self, name: Name, image: Image, whole: &str) -> Result<()> {
        let is_logical = self.is_logical(&name.0);
        ensure!(
            is_logical,
            "{whole} holds {name}, which the layout that was named lacks"
        );
        match self.folder.images.entry(name.0.clone()) {
            Entry::Vacant(vacant) => _ = vacant.insert(Place::Part(image)),
            Entry::Occupied(taken) if matches!(taken.get(), Place::Part(_)) => {
                remark(format_args!(
                    "note: another super supplies {name}, so the one in {whole} is left out"
                ));
            }
            Entry::Occupied(_) => remark(format_args!(
                "note: {name}.img is taken in place of the {name} in {whole}"
            )),
        }
        Ok(())
    }

    /// Takes system_a.img, as lpunpack names it, for system. `spare` serves a release without a layout.
    pub fn drop_slot_suffixes(&mut self, spare: Option<&Layout>) -> Result<()> {
        let Some(layout) = self
            .layout
            .as_ref()
            .or(spare)
            .filter(|it| !it.suffix.is_empty())
        else {
            return Ok(());
        };
        let other_suffix = if layout.suffix == b"_a" { b"_b" } else { b"_a" };
        let images = &mut self.folder.images;
        for name in layout.partitions.keys() {
            let (own, other) = (
                name.with_suffix(layout.suffix),
                name.with_suffix(other_suffix),
            );
            if let Some(place) = images.remove(&own.0) {
                let is_alone = images.insert(name.0.clone(), place).is_none();
                ensure!(
                    is_alone,
                    "{name}.img and {own}.img are for the same partition"
                );
            }
            if images.remove(&other.0).is_some() {
                remark(format_args!(
                    "note: {other}.img is for the other slot, so it is left out"
                ));
            }
        }
        Ok(())
    }

    pub fn is_logical(&self, name: &[u8]) -> bool {
        self.layout
            .as_ref()
            .is_some_and(|layout| layout.partitions.contains_key(&name.into()))
    }

    /// Whether a physical partition's name is to get the slot's suffix on the phone.
    pub fn is_slotted(&self, name: &[u8]) -> bool {
        self.layout.as_ref().is_some_and(|it| !it.suffix.is_empty())
            && !SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
            && !SHARED_BY_SLOTS.map(str::as_bytes).contains(&name)
    }

    /// Names the images of this source that `target` has no use for.
    pub fn name_unused_sources(&self, target: &Self) {
        let names = self.folder.images.keys();
        for name in names.filter(|name| !target.folder.images.contains_key(*name)) {
            let is_dropped = self.is_logical(name) && !target.is_logical(name);
            let fate = if is_dropped {
                "is removed"
            } else {
                "is not updated"
            };
            remark(format_args!(
                "note: only the source has {0}.img, so {0} {fate}",
                shown(name)
            ));
        }
    }
}
