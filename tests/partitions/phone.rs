//! A phone in memory, with a model of device-mapper.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{CStr, OsString};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use edify::device::{
    Access, Files, Kind, Machine, Mapping, Metadata, Mounted, Segment, Storage, System,
};
use nix::errno::Errno;

#[derive(Default)]
pub struct State {
    pub files: BTreeMap<PathBuf, Vec<u8>>,
    pub mappings: BTreeMap<String, (Mapping, Vec<Segment>)>,
    /// No two mappings get the same node, so nothing can come to rely on its number.
    pub next_number: u32,
    pub mounts: Vec<Mounted>,
    pub minimum_io_size: Option<u32>,
    pub lacks_mapper: bool,
    /// How many more times a removal fails although nothing is mounted.
    pub busy_for: u32,
    /// Blocks of any file that fail to read until they are written.
    pub unreadable: BTreeSet<u64>,
    pub drops_writes: bool,
    pub writes: usize,
}

#[derive(Clone, Default)]
pub struct Phone(Arc<Mutex<State>>);

impl Phone {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn put(&self, path: &str, contents: impl Into<Vec<u8>>) {
        self.state().files.insert(path.into(), contents.into());
    }

    pub fn get(&self, path: &str) -> Vec<u8> {
        (self as &dyn System).read(path, usize::MAX).unwrap()
    }

    pub fn mapped(&self) -> Vec<String> {
        self.state().mappings.keys().cloned().collect()
    }
}

struct Open(Phone, PathBuf);

fn blocks(offset: u64, length: usize) -> Range<u64> {
    offset / 4096..(offset + length as u64).div_ceil(4096)
}

impl Storage for Open {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.0.state();
        if state
            .unreadable
            .range(blocks(offset, buffer.len()))
            .next()
            .is_some()
        {
            return Err(Errno::EIO.into());
        }
        let mut rest = state.files[&self.1]
            .get(offset as usize..)
            .unwrap_or_default();
        io::Read::read(&mut rest, buffer)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.0.state();
        state.writes += 1;
        state
            .unreadable
            .retain(|block| !blocks(offset, data.len()).contains(block));
        if !state.drops_writes {
            let file = state.files.get_mut(&self.1).unwrap();
            file[offset as usize..][..data.len()].copy_from_slice(data);
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.state().files[&self.1].len() as u64)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, _: Range<u64>) -> io::Result<bool> {
        Ok(false)
    }

    fn minimum_io_size(&self) -> Option<u32> {
        self.0.state().minimum_io_size
    }
}

macro_rules! absent {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $(_: $argument),*) -> io::Result<$result> {
            Err(Errno::ENOENT.into())
        }
    )*};
}

impl Files for Phone {
    fn open_storage(&self, path: &Path, _: Access) -> io::Result<Box<dyn Storage>> {
        self.metadata(path)?;
        Ok(Box::new(Open(self.clone(), path.to_owned())))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let size = self.state().files.get(path).ok_or(Errno::ENOENT)?.len() as u64;
        Ok(Metadata {
            kind: Kind::File,
            size,
            mode: 0,
            uid: 0,
            gid: 0,
            filesystem: 0,
            device_number: 0,
        })
    }

    absent! {
        symlink_metadata(&Path) -> Metadata;
        canonical(&Path) -> PathBuf;
        list(&Path) -> Vec<OsString>;
        make_directory(&Path) -> ();
        remove_directory(&Path) -> ();
        remove_file(&Path) -> ();
        rename(&Path, &Path) -> ();
        symlink(&Path, &Path) -> ();
        set_owner(&Path, Option<u32>, Option<u32>) -> ();
        set_mode(&Path, u32) -> ();
        set_times(&Path, u32) -> ();
        attribute(&Path, &CStr) -> Option<Vec<u8>>;
        set_attribute(&Path, &CStr, Option<&[u8]>) -> ();
        sync_directory(&Path) -> ();
        sync_filesystem(&Path) -> ();
        free_space(&Path) -> u64;
    }
}

fn key(name: &[u8]) -> String {
    String::from_utf8_lossy(name).into_owned()
}

impl Machine for Phone {
    fn mounts(&self) -> io::Result<Vec<Mounted>> {
        Ok(self.state().mounts.clone())
    }

    fn mapping(&self, name: &[u8]) -> io::Result<Option<Mapping>> {
        let state = self.state();
        if state.lacks_mapper {
            return Err(io::ErrorKind::Unsupported.into());
        }
        Ok(state.mappings.get(&key(name)).map(|(it, _)| it.clone()))
    }

    fn create_mapping(&self, name: &[u8], segments: &[Segment]) -> io::Result<PathBuf> {
        assert_eq!(self.mapping(name)?, None);
        let mut state = self.state();
        let node = PathBuf::from(format!("/dev/block/dm-{}", state.next_number));
        state.next_number += 1;
        let mapping = Mapping::Active {
            node: node.clone(),
            read_only: false,
            in_use: false,
        };
        state
            .mappings
            .insert(key(name), (mapping, segments.to_vec()));
        Ok(node)
    }

    fn remove_mapping(&self, name: &[u8]) -> io::Result<()> {
        let mut state = self.state();
        let in_use = matches!(
            state.mappings[&key(name)].0,
            Mapping::Active { in_use: true, .. }
        );
        if in_use || state.busy_for > 0 {
            state.busy_for = state.busy_for.saturating_sub(1);
            return Err(Errno::EBUSY.into());
        }
        state.mappings.remove(&key(name));
        Ok(())
    }
}
