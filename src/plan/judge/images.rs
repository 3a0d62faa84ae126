//! Steps that write, patch or format a whole partition or file.

use std::path::Path;
use std::rc::Rc;

use super::reach::{is_scratch, plain_path};
use super::{Fault, Judge, Judged, Slow, entries};
use crate::builtins::effects::{Effect, Foreseen, ImagePatch, Volume};
use crate::builtins::numbers::integer;
use crate::device::Access;
use crate::images::format::{self, Filesystem};
use crate::images::{self, Location, Name, Patching};
use crate::plan::{Step, Use};
use crate::session::{Failure, Session, resume_state_bytes};
use crate::support::digest::Sha1;
use crate::support::text::{as_path, shown};

/// An image to be patched, which will be as it is now.
pub(super) struct Source {
    name: Name,
    target: Location,
    size: u64,
    hash: Sha1,
    hashes: Vec<Sha1>,
    /// The entry for each of `hashes`, where its patch is one.
    patches: Vec<Option<Rc<[u8]>>>,
    /// Whether the source need be read only if something else is amiss.
    is_accepted: bool,
}

impl Source {
    pub fn check(&self, session: &mut Session<'_>) -> Judged {
        let largest = self.name.contents.last().map_or(0, |&(size, _)| size);
        let mut all =
            (0..self.patches.len()).map(|index| self.check_needs(session, index, largest));
        if self.is_accepted && all.all(|judged| judged.is_ok()) {
            return Ok(());
        }
        let patching = Patching {
            system: session.system,
            source: &self.name,
            source_hashes: &self.hashes,
            target: &self.target,
            target_hash: self.hash,
            target_size: self.size,
            resources: session.options.resources,
            stranded: None,
        };
        match patching.needs()? {
            Some((index, unsaved)) => self.check_needs(session, index, unsaved),
            None => Ok(()),
        }
    }

    fn check_needs(&self, session: &mut Session<'_>, index: usize, unsaved: u64) -> Judged {
        if let Some(name) = &self.patches[index] {
            entries::check(
                session,
                session.package.entry(name).map_err(entries::halting)?,
            )?;
        }
        if !matches!(self.target, Location::File(_)) {
            images::check_room(session.system, unsaved, resume_state_bytes(session.system)?)?;
        }
        Ok(())
    }
}

impl Judge<'_, '_, '_> {
    /// Checks that a partition is there and has room, as far as that is known.
    fn check_room(&self, location: &Location, size: u64) -> Judged {
        let is_known = match location {
            Location::Device(path) | Location::File(path) => self.outlook.knows_node(path),
            Location::Flash(_) => self.outlook.has_nodes,
        };
        if is_known {
            images::check_fits(self.session.system, location, size)?;
        }
        Ok(())
    }

    fn check_logical_room(&self, name: &[u8], needed: u64) -> Judged {
        match self.view(name).map(|view| view.size()).transpose()? {
            Some(available) if needed > available => Err(images::Error::DoesNotFit {
                partition: shown(name),
                needed,
                available,
            }
            .into()),
            _ => Ok(()),
        }
    }

    pub(super) fn judge_extraction(
        &mut self,
        step: &Step<'_>,
        entry: &Foreseen,
        destination: &Foreseen,
    ) -> Judged {
        let (entry, system) = (self.entry(entry)?, self.session.system);
        let size = entry.map_or(0, |entry| entry.size);
        match (destination, plain_path(destination)) {
            (Foreseen::Logical(name), _) => self.check_logical_room(name, size)?,
            // What a failed `map_partition` gives.
            (Foreseen::Text(text), _) if text.is_empty() => _ = system.open("", Access::Read)?,
            (_, Some(path)) if self.outlook.knows_node(path) => {
                match Location::of_flash_node(system, path) {
                    Some(flash) => self.check_room(&flash, size)?,
                    None if system.kind(path).is_none()
                        && system.symlink_metadata(path).is_err() =>
                    {
                        images::refuse_device_path(system, path)?
                    }
                    None if images::is_partition(system, path) => {
                        self.check_room(&Location::Device(path.into()), size)?
                    }
                    None => {}
                }
            }
            _ => {}
        }
        entry
            .into_iter()
            .for_each(|entry| self.will_write(step, entry));
        Ok(())
    }

    /// Old scripts unpack an image to RAM, and flash that file.
    pub(super) fn note_staged_file(&mut self, effect: &Effect) {
        if let Effect::Extracts { entry, destination } = effect
            && let (Ok(Some(entry)), Some(path)) = (self.entry(entry), plain_path(destination))
            && is_scratch(self.session.system, path)
        {
            self.outlook.note_size(path, entry.size);
        }
    }

    pub(super) fn judge_flashing(
        &mut self,
        step: &Step<'_>,
        image: &Foreseen,
        partition: &Foreseen,
    ) -> Judged {
        let entry = self.blob(image)?;
        let file_size = plain_path(image).and_then(|path| self.outlook.file_size(path));
        let size = file_size.transpose()?.or(entry.map(|entry| entry.size));
        match partition {
            Foreseen::Logical(name) => self.check_logical_room(name, size.unwrap_or(0))?,
            Foreseen::Text(name) if self.outlook.has_nodes && !name.is_empty() => {
                let location = Location::of_partition(self.session.system, name)?;
                size.into_iter()
                    .try_for_each(|size| images::refuse_empty(&location, size))?;
                self.check_room(&location, size.unwrap_or(0))?;
            }
            _ => {}
        }
        entry
            .into_iter()
            .for_each(|entry| self.will_write(step, entry));
        Ok(())
    }

    fn image(&self, text: &Foreseen) -> Option<Name> {
        let name = Name::parse(text.text()?).ok()?;
        match name.location {
            Location::File(_) => Some(name),
            _ => name
                .resolved(self.session.system)
                .ok()
                .filter(|_| self.outlook.has_nodes),
        }
    }

    fn will_be_as_now(&self, location: &Location) -> bool {
        match location {
            Location::File(path) => {
                self.outlook.knows_file(path) && self.session.notes.backed_up.is_empty()
            }
            _ => self
                .outlook
                .stretches_at(location)
                .is_some_and(|it| self.outlook.is_unwritten(&it)),
        }
    }

    fn source(&self, step: &Step<'_>, patch: &ImagePatch) -> Option<Source> {
        let (name, target) = (
            self.image(&patch.source)?,
            self.image(&patch.target)?.location,
        );
        let hashes = patch
            .patches
            .iter()
            .map(|(hash, _)| Sha1::parse(hash.text()?));
        let entry = |(_, blob): &(_, Foreseen)| blob.entry().map(Into::into);
        let is_checked = self.trial.checked_images.contains(patch.source.text()?);
        let knows_saved_copy = self.outlook.has_cache;
        let source = Source {
            size: integer(patch.size.text()?)?,
            hash: Sha1::parse(patch.hash.text()?)?,
            hashes: hashes.collect::<Option<_>>()?,
            patches: patch.patches.iter().map(entry).collect(),
            is_accepted: is_checked || step.result == Use::Dropped,
            name,
            target,
        };
        (knows_saved_copy
            && self.will_be_as_now(&source.name.location)
            && self.will_be_as_now(&source.target))
        .then_some(source)
    }

    pub(super) fn judge_patch(&mut self, step: &Step<'_>, patch: &ImagePatch) -> Judged {
        for (_, blob) in patch.patches.iter().filter(|_| patch.needs_every_patch) {
            self.blob(blob)?;
        }
        // `apply_patch` may state an inexact size, but the one in a partition's name is hashed.
        if let Some((target, hash)) = self
            .image(&patch.target)
            .zip(patch.hash.text().and_then(Sha1::parse))
            && let Some(&(size, _)) = target.contents.iter().find(|(_, known)| *known == hash)
        {
            self.check_room(&target.location, size)?;
        }
        match (self.source(step, patch), &patch.patches[..]) {
            (Some(source), _) => self.postpone(step, Slow::Image(Box::new(source))),
            // Whatever the source turns out to be, this is the only patch that can be written.
            (None, [(_, Foreseen::Entry(name))])
                if let Ok(entry) = self.session.package.entry(name) =>
            {
                self.will_write(step, entry)
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn judge_room(&self, bytes: &Foreseen) -> Judged {
        let system = self.session.system;
        if let Some(needed) = bytes
            .text()
            .and_then(integer)
            .filter(|_| self.outlook.has_cache && !self.session.options.is_retry)
        {
            images::check_room(system, needed, resume_state_bytes(system)?)?;
        }
        Ok(())
    }

    /// The size of the device at a path, if it will be as it is now.
    fn size_of(&self, path: &Path) -> Judged<Option<u64>> {
        let size = || self.session.system.open(path, Access::Read)?.size();
        Ok(self.outlook.knows_node(path).then(size).transpose()?)
    }

    pub(super) fn judge_format(&self, volume: &Volume, size: &Foreseen) -> Judged {
        let Some(kind) = volume.partition_type.text().filter(|&kind| kind != b"MTD") else {
            return Ok(());
        };
        if let Some(name) = volume
            .filesystem
            .text()
            .filter(|name| !name.is_empty() && Filesystem::named(name).is_none())
        {
            return Err(Fault::Halts(Failure::new(format::unsupported(name))));
        }
        let Some(location) = volume
            .location
            .text()
            .filter(|it| !it.is_empty() && self.outlook.has_nodes)
        else {
            return Ok(());
        };
        let device = images::locate(self.session.system, kind, location)?;
        if let Some(available) = self.size_of(&device)? {
            format::size_on(
                &device,
                available,
                size.text().and_then(integer).unwrap_or(0),
            )?;
        }
        Ok(())
    }

    pub(super) fn judge_wipe(&self, device: &Foreseen, length: &Foreseen) -> Judged {
        let Some(device) = device.text() else {
            return Ok(());
        };
        match self
            .size_of(as_path(device))?
            .zip(length.text().and_then(integer))
        {
            Some((available, length)) => Ok(format::check_wipe(device, length, available)?),
            None => Ok(()),
        }
    }
}
