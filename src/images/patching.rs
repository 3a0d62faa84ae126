//! Patching a whole file or partition, so that a power cut at any moment loses nothing.

use std::ffi::CStr;
use std::path::{Path, PathBuf};

use super::output::{check_fits, sync_partition};
use super::{
    Error, Location, Name, Output, Result, SAVED_COPY, make_room, refuse_device_path,
    write_partition,
};
use crate::device::{Context, System, parent_of};
use crate::patch;
use crate::support::digest::Sha1;
use crate::support::parallel::Resources;

const LABEL: &CStr = c"security.selinux";
/// A filesystem needs some room of its own beside a file's bytes.
const SPACE_MARGIN: u64 = 256 << 10;

/// Loads an image if it has one of the hashes. An empty list takes any.
fn load_matching(system: &dyn System, name: &Name, hashes: &[Sha1]) -> Result<(Vec<u8>, Sha1)> {
    let (data, found) = name.load(system)?;
    if !hashes.is_empty() && !hashes.contains(&found) {
        let (name, expected) = (name.location.to_string(), hashes.to_vec());
        return Err(Error::Unexpected {
            name,
            expected,
            found,
        });
    }
    Ok((data, found))
}

fn load_saved_copy(system: &dyn System, hashes: &[Sha1]) -> Result<Option<(Vec<u8>, Sha1)>> {
    let name = Name {
        location: Location::File(SAVED_COPY.into()),
        contents: Vec::new(),
    };
    match load_matching(system, &name, hashes) {
        Err(Error::Device(error)) if error.is_eio() => Err(error.into()),
        loaded => Ok(loaded.ok().filter(|_| !hashes.is_empty())),
    }
}

/// Succeeds if the image, or else the saved copy, has one of the hashes or one in the image's name.
pub fn check(system: &dyn System, name: &Name, hashes: &[Sha1]) -> Result<()> {
    let Err(error) = load_matching(system, name, hashes) else {
        return Ok(());
    };
    let named: Vec<Sha1> = name.contents.iter().map(|&(_, hash)| hash).collect();
    let wanted = if hashes.is_empty() { &named } else { hashes };
    load_saved_copy(system, wanted)?.map(drop).ok_or(error)
}

/// Deletes the saved copy if it is one of these sources.
pub fn release_saved_copy(system: &dyn System, sources: &[Sha1]) -> Result<()> {
    if load_saved_copy(system, sources)?.is_some() {
        system.remove_if_present(SAVED_COPY)?;
    }
    Ok(())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patched {
    Now,
    /// An earlier run did it, and may have left the saved copy. That stays for now, because a later
    /// image with the same source may be the one that was interrupted.
    Already,
}

pub struct Patching<'a> {
    pub system: &'a dyn System,
    pub source: &'a Name,
    /// The hashes that there are patches for.
    pub source_hashes: &'a [Sha1],
    pub target: &'a Location,
    pub target_hash: Sha1,
    pub target_size: u64,
    pub resources: Resources,
    /// An image whose failed patch left the saved copy as its only one. That must then stay.
    pub stranded: Option<&'a Location>,
}

impl Patching<'_> {
    /// `patch_for` loads the patch that belongs to an index of `source_hashes`.
    pub fn run(&self, patch_for: impl FnOnce(usize) -> Result<Vec<u8>>) -> Result<Patched> {
        self.run_with(patch_for)
    }

    /// [`Self::run`] for a caller whose patches fail to load in its own way.
    pub(crate) fn run_with<E: From<Error>>(
        &self,
        patch_for: impl FnOnce(usize) -> std::result::Result<Vec<u8>, E>,
    ) -> std::result::Result<Patched, E> {
        if self.is_done()? {
            return Ok(Patched::Already);
        }
        let (source, index, is_saved) = self.load_source()?;
        let result = self.apply(&source, &patch_for(index)?)?;
        let has_saved = match self.target {
            Location::File(path) => self.replace_file(path, &source, &result, is_saved)?,
            _ => self
                .overwrite_partition(&source, &result, is_saved)
                .map(|()| true)?,
        };
        if has_saved && self.stranded.is_none() {
            self.system
                .remove_if_present(SAVED_COPY)
                .map_err(Error::from)?;
        }
        Ok(Patched::Now)
    }

    /// The source, the index of its hash, and whether it came from the saved copy.
    fn load_source(&self) -> Result<(Vec<u8>, usize, bool)> {
        let ((source, hash), is_saved) =
            match load_matching(self.system, self.source, self.source_hashes) {
                Ok(source) => (source, false),
                Err(error) => (
                    load_saved_copy(self.system, self.source_hashes)?.ok_or(error)?,
                    true,
                ),
            };
        let index = self
            .source_hashes
            .iter()
            .position(|&candidate| candidate == hash);
        Ok((source, index.unwrap_or(0), is_saved))
    }

    /// Changes nothing. Unless the work is done, gives the patch's index and the bytes still to be saved.
    pub(crate) fn needs(&self) -> Result<Option<(usize, u64)>> {
        if self.has_result()? {
            return Ok(None);
        }
        let (source, index, is_saved) = self.load_source()?;
        Ok(Some((
            index,
            if is_saved { 0 } else { source.len() as u64 },
        )))
    }

    fn apply(&self, source: &[u8], patch: &[u8]) -> Result<Vec<u8>> {
        let (name, expected) = (self.target.to_string(), self.target_hash);
        // Stock goes by the hash alone, so scripts with an inexact size are about.
        let applied = patch::apply(source, patch, self.target_size).or_else(|error| {
            match patch::measure(source, patch) {
                Ok((size, hash)) if hash == expected && size != self.target_size => {
                    log::warn!("{name} will have {size} bytes, not {}", self.target_size);
                    patch::apply(source, patch, size)
                }
                _ => Err(error),
            }
        });
        let result = match applied {
            Ok(result) => result,
            Err(source) => return Err(Error::Patch { name, source }),
        };
        let found = Sha1::of(&result);
        if found != expected {
            return Err(Error::WrongResult {
                name,
                expected,
                found,
            });
        }
        Ok(result)
    }

    /// After a failure: whether the source may now exist only as the saved copy.
    pub fn is_stranded(&self) -> bool {
        load_matching(self.system, self.source, self.source_hashes).is_err()
            && !matches!(load_saved_copy(self.system, self.source_hashes), Ok(None))
    }

    fn has_result(&self) -> Result<bool> {
        // The size in a partition's name holds where the stated one is inexact.
        let mut contents = self.source.contents.clone();
        contents.retain(|&(_, hash)| hash == self.target_hash);
        contents.push((self.target_size, self.target_hash));
        contents.sort_unstable();
        let name = Name {
            location: self.target.clone(),
            contents,
        };
        match (
            load_matching(self.system, &name, &[self.target_hash]),
            self.target,
        ) {
            (Err(Error::Device(error)), Location::File(_) | Location::Device(_))
                if error.is_eio() =>
            {
                Err(error.into())
            }
            (loaded, _) => Ok(loaded.is_ok()),
        }
    }

    /// A killed run's result reads as done before it is durable, so this makes it durable too.
    fn is_done(&self) -> Result<bool> {
        match self.target {
            _ if !self.has_result()? => return Ok(false),
            Location::File(path) => self.system.sync_parent(path)?,
            Location::Device(path) => sync_partition(self.system, path)?,
            Location::Flash(_) => {}
        }
        Ok(true)
    }

    fn save(&self, source: &[u8], model: Option<&Path>) -> Result<()> {
        if let Some(stranded) = self.stranded {
            return Err(Error::CopyInUse(stranded.to_string()));
        }
        let path = Path::new(SAVED_COPY);
        let replaced = self.system.metadata(path).map_or(0, |old| old.room());
        make_room(self.system, source.len() as u64, replaced)?;
        self.write_file(path, source, model)?;
        Ok(self.system.sync_parent(path)?)
    }

    /// Writes and syncs a file with the owner, mode and label of `model`. A failure leaves no file.
    fn write_file(&self, path: &Path, data: &[u8], model: Option<&Path>) -> Result<()> {
        let system = self.system;
        system.remove_if_present(path)?;
        let output = Output::open(system, path, data.len() as u64, || Ok(()))?;
        output.write(
            &mut &data[..],
            data.len() as u64,
            Resources {
                threads: 0,
                ..self.resources
            },
        )?;
        let finish = || {
            if let Some(model) = model {
                let like = system.metadata(model).context("find", model)?;
                system
                    .set_owner(path, Some(like.uid), Some(like.gid))
                    .context("set the owner of", path)?;
                system
                    .set_mode(path, like.mode)
                    .context("set the mode of", path)?;
                if let Some(label) = system
                    .attribute(model, LABEL)
                    .context("read the label of", model)?
                    && let Err(error) = system
                        .set_attribute(path, LABEL, Some(&label))
                        .context("label", path)
                {
                    log::warn!("{error}");
                }
            }
            output.file.sync()
        };
        Ok(finish().inspect_err(|_| _ = system.remove_file(path))?)
    }

    fn overwrite_partition(&self, source: &[u8], result: &[u8], is_saved: bool) -> Result<()> {
        let size = result.len() as u64;
        check_fits(self.system, self.target, size)?;
        if !is_saved {
            self.save(source, None)?;
        }
        let write = || {
            write_partition(
                self.system,
                self.target,
                &mut &result[..],
                size,
                self.resources,
            )
        };
        match write() {
            Err(error @ Error::ReadBack { .. }) => {
                log::warn!("writing once more, because {error}");
                write()
            }
            written => written,
        }
    }

    /// Returns whether the saved copy was used.
    fn replace_file(
        &self,
        path: &Path,
        source: &[u8],
        result: &[u8],
        mut is_saved: bool,
    ) -> Result<bool> {
        let system = self.system;
        refuse_device_path(system, path)?;
        let mut draft = path.as_os_str().to_owned();
        draft.push(".patch");
        let draft = PathBuf::from(draft);
        system.remove_if_present(&draft)?;
        let free = system
            .free_space(parent_of(path))
            .context("measure", parent_of(path))?;
        if free < result.len() as u64 * 3 / 2 + SPACE_MARGIN && self.source.location == *self.target
        {
            // Old system partitions are often too full for a second copy of a file.
            if !is_saved {
                self.save(source, Some(path))?;
            }
            is_saved = true;
            system.remove_if_present(path)?;
        }
        let model = match &self.source.location {
            Location::File(source) if system.kind(source).is_some() => Some(source.as_path()),
            _ => is_saved.then_some(Path::new(SAVED_COPY)),
        };
        let put = |data| {
            self.write_file(&draft, data, model)?;
            system.rename(&draft, path).context("rename", &draft)?;
            Ok(system.sync_parent(path)?)
        };
        put(result).inspect_err(|_: &Error| {
            // The result may be too large where the source fitted.
            if self.source.location == *self.target && system.kind(path).is_none() {
                let _ = put(source);
            }
        })?;
        Ok(is_saved)
    }
}
