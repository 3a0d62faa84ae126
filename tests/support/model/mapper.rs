//! Device-mapper, over the model's own partitions.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use edify::device::{Access, Exit, Files, Machine, Mapping, Mounted, Program, Segment, Storage};
use nix::errno::Errno;

use super::{Model, Operation};

/// A power cut ends every mapping. A killed process leaves them.
#[derive(Clone, Default)]
pub struct Mapper {
    pub mappings: BTreeMap<String, (Mapping, Vec<Segment>)>,
    pub mounts: Vec<Mounted>,
    /// No two mappings get the same node, so nothing can come to rely on its number.
    pub next_number: u32,
    pub is_absent: bool,
}

fn key(name: &[u8]) -> String {
    String::from_utf8_lossy(name).into_owned()
}

impl Machine for Model {
    fn mounts(&self) -> io::Result<Vec<Mounted>> {
        Ok(self.edit(|disk| disk.mapper.mounts.clone()))
    }

    fn run(&self, program: &Program<'_>) -> io::Result<Exit> {
        let found = self.edit(|disk| disk.programs.get(program.path).cloned());
        found.ok_or(io::ErrorKind::Unsupported)?(self);
        Ok(Exit::default())
    }

    fn mapping(&self, name: &[u8]) -> io::Result<Option<Mapping>> {
        let state = self.state();
        let mapper = &state.disk.mapper;
        if mapper.is_absent {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let mut mapping = mapper.mappings.get(&key(name)).map(|(it, _)| it.clone());
        if let Some(Mapping::Active { node, in_use, .. }) = &mut mapping {
            *in_use |= state
                .openers
                .get(node)
                .is_some_and(|it| Arc::strong_count(it) > 1);
        }
        Ok(mapping)
    }

    fn create_mapping(&self, name: &[u8], segments: &[Segment]) -> io::Result<PathBuf> {
        assert_eq!(self.mapping(name)?, None);
        let mapper = &mut self.state().disk.mapper;
        let node = PathBuf::from(format!("/dev/block/dm-{}", mapper.next_number));
        mapper.next_number += 1;
        let mapping = Mapping::Active {
            node: node.clone(),
            read_only: false,
            in_use: false,
        };
        mapper
            .mappings
            .insert(key(name), (mapping, segments.to_vec()));
        Ok(node)
    }

    fn remove_mapping(&self, name: &[u8]) -> io::Result<()> {
        if let Mapping::Active { in_use: true, .. } = self.mapping(name)?.ok_or(Errno::ENXIO)? {
            return Err(Errno::EBUSY.into());
        }
        let (mut state, name) = (self.state(), key(name));
        state.announce(
            Operation::Naming,
            &Path::new("/dev/block/mapper").join(&name),
        )?;
        state.disk.mapper.mappings.remove(&name);
        Ok(())
    }
}

impl Model {
    /// Opens `path` if it is the node of a mapping. Zero segments are not modelled.
    pub(super) fn open_mapped(&self, path: &Path, access: Access) -> Option<Box<dyn Storage>> {
        let mappings = self.edit(|disk| disk.mapper.mappings.clone());
        let is_here = |it: &Mapping| matches!(it, Mapping::Active { node, .. } if node == path);
        let (_, segments) = mappings.into_values().find(|(it, _)| is_here(it))?;
        let mut end = 0;
        let open = |Segment { length, source }| {
            let (device, offset) = source.unwrap();
            end += length;
            (
                end - length..end,
                self.open_storage(&device, access).unwrap(),
                offset,
            )
        };
        let opener = self.state().openers.entry(path.into()).or_default().clone();
        Some(Box::new(Mapped(
            segments.into_iter().map(open).collect(),
            opener,
        )))
    }
}

/// Each segment's bytes, and the device and offset that hold them. It keeps its mapping in use.
struct Mapped(Vec<(Range<u64>, Box<dyn Storage>, u64)>, Arc<()>);

impl Mapped {
    /// Where an access starts, and how much of it lies in that segment.
    fn locate(&self, offset: u64, length: usize) -> Option<(&dyn Storage, u64, usize)> {
        let (bytes, device, start) = self.0.iter().find(|(it, ..)| it.contains(&offset))?;
        let length = length.min((bytes.end - offset) as usize);
        Some((&**device, start + offset - bytes.start, length))
    }
}

impl Storage for Mapped {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let place = self.locate(offset, buffer.len());
        place.map_or(Ok(0), |(device, at, length)| {
            device.read_at(&mut buffer[..length], at)
        })
    }

    fn write_at(&self, mut data: &[u8], mut offset: u64) -> io::Result<()> {
        while !data.is_empty() {
            let (device, at, length) = self.locate(offset, data.len()).ok_or(Errno::ENOSPC)?;
            device.write_at(&data[..length], at)?;
            (data, offset) = (&data[length..], offset + length as u64);
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.last().map_or(0, |(bytes, ..)| bytes.end))
    }

    fn sync(&self) -> io::Result<()> {
        self.0.iter().try_for_each(|(_, device, _)| device.sync())
    }

    fn discard(&self, range: Range<u64>) -> io::Result<bool> {
        let zeros = vec![0; (range.end - range.start) as usize];
        self.write_at(&zeros, range.start).map(|()| true)
    }

    fn uncached(&self, path: &Path) -> Option<Box<dyn Storage>> {
        let views = self
            .0
            .iter()
            .map(|(bytes, device, start)| Some((bytes.clone(), device.uncached(path)?, *start)));
        Some(Box::new(Self(
            views.collect::<Option<_>>()?,
            self.1.clone(),
        )))
    }

    fn forget_cached(&self) -> io::Result<()> {
        self.0
            .iter()
            .try_for_each(|(_, device, _)| device.forget_cached())
    }
}
