//! The commands that need no old blocks: `new`, `zero`, `erase` and `compute_hash_tree`.

use std::io::{self, Read};

use super::io::{Meter, Writer, scan};
use super::list::{Content, Fill, TreeOrder};
use super::ranges::in_bytes;
use super::{BLOCK, BlockSet, Error, RangeSet, Result, TransferList};
use crate::android::hash_tree::Built;
use crate::device::File;
use crate::support::parallel::{self, PIECE, Resources};

/// The new-data entry, already decoded.
pub struct NewDataSource<'a> {
    pub name: &'a str,
    pub reader: &'a mut (dyn Read + Send),
}

impl NewDataSource<'_> {
    /// Lets `consume` take what the list needs, which another thread reads ahead.
    pub(super) fn decode(
        self,
        list: &TransferList,
        resources: Resources,
        consume: impl FnOnce(&mut NewData<'_>) -> Result<()>,
    ) -> Result<()> {
        let (name, needed) = (self.name, list.new_bytes());
        parallel::read_ahead(resources, self.reader, needed, |next_piece| {
            consume(&mut NewData {
                name,
                needed,
                next_piece,
                piece: Vec::new(),
                used: 0,
                passed: 0,
            })
        })
    }
}

/// The new data, in whole blocks.
pub struct NewData<'a> {
    name: &'a str,
    needed: u64,
    next_piece: &'a mut dyn FnMut(&mut Vec<u8>) -> io::Result<()>,
    piece: Vec<u8>,
    /// The bytes that were taken from this piece, and those in all earlier pieces.
    used: usize,
    passed: u64,
}

impl NewData<'_> {
    /// The next blocks: at least one, and at most `limit`.
    pub fn take(&mut self, limit: u64) -> Result<&[u8]> {
        let entry = || self.name.to_owned();
        if self.used == self.piece.len() {
            self.passed += std::mem::take(&mut self.used) as u64;
            let read = (self.next_piece)(&mut self.piece);
            read.map_err(|source| Error::Entry {
                entry: entry(),
                source,
            })?;
        }
        let blocks = limit.min((self.piece.len() - self.used) as u64 / BLOCK);
        if blocks == 0 {
            return Err(Error::ShortNewData {
                entry: entry(),
                needed: self.needed,
                available: self.passed + self.piece.len() as u64,
            });
        }
        let start = self.used;
        self.used += (blocks * BLOCK) as usize;
        Ok(&self.piece[start..self.used])
    }
}

/// The bytes that a fill writes, or for a hash tree reads.
pub fn bytes_handled(fill: &Fill) -> u64 {
    match &fill.content {
        Content::HashTree(order) => order.data.bytes(),
        _ => fill.target.bytes(),
    }
}

/// Runs one command. `zero` and `erase` spare the `finished` blocks, which a later line has written.
pub fn run(
    fill: &Fill,
    finished: &BlockSet,
    new_data: &mut NewData<'_>,
    writer: &mut Writer<'_, '_>,
    resources: Resources,
) -> Result<()> {
    let target = finished.missing_from(&fill.target);
    match &fill.content {
        Content::New => {
            writer.prepare(&fill.target)?;
            for mut bytes in fill.target.iter().map(|range| in_bytes(&range)) {
                while !bytes.is_empty() {
                    let data = new_data.take((bytes.end - bytes.start) / BLOCK)?;
                    writer.write_at(data, bytes.start)?;
                    bytes.start += data.len() as u64;
                }
            }
        }
        Content::Zero => {
            let zeros = vec![0; target.bytes().min(PIECE as u64) as usize];
            writer.prepare(&target)?;
            for bytes in target
                .pieces(PIECE as u64 / BLOCK)
                .map(|piece| in_bytes(&piece))
            {
                writer.write_at(&zeros[..(bytes.end - bytes.start) as usize], bytes.start)?;
            }
            writer.meter.advance(fill.target.bytes() - target.bytes());
        }
        Content::Erased => {
            for range in target.iter() {
                // The contents do not matter afterwards, so a device without discard has done the job.
                writer.output.discard(in_bytes(&range))?;
            }
        }
        Content::HashTree(order) => write_tree(fill.line, &fill.target, order, writer, resources)?,
    }
    Ok(())
}

pub fn build_tree(
    device: &File,
    order: &TreeOrder,
    resources: Resources,
    meter: &mut Meter<'_>,
) -> Result<Built> {
    let mut builder = order.tree.builder();
    scan(device, &order.data, resources, meter, |data| {
        builder.add(data)
    })?;
    Ok(builder.finish())
}

fn write_tree(
    line: usize,
    target: &RangeSet,
    order: &TreeOrder,
    writer: &mut Writer<'_, '_>,
    resources: Resources,
) -> Result<()> {
    let built = build_tree(writer.device, order, resources, &mut writer.meter)?;
    if !order.has_root(&built.root) {
        let (expected, found) = (hex::encode(&order.root), hex::encode(&built.root));
        return Err(Error::WrongRoot {
            line,
            expected,
            found,
        });
    }
    let first = target.ranges()[0].start;
    writer.prepare(&std::iter::once(first..first + built.tree.len() as u64 / BLOCK).collect())?;
    Ok(writer.output.write_at(&built.tree, first * BLOCK)?)
}
