//! Owners, modes, labels and capabilities.

use std::path::Path;

use super::numbers::{c_integer, integer};
use super::{Builtin, Family, Form, OnFailure};
use crate::android::labels;
use crate::device::{self, Context, Kind, System};
use crate::recovery::Cause;
use crate::session::{Call, Failure, Outcome, Stop, Value};
use crate::support::text::{as_path, shown};

const ABORT: OnFailure = OnFailure::Abort(Some(Cause::Metadata));

pub const FAMILY: Family = Family {
    title: "Metadata",
    builtins: &[
        Builtin {
            name: "set_metadata",
            forms: &[Form::since(44, "path, [key, value]...")],
            summary: "Sets `uid`, `gid`, `mode`, `dmode` (directories), `fmode` (regular files), `selabel` and `capabilities`, and gives `\"\"`. Modes are read as in C, so `0644` needs its zero. A symlink takes only the label. An unknown key or unreadable value is reported and skipped.",
            differences: "",
            on_failure: ABORT,
            run: |call| set_metadata(call, false),
        },
        Builtin {
            name: "set_metadata_recursive",
            forms: &[Form::since(44, "path, [key, value]...")],
            summary: "As `set_metadata`, for a whole tree. It does not follow symlinks.",
            differences: "",
            on_failure: ABORT,
            run: |call| set_metadata(call, true),
        },
        Builtin {
            name: "set_perm",
            forms: &[Form::between(16, 44, "uid, gid, mode, path, [path]...")],
            summary: "Sets the owner and then the mode, following symlinks, and gives `\"\"`. Numbers are read as in C.",
            differences: "an absent path is reported and skipped, as until 4.0; other failures abort, as from 4.1.",
            on_failure: ABORT,
            run: set_perm,
        },
        Builtin {
            name: "set_perm_recursive",
            forms: &[Form::between(
                16,
                44,
                "uid, gid, dirmode, filemode, path, [path]...",
            )],
            summary: "Sets owners and modes in whole trees, skipping symlinks, and gives `\"\"`. A failure is reported, ends the work on that tree, and does not abort.",
            differences: "",
            on_failure: OnFailure::Abort(Some(Cause::Arguments)),
            run: set_perm_recursive,
        },
    ],
};

#[derive(Default)]
struct Changes {
    uid: Option<u32>,
    gid: Option<u32>,
    mode: Option<u32>,
    directory_mode: Option<u32>,
    file_mode: Option<u32>,
    label: Option<Vec<u8>>,
    capabilities: Option<u64>,
}

impl Changes {
    fn take(&mut self, key: &[u8], value: &[u8]) -> Result<(), Failure> {
        let bad = || {
            Failure::new(format!(
                "skipping the invalid {} \"{}\"",
                shown(key),
                shown(value)
            ))
        };
        match key {
            b"uid" => self.uid = Some(integer(value).ok_or_else(bad)?),
            b"gid" => self.gid = Some(integer(value).ok_or_else(bad)?),
            b"mode" => self.mode = Some(c_integer(value).ok_or_else(bad)?),
            b"dmode" => self.directory_mode = Some(c_integer(value).ok_or_else(bad)?),
            b"fmode" => self.file_mode = Some(c_integer(value).ok_or_else(bad)?),
            b"capabilities" => self.capabilities = Some(c_integer(value).ok_or_else(bad)?),
            b"selabel" if value.is_empty() => return Err(bad()),
            b"selabel" => self.label = Some(value.to_vec()),
            _ => {
                return Err(Failure::new(format!(
                    "skipping the unknown key \"{}\"",
                    shown(key)
                )));
            }
        }
        Ok(())
    }

    /// A change of owner clears set-id bits and capabilities, so those come after it.
    fn apply(&self, system: &dyn System, path: &Path, kind: Kind) -> device::Result<()> {
        if let Some(label) = &self.label {
            labels::set_label(system, path, label)?;
        }
        let own_mode = match kind {
            Kind::Symlink => return Ok(()),
            Kind::Directory => self.directory_mode,
            Kind::File => self.file_mode,
            Kind::BlockDevice | Kind::Other => None,
        };
        if self.uid.is_some() || self.gid.is_some() {
            system
                .set_owner(path, self.uid, self.gid)
                .context("set the owner of", path)?;
        }
        if let Some(mode) = own_mode.or(self.mode) {
            system
                .set_mode(path, mode)
                .context("set the mode of", path)?;
        }
        if let Some(capabilities) = self.capabilities.filter(|_| kind == Kind::File) {
            let value = (capabilities != 0).then(|| capability_attribute(capabilities));
            let set = system.set_attribute(path, c"security.capability", value.as_deref());
            set.context("set the capabilities of", path)?;
        }
        Ok(())
    }

    fn apply_to_tree(&self, system: &dyn System, root: &Path) -> device::Result<()> {
        system.walk(root, &mut |path, metadata| {
            self.apply(system, path, metadata.kind)
        })
    }
}

/// Revision 2 of the kernel's format: permitted and effective, with nothing inheritable.
fn capability_attribute(permitted: u64) -> Vec<u8> {
    const REVISION_2_EFFECTIVE: u32 = 0x0200_0001;
    let words = [
        REVISION_2_EFFECTIVE,
        permitted as u32,
        0,
        (permitted >> 32) as u32,
        0,
    ];
    words.into_iter().flat_map(u32::to_le_bytes).collect()
}

fn set_metadata(call: &mut Call<'_, '_>, is_recursive: bool) -> Outcome {
    let (name, system) = (call.text(0)?, call.session.system);
    let mut changes = Changes::default();
    for pair in call.texts_from(1)?.chunks(2) {
        if let Err(failure) = changes.take(&pair[0], &pair[1]) {
            call.report(failure);
        }
    }
    let path = as_path(&name);
    if is_recursive {
        changes.apply_to_tree(system, path)?;
    } else {
        changes.apply(
            system,
            path,
            system.symlink_metadata(path).context("find", path)?.kind,
        )?;
    }
    Ok(Value::empty())
}

fn owner_and_mode(call: &mut Call<'_, '_>) -> Result<Changes, Stop> {
    Ok(Changes {
        uid: Some(call.parsed(0, "a uid", c_integer)?),
        gid: Some(call.parsed(1, "a gid", c_integer)?),
        mode: Some(call.parsed(2, "a mode", c_integer)?),
        ..Changes::default()
    })
}

fn set_perm(call: &mut Call<'_, '_>) -> Outcome {
    let (changes, system) = (owner_and_mode(call)?, call.session.system);
    for name in call.texts_from(3)? {
        match system
            .canonical(as_path(&name))
            .context("find", as_path(&name))
        {
            Err(error) if error.is_not_found() => call.report(error),
            path => changes.apply(system, &path?, Kind::Other)?,
        }
    }
    Ok(Value::empty())
}

fn set_perm_recursive(call: &mut Call<'_, '_>) -> Outcome {
    let mut changes = owner_and_mode(call)?;
    changes.directory_mode = changes.mode.replace(call.parsed(3, "a mode", c_integer)?);
    for name in call.texts_from(4)? {
        if let Err(error) = changes.apply_to_tree(call.session.system, as_path(&name)) {
            call.report(error);
        }
    }
    Ok(Value::empty())
}
