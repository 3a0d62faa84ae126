//! The model's side of the seam.

use std::ffi::{CStr, OsString};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use edify::device::{Access, Files, Kind, Metadata, Storage};
use nix::errno::Errno;

use super::{Change, Fate, Model, Operation, State};

impl State {
    fn find(&self, path: &Path) -> io::Result<usize> {
        Ok(*self.disk.names.get(path).ok_or(Errno::ENOENT)?)
    }

    fn create(&mut self, path: &Path, kind: Kind) -> io::Result<usize> {
        self.find(path.parent().ok_or(Errno::EEXIST)?)?;
        if self.find(path).is_ok() {
            return Err(Errno::EEXIST.into());
        }
        self.announce(Operation::Naming, path)?;
        let node = self.disk.new_node(kind, b"");
        self.disk.rename(vec![(path.into(), Some(node))]);
        Ok(node)
    }

    fn set_owner(&mut self, path: &Path, change: impl FnOnce(&mut [u32; 3])) -> io::Result<()> {
        let node = self.find(path)?;
        let mut owner = self.disk.nodes[node].seen.owner;
        change(&mut owner);
        self.disk.nodes[node].change(Change::Owner(owner));
        Ok(())
    }
}

#[derive(Clone)]
struct Handle {
    model: Model,
    path: PathBuf,
    node: usize,
    access: Access,
    is_cached: bool,
}

fn blocks(offset: u64, length: usize) -> Range<u64> {
    offset / 4096..(offset + length as u64).div_ceil(4096)
}

impl Storage for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut state = self.model.state();
        if !state.announce(Operation::Read, &self.path)? {
            return Ok(buffer.len());
        }
        if state
            .disk
            .unreadable
            .range(blocks(offset, buffer.len()))
            .next()
            .is_some()
        {
            return Err(Errno::EIO.into());
        }
        let node = &state.disk.nodes[self.node];
        let contents = if self.is_cached {
            node.seen.clone()
        } else {
            assert!(offset.is_multiple_of(4096) && buffer.as_ptr().addr().is_multiple_of(4096));
            node.stored()
        };
        let data = contents.data.get(offset as usize..).unwrap_or_default();
        let count = data.len().min(buffer.len());
        buffer[..count].copy_from_slice(&data[..count]);
        Ok(count)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        assert_ne!(self.access, Access::Read);
        let mut state = self.model.state();
        let node = &state.disk.nodes[self.node];
        let size = node.seen.data.len() as u64;
        let room = match node.kind {
            Kind::BlockDevice => size,
            _ => size.next_multiple_of(4096) + state.disk.free_space(&self.path),
        };
        if offset + data.len() as u64 > room {
            return Err(Errno::ENOSPC.into());
        }
        let written = blocks(offset, data.len());
        state.disk.unreadable.retain(|it| !written.contains(it));
        let fate = state.fate(Operation::Write, &self.path);
        let (node, part) = (&mut state.disk.nodes[self.node], |length| {
            Change::Write(offset as usize, data[..length].into())
        });
        match fate {
            Fate::Happens => node.change(part(data.len())),
            Fate::Omitted => {}
            Fate::Dropped => node.pretend(&part(data.len())),
            Fate::Fails(errno) => {
                // A write can fail halfway.
                node.change(part(data.len() / 2));
                return Err(errno.into());
            }
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.model.state().disk.nodes[self.node].seen.data.len() as u64)
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.model.state();
        match state.announce(Operation::Sync, &self.path) {
            Ok(true) => state.disk.nodes[self.node].sync(),
            Ok(false) => {}
            Err(error) => {
                // As in Linux: the writes are lost for good, and go on reading back.
                state.disk.nodes[self.node].unsynced.clear();
                return Err(error);
            }
        }
        Ok(())
    }

    fn discard(&self, range: Range<u64>) -> io::Result<bool> {
        let mut state = self.model.state();
        let happens = state.announce(Operation::Discard, &self.path)?;
        if happens {
            let mut left = vec![0; (range.end - range.start) as usize];
            if state.disk.discards_leave_garbage {
                fastrand::Rng::with_seed(range.start).fill(&mut left);
            }
            state.disk.nodes[self.node].change(Change::Write(range.start as usize, left.into()));
        }
        Ok(happens)
    }

    fn uncached(&self, _: &Path) -> Option<Box<dyn Storage>> {
        let is_partition = self.model.state().disk.nodes[self.node].kind == Kind::BlockDevice;
        let is_cached = false;
        is_partition.then(|| {
            Box::new(Self {
                is_cached,
                ..self.clone()
            }) as _
        })
    }

    fn minimum_io_size(&self) -> Option<u32> {
        self.model.state().disk.minimum_io_size
    }

    fn forget_cached(&self) -> io::Result<()> {
        self.model.state().disk.nodes[self.node].forget_cached();
        Ok(())
    }
}

impl Files for Model {
    fn open_storage(&self, path: &Path, access: Access) -> io::Result<Box<dyn Storage>> {
        if let Some(mapped) = self.open_mapped(path, access) {
            return Ok(mapped);
        }
        let mut state = self.state();
        let node = match (state.find(path), access) {
            (Ok(node), _) if state.disk.nodes[node].kind == Kind::Directory => Err(Errno::EISDIR)?,
            (Ok(node), Access::Create) => {
                state.disk.nodes[node].change(Change::Empty);
                node
            }
            (Err(_), Access::Create) => state.create(path, Kind::File)?,
            (found, _) => found?,
        };
        Ok(Box::new(Handle {
            model: self.clone(),
            path: path.into(),
            node,
            access,
            is_cached: true,
        }))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let state = self.state();
        let index = state.find(path)?;
        let node = &state.disk.nodes[index];
        let ([mode, uid, gid], size) = (node.seen.owner, node.seen.data.len() as u64);
        Ok(Metadata {
            kind: node.kind,
            size,
            mode,
            uid,
            gid,
            filesystem: 0,
            device_number: index as u64,
        })
    }

    fn symlink_metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.metadata(path)
    }

    fn canonical(&self, path: &Path) -> io::Result<PathBuf> {
        self.state().find(path).map(|_| path.into())
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        let state = self.state();
        state.find(directory)?;
        let children = state
            .disk
            .names
            .keys()
            .filter(|path| path.parent() == Some(directory));
        Ok(children
            .map(|path| path.file_name().unwrap().into())
            .collect())
    }

    fn make_directory(&self, path: &Path) -> io::Result<()> {
        self.state().create(path, Kind::Directory).map(drop)
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        if !self.list(path)?.is_empty() {
            return Err(Errno::ENOTEMPTY.into());
        }
        self.remove_file(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.find(path)?;
        state.announce(Operation::Naming, path)?;
        state.disk.rename(vec![(path.into(), None)]);
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.state();
        let node = state.find(from)?;
        state.announce(Operation::Naming, to)?;
        state
            .disk
            .rename(vec![(to.into(), Some(node)), (from.into(), None)]);
        Ok(())
    }

    fn symlink(&self, _: &Path, _: &Path) -> io::Result<()> {
        Err(Errno::EPERM.into())
    }

    fn set_owner(&self, path: &Path, uid: Option<u32>, gid: Option<u32>) -> io::Result<()> {
        self.state().set_owner(path, |owner| {
            *owner = [owner[0], uid.unwrap_or(owner[1]), gid.unwrap_or(owner[2])]
        })
    }

    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()> {
        self.state().set_owner(path, |owner| owner[0] = mode)
    }

    fn set_times(&self, path: &Path, _: u32) -> io::Result<()> {
        self.state().find(path).map(drop)
    }

    fn attribute(&self, _: &Path, _: &CStr) -> io::Result<Option<Vec<u8>>> {
        Ok(None)
    }

    fn set_attribute(&self, _: &Path, _: &CStr, value: Option<&[u8]>) -> io::Result<()> {
        value.map_or(Ok(()), |_| Err(Errno::EOPNOTSUPP.into()))
    }

    fn sync_directory(&self, directory: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.find(directory)?;
        if state.announce(Operation::Sync, directory)? {
            state
                .disk
                .sync_names(|path| path.parent() == Some(directory));
        }
        Ok(())
    }

    fn sync_filesystem(&self, directory: &Path) -> io::Result<()> {
        let mut state = self.state();
        if state.announce(Operation::Sync, directory)? {
            state.disk.sync_names(|_| true);
            state
                .disk
                .nodes
                .iter_mut()
                .filter(|node| node.kind == Kind::File)
                .for_each(|node| node.sync());
        }
        Ok(())
    }

    fn free_space(&self, path: &Path) -> io::Result<u64> {
        let state = self.state();
        state.find(path).map(|_| state.disk.free_space(path))
    }
}
