//! Owners, modes, labels and capabilities.

use std::io::ErrorKind;
use std::path::Path;

use nix::errno::Errno;

use super::effects::Effect;
use super::numbers::{c_integer, integer, leading_c_integer, leading_integer};
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::android::labels;
use crate::device::{self, Context, Kind, System};
use crate::recovery::Cause;
use crate::session::{Call, Failure, Outcome, Stop, Value};
use crate::support::text::{as_path, shown, shown_path};

const ABORT: OnFailure = OnFailure::Abort(Some(Cause::Metadata));

pub const FAMILY: Table = Table {
    title: "Metadata",
    entries: &[
        Builtin {
            name: "set_metadata",
            forms: &[Form::since(44, "path, [key, value]...")],
            summary: "Sets `uid`, `gid`, `mode`, `dmode` (directories), `fmode` (regular files), `selabel` and `capabilities`, and gives `\"\"`. Modes are read as in C, so `0644` needs its zero. A symlink takes only the label. An unknown key or unreadable value is reported and skipped, and a number ends at its first stray character.",
            differences: "an absent path is reported and skipped, as until 7.1. So are labels on a filesystem that takes none, as in 4.4.",
            on_failure: ABORT,
            run: |call| set_metadata(call, false),
        }
        .does(|arguments| Effect::SetsMetadata(vec![arguments.at(0)])),
        Builtin {
            name: "set_metadata_recursive",
            forms: &[Form::since(44, "path, [key, value]...")],
            summary: "As `set_metadata`, for a whole tree. It follows a symlink only if the path itself is one.",
            differences: "",
            on_failure: ABORT,
            run: |call| set_metadata(call, true),
        }
        .does(|arguments| Effect::SetsMetadata(vec![arguments.at(0)])),
        Builtin {
            name: "set_perm",
            forms: &[Form::between(16, 44, "uid, gid, mode, path, [path]...")],
            summary: "Sets the owner and then the mode, following symlinks, and gives `\"\"`. Numbers are read as in C, and an id of `\"-1\"` changes nothing.",
            differences: "from 4.1 a failure aborted. Here it is reported, and the script goes on.",
            on_failure: OnFailure::Abort(Some(Cause::Arguments)),
            run: set_perm,
        }
        .does(|arguments| Effect::SetsMetadata(arguments.starting_at(3))),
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
        }
        .does(|arguments| Effect::SetsMetadata(arguments.starting_at(4))),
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

/// An id as the kernel takes it, to which -1 means no change.
fn id(number: i128) -> Option<u32> {
    Some(number as u32).filter(|&id| id != u32::MAX)
}

fn permission_bits(number: i128) -> Option<u32> {
    Some(number as u32 & 0o7777)
}

impl Changes {
    /// The failure may be only a remark on how the value was taken.
    fn take(&mut self, key: &[u8], value: &[u8]) -> Result<(), Failure> {
        let remark = |verb| Failure::new(format!("{verb} {} \"{}\"", shown(key), shown(value)));
        let (exact, start): (Option<i128>, _) = match key {
            b"uid" | b"gid" => (integer(value), leading_integer(value)),
            b"mode" | b"dmode" | b"fmode" | b"capabilities" => {
                (c_integer(value), leading_c_integer(value))
            }
            b"selabel" if value.is_empty() => (None, None),
            b"selabel" => {
                self.label = Some(value.to_vec());
                return Ok(());
            }
            _ => {
                return Err(Failure::new(format!(
                    "skipping the unknown key \"{}\"",
                    shown(key)
                )));
            }
        };
        let number = exact
            .or(start)
            .ok_or_else(|| remark("skipping the invalid"))?;
        match key {
            b"uid" => self.uid = id(number),
            b"gid" => self.gid = id(number),
            b"mode" => self.mode = permission_bits(number),
            b"dmode" => self.directory_mode = permission_bits(number),
            b"fmode" => self.file_mode = permission_bits(number),
            _ => self.capabilities = Some(number as u64),
        }
        exact
            .map(drop)
            .ok_or_else(|| remark("using only the first digits of the"))
    }

    /// Returns false if the filesystem takes no labels.
    fn apply_label(&self, system: &dyn System, path: &Path) -> device::Result<bool> {
        match self
            .label
            .as_ref()
            .map(|label| labels::set_label(system, path, label))
        {
            Some(Err(error)) if error.source.raw_os_error() == Some(Errno::EOPNOTSUPP as i32) => {
                Ok(false)
            }
            set => set.transpose().map(|_| true),
        }
    }

    /// All but the label. A change of owner clears set-id bits and capabilities, so those come after it.
    fn apply(&self, system: &dyn System, path: &Path, kind: Kind) -> device::Result<()> {
        let own_mode = match kind {
            Kind::Symlink => return Ok(()),
            Kind::Directory => self.directory_mode,
            Kind::File => self.file_mode,
            Kind::BlockDevice | Kind::Other => None,
        };
        // A filesystem that has no owners may still take the mode.
        let owned = match (self.uid, self.gid) {
            (None, None) => Ok(()),
            (uid, gid) => system.set_owner(path, uid, gid),
        };
        let moded = own_mode
            .or(self.mode)
            .map_or(Ok(()), |mode| system.set_mode(path, mode));
        owned.context("set the owner of", path)?;
        moded.context("set the mode of", path)?;
        if let Some(capabilities) = self.capabilities.filter(|_| kind == Kind::File) {
            let value = (capabilities != 0).then(|| capability_attribute(capabilities));
            let set = system.set_attribute(path, c"security.capability", value.as_deref());
            set.context("set the capabilities of", path)?;
        }
        Ok(())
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
    let root = as_path(&name);
    let found = match system.symlink_metadata(root).context("find", root) {
        // People strip files from a ROM and leave its script alone.
        Err(error)
            if matches!(
                error.source.kind(),
                ErrorKind::NotFound | ErrorKind::NotADirectory
            ) =>
        {
            call.report(error);
            return Ok(Value::empty());
        }
        found => found?,
    };
    let mut unlabelled = None;
    let mut visit = |path: &Path, found: &device::Metadata| {
        if !changes.apply_label(system, path)? {
            unlabelled.get_or_insert_with(|| (found.filesystem, shown_path(path)));
        }
        changes.apply(system, path, found.kind)
    };
    if is_recursive && found.kind == Kind::Directory {
        system.walk(root, &mut visit)?;
    } else {
        visit(root, &found)?;
    }
    if is_recursive
        && found.kind == Kind::Symlink
        && let Ok(behind) = system.canonical(root)
    {
        system.walk(&behind, &mut visit)?;
    }
    if let Some((filesystem, path)) = unlabelled {
        let failure = Failure::new(format!(
            "{path} and its filesystem take no SELinux labels in this recovery.\nA ROM that enforces them may not boot: if so, use a newer recovery."
        ));
        // A ROM's script has hundreds of these calls.
        let is_news = call.session.notes.unlabelled_filesystems.insert(filesystem);
        call.report(if is_news { failure } else { failure.routine() });
    }
    Ok(Value::empty())
}

fn owner_and_mode(call: &mut Call<'_, '_>) -> Result<Changes, Stop> {
    Ok(Changes {
        uid: id(call.parsed(0, "a uid", c_integer)?),
        gid: id(call.parsed(1, "a gid", c_integer)?),
        mode: permission_bits(call.parsed(2, "a mode", c_integer)?),
        ..Changes::default()
    })
}

fn set_perm(call: &mut Call<'_, '_>) -> Outcome {
    let (changes, system) = (owner_and_mode(call)?, call.session.system);
    for name in call.texts_from(3)? {
        let path = system
            .canonical(as_path(&name))
            .context("find", as_path(&name));
        if let Err(error) = path.and_then(|path| changes.apply(system, &path, Kind::Other)) {
            call.report(error);
        }
    }
    Ok(Value::empty())
}

fn set_perm_recursive(call: &mut Call<'_, '_>) -> Outcome {
    let mut changes = owner_and_mode(call)?;
    changes.directory_mode = changes.mode;
    changes.mode = permission_bits(call.parsed(3, "a mode", c_integer)?);
    let system = call.session.system;
    let mut visit = |path: &Path, found: &device::Metadata| changes.apply(system, path, found.kind);
    for name in call.texts_from(4)? {
        if let Err(error) = system.walk(as_path(&name), &mut visit) {
            call.report(error);
        }
    }
    Ok(Value::empty())
}
