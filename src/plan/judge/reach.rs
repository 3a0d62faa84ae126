//! Whether an effect changes anything that outlasts the recovery.

use std::path::{Component, Path};

use crate::builtins::effects::{Effect, Foreseen};
use crate::device::{Kind, System};
use crate::images::is_device_path;
use crate::support::text::as_path;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    /// At most the recovery's RAM, its mounts and its mappings.
    Nothing,
    /// Only the program knows.
    Program,
    /// A partition, or a file on one.
    Storage,
}

impl Reach {
    pub fn of(effect: &Effect, system: &dyn System) -> Self {
        let is_lasting =
            |path: &Foreseen| !plain_path(path).is_some_and(|path| is_scratch(system, path));
        match effect {
            Effect::Runs(_) | Effect::CallsOut(_) => Self::Program,
            Effect::Flashes { .. }
            | Effect::Updates(_)
            | Effect::Repairs(_)
            | Effect::Wipes { .. }
            | Effect::Formats { .. }
            | Effect::SetsStage(_)
            | Effect::EditsSuper { .. } => Self::Storage,
            _ if effect.changed_paths().any(is_lasting) => Self::Storage,
            _ => Self::Nothing,
        }
    }
}

/// The path, if it is known and its text says where it leads, links apart.
pub fn plain_path(value: &Foreseen) -> Option<&Path> {
    let path = as_path(value.text()?);
    let climbs = path.components().any(|part| part == Component::ParentDir);
    (path.is_absolute() && !climbs).then_some(path)
}

/// Whether the path lies in RAM, in one of the places that installers use for their own files.
pub fn is_scratch(system: &dyn System, path: &Path) -> bool {
    let Some(root) = ["/tmp", "/dev"]
        .map(Path::new)
        .into_iter()
        .find(|root| path.starts_with(root))
    else {
        return false;
    };
    // Scripts also mount partitions under /tmp.
    let filesystem = |path: &Path| Some(system.metadata(path).ok()?.filesystem);
    let is_link_or_mount =
        path.ancestors().find_map(filesystem) != root.ancestors().find_map(filesystem);
    !is_link_or_mount
        && !is_device_path(system, path)
        && system.kind(path) != Some(Kind::BlockDevice)
}
