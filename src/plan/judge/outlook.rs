//! How much of what the phone shows now will still hold at a later step.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::reach::{is_scratch, plain_path};
use crate::android::dynamic::{self, Forecast};
use crate::android::partition_names::is_character_device;
use crate::builtins::effects::{Effect, Foreseen, Volume};
use crate::device::{self, Access, Kind, System, parent_of};
use crate::images::{self, Location, Name};

/// Past this many, comparing each write with all before it would not be linear.
const MAX_WRITES: usize = 1024;
/// Files here can make nodes appear, or change what a name stands for.
const NAMING_FOLDERS: [&str; 4] = ["/dev", "/sys", "/proc", "/etc"];
/// `/cache` may be a link into `/data`.
const CACHE_FOLDERS: [&str; 2] = ["/cache", "/data"];

/// Bytes of a device. MTD partitions go by their names.
#[derive(Clone)]
pub struct Stretch {
    device: PathBuf,
    number: u64,
    bytes: Range<u64>,
}

impl Stretch {
    fn overlaps(&self, other: &Self) -> bool {
        // A whole disk's name starts those of its partitions.
        let holds = |disk: &Self, part: &Self| {
            let [disk, part] = [disk, part].map(|it| it.device.as_os_str().as_encoded_bytes());
            let is_partition = disk.rsplit(|byte| !byte.is_ascii_digit()).next() != Some(b"");
            part.strip_prefix(disk).is_some_and(|rest| {
                !rest.is_empty()
                    && (!is_partition || rest.starts_with(b"p"))
                    && rest.last().is_some_and(u8::is_ascii_digit)
            })
        };
        let is_same =
            self.device == other.device || (self.number != 0 && self.number == other.number);
        let meet = self.bytes.start < other.bytes.end && other.bytes.start < self.bytes.end;
        (is_same && meet) || holds(self, other) || holds(other, self)
    }
}

/// Each flag says that this part of the phone will be as it is now.
pub struct Outlook<'a> {
    system: &'a dyn System,
    pub has_properties: bool,
    /// Which nodes there are, their sizes, and what names stand for.
    pub has_nodes: bool,
    pub has_cache: bool,
    /// The contents of files, apart from those in `files`.
    pub has_files: bool,
    pub has_mounts: bool,
    /// Whether the nodes of logical partitions may come or go.
    is_mapping: bool,
    /// None once nothing is known of super.
    pub layout: Option<Forecast>,
    /// How many op lists `layout` has followed.
    pub op_lists: usize,
    /// None once anything may have been written.
    written: Option<Vec<Stretch>>,
    /// Paths that will have changed, and all below them. Some have a known size.
    files: Option<BTreeMap<PathBuf, Option<u64>>>,
}

impl<'a> Outlook<'a> {
    pub fn new(system: &'a dyn System) -> Self {
        Self {
            system,
            has_properties: true,
            has_nodes: true,
            has_cache: true,
            has_files: true,
            has_mounts: true,
            is_mapping: false,
            layout: Some(Forecast::default()),
            op_lists: 0,
            written: Some(Vec::new()),
            files: Some(BTreeMap::new()),
        }
    }

    pub fn forget_all(&mut self) {
        (self.has_properties, self.has_nodes, self.has_cache) = (false, false, false);
        (self.has_files, self.has_mounts) = (false, false);
        (self.layout, self.written, self.files) = (None, None, None);
    }

    /// Whether the node at this path, or its absence, will be the same.
    pub fn knows_node(&self, path: &Path) -> bool {
        let may_be_mapped = || {
            let is_dangling =
                self.system.kind(path).is_none() && self.system.symlink_metadata(path).is_ok();
            is_dangling
                || is_mapped(path)
                || self
                    .system
                    .canonical(path)
                    .is_ok_and(|real| is_mapped(&real))
        };
        self.has_nodes && path.starts_with("/dev") && !(self.is_mapping && may_be_mapped())
    }

    /// Where a partition's bytes lie, if that is known. It is given by a path, a name or a mapping.
    pub fn stretches(&self, partition: &Foreseen) -> Option<Vec<Stretch>> {
        match partition {
            Foreseen::Logical(name) => {
                let segments = self.layout.as_ref()?.segments(self.system, name).ok()?;
                let stretch = |(path, start): (PathBuf, u64), length| {
                    self.stretch(&path, start..start + length)
                };
                Some(
                    segments
                        .into_iter()
                        .filter_map(|it| Some(stretch(it.source?, it.length)))
                        .collect(),
                )
            }
            Foreseen::Text(name) if self.has_nodes => {
                match Location::of_partition(self.system, name) {
                    Ok(location) => self.stretches_at(&location),
                    Err(_) => Some(Vec::new()),
                }
            }
            _ => None,
        }
    }

    pub fn stretches_at(&self, location: &Location) -> Option<Vec<Stretch>> {
        let whole = match location {
            Location::Flash(name) => self.stretch(
                &images::flash::block_device(self.system, name).ok()?,
                0..u64::MAX,
            ),
            Location::Device(path) if self.knows_node(path) => self.stretch(path, 0..u64::MAX),
            Location::Device(_) | Location::File(_) => return None,
        };
        // MediaTek's character devices, and mappings, are views of other devices.
        let is_view = is_mapped(&whole.device) || is_character_device(self.system, &whole.device);
        (!is_view).then(|| vec![whole])
    }

    fn stretch(&self, path: &Path, bytes: Range<u64>) -> Stretch {
        Stretch {
            device: self
                .system
                .canonical(path)
                .unwrap_or_else(|_| path.to_owned()),
            number: self
                .system
                .metadata(path)
                .map_or(0, |found| found.device_number),
            bytes,
        }
    }

    /// Whether no step so far can have written to any of these.
    pub fn is_unwritten(&self, stretches: &[Stretch]) -> bool {
        let is_clear = |written: &Vec<Stretch>| {
            !written
                .iter()
                .any(|one| stretches.iter().any(|other| one.overlaps(other)))
        };
        self.written.as_ref().is_some_and(is_clear)
    }

    /// Whether a filesystem that is mounted now could write to any of these.
    pub fn may_be_mounted(&self, stretches: &[Stretch]) -> bool {
        let Ok(mounts) = self.system.mounts() else {
            return true;
        };
        mounts
            .iter()
            .filter(|mounted| !mounted.read_only)
            .any(|mounted| {
                let source = self.stretch(&mounted.source, 0..u64::MAX);
                is_mapped(&source.device)
                    || stretches.iter().any(|stretch| stretch.overlaps(&source))
            })
    }

    /// The size that a file will have, or why it will not open. None if that is not known.
    pub fn file_size(&self, path: &Path) -> Option<device::Result<u64>> {
        match self.changed(path)? {
            Some(size) => size.map(Ok),
            None if is_scratch(self.system, path) => Some(
                self.system
                    .open(path, Access::Read)
                    .and_then(|file| file.size()),
            ),
            None => None,
        }
    }

    /// The outer None means that any file may have changed, and the inner that this one has not.
    fn changed(&self, path: &Path) -> Option<Option<Option<u64>>> {
        let files = self.files.as_ref()?;
        let by_ancestor = || {
            path.ancestors()
                .any(|it| files.contains_key(it))
                .then_some(None)
        };
        Some(files.get(path).copied().or_else(by_ancestor))
    }

    /// Whether a file can hold nothing that it does not hold now.
    pub fn knows_file(&self, path: &Path) -> bool {
        let is_unchanged = |path: &Path| self.changed(path) == Some(None);
        let real = self.system.canonical(path);
        self.has_files
            && self.has_mounts
            && is_unchanged(path)
            && real.map_or(true, |real| is_unchanged(&real))
    }

    /// Says that a file, of which [`Self::note`] has heard, will have this size.
    pub fn note_size(&mut self, path: &Path, size: u64) {
        if let Some(files) = &mut self.files {
            files.insert(path.to_owned(), Some(size));
        }
    }

    /// Takes in a step that may happen.
    pub fn note(&mut self, effect: &Effect) {
        match effect {
            _ if !self.has_nodes => {}
            Effect::Runs(_) | Effect::CallsOut(_) => self.forget_all(),
            Effect::Flashes {
                partition: device, ..
            }
            | Effect::Repairs(device)
            | Effect::Wipes { device, .. }
            | Effect::SetsStage(device) => self.note_device(device),
            Effect::Updates(update) => self.note_device(&update.device),
            Effect::Extracts { destination, .. } | Effect::WritesValue(destination)
                if self.is_partition(destination) =>
            {
                self.note_device(destination)
            }
            Effect::Patches(patch) => self.note_patch(&patch.target),
            Effect::Formats { volume, .. } => self.note_volume(volume),
            Effect::Mounts(volume) => {
                self.note_volume(volume);
                volume.point.iter().for_each(|point| self.note_point(point));
            }
            Effect::Unmounts(point) => self.note_point(point),
            Effect::EditsSuper { .. } | Effect::Maps(_) | Effect::Unmaps => self.is_mapping = true,
            Effect::Exempts => self.has_files = false,
            Effect::SetsMetadata(_) => {}
            // Later paths may lead through the link to a device or a table.
            Effect::Links { target, .. } if target.text().is_none_or(leads_to_names) => {
                self.forget_all()
            }
            _ => {
                for path in effect.changed_paths() {
                    let is_scratch = self.note_path(path);
                    // Deleting makes no contents, but other changes may come through links.
                    self.has_files &= is_scratch || matches!(effect, Effect::Deletes { .. });
                }
                if let Effect::Links { target, links } = effect {
                    // Through such a link, a scratch file has a second name.
                    let is_near = |path: &Foreseen| {
                        path.start()
                            .split(|&byte| byte == b'/')
                            .any(|part| part == b"tmp")
                    };
                    if is_near(target) || links.iter().any(is_near) {
                        (self.has_files, self.files) = (false, None);
                    }
                }
            }
        }
    }

    fn is_partition(&self, destination: &Foreseen) -> bool {
        let is_node = |path| {
            images::is_device_path(self.system, path)
                && !(self.has_nodes && self.system.kind(path) == Some(Kind::Directory))
        };
        matches!(destination, Foreseen::Logical(_))
            || plain_path(destination)
                .is_some_and(|path| is_node(path) || images::is_partition(self.system, path))
    }

    fn note_device(&mut self, device: &Foreseen) {
        match plain_path(device) {
            // An image file.
            Some(path) if !path.starts_with("/dev") && !images::is_partition(self.system, path) => {
                _ = self.note_path(device)
            }
            _ => self.note_written(
                self.stretches(device),
                !matches!(device, Foreseen::Logical(_)),
            ),
        }
    }

    fn note_written(&mut self, stretches: Option<Vec<Stretch>>, is_physical: bool) {
        if is_physical && self.layout.is_some() {
            let holder = dynamic::Location::find(self.system).path;
            let holder = self.stretch(&holder, 0..u64::MAX);
            if stretches
                .as_ref()
                .is_none_or(|all| all.iter().any(|it| it.overlaps(&holder)))
            {
                self.layout = None;
            }
        }
        self.written = self
            .written
            .take()
            .zip(stretches)
            .and_then(|(mut written, more)| {
                written.extend(more);
                (written.len() <= MAX_WRITES).then_some(written)
            });
    }

    fn note_patch(&mut self, target: &Foreseen) {
        match target
            .text()
            .and_then(|text| Name::parse(text).ok())
            .map(|name| name.location)
        {
            Some(Location::File(path)) => {
                if let Some((files, real)) =
                    self.files.as_mut().zip(self.system.canonical(&path).ok())
                {
                    files.insert(real, None);
                }
                self.note_path(target);
            }
            Some(location) => {
                let location = location
                    .resolved(self.system)
                    .ok()
                    .filter(|_| self.has_nodes);
                self.note_written(location.and_then(|it| self.stretches_at(&it)), true);
            }
            None => self.forget_all(),
        }
    }

    /// A mount writes too, if only its own time. Neither it nor a format can be meant for super.
    fn note_volume(&mut self, volume: &Volume) {
        self.note_written(self.stretches(&volume.location), false);
    }

    fn note_point(&mut self, point: &Foreseen) {
        self.has_mounts = false;
        self.note_path(point);
    }

    /// Returns whether the path is scratch space.
    fn note_path(&mut self, path: &Foreseen) -> bool {
        let Some(path) = plain_path(path) else {
            self.forget_all();
            return false;
        };
        let is_scratch = is_scratch(self.system, path);
        let concerns =
            |folder: &&str| path.starts_with(folder) || Path::new(folder).starts_with(path);
        if !is_scratch
            && (NAMING_FOLDERS.iter().any(concerns) || images::is_device_path(self.system, path))
        {
            self.forget_all();
        }
        self.has_cache &= !CACHE_FOLDERS.iter().any(concerns);
        self.has_properties &= parent_of(path) != Path::new("/") || path.extension().is_none();
        if let Some(files) = &mut self.files {
            let below = files
                .range(path.to_owned()..)
                .map(|(it, _)| it)
                .take_while(|it| it.starts_with(path));
            for stale in Vec::from_iter(below.cloned()) {
                files.remove(&stale);
            }
            files.insert(path.to_owned(), None);
        }
        is_scratch
    }
}

fn is_mapped(path: &Path) -> bool {
    path.iter()
        .any(|part| part == "mapper" || part.as_encoded_bytes().starts_with(b"dm-"))
}

fn leads_to_names(target: &[u8]) -> bool {
    let mut parts = target.split(|&byte| byte == b'/');
    let first = parts.find(|part| !matches!(*part, b"" | b"." | b".."));
    matches!(first, None | Some(b"dev" | b"sys" | b"proc" | b"etc"))
}
