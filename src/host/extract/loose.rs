//! Transfer lists and encoded images that come without a script, and a script to stand in.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, bail};

use super::unwrap::ENDINGS;
use crate::android::image_form::ImageForm;
use crate::device::parent_of;
use crate::host::image::chunk_name;
use crate::host::input::listing::{self, Listing};
use crate::host::input::{self, Input};
use crate::host::simulation::partition_name;
use crate::package::{Package, SCRIPT_ENTRY};
use crate::script::Script;
use crate::support::text::{decimal, shown_path};

const LIST: &str = ".transfer.list";
const IMAGE: &str = ".img";

/// The partition that a file of this name is for, and the name's ending without its wrappings.
fn classify(name: &[u8]) -> Option<(String, &'static str)> {
    let mut name = chunk_name(name).map_or(name, |(image, _)| image);
    if let Some(dot) = memchr::memrchr(b'.', name).filter(|dot| decimal(&name[dot + 1..]).is_some())
    {
        name = &name[..dot];
    }
    let bare = ENDINGS
        .iter()
        .find_map(|ending| name.strip_suffix(ending.as_bytes()));
    let name = bare.unwrap_or(name);
    [LIST, ".new.dat", ".patch.dat", IMAGE]
        .into_iter()
        .find_map(|ending| {
            let stem = name
                .strip_suffix(ending.as_bytes())
                .filter(|stem| !stem.contains(&b'/'))?;
            Some((partition_name(stem)?, ending))
        })
}

/// A raw image needs no extracting.
fn is_wanted(name: &[u8], start: impl FnOnce() -> Vec<u8>) -> Option<(String, &'static str)> {
    let is_raw = || ImageForm::of(&start()).is_none() && !name.ends_with(b".br");
    classify(name).filter(|&(_, ending)| ending != IMAGE || !is_raw())
}

/// The loose files in a folder that has no script, or those that belong with one file.
pub fn open(path: &Path) -> Result<Option<Input>> {
    let name = |path: &Path| path.file_name().unwrap_or_default().as_bytes().to_vec();
    let wanted = |path: &Path| {
        path.is_file()
            .then(|| is_wanted(&name(path), || input::file_head(path)))?
    };
    let (folder, only) = match wanted(path) {
        Some((partition, ending)) => (parent_of(path), Some((partition, ending == IMAGE))),
        None if path.is_dir() && !path.join(SCRIPT_ENTRY).exists() => (path, None),
        None => return Ok(None),
    };
    let mut paths = listing::children(folder)?;
    paths.retain(|path| {
        let found = wanted(path).map(|(partition, ending)| (partition, ending == IMAGE));
        found.is_some() && (only.is_none() || only == found)
    });
    if paths.is_empty() {
        return Ok(None);
    }
    let input = Input::of_files(Listing::of_some(paths)?)?;
    if let Some(omission) = input.omitted.values().next() {
        bail!("{}", omission.reason);
    }
    for (partition, ending) in input
        .package
        .entries()
        .iter()
        .filter_map(|it| classify(&it.name))
    {
        let list = format!("{partition}{LIST}");
        if ending != IMAGE && input.package.entry(list.as_bytes()).is_err() {
            bail!(
                "{} lacks {list}, which says where the data of {partition} goes",
                shown_path(folder)
            );
        }
    }
    Ok(Some(input))
}

/// A script that applies each transfer list and writes each encoded image, if there are any.
pub fn script_for(package: &Package) -> Option<Script> {
    let entries = package.entries().iter();
    let found = entries.filter_map(|entry| is_wanted(&entry.name, || input::head(package, entry)));
    let found = BTreeSet::from_iter(found);
    let mut text = String::new();
    for (name, ending) in &found {
        let device = format!(r#""/dev/block/by-name/{name}""#);
        if *ending == LIST {
            let named = |ending: &str| format!("{name}.new.dat{ending}");
            let mut spellings = ["", ".br", ".xz"].map(named).into_iter();
            let data = spellings.find(|name| package.entry(name.as_bytes()).is_ok());
            text += &format!(
                r#"block_image_update({device}, package_extract_file("{name}{LIST}"), "{}", "{name}.patch.dat");"#,
                data.unwrap_or_else(|| named(""))
            );
        } else if *ending == IMAGE && !found.contains(&(name.clone(), LIST)) {
            text += &format!(r#"package_extract_file("{name}{IMAGE}", {device});"#);
        }
    }
    Script::parse(text.into_bytes()).ok()
}
