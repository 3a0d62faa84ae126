//! Full and incremental OTAs from partition images.
//!
//! An incremental goes through [`survey`] (what became of each block), [`draft`] (commands),
//! [`delta`] (their patches), [`order`] (their order and stashes), and [`writer`] and [`new_data`]
//! (the entries).

mod abilities;
mod bsdiff;
mod deflate;
mod delta;
mod draft;
mod features;
mod images;
mod layout;
mod new_data;
mod ops;
mod order;
mod release;
mod script;
mod similar;
mod survey;
mod update;
mod writer;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::archive::{Destination, Entries, Entry};
use crate::blocks::{BLOCK, RangeSet, in_bytes};
use crate::host::image::Image;
use crate::host::terminal::remark;
use crate::package::SCRIPT_ENTRY;
use crate::support::parallel::Resources;
use crate::support::text::{shown, shown_path};
pub use abilities::Abilities;
use ops::{Change, Changes};
use release::Release;
use script::Home;

#[derive(clap::Args)]
#[group(id = "ota", conflicts_with = "package")]
pub struct Options {
    /// The images that the device has now, which makes the OTA incremental
    #[arg(long, value_name = "FOLDER")]
    source: Option<PathBuf>,
    /// A super_empty.img or super.img. The images that it names become logical partitions
    /// [default: one among the images]
    #[arg(long = "super", value_name = "FILE")]
    layout: Option<PathBuf>,
    /// The room in the device's /cache, in bytes or with K, M or G
    #[arg(long, value_name = "SIZE", default_value = "64M", value_parser = parse_size)]
    cache_size: u64,
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit = match text[digits.len()..].to_ascii_uppercase().as_str() {
        "" | "B" => Some(1),
        "K" | "KB" | "KIB" => Some(1 << 10),
        "M" | "MB" | "MIB" => Some(1 << 20),
        "G" | "GB" | "GIB" => Some(1 << 30),
        _ => None,
    };
    let size = unit.and_then(|unit| digits.parse::<u64>().ok()?.checked_mul(unit));
    size.ok_or("expected a whole number of bytes, or one such as 512K, 100M or 2G")
}

/// A partition to update, with its images.
struct Pair {
    name: Vec<u8>,
    target: Image,
    source: Option<Image>,
}

/// `devices` are those that the script accepts.
pub fn generate(
    folder: &Path,
    options: &Options,
    devices: &[String],
    abilities: Abilities,
    destination: &Destination,
) -> Result<Entries> {
    let new = Release::read(folder, options.layout.as_deref())?;
    let old = options
        .source
        .as_deref()
        .map(|source| read_source(source, &new, folder));
    let old = old.transpose()?;
    new.folder.name_the_other_files();
    let pairs = pair_up(old.as_ref(), &new)?;
    ensure!(
        !pairs.is_empty(),
        "{} has no partition's image",
        shown_path(folder)
    );
    let logical = pairs.iter().filter(|pair| new.is_logical(&pair.name));
    let changes = Changes::from_iter(logical.map(|pair| {
        let (from, to) = (pair.source.as_ref().map(Image::size), pair.target.size());
        ((&pair.name).into(), Change { from, to })
    }));
    let entries = super_entries(old.as_ref(), &new, &changes)?;
    let has_ops = !entries.is_empty();

    // A fifth is left for the filesystem and recovery's logs. On a rerun, stock wants room for a
    // finished partition while the interrupted one still holds its own.
    let sources = pairs.iter().filter(|pair| pair.source.is_some()).count();
    let cache_bytes = options.cache_size / 5 * 4 / sources.clamp(1, 2) as u64;
    let mut builder = update::Builder {
        destination,
        cache_bytes,
        abilities,
        entries,
    };
    let mut steps = Vec::new();
    for Pair {
        name,
        target,
        source,
    } in pairs
    {
        let home = match changes.get(&(&name).into()) {
            None if new.is_slotted(&name) => {
                remark(format_args!(
                    "note: the layout has slots, so {0}.img goes to the current slot's {0}_a or {0}_b",
                    shown(&name)
                ));
                Home::Slotted
            }
            None => Home::Physical,
            Some(change) if change.shrinks() => Home::Shrinking,
            Some(_) => Home::Logical,
        };
        steps.push(builder.add(name, home, target, source.as_ref())?);
    }
    let script = Entry::bytes(script::write(devices, &steps, has_ops));
    builder.entries.insert(SCRIPT_ENTRY.into(), script);
    Ok(builder.entries)
}

fn read_source(path: &Path, new: &Release, new_path: &Path) -> Result<Release> {
    let mut old = Release::read(path, None)?;
    old.drop_slot_suffixes(new.layout.as_ref())?;
    let (source, target) = (shown_path(path), shown_path(new_path));
    let is_useful = new
        .folder
        .images
        .keys()
        .any(|name| old.folder.images.contains_key(name));
    ensure!(
        is_useful,
        "no image in {source} has the name of one in {target}"
    );
    ensure!(
        old.layout.is_none() || new.layout.is_some(),
        "{source} has a layout of super, and {target} has none.\nName one with --super FILE."
    );
    old.folder.name_the_other_files();
    old.name_unused_sources(new);
    Ok(old)
}

fn pair_up(old: Option<&Release>, new: &Release) -> Result<Vec<Pair>> {
    let mut pairs = Vec::new();
    for (name, place) in &new.folder.images {
        let is_logical = new.is_logical(name);
        let open = |place: &images::Place| place.open_for(is_logical);
        // A partition that moves into super or out of it starts with nothing in its new place.
        let usable = old.filter(|old| old.layout.is_none() || old.is_logical(name) == is_logical);
        let source = usable.and_then(|old| old.folder.images.get(name));
        if source.is_none() && old.is_some() {
            remark(format_args!(
                "note: {}.img has no source, so all of it is packed",
                shown(name)
            ));
        }
        pairs.push(Pair {
            name: name.clone(),
            source: source.map(open).transpose()?,
            target: open(place)?,
        });
    }
    Ok(pairs)
}

/// The op list and the empty super, unless the update leaves super alone.
fn super_entries(old: Option<&Release>, new: &Release, changes: &Changes) -> Result<Entries> {
    let Some(layout) = &new.layout else {
        return Ok(Entries::new());
    };
    ops::check_room(layout, changes)?;
    ops::name_the_untouched(layout, changes);
    let list = match old {
        Some(old) => ops::incremental(old.layout.as_ref(), layout, changes),
        None => ops::full(layout, changes),
    };
    if changes.is_empty() && (list.is_empty() || old.is_none_or(|old| old.layout.is_none())) {
        remark(format_args!(
            "note: no image is for a partition of {}, so super is left alone",
            layout.path()
        ));
        return Ok(Entries::new());
    }
    Ok(Entries::from([
        (script::OP_LIST.into(), Entry::bytes(list)),
        (
            script::EMPTY_SUPER.into(),
            Entry::bytes(layout.empty_image()?),
        ),
    ]))
}

/// The whole blocks of an image.
fn block_count(image: &Image) -> u64 {
    image.size() / BLOCK
}

fn is_zero(block: &[u8]) -> bool {
    block == [0; BLOCK as usize]
}

fn read_blocks(image: &Image, blocks: &RangeSet) -> Result<Vec<u8>> {
    let mut data = vec![0; blocks.bytes() as usize];
    let mut rest = &mut data[..];
    for bytes in blocks.ranges().iter().map(in_bytes) {
        let (part, after) = rest.split_at_mut((bytes.end - bytes.start) as usize);
        image.read_at(part, bytes.start)?;
        rest = after;
    }
    Ok(data)
}

/// The same blocks in the same order, `limit` at a time.
fn in_parts(blocks: &RangeSet, limit: u64) -> impl Iterator<Item = RangeSet> + Send {
    let mut each = blocks.iter().flatten();
    let parts = std::iter::repeat_with(move || each.by_ref().take(limit as usize).collect());
    parts.take_while(|part: &RangeSet| !part.is_empty())
}

fn resources() -> Resources {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    Resources {
        threads,
        memory: threads as u64 * (32 << 20),
    }
}
