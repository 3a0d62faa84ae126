//! What a script's plan says about the phone that it was written for.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::nodes::{partition_at, partition_name, plain_name};
use crate::blocks::{BLOCK, BlockSet, RangeSet, TransferList};
use crate::builtins::Functions;
use crate::builtins::effects::{BlockUpdate, Effect, Foreseen, ImagePatch, Volume};
use crate::host::steps::name_partitions;
use crate::images::{Location, Name};
use crate::package::Package;
use crate::plan::{Planner, Step, Test};
use crate::script::{Expr, Script, Source};
use crate::support::text::{as_path, shown};

/// Maps are keyed by a partition's name in lower case.
#[derive(Clone, Default)]
pub struct Survey {
    pub flash_names: Vec<String>,
    pub points: BTreeMap<String, PathBuf>,
    /// The sizes that transfer lists need.
    pub sizes: BTreeMap<String, u64>,
    /// The partitions whose old contents the update needs.
    pub sources: BTreeMap<String, Needed>,
    /// Files that the script goes on to write to a partition, or to patch one with.
    pub staged_files: BTreeSet<PathBuf>,
    /// Where an image ends, if after its update the script hashes it from its start in one piece.
    pub verified_sizes: BTreeMap<String, u64>,
    /// The names in `/dev` that the script takes for folders.
    pub(super) scratch_folders: BTreeSet<PathBuf>,
    updated: BTreeSet<String>,
    written_whole: BTreeSet<String>,
    /// The blocks that the script hashes before it updates them.
    hashed: BTreeMap<String, RangeSet>,
}

#[derive(Clone)]
pub struct Needed {
    /// As the script writes it.
    pub name: String,
    /// Such as "4096 bytes with SHA-1 ...".
    pub contents: String,
}

fn foresee(source: &Source, root: &Expr) -> Option<Foreseen> {
    let functions = &Functions::default();
    Planner {
        source,
        root,
        functions,
    }
    .value(&mut |step: &Step<'_>, _: &[Test]| name_partitions(step))
}

/// The value of an expression that needs no phone to tell. A slot suffix counts as empty.
pub fn constant(source: &Source, expr: &Expr) -> Option<Vec<u8>> {
    foresee(source, expr)?.text().map(Vec::from)
}

/// The entry in `package_extract_file(entry)`.
pub fn blob_entry(source: &Source, expr: &Expr) -> Option<Vec<u8>> {
    foresee(source, expr)?.entry().map(Vec::from)
}

/// The partition in a name such as `EMMC:/dev/block/by-name/boot:SIZE:SHA1`.
pub fn patched_partition(name: &[u8]) -> Option<String> {
    match name.split(|&byte| byte == b':').collect::<Vec<_>>()[..] {
        [b"EMMC" | b"BML" | b"MTD", location, ..] => partition_name(location),
        _ => None,
    }
}

/// The transfer list of an update, if the package has it and it parses.
pub(crate) fn transfer_list(package: &Package, update: &BlockUpdate) -> Option<TransferList> {
    let entry = package.entry(update.list.entry()?).ok()?;
    TransferList::parse(&package.read(entry, TransferList::MAX_SIZE).ok()?).ok()
}

fn key(location: &Foreseen) -> Option<String> {
    Some(partition_name(location.text()?)?.to_ascii_lowercase())
}

impl Survey {
    pub fn of(package: &Package, script: &Script) -> Self {
        let (source, root, functions) = (&script.source, &script.root, &Functions::default());
        let plan = Planner {
            source,
            root,
            functions,
        }
        .plan(&mut |step: &Step<'_>, _: &[Test]| name_partitions(step));
        Self::of_steps(package, &plan.steps)
    }

    pub(crate) fn of_steps<'a>(
        package: &Package,
        steps: impl IntoIterator<Item = &'a Step<'a>>,
    ) -> Self {
        let mut survey = Self::default();
        steps
            .into_iter()
            .for_each(|step| survey.take(package, &step.effect));
        survey
    }

    fn take(&mut self, package: &Package, effect: &Effect) {
        match effect {
            Effect::Mounts(volume) | Effect::Formats { volume, .. } => self.take_volume(volume),
            Effect::Updates(update) | Effect::Verifies(update) => {
                let name = update.device.text().and_then(partition_name);
                if let Some((name, list)) = name.zip(transfer_list(package, update)) {
                    self.take_list(name, &list);
                }
                self.updated
                    .extend(key(&update.device).filter(|_| matches!(effect, Effect::Updates(_))));
            }
            Effect::Extracts { destination, .. } => {
                let name = destination.text().and_then(partition_at);
                self.written_whole
                    .extend(name.map(|name| name.to_ascii_lowercase()));
            }
            Effect::ReadsBlocks {
                device,
                ranges: Some(ranges),
            } => {
                let ranges = ranges
                    .text()
                    .and_then(|ranges| RangeSet::parse(ranges).ok());
                if let Some((key, ranges)) = key(device).zip(ranges) {
                    self.take_hash(key, ranges);
                }
            }
            Effect::Flashes { image, partition } => {
                self.staged_files
                    .extend(image.text().map(|file| as_path(file).into()));
                self.written_whole.extend(key(partition));
            }
            Effect::ExtractsFolder { destination, .. } => {
                let top = PathBuf::from_iter(as_path(destination.start()).iter().take(3));
                if partition_at(top.as_os_str().as_encoded_bytes()).is_some() {
                    self.scratch_folders.insert(top);
                }
            }
            Effect::Patches(patch) => self.take_patch(patch),
            Effect::ChecksImage(name) | Effect::ReadsImage(name) => self.take_image_name(name),
            _ => {}
        }
    }

    fn take_volume(&mut self, volume: &Volume) {
        if volume.partition_type.text() == Some(b"MTD") {
            self.add_flash(volume.location.text().unwrap_or_default());
        }
        let point = volume.point.as_ref().and_then(Foreseen::text);
        if let Some((key, point)) = key(&volume.location).zip(point) {
            self.points.entry(key).or_insert(as_path(point).into());
        }
    }

    fn take_image_name(&mut self, name: &Foreseen) {
        let parsed = name.text().and_then(|name| Name::parse(name).ok());
        if let Some(Location::Flash(name)) = parsed.map(|name| name.location) {
            self.add_flash(&name);
        }
    }

    fn add_flash(&mut self, name: &[u8]) {
        let name = plain_name(name).filter(|name| !self.flash_names.contains(name));
        self.flash_names.extend(name);
    }

    fn need(&mut self, name: String, contents: String) {
        let key = name.to_ascii_lowercase();
        if !self.written_whole.contains(&key) {
            self.sources.entry(key).or_insert(Needed { name, contents });
        }
    }

    fn take_hash(&mut self, key: String, ranges: RangeSet) {
        let end = ranges.end() * BLOCK;
        if !self.updated.contains(&key) {
            self.hashed.insert(key, ranges);
        } else if let Some(size) = self.verified_sizes.get_mut(&key) {
            *size = end.max(*size);
        } else if ranges.bytes() == end && self.sizes.get(&key).is_some_and(|&size| size <= end) {
            self.verified_sizes.insert(key, end);
        }
    }

    fn take_list(&mut self, name: String, list: &TransferList) {
        let size = self.sizes.entry(name.to_ascii_lowercase()).or_default();
        *size = list.target_size().max(*size);
        let Some(first) = list.transfers.first() else {
            return self.take_kept_blocks(name, list);
        };
        let mut contents = format!("at least {} bytes", list.source_size());
        if let Some(hashes) = first.hashes {
            let ranges = shown(list.source(first).to_string());
            contents += &format!(", with SHA-1 {} in the blocks {ranges}", hashes.source);
        }
        self.need(name, contents);
    }

    /// A list that moves nothing still needs a source, if the script hashes blocks that it leaves.
    fn take_kept_blocks(&mut self, name: String, list: &TransferList) {
        let Some(hashed) = self.hashed.get(&name.to_ascii_lowercase()) else {
            return;
        };
        let mut written = BlockSet::default();
        list.fills
            .iter()
            .for_each(|fill| written.extend(&fill.target));
        if !written.missing_from(hashed).is_empty() {
            self.need(name, format!("at least {} bytes", hashed.end() * BLOCK));
        }
    }

    fn take_patch(&mut self, patch: &ImagePatch) {
        self.take_image_name(&patch.source);
        self.take_image_name(&patch.target);
        let old = patch.source.text().unwrap_or_default();
        let Some((name, parsed)) = patched_partition(old).zip(Name::parse(old).ok()) else {
            return;
        };
        let choices = parsed.contents.iter();
        let choices = choices.map(|(size, hash)| format!("{size} bytes with SHA-1 {hash}"));
        self.need(name, choices.collect::<Vec<_>>().join(", or "));
        let files = patch.patches.iter().filter_map(|(_, patch)| patch.text());
        self.staged_files
            .extend(files.map(|file| as_path(file).into()));
    }
}
