//! What a package has for an installer, and what becomes of that when ours goes in.

use std::collections::BTreeSet;

use anyhow::{Result, bail};

use super::archive::{Entries, Entry};
use super::updater::{self, Options};
use crate::builtins::Functions;
use crate::host::check::program::{self, Program};
use crate::host::input::is_edify_script;
use crate::host::terminal::remark;
use crate::host::vendor_names::{Knows, Updater};
use crate::package::{
    AROMA_UPDATER_ENTRY, FUNCTIONS_FOLDER, SCRIPT_ENTRY, UPDATER_ENTRY, VENDOR_UPDATER_ENTRY,
    why_no_script,
};
use crate::script::{Kind, MAX_SCRIPT_SIZE, Script};
use crate::support::text::shown;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// The package installs by a shell script, and so is left as it is.
    Shell,
    /// It has its own updater still, or had none.
    Edify,
    Replaced,
}

/// A zip is packed in order to get our updater. A folder keeps its own unless the options name one.
pub fn install(entries: &mut Entries, options: &Options, is_zip: bool) -> Result<Outcome> {
    let has = |name: &str| entries.contains_key(name.as_bytes());
    let is_aroma = has(UPDATER_ENTRY) && has(AROMA_UPDATER_ENTRY);
    let name = if is_aroma {
        AROMA_UPDATER_ENTRY
    } else {
        UPDATER_ENTRY
    };
    let read = |name: &str, limit| {
        entries
            .get(name.as_bytes())
            .map(|entry| entry.read(name.as_bytes(), limit))
            .transpose()
    };
    let (old, script) = (
        read(name, program::MAX_SIZE)?,
        read(SCRIPT_ENTRY, MAX_SCRIPT_SIZE)?,
    );
    let (old_program, called) = (
        old.as_deref().map(Program::identify),
        script.as_deref().map(called_names),
    );
    let file_name = name.rsplit('/').next().unwrap_or(name);

    let is_shell = old_program == Some(Program::Script);
    if is_shell && !script.as_deref().is_some_and(is_edify_script) {
        if is_zip || options.name_one() {
            remark(format_args!(
                "note: {file_name} is a shell installer, which needs no updater, so it stays"
            ));
        }
        return Ok(Outcome::Shell);
    }
    if is_zip && called.is_none() {
        bail!(why_no_script(entries.keys().map(Vec::as_slice)));
    }
    if let Some(old) = old
        .as_ref()
        .filter(|_| !options.name_one() && (is_shell || !is_zip))
    {
        if is_zip {
            remark(format_args!(
                "note: {file_name} is a shell script, so it stays. To have updater-script run by ours, give --arch."
            ));
        }
        updater::require_usable(old, file_name, None, true)?;
        return Ok(Outcome::Edify);
    }

    let new = options.load(old_program.filter(|_| is_zip))?;
    let is_replaced = old.as_ref().is_some_and(|old| *old != new);
    let missing = missing_names(
        called.unwrap_or_default(),
        entries,
        options.is_custom().then_some(&new),
    );
    if missing.is_empty() {
        drop_vendor_updater(entries, script.as_deref().unwrap_or_default());
    }
    let old = entries.insert(name.into(), Entry::program(new));
    let Some(old) = old.filter(|_| is_replaced) else {
        return Ok(Outcome::Edify);
    };
    let menus = if is_aroma {
        ", and AROMA's menus stay"
    } else {
        ""
    };
    remark(format_args!("note: {file_name} is replaced{menus}"));
    if !missing.is_empty() && !entries.contains_key(VENDOR_UPDATER_ENTRY.as_bytes()) {
        let names = Vec::from_iter(missing.iter().map(shown)).join(", ");
        remark(format_args!(
            "note: the old one stays as vendor-updater, to answer {}",
            shown(names)
        ));
        entries.insert(VENDOR_UPDATER_ENTRY.into(), old);
    }
    warn_of_rivals(entries);
    Ok(Outcome::Replaced)
}

/// A script that calls none of its functions may still unpack it by name.
fn drop_vendor_updater(entries: &mut Entries, script: &[u8]) {
    let name = VENDOR_UPDATER_ENTRY.as_bytes();
    if memchr::memmem::find(script, name).is_none() && entries.remove(name).is_some() {
        remark(format_args!(
            "note: the script needs no vendor-updater, so it is left out"
        ));
    }
}

/// The check of the result says what is wrong with a script that does not parse.
fn called_names(saved: &[u8]) -> BTreeSet<Vec<u8>> {
    let mut names = BTreeSet::new();
    if let Ok(Script { source, root }) = Script::parse(saved) {
        let Ok(()) = root.try_visit::<std::convert::Infallible>(&mut |expr| {
            if let Kind::Call(_) = expr.kind {
                names.insert(source.word(expr.span).into_owned());
            }
            Ok(())
        });
    }
    names
}

/// Those that neither the package's `functions/` nor the new updater has.
fn missing_names(
    mut called: BTreeSet<Vec<u8>>,
    entries: &Entries,
    custom: Option<&Vec<u8>>,
) -> BTreeSet<Vec<u8>> {
    let (builtins, custom) = (
        Functions::default(),
        custom.map(|bytes| Updater::new(bytes.clone())),
    );
    called.retain(|name| {
        let is_packaged = !name.contains(&b'/')
            && entries.contains_key(&[FUNCTIONS_FOLDER.as_bytes(), name].concat());
        builtins.builtin(name).is_none()
            && !is_packaged
            && custom
                .as_ref()
                .is_none_or(|updater| updater.knows(name) != Knows::Yes)
    });
    called
}

fn warn_of_rivals(entries: &Entries) {
    for abi in ["arm64-v8a", "armeabi-v7a", "armeabi", "x86", "x86_64"] {
        if entries.contains_key(format!("{UPDATER_ENTRY}-{abi}").as_bytes()) {
            remark(format_args!(
                "warning: TWRP may run update-binary-{abi} instead, which is not replaced"
            ));
        }
    }
}
