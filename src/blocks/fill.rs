//! The commands that need no old blocks: `new`, `zero`, `erase` and `compute_hash_tree`.

use super::io::{Meter, Writer, scan};
use super::list::{Content, Fill, TreeOrder};
use super::new_data::NewData;
use super::ranges::in_bytes;
use super::{BLOCK, BlockSet, Error, RangeSet, Result};
use crate::android::hash_tree::Built;
use crate::device::File;
use crate::support::parallel::{PIECE, Resources};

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
