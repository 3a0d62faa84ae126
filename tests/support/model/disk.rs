//! What a device holds, both as programs see it and as far as it is durable.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use edify::device::{Kind, Mounted, System};
use fastrand::Rng;

use super::mapper::Mapper;

const SECTOR: usize = 512;

/// What happens when a script runs a program.
pub type Program = Arc<dyn Fn(&dyn System) + Send + Sync>;

#[derive(Clone)]
pub enum Change {
    Write(usize, Arc<[u8]>),
    Empty,
    /// Mode, uid and gid.
    Owner([u32; 3]),
}

#[derive(Clone, Default)]
pub struct Contents {
    pub data: Arc<Vec<u8>>,
    pub owner: [u32; 3],
}

impl Contents {
    fn apply(&mut self, change: &Change) {
        match change {
            Change::Write(offset, bytes) => {
                let data = Arc::make_mut(&mut self.data);
                data.resize(data.len().max(offset + bytes.len()), 0);
                data[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Change::Empty => self.data = Arc::default(),
            Change::Owner(owner) => self.owner = *owner,
        }
    }

    /// Each sector of the write arrives, stays away or is garbled.
    fn tear(&mut self, offset: usize, bytes: &[u8], rng: &mut Rng) {
        for (sector, at) in bytes.chunks(SECTOR).zip((offset..).step_by(SECTOR)) {
            let mut sector = sector.to_vec();
            match rng.u8(..8) {
                0..3 => continue,
                3 => rng.fill(&mut sector),
                _ => {}
            }
            self.apply(&Change::Write(at, sector.into()));
        }
    }
}

#[derive(Clone)]
pub struct Node {
    pub kind: Kind,
    pub seen: Contents,
    pub durable: Contents,
    pub unsynced: Vec<Change>,
}

impl Node {
    pub fn change(&mut self, change: Change) {
        self.seen.apply(&change);
        self.unsynced.push(change);
    }

    pub fn sync(&mut self) {
        for change in std::mem::take(&mut self.unsynced) {
            self.durable.apply(&change);
        }
    }

    /// What the device itself would answer. That lacks dropped writes, and those whose sync failed.
    pub fn stored(&self) -> Contents {
        let mut stored = self.durable.clone();
        self.unsynced.iter().for_each(|change| stored.apply(change));
        stored
    }

    pub fn forget_cached(&mut self) {
        self.seen = self.stored();
    }

    /// A change that gets no further than the page cache.
    pub fn pretend(&mut self, change: &Change) {
        self.seen.apply(change);
    }
}

/// Names that change together: one, or the two of a rename.
type Renaming = Vec<(PathBuf, Option<usize>)>;
type Names = BTreeMap<PathBuf, usize>;

fn rename(names: &mut Names, renaming: &Renaming) {
    for (path, node) in renaming {
        match node {
            Some(node) => names.insert(path.clone(), *node),
            None => names.remove(path),
        };
    }
}

#[derive(Clone)]
pub struct Disk {
    pub nodes: Vec<Node>,
    pub names: Names,
    durable_names: Names,
    unsynced_names: Vec<Renaming>,
    /// The sizes of some top directories, in bytes. Files take whole blocks.
    pub capacities: BTreeMap<PathBuf, u64>,
    pub mapper: Mapper,
    pub minimum_io_size: Option<u32>,
    /// Blocks of any file that fail to read until they are written.
    pub unreadable: BTreeSet<u64>,
    /// Otherwise discarded blocks read as zeros.
    pub discards_leave_garbage: bool,
    pub programs: BTreeMap<PathBuf, Program>,
}

impl Default for Disk {
    fn default() -> Self {
        let mut disk = Self {
            nodes: Vec::new(),
            names: Names::new(),
            durable_names: Names::new(),
            unsynced_names: Vec::new(),
            capacities: BTreeMap::new(),
            mapper: Mapper::default(),
            minimum_io_size: None,
            unreadable: BTreeSet::new(),
            discards_leave_garbage: false,
            programs: BTreeMap::new(),
        };
        for directory in ["/cache", "/tmp", "/system", "/dev/block/by-name"] {
            disk.put(directory, Kind::Directory, b"");
        }
        disk
    }
}

impl Disk {
    pub fn new_node(&mut self, kind: Kind, data: &[u8]) -> usize {
        let seen = Contents {
            data: Arc::new(data.to_vec()),
            owner: [0o644, 0, 0],
        };
        self.nodes.push(Node {
            kind,
            durable: seen.clone(),
            seen,
            unsynced: Vec::new(),
        });
        self.nodes.len() - 1
    }

    /// Sets up something durable, with its directories.
    pub fn put(&mut self, path: impl AsRef<Path>, kind: Kind, data: &[u8]) -> &mut Node {
        let path = path.as_ref();
        if let Some(parent) = path
            .parent()
            .filter(|parent| !self.names.contains_key(*parent))
        {
            self.put(parent, Kind::Directory, b"");
        }
        let node = self.new_node(kind, data);
        self.names.insert(path.into(), node);
        self.durable_names.insert(path.into(), node);
        &mut self.nodes[node]
    }

    pub fn with_file(mut self, path: &str, data: impl AsRef<[u8]>) -> Self {
        self.put(path, Kind::File, data.as_ref());
        self
    }

    /// Adds `/dev/block/by-name/NAME`.
    pub fn with_partition(mut self, name: &str, data: impl AsRef<[u8]>) -> Self {
        self.put(
            format!("/dev/block/by-name/{name}"),
            Kind::BlockDevice,
            data.as_ref(),
        );
        self
    }

    pub fn with_capacity(mut self, directory: &str, bytes: u64) -> Self {
        self.capacities.insert(directory.into(), bytes);
        self
    }

    /// Mounts a tmpfs there, which a cut empties.
    pub fn with_memory_at(mut self, directory: &str) -> Self {
        self.mapper.mounts.push(Mounted {
            source: "tmpfs".into(),
            point: directory.into(),
            filesystem: "tmpfs".into(),
            read_only: false,
        });
        self
    }

    pub fn with_program(mut self, path: &str, program: Program) -> Self {
        self.programs.insert(path.into(), program);
        self.with_file(path, "")
    }

    pub fn contents(&self, path: impl AsRef<Path>) -> Option<&Contents> {
        Some(&self.nodes[*self.names.get(path.as_ref())?].seen)
    }

    pub fn partition(&self, name: &str) -> &[u8] {
        &self
            .contents(format!("/dev/block/by-name/{name}"))
            .unwrap()
            .data
    }

    /// The regular files under a directory.
    pub fn files_under(&self, directory: impl AsRef<Path>) -> Vec<PathBuf> {
        let files = self
            .names
            .iter()
            .filter(|(_, node)| self.nodes[**node].kind == Kind::File);
        files
            .map(|(path, _)| path.clone())
            .filter(|path| path.starts_with(&directory))
            .collect()
    }

    pub fn free_space(&self, path: &Path) -> u64 {
        let Some((top, capacity)) = self
            .capacities
            .iter()
            .find(|(top, _)| path.starts_with(top))
        else {
            return 1 << 40;
        };
        let size = |file| (self.contents(file).unwrap().data.len() as u64).next_multiple_of(4096);
        capacity.saturating_sub(self.files_under(top).into_iter().map(size).sum())
    }

    pub fn rename(&mut self, renaming: Renaming) {
        rename(&mut self.names, &renaming);
        self.unsynced_names.push(renaming);
    }

    /// Syncing a file does not make its name durable. Only this does.
    pub fn sync_names(&mut self, is_covered: impl Fn(&Path) -> bool) {
        for renaming in self
            .unsynced_names
            .extract_if(.., |renaming| is_covered(&renaming[0].0))
        {
            rename(&mut self.durable_names, &renaming);
        }
    }

    /// What a power cut now might leave: each unsynced change is kept, dropped or torn by itself.
    pub fn cut(&self, rng: &mut Rng) -> Self {
        // Varying the odds reaches the extremes too, where all or nothing arrives.
        let [file_odds, device_odds, name_odds] =
            [(); 3].map(|()| [0.0, 0.3, 0.5, 0.8, 1.0][rng.usize(..5)]);
        let mut after = self.clone();
        after.mapper.mappings.clear();
        for renaming in after
            .unsynced_names
            .drain(..)
            .filter(|_| rng.f64() < name_odds)
        {
            rename(&mut after.durable_names, &renaming);
        }
        let all = after.durable_names.clone();
        after
            .durable_names
            .retain(|path, _| path.ancestors().all(|ancestor| all.contains_key(ancestor)));
        for Mounted { point, .. } in self
            .mapper
            .mounts
            .iter()
            .filter(|it| it.filesystem == "tmpfs")
        {
            after
                .durable_names
                .retain(|path, _| path == point || !path.starts_with(point));
        }
        after.names = after.durable_names.clone();
        for node in &mut after.nodes {
            let odds = if node.kind == Kind::BlockDevice {
                device_odds
            } else {
                file_odds
            };
            for change in std::mem::take(&mut node.unsynced) {
                match change {
                    _ if rng.f64() < odds => node.durable.apply(&change),
                    Change::Write(offset, bytes) if rng.bool() => {
                        node.durable.tear(offset, &bytes, rng)
                    }
                    _ => {}
                }
            }
            node.seen = node.durable.clone();
        }
        after
    }
}
