//! Super as op lists would leave it. Nothing here writes, maps or unmaps.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::Path;

use nix::errno::Errno;

use super::change::Order;
use super::{Error, Location, Metadata, Name, Super, mapping};
use crate::device::{Access, Context, File, Segment, Storage, System};
use crate::support::text::as_path;

/// Starts as the phone's own metadata, and follows the lists that it is given.
#[derive(Clone, Default)]
pub(crate) struct Forecast {
    /// The slots that a list would have changed.
    changed: BTreeMap<u32, Metadata>,
}

impl Forecast {
    fn metadata(&self, system: &dyn System, location: &Location) -> Result<Metadata, Error> {
        match self.changed.get(&location.slot()) {
            Some(metadata) => Ok(metadata.clone()),
            None => Super::open(system, location, Access::Read)?.read(),
        }
    }

    /// Fails as [`Order::apply`] would, short of unmapping and writing, and then changes nothing.
    pub fn apply(&mut self, system: &dyn System, order: Order<'_>) -> Result<(), Error> {
        let location = Location::find(system).for_names(order.ops.has_suffixes());
        let change = order.work_out(system, &location, self.metadata(system, &location))?;
        self.changed.insert(location.slot(), change.after);
        Ok(())
    }

    /// Where a partition would lie, by the script's name for it. Fails as mapping it would.
    pub fn segments(&self, system: &dyn System, name: &[u8]) -> Result<Vec<Segment>, Error> {
        let (location, name) = Location::find(system).of_partition(&Name::from(name));
        mapping::segments(system, &location, &self.metadata(system, &location)?, &name)
    }

    /// What the partition's sectors hold now, read-only, with the size that it would have.
    pub fn view(&self, system: &dyn System, name: &[u8]) -> Result<File, Error> {
        let (mut stretches, mut end) = (Vec::new(), 0);
        for Segment { length, source } in self.segments(system, name)? {
            let open = |(path, offset)| {
                let device = system.open_storage(Path::new(&path), Access::Read);
                device.map(|device| (device, offset)).context("open", path)
            };
            stretches.push(Stretch {
                bytes: end..end + length,
                source: source.map(open).transpose()?,
            });
            end += length;
        }
        let view = File::new(as_path(name), Box::new(View(stretches)));
        view.forget_cached()?;
        Ok(view)
    }
}

struct Stretch {
    bytes: Range<u64>,
    source: Option<(Box<dyn Storage>, u64)>,
}

/// In ascending order.
struct View(Vec<Stretch>);

impl View {
    fn devices(&self) -> impl Iterator<Item = &dyn Storage> {
        self.0.iter().filter_map(|it| Some(&*it.source.as_ref()?.0))
    }
}

impl Storage for View {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let index = self.0.partition_point(|it| it.bytes.end <= offset);
        let Some(Stretch { bytes, source }) = self.0.get(index) else {
            return Ok(0);
        };
        let length = (bytes.end - offset).min(buffer.len() as u64) as usize;
        let buffer = &mut buffer[..length];
        match source {
            Some((device, start)) => device.read_at(buffer, start + offset - bytes.start),
            None => {
                buffer.fill(0);
                Ok(length)
            }
        }
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(Errno::EROFS.into())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.last().map_or(0, |last| last.bytes.end))
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, _: Range<u64>) -> io::Result<bool> {
        Err(Errno::EROFS.into())
    }

    /// Writes through a mapping pass super's own page cache by.
    fn forget_cached(&self) -> io::Result<()> {
        self.devices().try_for_each(Storage::forget_cached)
    }
}
