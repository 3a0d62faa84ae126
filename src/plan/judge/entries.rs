//! What steps need of the package.

use super::{Fault, Judge, Judged, Slow};
use crate::builtins::effects::Foreseen;
use crate::package::{self, Entry};
use crate::plan::Step;
use crate::recovery::Cause;
use crate::session::{Failure, Session};

/// An entry in a form that we cannot read is not damaged, and merely makes its call fail.
fn fault(error: package::Error) -> Fault {
    match error {
        package::Error::Damaged { .. } | package::Error::Device(_) => Fault::Damaged(error.into()),
        _ => error.into(),
    }
}

/// The fault of a blob that is absent, or does not load.
pub(super) fn halting(error: package::Error) -> Fault {
    Fault::Halts(Failure::from(error).because(Cause::Extract))
}

pub(super) fn check(session: &mut Session<'_>, entry: &Entry) -> Judged {
    session
        .package
        .check_showing(entry, &mut session.pipe.checking())
        .map_err(fault)
}

pub(super) fn check_folder(session: &mut Session<'_>, folder: &[u8]) -> Judged {
    let (resources, progress) = (session.options.resources, &mut session.pipe.checking());
    session
        .package
        .check_folder_before_writing(folder, resources, progress)
        .map_err(fault)
}

impl<'a> Judge<'_, 'a, '_> {
    /// Finds the entry, if its name is known.
    pub(super) fn entry(&self, name: &Foreseen) -> Judged<Option<&'a Entry>> {
        let package = self.session.package;
        Ok(name.text().map(|name| package.entry(name)).transpose()?)
    }

    /// Finds a blob's entry, if it is known to be one.
    pub(super) fn blob(&self, blob: &Foreseen) -> Judged<Option<&'a Entry>> {
        let package = self.session.package;
        blob.entry()
            .map(|name| package.entry(name).map_err(halting))
            .transpose()
    }

    pub(super) fn load(&self, blob: &Foreseen, limit: u64) -> Judged<Option<Vec<u8>>> {
        let read = |entry| self.session.package.read(entry, limit).map_err(halting);
        self.blob(blob)?.map(read).transpose()
    }

    /// A vendor's function may flash the blobs that it is given.
    pub(super) fn judge_blobs(&mut self, step: &Step<'_>, arguments: &[Foreseen]) -> Judged {
        for argument in arguments {
            self.blob(argument)?
                .into_iter()
                .for_each(|entry| self.will_write(step, entry));
        }
        Ok(())
    }

    pub(super) fn will_write(&mut self, step: &Step<'_>, entry: &'a Entry) {
        self.postpone(step, Slow::Entry(entry));
    }

    pub(super) fn judge_folder(&mut self, step: &Step<'_>, folder: &Foreseen) {
        if let Some(folder) = folder.text() {
            self.postpone(step, Slow::Folder(folder.to_vec()));
        }
    }

    pub(super) fn judge_firmware(&mut self, step: &Step<'_>, file: &Foreseen) -> Judged {
        if let Some(name) = file.text().and_then(|file| file.strip_prefix(b"PACKAGE:")) {
            self.will_write(step, self.session.package.entry(name)?);
        }
        Ok(())
    }
}
