//! Full and incremental OTAs from partition images.
//!
//! An incremental goes through [`survey`] (what became of each block), [`draft`] (commands),
//! [`delta`] (their patches), [`order`] (their order and stashes) and [`writer`] (the entries).

mod deflate;
mod delta;
mod draft;
mod order;
mod script;
mod similar;
mod survey;
mod update;
mod writer;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::archive::{Destination, Entries, Entry};
use crate::blocks::{BLOCK, RangeSet, in_bytes};
use crate::host::image::Image;
use crate::host::terminal::remark;
use crate::package::SCRIPT_ENTRY;
use crate::support::parallel::Resources;
use crate::support::text::{shown, shown_path};

#[derive(clap::Args)]
#[group(id = "ota", conflicts_with = "folder")]
pub struct Options {
    /// The images that the device has now, which makes the OTA incremental
    #[arg(long, value_name = "FOLDER")]
    source: Option<PathBuf>,
    /// Install only on a device of this name. May be repeated, or a list with commas
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    device: Vec<String>,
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

pub fn generate(folder: &Path, options: &Options, destination: &Destination) -> Result<Entries> {
    let targets = images_in(folder)?;
    let mut sources = match &options.source {
        Some(folder) => images_in(folder)?,
        None => BTreeMap::new(),
    };
    sources.retain(|name, _| targets.contains_key(name));
    if let Some(source) = &options.source {
        let (source, folder) = (shown_path(source), shown_path(folder));
        let is_useful = !sources.is_empty();
        ensure!(
            is_useful,
            "no image in {source} has the name of one in {folder}"
        );
    }
    // A fifth is left for the filesystem and recovery's logs. On a rerun, stock wants room for a
    // finished partition while the interrupted one still holds its own.
    let cache_bytes = options.cache_size / 5 * 4 / sources.len().clamp(1, 2) as u64;
    let mut partitions = Vec::new();
    for (name, path) in targets {
        let source = sources.get(&name).map(open).transpose()?;
        if source.is_none() && options.source.is_some() {
            remark(format_args!(
                "note: {}.img has no source, so all of it is packed",
                shown(&name)
            ));
        }
        partitions.push((name, open(&path)?, source));
    }
    let mut builder = update::Builder {
        destination,
        cache_bytes,
        entries: Entries::new(),
    };
    let mut steps = Vec::new();
    for (name, target, source) in partitions {
        steps.push(builder.add(name, target, source.as_ref())?);
    }
    let script = Entry::bytes(script::write(&options.device, &steps));
    builder.entries.insert(SCRIPT_ENTRY.into(), script);
    Ok(builder.entries)
}

/// Each NAME.img by its NAME.
fn images_in(folder: &Path) -> Result<BTreeMap<Vec<u8>, PathBuf>> {
    let unreadable = || format!("cannot read {}", shown_path(folder));
    let mut images = BTreeMap::new();
    for child in fs::read_dir(folder).with_context(unreadable)? {
        let child = child.with_context(unreadable)?;
        // Hidden files include the `._NAME.img` that macOS leaves beside each file.
        if let Some(name) = child.file_name().as_bytes().strip_suffix(b".img")
            && name.first().is_some_and(|first| *first != b'.')
        {
            let path = shown_path(child.path());
            let is_usable = !name.contains(&b'\\');
            ensure!(
                is_usable,
                "{path} has a backslash in its name, which no zip entry can have"
            );
            images.insert(name.to_vec(), child.path());
        }
    }
    ensure!(
        !images.is_empty(),
        "{} has no NAME.img files",
        shown_path(folder)
    );
    Ok(images)
}

fn open(path: &PathBuf) -> Result<Image> {
    /// Block numbers then fit 32 bits, and the tables for an image stay under 1 GiB.
    const MAX_SIZE: u64 = 64 << 30;
    let image = Image::open(path)?;
    let (path, size) = (shown_path(path), image.size());
    ensure!(size > 0, "{path} is empty");
    ensure!(
        size <= MAX_SIZE,
        "{path} has {size} bytes; the limit is {MAX_SIZE}"
    );
    Ok(image)
}

/// The whole blocks of an image.
fn block_count(image: &Image) -> u64 {
    image.size() / BLOCK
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

fn resources() -> Resources {
    Resources {
        threads: std::thread::available_parallelism().map_or(1, usize::from),
        memory: 64 << 20,
    }
}
