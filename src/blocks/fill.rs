//! The commands that need no old blocks: `new`, `zero`, `erase` and `compute_hash_tree`.

use std::io;

use super::io::{Writer, scan};
use super::list::{Content, Fill, TreeOrder};
use super::ranges::in_bytes;
use super::{BLOCK, BlockSet, Error, RangeSet, Result};
use crate::support::parallel::{PIECE, Resources};

/// The new-data entry, decoded.
pub struct NewData<'a> {
    pub name: &'a str,
    pub needed: u64,
    pub next_piece: &'a mut dyn FnMut(&mut Vec<u8>) -> io::Result<()>,
    pub piece: Vec<u8>,
    /// How much of the piece has been used, and how much in all.
    pub used: (usize, u64),
}

impl NewData<'_> {
    /// The next bytes: at least one, and at most `limit`.
    fn take(&mut self, limit: u64) -> Result<&[u8]> {
        if self.used.0 == self.piece.len() {
            let entry = self.name.to_owned();
            if let Err(source) = (self.next_piece)(&mut self.piece) {
                return Err(Error::Entry { entry, source });
            }
            if self.piece.is_empty() {
                return Err(Error::ShortNewData {
                    entry,
                    needed: self.needed,
                    available: self.used.1,
                });
            }
            self.used.0 = 0;
        }
        let (start, count) = (
            self.used.0,
            limit.min((self.piece.len() - self.used.0) as u64),
        );
        self.used = (start + count as usize, self.used.1 + count);
        Ok(&self.piece[start..self.used.0])
    }
}

/// Runs one command. `zero` and `erase` spare the `finished` blocks, which a later line has written.
pub fn run(
    fill: &Fill,
    finished: &BlockSet,
    new_data: &mut NewData<'_>,
    writer: &mut Writer<'_>,
    resources: Resources,
) -> Result<()> {
    let target = finished.missing_from(&fill.target);
    match &fill.content {
        Content::New => {
            writer.prepare(&fill.target)?;
            for mut bytes in fill.target.iter().map(|range| in_bytes(&range)) {
                while !bytes.is_empty() {
                    let data = new_data.take(bytes.end - bytes.start)?;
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
            writer.advance(fill.target.bytes() - target.bytes());
        }
        Content::Erased => {
            for range in target.iter() {
                // The contents do not matter afterwards, so a device without discard has done the job.
                writer.device.discard(in_bytes(&range))?;
            }
        }
        Content::HashTree(order) => write_tree(fill.line, &fill.target, order, writer, resources)?,
    }
    Ok(())
}

fn write_tree(
    line: usize,
    target: &RangeSet,
    order: &TreeOrder,
    writer: &Writer<'_>,
    resources: Resources,
) -> Result<()> {
    let mut builder = order.tree.builder();
    scan(writer.device, &order.data, resources, |data| {
        builder.add(data)
    })?;
    let built = builder.finish();
    // The root is padded to a power of two, and lists name it with or without the padding.
    let unpadded = |root: &[u8]| {
        root.iter()
            .rposition(|&byte| byte != 0)
            .map(|last| root[..=last].to_vec())
    };
    if unpadded(&built.root) != unpadded(&order.root) {
        let (expected, found) = (hex::encode(&order.root), hex::encode(&built.root));
        return Err(Error::WrongRoot {
            line,
            expected,
            found,
        });
    }
    let first = target.ranges()[0].start;
    writer.prepare(&std::iter::once(first..first + built.tree.len() as u64 / BLOCK).collect())?;
    Ok(writer.device.write_at(&built.tree, first * BLOCK)?)
}
