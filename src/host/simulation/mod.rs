//! A phone made of a folder, behind the same seam as a real one.
//!
//! Every path is resolved here, one part at a time, with the folder as its root. The PC never
//! follows a link on a script's behalf, and never starts a program.

mod changes;
mod files;
mod flash;
mod functions;
mod logical;
mod machine;
mod nodes;
mod partition;
mod properties;
mod records;
mod setup;
pub mod survey;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};

use anyhow::{Context, bail};

pub use changes::Change;
pub(crate) use nodes::partition_at;
pub use nodes::{PACKAGE, partition_name};
pub use partition::Partition;
pub(crate) use partition::copy_with_holes;
pub use setup::{Facts, read_package};

use crate::device::{Files, Mounted, System};
use crate::host::temporary;
use crate::support::parallel::lock;
use crate::support::text::shown_path;
use records::{Records, Sizing};
use survey::Survey;

/// Android's two-step packages have three.
pub(crate) const MAX_STAGES: usize = 8;
pub(crate) const FILES: &str = "files";
const PROPERTIES: &str = "device.prop";
const RECORDS: &str = "device.state";

/// The directories that every recovery has.
const LAYOUT: [&str; 7] = [
    "/cache/recovery",
    "/data",
    "/dev",
    "/sbin",
    "/sdcard",
    "/system",
    "/tmp",
];

pub struct Settings {
    pub folder: PathBuf,
    /// The zip on the PC. The script finds it as [`PACKAGE`].
    pub package: PathBuf,
    pub facts: Facts,
    pub survey: Survey,
    /// Whether the user's own images grow too, as those made here do.
    pub lets_images_grow: bool,
    /// Images elsewhere that partitions start as. They are only read.
    pub sources: BTreeMap<String, PathBuf>,
}

pub struct Simulation {
    this: Weak<Self>,
    settings: Settings,
    /// As a `.prop` file, in which the first value of a key counts.
    properties: Vec<u8>,
    /// Files that the phone is taken to have, and more lines for the properties' file.
    assumed_files: Mutex<BTreeMap<PathBuf, Vec<u8>>>,
    partitions: Mutex<Vec<Arc<Partition>>>,
    records: Mutex<Records>,
    /// Each path that may have changed, as it was at first.
    originals: Mutex<BTreeMap<PathBuf, Option<changes::Snapshot>>>,
    events: Mutex<Events>,
    /// Holds the lock that keeps a second run out.
    _folder: fs::File,
}

#[derive(Default)]
struct Events {
    mounts: Vec<Mounted>,
    pretences: Vec<String>,
    known_pretences: BTreeSet<String>,
    /// From then on the phone could be in a state that the folder does not show.
    has_skipped_program: bool,
    /// How many of the skipped programs would have written a partition.
    skipped_writes: usize,
    has_rebooted: bool,
}

impl Simulation {
    /// Opens a device folder, and adds what it lacks.
    pub fn open(settings: Settings) -> anyhow::Result<Arc<Self>> {
        let (folder, name) = (&settings.folder, shown_path(&settings.folder));
        let made = temporary::undisturbed(|| fs::create_dir_all(folder));
        made.with_context(|| format!("cannot create the folder {name}"))?;
        let handle = fs::File::open(folder).with_context(|| format!("cannot open {name}"))?;
        if let Err(fs::TryLockError::WouldBlock) = handle.try_lock() {
            bail!("another edify is using {name}");
        }
        let records = match read_plain_file(&folder.join(RECORDS))? {
            Some(text) => Records::parse(&text)
                .with_context(|| format!("cannot use {}", shown_path(folder.join(RECORDS))))?,
            None => Records::default(),
        };
        let saved = read_plain_file(&folder.join(PROPERTIES))?.unwrap_or_default();
        let simulation = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            properties: [
                &settings.facts.as_prop_file()[..],
                &properties::as_prop_file(&saved),
            ]
            .concat(),
            settings,
            assumed_files: Mutex::default(),
            partitions: Mutex::default(),
            records: Mutex::new(records),
            originals: Mutex::default(),
            events: Mutex::default(),
            _folder: handle,
        });
        simulation.lay_out()?;
        Ok(simulation)
    }

    fn lay_out(&self) -> anyhow::Result<()> {
        let (root, system): (_, &dyn System) = (self.settings.folder.join(FILES), self);
        match fs::symlink_metadata(&root) {
            Ok(found) if found.is_dir() => {}
            Ok(_) => bail!("{} must be a folder, and not a link", shown_path(root)),
            Err(_) => fs::create_dir(&root)
                .with_context(|| format!("cannot create the folder {}", shown_path(&root)))?,
        }
        for directory in LAYOUT.map(Path::new) {
            // The user may have put a link or a file there, as some phones do.
            let _ = system.make_directories(directory);
        }
        lock(&self.originals).clear();
        *lock(&self.events) = Events::default();
        let is_there = |path: &Path| self.symlink_metadata(path).is_ok();
        let mut files = std::mem::take(&mut lock(&self.records).files);
        files.retain(|path, _| is_there(path));
        lock(&self.records).files = files;
        Ok(())
    }

    /// Makes folders as if the phone had always had them. Call it before the run.
    pub(crate) fn assume_folders(&self, folders: impl Iterator<Item = PathBuf>) {
        let system: &dyn System = self;
        let made = Vec::from_iter(folders.filter(|folder| system.make_directories(folder).is_ok()));
        lock(&self.originals).clear();
        *lock(&self.events) = Events::default();
        for folder in made {
            self.pretend(format!(
                "that the phone had the folder {}",
                shown_path(folder)
            ));
        }
    }

    /// The partition of this name. Names that differ only in case are one, unless both have images.
    pub fn partition(&self, name: &str) -> Arc<Partition> {
        let name = image_in(&self.settings.folder, name).unwrap_or_else(|| name.to_owned());
        let mut partitions = lock(&self.partitions);
        let is_meant = |known: &&Arc<Partition>| {
            known.name == name || (known.name.eq_ignore_ascii_case(&name) && !known.exists())
        };
        if let Some(known) = partitions.iter().find(is_meant) {
            return known.clone();
        }
        let path = self.settings.folder.join(format!("{name}.img"));
        let grows = match lock(&self.records).partitions.get(&name) {
            _ if fs::symlink_metadata(&path).is_err() => true,
            Some(Sizing::Growing) => true,
            Some(Sizing::Logical) | None => self.settings.lets_images_grow,
        };
        let key = name.to_ascii_lowercase();
        let needed = self.settings.survey.sizes.get(&key).copied().unwrap_or(0);
        let source = self.settings.sources.get(&key).cloned();
        let number = partitions.len() as u64 + 1;
        let partition = Arc::new(Partition::new(name, number, path, source, grows, needed));
        partitions.push(partition.clone());
        partition
    }

    /// Every partition that has been asked for.
    pub fn partitions(&self) -> Vec<Arc<Partition>> {
        lock(&self.partitions).clone()
    }

    /// Notes something that a phone would really have done.
    fn pretend(&self, what: String) {
        const MAX_PRETENCES: usize = 100_000;
        let mut events = lock(&self.events);
        if events.pretences.len() < MAX_PRETENCES && events.known_pretences.insert(what.clone()) {
            events.pretences.push(what);
        }
    }

    /// What was only pretended, in order, each once.
    pub fn pretences(&self) -> Vec<String> {
        lock(&self.events).pretences.clone()
    }

    /// How many programs were skipped that would have written a partition.
    pub(crate) fn skipped_writes(&self) -> usize {
        lock(&self.events).skipped_writes
    }

    /// Whether the script has rebooted since this was last asked.
    pub fn take_reboot(&self) -> bool {
        std::mem::take(&mut lock(&self.events).has_rebooted)
    }

    /// Ends a run. An image that it did not make after all is the user's, if one appears later.
    pub fn close(&self) -> io::Result<()> {
        let has_image = |name: &str| image_in(&self.settings.folder, name).is_some();
        let keep = |name: &String, sizing: &mut Sizing| {
            !matches!(sizing, Sizing::Growing) || has_image(name)
        };
        lock(&self.records).partitions.retain(keep);
        self.save()
    }

    /// Stores what the folder's files cannot hold themselves.
    fn save(&self) -> io::Result<()> {
        let text = lock(&self.records).to_text();
        let target = self.settings.folder.join(RECORDS);
        tree::replace_file(&target, |mut file| io::Write::write_all(&mut file, &text)).map(drop)
    }
}

/// The NAME of the folder's NAME.img, in the case that the folder has it in.
pub fn image_in(folder: &Path, name: &str) -> Option<String> {
    let wanted = format!("{name}.img");
    if fs::symlink_metadata(folder.join(&wanted)).is_ok() {
        return Some(name.to_owned());
    }
    let names = fs::read_dir(folder).ok()?.flatten();
    let names = names.filter_map(|entry| entry.file_name().into_string().ok());
    let alike = names.filter(|found| found.eq_ignore_ascii_case(&wanted));
    alike
        .filter_map(|found| Some(found.strip_suffix(".img")?.to_owned()))
        .min()
}

fn read_plain_file(path: &Path) -> anyhow::Result<Option<Vec<u8>>> {
    const LIMIT: usize = 256 << 20;
    match fs::symlink_metadata(path) {
        Err(_) => Ok(None),
        Ok(found) if !found.is_file() => {
            bail!("{} must be a plain file, and not a link", shown_path(path))
        }
        Ok(_) => {
            let read = (&crate::device::Linux as &dyn System).read(path, LIMIT);
            read.map(Some).map_err(|error| anyhow::anyhow!("{error}"))
        }
    }
}
